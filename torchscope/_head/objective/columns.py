"""Columns gathered from X, and their weighted products."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.devices import chunk_length
from ..._support.ranks import Ranks
from ..data.design import Design

# Entries of gathered columns that are multiplied at a time, so that they stay in the cache.
_CHUNK = 1 << 19
# A matrix product over fewer rows at a time is inefficient.
_LEAST_ROWS = 1024


class Columns(NamedTuple):
    #: Sorted column numbers. For an X of p columns, number p is a column of ones for the bias.
    #: Number p + 1 is a column of zeros for padding, and is always present.
    numbers: Tensor
    #: (columns, n): one column of X in each row, less its mean if the store centres.
    block: Tensor
    #: What was subtracted from each column.
    means: Tensor


class ColumnStore:
    """Gathers columns of X. Reading them is slow, so recent ones are kept and copied instead."""

    def __init__(self, design: Design, weights: Tensor, ranks: Ranks, centred: bool) -> None:
        """`weights` (n,) sum to 1 over the ranks. Gathered columns get their dtype."""
        self._design, self._weights, self._ranks, self.centred = design, weights, ranks, centred
        #: The columns of the latest working set.
        self._last: Columns | None = None
        #: A row of positive weight. It is None on all ranks but the first that has such a row.
        self._pivot_row = weights.argmax()[None] if len(weights) else None
        if ranks.size > 1:
            counted = ranks.gather(int(weights.any()))
            self._pivot_row = self._pivot_row if counted.index(1) == ranks.rank else None

    def gather(self, numbers: Tensor, keep: bool = True) -> Columns:
        """The columns with these distinct, sorted numbers, and the column of zeros.

        With `keep` they replace the kept working set, unless they are all part of it.
        """
        numbers = torch.nn.functional.pad(numbers, (0, 1), value=self._design.width + 1)
        if self._last is None:
            columns = self._read(numbers)
        else:
            places = torch.searchsorted(self._last.numbers, numbers)
            missing = (self._last.numbers[places] != numbers).nonzero()[:, 0]
            if not len(missing):
                return self._last if len(places) == len(self._last.numbers) else self._copy(places)
            if len(missing) > len(numbers) * 3 // 4:
                # Merging would cost more than it saves. The old block is freed before the read.
                if keep:
                    self._last = None
                columns = self._read(numbers)
            else:
                columns, new = self._copy(places), self._read(numbers[missing])
                for whole, part in zip(columns, new, strict=True):
                    whole.index_copy_(0, missing, part)
        if keep:
            self._last = columns
        return columns

    def with_working_set(self, numbers: Tensor) -> Columns:
        """These distinct, sorted columns together with those of the latest working set."""
        if self._last is not None:
            numbers = torch.cat([numbers, self._last.numbers[:-1]]).unique()
        return self.gather(numbers, keep=False)

    def _copy(self, places: Tensor) -> Columns:
        """The kept columns at these places."""
        assert self._last is not None
        return Columns(*(part.index_select(0, places) for part in self._last))

    def pivot_of(self, design: Design) -> Tensor:
        """One row of `design` that has a positive weight, the same on all ranks."""
        if self._pivot_row is None:
            return self._ranks.sum(self._weights.new_zeros(design.width, dtype=design.dtype))
        return self._ranks.sum(design.pivot(int(self._pivot_row)))

    def _pivot(self, block: Tensor) -> Tensor:
        """The values of gathered columns in that row."""
        if self._pivot_row is None:
            return self._ranks.sum(block.new_zeros(len(block)))
        return self._ranks.sum(block.index_select(1, self._pivot_row)[:, 0])

    def _read(self, numbers: Tensor) -> Columns:
        """These columns from X itself."""
        width = self._design.width
        block = self._design.columns(numbers.clamp_max(width - 1), self._weights.dtype)
        means = block.new_zeros(len(block))
        if self.centred:
            # Subtracting one of its own values first makes a constant column exactly zero.
            pivot = self._pivot(block)
            rest = self._ranks.sum(block.sub_(pivot[:, None]) @ self._weights)
            block.sub_(rest[:, None])
            means = pivot.add_(rest).masked_fill_(numbers >= width, 0.0)
        # The constant columns, if they were asked for, are among the last two.
        ends = numbers[-2:, None]
        block[-2:] = block[-2:].where(ends < width, ends == width)
        return Columns(numbers, block, means)


def take(block: Tensor, slots: Tensor) -> Tensor:
    """A copy of `block[slots]`. This is faster than indexing."""
    return block.index_select(0, slots.reshape(-1)).view(*slots.shape, block.shape[1])


def products(block: Tensor, vectors: Tensor, slots: Tensor | None, squared: bool = False) -> Tensor:
    """The (N, m) dot products of `vectors` (N, n) with columns, or with their squares.

    Vector i is multiplied by the columns `block[slots[i]]`, or by all of `block` without `slots`.
    """
    if slots is None and not squared:
        return vectors @ block.T
    if slots is None:
        # Squaring is bound by memory, and is fastest on chunks that fit a core's own cache.
        parts = block.split(chunk_length(block, block.shape[1], _CHUNK // 4))
        return torch.cat([vectors @ part.square().T for part in parts], 1)
    step = chunk_length(block, slots.shape[1] * block.shape[1], _CHUNK)
    results = block.new_empty(slots.shape)
    for own, vector, result in zip(
        *(x.split(step) for x in (slots, vectors, results)), strict=True
    ):
        columns = take(block, own)
        result[:, None] = vector[:, None] @ (columns.square_() if squared else columns).mT
    return results


def gram_rows(block: Tensor, weights: Tensor, left: Tensor, right: Tensor | None) -> Tensor:
    """Rows of N weighted Gram matrices, (N, q, m), for the row `weights` (N, n).

    Matrix i holds the products of the columns `block[left[i]]` with the columns `block[right[i]]`,
    or with all of `block` if `right` is None.
    """
    rows, depth = block.shape[1], left.shape[1] if right is None else right.shape[1]
    step = chunk_length(block, depth * rows, _CHUNK)

    def rows_for(part: slice) -> Tensor:
        lefts = take(block, left[part])
        rights = block if right is None else lefts if right is left else take(block, right[part])
        return weighted_grams(lefts, weights[part], rights)

    if len(left) <= step:
        return rows_for(slice(None))
    # Small results that stayed between the large temporaries would fragment the heap.
    results = block.new_empty(*left.shape, len(block) if right is None else depth)
    for first in range(0, len(left), step):
        results[first : first + step] = rows_for(slice(first, first + step))
    return results


def weighted_grams(lefts: Tensor, weights: Tensor, rights: Tensor) -> Tensor:
    """`lefts @ diag(weights) @ rights.mT`, in chunks of rows so that no temporary is large.

    The shapes are (..., q, n), (..., n) and (..., m, n), and the result is (..., q, m).
    """
    rows = lefts.shape[-1]
    step = max(_LEAST_ROWS, chunk_length(lefts, lefts.numel() // max(rows, 1), _CHUNK))
    if rows <= 4 * step:
        return (lefts * weights[..., None, :]) @ rights.mT
    parts = zip(lefts.split(step, -1), weights.split(step, -1), rights.split(step, -1), strict=True)
    grams = ((left * weight[..., None, :]) @ right.mT for left, weight, right in parts)
    total = next(grams)
    for gram in grams:
        total += gram
    return total
