"""Screening: the gain of adding each column to each output, by one contract for all kinds of X.

For a column x with gradient g, and an output whose row curvatures sum to c, the gain is about

    g^2 / 2 (c v + l2),

where v is the variance that the output's live columns leave of x. It also bounds the profit of any
exchange for x. The plain variance would hide a better twin of a live column.

Exact variances cost several passes over X, so a large dense X is sampled first. The sample never
decides alone. Columns on which its halves disagree are computed on all rows, and so are those that
it ranks best; if it overrated many of these, all are. Rows are drawn by a hash of their
prediction and residual, so their order, their sharding and the columns' units do not matter.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ..._solvers.common import inverted, jitter_for, robust_cholesky
from ..._support.devices import chunk_length
from ..._support.ranks import Ranks
from ..data.design import DenseDesign, Design
from .columns import ColumnStore, take, weighted_grams

# A sample has at least this many rows, and this many for each live column. It must save this much.
_LEAST_ROWS, _ROWS_EACH, _SAVING = 256, 4, 3
# Variances that differ by this factor disagree. Halves of 128 normal rows do so once in 10^13.
_DISAGREEMENT = 4
# How many of the best columns are checked, and the share of doubtful ones that is worth gathering.
_SHORTLIST, _DOUBTFUL = 32, 1 / 16
# If a larger share of those was overrated, such columns may crowd the true ones out.
_OVERRATED = 0.25
# Rows are hashed at this resolution, far above their rounding, by Park and Miller's numbers.
_RESOLUTION, _MODULUS, _MULTIPLIER = 1 << 16, 2**31 - 1, 48271
# A pass over fewer entries costs less than the calls that draw and check a sample.
_CHEAP_PASS = 1 << 22
# Entries of the products that are summed over the ranks at a time.
_PRODUCTS = 1 << 24

#: From the residual variances (k or 1, c) of some columns, and those columns, to gains (k, c).
Gains = Callable[[Tensor, Tensor | slice], Tensor]


class Screen:
    def __init__(
        self, design: Design, store: ColumnStore, weights: Tensor, ranks: Ranks, rows: int
    ) -> None:
        """`rows` counts those of all ranks."""
        self._design, self._store, self._weights = design, store, weights
        self._ranks, self._rows = ranks, rows
        self.pivot = store.pivot_of(design)

    def gains(self, block: Tensor, slots: Tensor, traits: Tensor, gains: Gains) -> Tensor:
        """For outputs whose live columns are `block[slots]`, (k or 1, d, n). `traits` (2, n) tell
        the rows apart."""
        size = _LEAST_ROWS
        while size < _ROWS_EACH * slots.shape[1]:
            size *= 2
        dear = self._rows > chunk_length(block, self._design.width, _CHEAP_PASS)
        if isinstance(self._design, DenseDesign) and dear and self._rows >= _SAVING * size:
            found = self._from_sample(self._design, size, block, slots, traits, gains)
            if found is not None:
                return found
        correlate = self._design.correlate
        return gains(
            self._residuals(self._variances, correlate, block, slots, self._weights), slice(None)
        )

    @functools.cached_property
    def _variances(self) -> Tensor:
        return self._spread(self._ranks.sum(self._design.moments(self._weights, self.pivot)))

    def _spread(self, moments: Tensor) -> Tensor:
        variances = (moments[1] - moments[0].square()).clamp_min_(0)
        return variances if self._store.centred else variances + (moments[0] + self.pivot).square()

    def _from_sample(
        self,
        design: DenseDesign,
        size: int,
        block: Tensor,
        slots: Tensor,
        traits: Tensor,
        gains: Gains,
    ) -> Tensor | None:
        ranks, keys = self._ranks, self._hashes(traits)
        counted = self._weights > 0
        drawn = counted & (keys < _MODULUS * size // ranks.sum(counted.sum()))
        odd = keys % 2 == 1
        halves = torch.stack([drawn & odd, drawn & ~odd])
        counts, totals = ranks.sum_each(
            halves.sum(1, dtype=block.dtype), (halves * self._weights).sum(1)
        )
        # Equal rows have one hash, so a few distinct ones make a sample of the wrong size.
        if not ((3 * counts > size) & (counts < size)).all():
            return None
        parts = [half.nonzero()[:, 0] for half in halves]
        sums = [design.sample(part).moments(self._weights[part], self.pivot) for part in parts]
        moments, totals = ranks.sum(torch.stack(sums, 1)), totals.to(design.dtype)
        doubtful = (~_agree(*self._spread(moments / totals[:, None]))).nonzero()[:, 0]
        if len(doubtful) > _DOUBTFUL * design.width:
            return None
        rows = torch.cat(parts)
        variances, weights = self._spread(moments.sum(1) / totals.sum()), self._weights[rows]
        sample, weights = design.sample(rows), weights / ranks.sum(weights.sum())
        live = block.index_select(1, rows)
        residuals = self._residuals(variances, sample.correlate, live, slots, weights)
        if len(doubtful):
            residuals[:, doubtful] = self._exactly(doubtful, block, slots)
        found = gains(residuals, slice(None))
        best = found.amax(0).topk(min(_SHORTLIST, design.width)).indices.sort().values
        exact = self._exactly(best, block, slots)
        overrated = exact > _DISAGREEMENT * residuals[:, best]
        if overrated.any(0).sum() > _OVERRATED * len(best):
            return None
        return found.index_copy_(1, best, gains(exact, best))

    def _hashes(self, traits: Tensor) -> Tensor:
        scales = self._ranks.sum(traits.square() @ self._weights).sqrt()[:, None]
        keys = (traits * (_RESOLUTION / scales)).nan_to_num_(0.0, 0.0, 0.0).round_().long()
        keys = (keys[0] * _MULTIPLIER + keys[1]) % _MODULUS
        return (keys * _MULTIPLIER % _MODULUS + 1).square_() % _MODULUS * _MULTIPLIER % _MODULUS

    def _exactly(self, numbers: Tensor, block: Tensor, slots: Tensor) -> Tensor:
        columns = self._store.gather(numbers, keep=False).block[:-1]
        variances = self._ranks.sum(columns.square() @ self._weights)
        left = self._residuals(
            variances, lambda basis: basis @ columns.T, block, slots, self._weights
        )
        return left.to(self._design.dtype)

    def _residuals(
        self,
        variances: Tensor,
        correlate: Callable[[Tensor], Tensor],
        block: Tensor,
        slots: Tensor,
        weights: Tensor,
    ) -> Tensor:
        """(k or 1, p): what the live columns leave of the `variances`, on the rows of `block`."""
        left, (_, depth), width = variances.repeat(len(slots), 1), slots.shape, len(variances)
        if not depth:
            return left
        step = chunk_length(left, depth * max(width, self._rows), _PRODUCTS)
        for own, target in zip(slots.split(step), left.split(step), strict=True):
            basis = self._basis(take(block, own), weights).to(left.dtype)
            for part in basis.split(chunk_length(left, len(own) * width, _PRODUCTS), 1):
                explained = self._ranks.sum(correlate(part.flatten(0, 1))).square_()
                target -= explained.view(len(own), -1, width).sum(1)
        return torch.maximum(left, variances * torch.finfo(self._design.dtype).eps ** 0.5)

    def _basis(self, live: Tensor, weights: Tensor) -> Tensor:
        """Vectors whose products with a column are its coordinates in an orthonormal basis."""
        if self._store.centred:
            live = live.sub_(self._ranks.sum(live @ weights)[..., None])
        gram = self._ranks.sum(weighted_grams(live, weights, live))
        factor, _ = robust_cholesky(gram, jitter_for(live.dtype))
        return inverted(factor) @ live.mul_(weights)


def _agree(first: Tensor, second: Tensor) -> Tensor:
    return (first < _DISAGREEMENT * second) & (second < _DISAGREEMENT * first)
