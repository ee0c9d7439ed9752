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
# Fewer rows than this at a time would starve a matrix product.
_LEAST_ROWS = 1024


class Columns(NamedTuple):
    #: Sorted column numbers. X's width is the constant 1; one more, always last, the constant 0.
    numbers: Tensor
    #: The columns as rows, and what was subtracted from each.
    block: Tensor
    means: Tensor


class ColumnStore:
    """Gathers columns, and keeps the last ones because a strided read of X is slow."""

    def __init__(self, design: Design, weights: Tensor, ranks: Ranks, centred: bool) -> None:
        """`weights` (n,) sum to 1 over the ranks, and set the dtype."""
        self._design, self._weights, self._ranks, self.centred = design, weights, ranks, centred
        self._last: Columns | None = None
        #: One counted row, if this is the first rank that has any.
        self._pivot_row = weights.argmax()[None] if len(weights) else None
        if ranks.size > 1:
            counted = ranks.gather(int(weights.any()))
            self._pivot_row = self._pivot_row if counted.index(1) == ranks.rank else None

    def gather(self, numbers: Tensor, keep: bool = True) -> Columns:
        """For distinct, sorted column numbers."""
        last = self._last
        numbers = torch.nn.functional.pad(numbers, (0, 1), value=self._design.width + 1)
        if last is None:
            columns = self._read(numbers)
        else:
            places = torch.searchsorted(last.numbers, numbers)
            missing = (last.numbers[places] != numbers).nonzero()[:, 0]
            keep = keep and len(missing) > 0
            if len(missing) > len(numbers) * 3 // 4:
                self._last = last = None if keep else last
                columns = self._read(numbers)
            elif len(numbers) == len(last.numbers) and not len(missing):
                columns = last
            else:
                columns = Columns(numbers, last.block.index_select(0, places), last.means[places])
                if len(missing):
                    _, block, means = self._read(numbers[missing])
                    columns.block.index_copy_(0, missing, block)
                    columns.means.index_copy_(0, missing, means)
        if keep:
            self._last = columns
        return columns

    def pivot_of(self, design: Design) -> Tensor:
        """A point near the data, the same on all ranks."""
        if self._pivot_row is None:
            return self._ranks.sum(self._weights.new_zeros(design.width, dtype=design.dtype))
        return self._ranks.sum(design.pivot(int(self._pivot_row)))

    def _pivot(self, block: Tensor) -> Tensor:
        """Each column's value in one counted row, the same on all ranks."""
        if self._pivot_row is None:
            return self._ranks.sum(block.new_zeros(len(block)))
        return self._ranks.sum(block.index_select(1, self._pivot_row)[:, 0])

    def _read(self, numbers: Tensor) -> Columns:
        width = self._design.width
        block = self._design.columns(numbers.clamp_max(width - 1), self._weights.dtype)
        means = block.new_zeros(len(block))
        if self.centred:
            # Subtracting one of its own values first makes a constant column exactly zero.
            pivot = self._pivot(block)
            rest = self._ranks.sum(block.sub_(pivot[:, None]) @ self._weights)
            block.sub_(rest[:, None])
            means = pivot.add_(rest).masked_fill_(numbers >= width, 0.0)
        ends = numbers[-2:, None]
        block[-2:] = block[-2:].where(ends < width, ends == width)
        return Columns(numbers, block, means)


def take(block: Tensor, slots: Tensor) -> Tensor:
    return block.index_select(0, slots.reshape(-1)).view(*slots.shape, block.shape[1])


def products(block: Tensor, vectors: Tensor, slots: Tensor | None, squared: bool = False) -> Tensor:
    """(N, m): each of `vectors` (N, n) times its own `slots` (N, m) of the block, or all of it."""
    if slots is None and not squared:
        return vectors @ block.T
    if slots is None:
        parts = block.split(chunk_length(block, block.shape[1], _CHUNK))
        return torch.cat([vectors @ part.square().T for part in parts], 1)
    step, results = chunk_length(block, slots.shape[1] * block.shape[1], _CHUNK), []
    for own, vector in zip(slots.split(step), vectors.split(step), strict=True):
        columns = take(block, own)
        results.append(vector[:, None] @ (columns.square_() if squared else columns).mT)
    return torch.cat(results)[:, 0]


def gram_rows(block: Tensor, weights: Tensor, left: Tensor, right: Tensor | None) -> Tensor:
    """(N, q, m): the products of the slots `left` (N, q) with the slots `right` (N, m), or with all
    of the block, under the row `weights` (N, n)."""
    rows, depth = block.shape[1], left.shape[1] if right is None else right.shape[1]
    step, results = chunk_length(block, depth * rows, _CHUNK), []
    for first in range(0, len(left), step):
        part = slice(first, first + step)
        lefts = take(block, left[part])
        rights = block if right is None else lefts if right is left else take(block, right[part])
        results.append(weighted_grams(lefts, weights[part], rights))
    return results[0] if len(results) == 1 else torch.cat(results)


def weighted_grams(lefts: Tensor, weights: Tensor, rights: Tensor) -> Tensor:
    """`lefts` (..., q, n) times `rights` (..., m, n) under `weights` (..., n), with no large
    temporary."""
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
