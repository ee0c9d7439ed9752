"""Best-first branch and bound over supports, a batch of nodes at a time.

A *node* has taken some columns, forbidden some, and leaves the rest free. It stands for all
supports that add at most `room` free columns to the taken ones, and its *bound* is below all their
losses. A *leaf* has room for no free column or for all, so one fit settles it. The *incumbent* is
the best fit so far. A node whose bound reaches the *cutoff*, just below that fit's loss, is pruned.

So every support lies in an open node, or in a fitted leaf, or has a loss of at least the cutoff.
Each bound allows for its own rounding, so this holds in exact arithmetic and for any cutoff.
The open nodes are replaced in one assignment, so that stays true if an exception interrupts.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._support.devices import chunk_length
from .limits import require_memory
from .problem import Problem

# In this order, so that a stable sort of a node's marks lists its taken and then its free columns.
TAKEN, FREE, FORBIDDEN = 0, 1, 2
# Each round copies all open nodes. To make that worthwhile, it expands at least one in this many.
_ROUND_SHARE = 8
# Gathered entries in one batch of leaves.
_LEAF_ENTRIES = 1 << 18


class Nodes(NamedTuple):
    """A batch of b nodes."""

    #: (b, p) int8: TAKEN, FREE or FORBIDDEN.
    marks: Tensor
    #: (b,): no support of the node has a lower loss.
    bounds: Tensor
    #: (b, p + 1) float32 weights to start from, or (b, 0) if the bound needs none.
    starts: Tensor

    def at(self, index: Tensor) -> Nodes:
        return Nodes(*(part[index] for part in self))

    def counts(self, mark: int) -> Tensor:
        """How many columns of each node have this mark."""
        return (self.marks == mark).sum(1)


class Bound(Protocol):
    """A way to compute lower bounds and to branch."""

    #: A round expands at least this many nodes, if so many are open.
    round_size: int

    def batches(self, nodes: Nodes) -> Iterator[Nodes]:
        """Split nodes into batches that `branch` accepts."""

    def effort(self, batch: Nodes) -> float:
        """An estimate of the CPU microseconds that `branch` takes on `batch`.

        It comes from a formula and not from a clock, so that proofs are reproducible.
        """

    def branch(self, nodes: Nodes) -> Nodes | None:
        """The children of `nodes`, or None if there are none.

        Every support of `nodes` that may have a loss below the cutoff lies in a child, or has been
        passed to the incumbent.
        """


class BestFit(NamedTuple):
    loss: float
    support: Tensor
    #: The weights on `support`, then the bias for the centred columns.
    weights: Tensor


class Incumbent:
    """Fits leaves, and remembers the best."""

    def __init__(self, problem: Problem, loss: float, gap: float, negligible: float) -> None:
        """`loss` is that of the best fit known so far.

        The cutoff lies below the best loss by the share `gap` of it. It is 0 once that loss is
        `negligible`, which ends the proof.
        """
        self.problem, self._loss = problem, loss
        self._gap, self._negligible = gap, negligible
        #: None until some leaf has a lower loss than the initial one.
        self.best: BestFit | None = None
        #: The least bound of a fitted leaf. Only rounding can put it below the cutoff.
        self.least_leaf_bound = math.inf
        #: The columns of that leaf.
        self.least_leaf: list[int] = []

    @property
    def loss(self) -> float:
        return self._loss if self.best is None else self.best.loss

    @property
    def cutoff(self) -> float:
        return self.loss * (1 - self._gap) if self.loss > self._negligible else 0.0

    def fit_leaves(self, supports: Tensor, starts: Tensor | None = None) -> None:
        """Fit the (b, t) `supports`, from the weights `starts` if given, and keep the best fit."""
        count = supports.shape[1] + 1
        step = chunk_length(
            supports, count * (count + self.problem.columns.shape[1]), _LEAF_ENTRIES
        )
        for first in range(0, len(supports), step):
            part = slice(first, first + step)
            start = None if starts is None else starts[part]
            fits = self.problem.fit(supports[part], self.loss, start)
            losses, bounds = fits.losses.nan_to_num(math.inf, math.inf), fits.bounds.nan_to_num(0)
            loss, bound = torch.stack([losses.min(), bounds.min()]).tolist()
            if loss < self.loss:
                winner = int(losses.argmin())
                self.best = BestFit(loss, supports[first + winner], fits.weights[winner])
            if bound < self.least_leaf_bound:
                self.least_leaf = sorted(supports[first + int(bounds.argmin())].tolist())
                self.least_leaf_bound = bound


class Tree:
    def __init__(self, root: Nodes, bound: Bound, size: int, incumbent: Incumbent) -> None:
        """`size` is the most columns that a support may have."""
        self._open, self._bound, self._size, self._incumbent = root, bound, size, incumbent
        self.nodes = 0

    @property
    def lower_bound(self) -> float:
        least = float(self._open.bounds.min()) if len(self._open.bounds) else math.inf
        return max(0.0, min(least, self._incumbent.least_leaf_bound, self._incumbent.cutoff))

    def grow(self) -> Iterator[float]:
        """Expand nodes until none is open. Yields the estimated effort before each batch."""
        bound = self._bound
        while True:
            nodes = self._open
            # New nodes come first in the list, so the stable sort breaks ties in favour of the
            # deepest nodes, which reach leaves sooner.
            bounds, order = nodes.bounds.sort(stable=True)
            order = order[bounds < self._incumbent.cutoff]
            if not len(order):
                return
            count = max(bound.round_size, len(order) // _ROUND_SHARE)
            parts, used = [], sum(part.nbytes for part in nodes)
            for batch in bound.batches(self._without_leaves(nodes.at(order[:count]))):
                yield bound.effort(batch)
                if (children := bound.branch(batch)) is not None:
                    parts.append(children)
                    require_memory(used := used + sum(part.nbytes for part in children))
                self.nodes += len(batch.bounds)
            parts.append(nodes.at(order[count:]))
            self._open = Nodes(*map(torch.cat, zip(*parts, strict=True)))

    def _without_leaves(self, nodes: Nodes) -> Nodes:
        """Fit the leaves among `nodes`, and return the other nodes."""
        taken = nodes.counts(TAKEN)
        sizes = torch.where(taken == self._size, taken, taken + nodes.counts(FREE))
        leaves = sizes <= self._size
        if not leaves.any():
            return nodes
        for size in sizes[leaves].unique().tolist():
            supports = nodes.marks[sizes == size].argsort(dim=1, stable=True)[:, :size]
            self._incumbent.fit_leaves(supports)
            self.nodes += len(supports)
        return nodes.at(~leaves)
