"""The gathered columns of the working set."""

from __future__ import annotations

import torch
from torch import Tensor

from .._support.devices import chunk_length
from .._support.ranks import Ranks
from .design import Design


class ColumnStore:
    """Holds columns as the rows of `block`. A new column takes the slot of one that is not wanted.

    Column number `design.width` is the constant 1 that a bias multiplies.
    """

    def __init__(self, design: Design, weights: Tensor, ranks: Ranks, centred: bool) -> None:
        """`weights` (n,) sum to 1 over the ranks, and set the dtype."""
        self._design, self._weights, self._ranks, self._centred = design, weights, ranks, centred
        self._pivot_row = int(weights.argmax())
        self.block = weights.new_empty(0, design.rows)
        #: What was subtracted from each slot's column.
        self.means = weights.new_empty(0)
        self.slot_of = torch.full((design.width + 1,), -1, device=weights.device)
        self._column_in = self.slot_of[:0]
        self._squares: Tensor | None = None
        #: Rises whenever slots change hands.
        self.generation = 0

    # The search may have made the block in this mode, and only this mode may then write to it.
    @torch.inference_mode()
    def load(self, columns: Tensor) -> None:
        """Hold these distinct, sorted columns."""
        slots = self.slot_of[columns]
        missing = columns[slots < 0]
        if not len(missing):
            return
        self._squares, self.generation = None, self.generation + 1
        if len(columns) > len(self.block) and len(missing) > len(columns) // 2:
            self.slot_of[self._column_in] = -1
            self.block, self.means = self._gather(columns)
            self._column_in = columns.clone()
            self.slot_of[columns] = torch.arange(len(columns), device=columns.device)
            return
        if (extra := len(columns) - len(self.block)) > 0:
            self.block = torch.cat([self.block, self.block.new_empty(extra, self._design.rows)])
            self.means = torch.cat([self.means, self.means.new_empty(extra)])
            self._column_in = torch.cat([self._column_in, missing[:extra]])
        spare = torch.ones_like(self._column_in, dtype=torch.bool)
        spare[slots[slots >= 0]] = False
        taken = spare.nonzero()[: len(missing), 0]
        self.slot_of[self._column_in[taken]] = -1
        self.block[taken], self.means[taken] = self._gather(missing)
        self._column_in[taken], self.slot_of[missing] = missing, taken

    def _gather(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        width = self._design.width
        block = self._design.columns(columns.clamp_max(width - 1), self._weights.dtype)
        means = block.new_zeros(len(block))
        if self._centred:
            # Subtracting one of its own values first makes a constant column exactly zero.
            pivot = self._ranks.first(block[:, self._pivot_row].clone())
            rest = self._ranks.sum(block.sub_(pivot[:, None]) @ self._weights)
            block.sub_(rest[:, None])
            means = pivot + rest
        if columns[-1] == width:
            block[-1], means[-1] = 1.0, 0.0
        return block, means

    def products(self, vectors: Tensor, slots: Tensor) -> Tensor:
        """This rank's `vectors @ block[slots].T`, without copying a large part of the block."""
        if 3 * len(slots) < len(self.block):
            return vectors @ self.block.index_select(0, slots).T
        if vectors.ndim == 1:
            return (self.block @ vectors).index_select(0, slots)
        return (vectors @ self.block.T).index_select(1, slots)

    def squared_products(self, vector: Tensor, slots: Tensor, again: bool) -> Tensor:
        """This rank's `block[slots] ** 2 @ vector`; `again` says that more such calls will come."""
        step = chunk_length(self.block, self._design.rows, 1 << 16)
        if 3 * len(slots) < len(self.block):
            parts = (self.block.index_select(0, part) for part in slots.split(step))
            return torch.cat([part.square_() @ vector for part in parts])
        if again and self.block.numel() <= 1 << 21:
            if self._squares is None:
                self._squares = self.block.square()
            return (self._squares @ vector).index_select(0, slots)
        sums = torch.cat([(part * part) @ vector for part in self.block.split(step)])
        return sums.index_select(0, slots)
