"""Best-first branch and bound over supports, a batch of nodes at a time.

A *node* has taken some columns, forbidden some, and leaves the rest free. It stands for all
supports that add at most `room` free columns to the taken ones, and its *bound* is below all their
losses. A *leaf* has room for no free column or for all, so one fit settles it. The *incumbent* is
the best fit so far. A node whose bound reaches the *cutoff*, just below that fit's loss, is pruned.

So every support lies in an open node, or in a fitted leaf, or has a loss of at least the cutoff.
The open nodes are replaced in one assignment, which keeps that true wherever an exception lands.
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
# A round copies the open nodes, so it expands at least one in this many of them.
_ROUND_SHARE = 8
# Gathered entries in one batch of leaves.
_LEAF_ENTRIES = 1 << 18


class Nodes(NamedTuple):
    #: (b, p) int8: TAKEN, FREE or FORBIDDEN.
    marks: Tensor
    bounds: Tensor
    #: (b, p + 1) float32 weights to start from, or (b, 0) if the bound needs none.
    starts: Tensor

    def at(self, index: Tensor) -> Nodes:
        return Nodes(*(part[index] for part in self))

    def counts(self, mark: int) -> Tensor:
        return (self.marks == mark).sum(1)


class Bound(Protocol):
    #: The least number of nodes in a round, if there are so many.
    round_size: int

    def batches(self, nodes: Nodes) -> Iterator[Nodes]:
        """Split nodes into batches that `branch` accepts."""

    def effort(self, batch: Nodes) -> float:
        """Roughly the microseconds of a CPU. A formula and not a clock, so that proofs repeat."""

    def branch(self, nodes: Nodes) -> Nodes | None:
        """Children that hold every support of `nodes` which may beat the cutoff."""


class Point(NamedTuple):
    loss: float
    support: Tensor
    #: As in `Fits`.
    weights: Tensor


class Incumbent:
    """Fits leaves, and remembers the best."""

    def __init__(self, problem: Problem, loss: float, gap: float, negligible: float) -> None:
        self.problem, self._loss = problem, loss
        self._gap, self._negligible = gap, negligible
        #: None until a leaf beats the loss that it began with.
        self.best: Point | None = None
        #: The least bound of a fitted leaf. Only rounding can put it below the cutoff.
        self.floor = math.inf

    @property
    def loss(self) -> float:
        return self._loss if self.best is None else self.best.loss

    @property
    def cutoff(self) -> float:
        return self.loss - max(self._gap * self.loss, self._negligible)

    def offer(self, supports: Tensor, starts: Tensor | None = None) -> None:
        count = supports.shape[1] + 1
        step = chunk_length(
            supports, count * (count + self.problem.columns.shape[1]), _LEAF_ENTRIES
        )
        for first in range(0, len(supports), step):
            part = slice(first, first + step)
            start = None if starts is None else starts[part]
            fits = self.problem.fit(supports[part], self.loss, start)
            losses = fits.losses.nan_to_num(math.inf)
            loss, floor = torch.stack([losses.min(), fits.bounds.nan_to_num(0).min()]).tolist()
            if loss < self.loss:
                winner = int(losses.argmin())
                self.best = Point(loss, supports[first + winner], fits.weights[winner])
            self.floor = min(self.floor, floor)


class Tree:
    def __init__(self, root: Nodes, bound: Bound, size: int, incumbent: Incumbent) -> None:
        self._open, self._bound, self._size, self._incumbent = root, bound, size, incumbent
        self.nodes = 0

    @property
    def lower_bound(self) -> float:
        least = float(self._open.bounds.min()) if len(self._open.bounds) else math.inf
        return max(0.0, min(least, self._incumbent.floor, self._incumbent.cutoff))

    def grow(self) -> Iterator[float]:
        """Go on until no node is open. Before each batch, yield the effort that it will take."""
        bound = self._bound
        while True:
            nodes = self._open
            # New nodes stand first, so ties go to the deepest, which lead to leaves.
            bounds, order = nodes.bounds.sort(stable=True)
            order = order[bounds < self._incumbent.cutoff]
            if not len(order):
                return
            count = max(bound.round_size, len(order) // _ROUND_SHARE)
            parts, held = [], sum(part.nbytes for part in nodes)
            for batch in bound.batches(self._without_leaves(nodes.at(order[:count]))):
                yield bound.effort(batch)
                if (children := bound.branch(batch)) is not None:
                    parts.append(children)
                    require_memory(held := held + sum(part.nbytes for part in children))
                self.nodes += len(batch.bounds)
            parts.append(nodes.at(order[count:]))
            self._open = Nodes(*map(torch.cat, zip(*parts, strict=True)))

    def _without_leaves(self, nodes: Nodes) -> Nodes:
        taken = nodes.counts(TAKEN)
        sizes = torch.where(taken == self._size, taken, taken + nodes.counts(FREE))
        leaves = sizes <= self._size
        if not leaves.any():
            return nodes
        for size in sizes[leaves].unique().tolist():
            supports = nodes.marks[sizes == size].argsort(dim=1, stable=True)[:, :size]
            self._incumbent.offer(supports)
            self.nodes += len(supports)
        return nodes.at(~leaves)
