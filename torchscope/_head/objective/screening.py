"""Screening: the gain of adding each column of X to each output of a head.

`data/gains.py` has the formula. Its costly part is each column's residual variance, which takes
several passes over X. So for a large dense X it is estimated on a sample of rows, with two checks:

- The sample has two halves. Columns whose variances differ between them are computed on all rows.
- The best-ranked columns are computed on all rows too. If the sample overrated many of them, it is
  dropped and every column is computed on all rows.

Rows are drawn by a hash of their values, so the sample does not depend on the order of the rows,
on how they are spread over ranks, or on the columns' units.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.devices import chunk_length
from ..._support.ranks import Ranks
from ..data.design import DenseDesign, Design
from ..data.gains import residual_variances, whitening
from .columns import ColumnStore, gram_rows, products, take, weighted_grams

# A sample has at least this many rows, and at least this many for each live column.
_LEAST_ROWS, _ROWS_EACH = 256, 4
# X is sampled if it has this many times the sample's rows, and more than this many entries. A pass
# over fewer costs less than drawing and checking a sample.
_SAVING, _CHEAP_PASS = 3, 1 << 22
# Two variances disagree if they differ by this factor. For two halves of 128 normal rows, that
# happens once in 10^13.
_DISAGREEMENT = 4
# A sample is dropped if its halves disagree on a larger share of the columns than this.
_DOUBTFUL = 1 / 16
# This many of the best columns are checked. The sample is dropped if it overrated a larger share
# of them than this, since such columns may then have pushed the useful ones off the list.
_SHORTLIST, _OVERRATED = 8, 0.25
# Values are rounded to one part in this many before they are hashed, far above their own rounding.
_RESOLUTION = 1 << 16
# The constants of Park and Miller's generator.
_MODULUS, _MULTIPLIER = 2**31 - 1, 48271
# Entries of the products that are summed over the ranks at a time.
_PRODUCTS = 1 << 24

#: Takes the residual variances (k or 1, c) of c columns and their numbers. Returns gains (k, c).
Gains = Callable[[Tensor, Tensor | slice], Tensor]


class _Sample(NamedTuple):
    #: The number of rows that was aimed for, over all ranks.
    size: int
    #: This rank's rows: their numbers, their part of X, and weights that sum to 1 over all ranks.
    rows: Tensor
    design: DenseDesign
    weights: Tensor
    #: Every column's variance on the sample, and the columns on which its halves disagree.
    variances: Tensor
    doubtful: Tensor


class Screen:
    """Computes gains, and keeps what does not depend on the fit: variances and the sample."""

    def __init__(
        self, design: Design, store: ColumnStore, weights: Tensor, ranks: Ranks, rows: int
    ) -> None:
        """`weights` (n,) sum to 1 over the ranks, and `rows` counts the rows of all ranks."""
        self._design, self._store, self._weights = design, store, weights
        self._ranks, self._rows = ranks, rows
        self._sample: _Sample | None = None
        #: One row of X. It is subtracted before squaring, so that a large mean costs no digits.
        self.pivot = store.pivot_of(design)

    def gains(self, block: Tensor, slots: Tensor, traits: Tensor, gains: Gains) -> Tensor:
        """The (k, p) gains, by the formula `gains`, for outputs with live columns `block[slots]`.

        `slots` is (k, d), or (1, d) if all outputs share them. `traits` (t, n) are values that tell
        rows apart, such as predictions and residuals. They decide which rows are sampled.
        """
        self._sample = self._sample_for(slots.shape[1], traits)
        if self._sample is not None:
            estimated = self._estimate(self._sample, block, slots, gains)
            if estimated is not None:
                return estimated
            self._sample = None
        residuals = self._residuals(self._design, self._variances, block, slots, self._weights)
        return gains(residuals, slice(None))

    @functools.cached_property
    def _variances(self) -> Tensor:
        """Of every column, on all rows."""
        moments = self._design.moments(self._weights, self.pivot)
        return self._variances_from(self._ranks.sum(moments))

    def _variances_from(self, moments: Tensor) -> Tensor:
        """From the means of `X - pivot` and of its square. Uncentred columns give mean squares."""
        variances = (moments[1] - moments[0].square()).clamp_min_(0)
        return variances if self._store.centred else variances + (moments[0] + self.pivot).square()

    def _sample_for(self, live: int, traits: Tensor) -> _Sample | None:
        """A sample that is large enough for this many live columns, or None to use all rows."""
        design, size = self._design, _LEAST_ROWS
        while size < _ROWS_EACH * live:
            size *= 2
        cheap = self._rows <= chunk_length(traits, design.width, _CHEAP_PASS)
        if cheap or self._rows < _SAVING * size or not isinstance(design, DenseDesign):
            return None
        if self._sample is not None and self._sample.size == size:
            return self._sample
        return self._draw(design, size, traits)

    def _draw(self, design: DenseDesign, size: int, traits: Tensor) -> _Sample | None:
        """About `size` rows, or None if they would not represent the data."""
        ranks, hashes = self._ranks, self._hashes(traits)
        counted = self._weights > 0
        drawn = counted & (hashes < _MODULUS * size // ranks.sum(counted.sum()))
        odd = hashes % 2 == 1
        masks = torch.stack([drawn & odd, drawn & ~odd])
        counts, totals = ranks.sum_each(
            masks.sum(1, dtype=self._weights.dtype), (masks * self._weights).sum(1)
        )
        # Equal rows have equal hashes, so data with few distinct rows gives the wrong size.
        if not ((3 * counts > size) & (counts < size)).all():
            return None
        halves = [mask.nonzero()[:, 0] for mask in masks]
        sums = [design.sample(half).moments(self._weights[half], self.pivot) for half in halves]
        moments, totals = ranks.sum(torch.stack(sums, 1)), totals.to(design.dtype)
        first, second = self._variances_from(moments / totals[:, None])
        agree = (first < _DISAGREEMENT * second) & (second < _DISAGREEMENT * first)
        doubtful = (~agree).nonzero()[:, 0]
        if len(doubtful) > _DOUBTFUL * design.width:
            return None
        rows = torch.cat(halves)
        weights = self._weights[rows] / ranks.sum(self._weights[rows].sum())
        variances = self._variances_from(moments.sum(1) / totals.sum())
        return _Sample(size, rows, design.sample(rows), weights, variances, doubtful)

    def _hashes(self, traits: Tensor) -> Tensor:
        """An integer below `_MODULUS` for each row, from its `traits` and three of its features.

        The features are needed at the start of a classification, when all rows of a class have the
        same prediction and residual.
        """
        numbers = sorted({self._design.width * quarter // 4 for quarter in (1, 2, 3)})
        features = self._store.gather(torch.tensor(numbers, device=traits.device), keep=False)
        values = torch.cat([traits, features.block[:-1]])
        scales = self._ranks.sum(values.square() @ self._weights).sqrt()[:, None]
        digits = values.mul_(_RESOLUTION / scales).nan_to_num_(0.0, 0.0, 0.0).round_().long()
        powers = digits.new_tensor([pow(_MULTIPLIER, i, _MODULUS) for i in range(len(digits))])
        keys = digits.mul_(powers[:, None]).sum(0) % _MODULUS
        return (keys * _MULTIPLIER % _MODULUS + 1).square_() % _MODULUS * _MULTIPLIER % _MODULUS

    def _estimate(
        self, sample: _Sample, block: Tensor, slots: Tensor, gains: Gains
    ) -> Tensor | None:
        """The gains by the sample, with the best ones exact. None if it overrated too many."""
        live = block.index_select(1, sample.rows)
        residuals = self._residuals(sample.design, sample.variances, live, slots, sample.weights)
        if len(sample.doubtful):
            residuals[:, sample.doubtful] = self._exact_residuals(sample.doubtful, block, slots)
        estimated = gains(residuals, slice(None))
        best = estimated.amax(0).topk(min(_SHORTLIST, self._design.width)).indices.sort().values
        exact = self._exact_residuals(best, block, slots)
        overrated = exact > _DISAGREEMENT * residuals[:, best]
        if overrated.any(0).sum() > _OVERRATED * len(best):
            return None
        return estimated.index_copy_(1, best, gains(exact, best))

    def _exact_residuals(self, numbers: Tensor, block: Tensor, slots: Tensor) -> Tensor:
        """The (k or 1, c) residual variances of the c columns `numbers`, on all rows."""
        columns = self._store.gather(numbers, keep=False).block[:-1]
        variances, cross = self._ranks.sum_each(
            products(columns, self._weights[None], None, squared=True)[0],
            weighted_grams(columns, self._weights, block).T,
        )
        explained, depth = variances.new_zeros(len(slots), len(numbers)), slots.shape[1]
        step = chunk_length(block, depth * max(depth, len(numbers)), _PRODUCTS)
        for first in range(0, len(slots) if depth else 0, step):
            own = slots[first : first + step]
            gram = self._ranks.sum(gram_rows(block, self._weights.expand(len(own), -1), own, own))
            coordinates = whitening(gram, block.dtype) @ take(cross, own)
            explained[first : first + step] = coordinates.square_().sum(1)
        return residual_variances(variances, explained, self._design.dtype).to(self._design.dtype)

    def _residuals(
        self, design: Design, variances: Tensor, block: Tensor, slots: Tensor, weights: Tensor
    ) -> Tensor:
        """The (k or 1, p) residual variances of all columns, given the live ones `block[slots]`.

        `design`, its columns' `variances`, `block` and the row `weights` refer to the same rows.
        """
        (outputs, depth), width = slots.shape, len(variances)
        if not depth:
            return variances.repeat(outputs, 1)
        explained = variances.new_zeros(outputs, width)
        step = chunk_length(explained, depth * max(width, self._rows), _PRODUCTS)
        for own, total in zip(slots.split(step), explained.split(step), strict=True):
            basis = self._basis(take(block, own), weights).to(explained.dtype)
            for part in basis.split(chunk_length(explained, len(own) * width, _PRODUCTS), 1):
                squares = self._ranks.sum(design.correlate(part.flatten(0, 1))).square_()
                total += squares.view(len(own), -1, width).sum(1)
        return residual_variances(variances, explained, self._design.dtype)

    def _basis(self, live: Tensor, weights: Tensor) -> Tensor:
        """An orthonormal basis of `live` (k, d, n), times the row weights. Overwrites `live`.

        A column's products with the result are its coordinates in that basis. The basis is formed
        first because products with all of X may be in single precision.
        """
        if self._store.centred:
            live = live.sub_(self._ranks.sum(live @ weights)[..., None])
        gram = self._ranks.sum(weighted_grams(live, weights, live))
        return whitening(gram, live.dtype) @ live.mul_(weights)
