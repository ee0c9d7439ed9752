"""Branching under a ridge, with the dual bound of the perspective relaxation.

The bound subtracts the `room` largest gains of the free columns (see `relaxation`). If a support
takes a free column j that is not among those, the gain of j replaces the least of them, and the
bound rises. If a support leaves out one of them, the next largest gain replaces it, and again the
bound rises. Where that lifts the bound to the cutoff, the column is forbidden or taken without
branching (Atamturk and Gomez, 2020).

The node is then split on its largest free weight: one child takes that column, and one forbids it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._support.devices import chunk_length
from .limits import Clock
from .relaxation import Relaxation, Relaxed
from .superset import Superset
from .tree import FORBIDDEN, FREE, TAKEN, Incumbent, Nodes

# The entries of one batch, and the typical columns in a working set, which sizes the batches.
_BATCH_ENTRIES, _WORKING_SET = 1 << 20, 32
# Up to this many free columns, trying all pairs costs less than one relaxation.
_MAX_PAIRED = 400
# Microseconds for a batch, a node and an entry, fitted to the timings of benchmarks/proofs.py.
_BATCH_EFFORT, _NODE_EFFORT, _ENTRY_EFFORT = 4000, 150, 0.03


class Perspective:
    """Implements `Bound` for problems with a ridge."""

    def __init__(
        self, size: int, incumbent: Incumbent, clock: Clock, superset: Superset | None
    ) -> None:
        """If `superset` is given, it handles the nodes with room for only one or two columns."""
        self._size, self._incumbent, self._superset = size, incumbent, superset
        self._relaxation = Relaxation(incumbent.problem, size, clock)
        columns = incumbent.problem.columns
        self._entries = 4 * len(columns) + max(_WORKING_SET, 2 * size) * columns.shape[1]
        self.round_size = chunk_length(columns, self._entries, _BATCH_ENTRIES)

    def batches(self, nodes: Nodes) -> Iterator[Nodes]:
        for first in range(0, len(nodes.bounds), self.round_size):
            yield Nodes(*(part[first : first + self.round_size] for part in nodes))

    def effort(self, batch: Nodes) -> float:
        return _BATCH_EFFORT + len(batch.bounds) * (_NODE_EFFORT + _ENTRY_EFFORT * self._entries)

    def _tightened(self, nodes: Nodes) -> Nodes:
        """Solve the relaxations. Returns the nodes that are not pruned, with updated fields."""
        relaxed = self._relaxation.solve(nodes, self._incumbent.cutoff)
        bounds = nodes.bounds.fmax(relaxed.bounds)
        nodes = Nodes(self._fixed_marks(nodes, relaxed), bounds, relaxed.weights.float())
        return nodes.at(bounds < self._incumbent.cutoff)

    def _fixed_marks(self, nodes: Nodes, relaxed: Relaxed) -> Tensor:
        """The nodes' marks, with the free columns taken or forbidden that the bound decides."""
        free, room = nodes.marks == FREE, self._size - nodes.counts(TAKEN)[:, None]
        top = (relaxed.gains * free).topk(self._size + 1).values
        # Gains may be 1e30 times the loss. The bound has been lowered by more than the rounding
        # error of these differences, which therefore cannot fix a column by themselves.
        margin = (self._incumbent.cutoff - relaxed.bounds)[:, None]
        excluded = free & (top.gather(1, room - 1) - relaxed.gains >= margin)
        required = free & (relaxed.gains - top.gather(1, room) >= margin)
        return nodes.marks.masked_fill(excluded, FORBIDDEN).masked_fill_(required, TAKEN)

    def branch(self, nodes: Nodes) -> Nodes | None:
        nodes = self._tightened(nodes)
        room, widths = self._size - nodes.counts(TAKEN), nodes.counts(FREE)
        leaves = (room == 0) | (widths <= room)
        parts = [nodes.at(leaves)]
        if self._superset is None:
            last = ~leaves & (room == 1)
            self._fit_last_column(nodes.at(last))
        else:
            last = ~leaves & ((room == 1) | ((room == 2) & (widths <= _MAX_PAIRED)))
            branched = map(self._superset.branch, self._superset.batches(nodes.at(last)))
            parts += [children for children in branched if children is not None]
        nodes = nodes.at(~leaves & ~last)
        sizes = nodes.starts[:, :-1].abs().masked_fill_(nodes.marks != FREE, -1)
        column = sizes.argmax(1, keepdim=True)
        for mark in (TAKEN, FORBIDDEN):
            parts.append(nodes._replace(marks=nodes.marks.scatter(1, column, mark)))
        return Nodes(*map(torch.cat, zip(*parts, strict=True)))

    def _fit_last_column(self, nodes: Nodes) -> None:
        """With room for one more column, fit every support, from the fit on the taken columns."""
        if not len(nodes.bounds):
            return
        node, column = (nodes.marks == FREE).nonzero().unbind(1)
        taken = nodes.marks.argsort(dim=1, stable=True)[:, : self._size - 1]
        # The relaxation's weights would be a bad start: those of the free columns offset each
        # other, and only one of these columns remains.
        weights = self._incumbent.problem.fit(taken, math.inf, None).weights
        starts = torch.cat([torch.zeros_like(weights[:, :1]), weights], 1)
        self._incumbent.fit_leaves(torch.cat([column[:, None], taken[node]], 1), starts[node])
