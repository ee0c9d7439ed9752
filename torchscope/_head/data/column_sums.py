"""The sums over rows from which the gains of all columns follow (see `gains.py`), in one pass.

The rows may come in batches and in any order. Each is weighted by its curvature, summed over the
outputs, so for one output a gain is exactly that of a Newton step.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._support.devices import chunk_length, widest_dtype
from ..._support.ranks import Ranks
from .gains import residual_variances, whitening

# Entries shifted and squared at a time, and the fewest rows that make a product efficient.
_CHUNK, _LEAST_ROWS = 1 << 19, 32
# A pass sums at most this many products of a live column with another. Beyond that, the regression
# uses only the live columns that the most outputs share.
_MAX_PRODUCTS = 1 << 25


class ColumnSums:
    def __init__(self, weight: Tensor, moments: bool, dtype: torch.dtype = torch.float32) -> None:
        """`weight` is (outputs, p). Without `moments`, only the gradient is summed.

        The sums are in `dtype`, or in that of the weight or the rows if it is wider.
        """
        self._weight, self._moments = weight, moments
        self._dtype = torch.promote_types(weight.dtype, dtype)
        outputs, width = weight.shape
        live = weight.any(0).nonzero()[:, 0]
        if not moments:
            live = live[:0]
        if len(live) * width > _MAX_PRODUCTS:
            users = weight[:, live].count_nonzero(0)
            live = live[users.argsort(descending=True, stable=True)[: _MAX_PRODUCTS // width]]
        self._live = live
        wide = widest_dtype(weight.device)
        #: For each output, the sums over rows of the gradient and of the curvature.
        self._totals = weight.new_zeros(2, outputs, dtype=wide)
        #: With Z = X - pivot and row weights w, its rows are `gradient @ Z` for each output, then
        #: `w @ Z`, then `(w * Z[:, j]) @ Z` for each live column j, and last `w @ Z**2`.
        self._sums = weight.new_zeros(outputs + len(live) + 2 if moments else outputs, width)
        #: One row of X. Subtracting it keeps a column's large mean from costing digits.
        self._pivot: Tensor | None = None

    def add(self, rows: Tensor, gradient: Tensor, curvature: Tensor) -> None:
        """Add (b, p) `rows`. `gradient` and `curvature` (outputs, b) are in their outputs."""
        self._totals += torch.stack([gradient.sum(1), curvature.sum(1)])
        if self._pivot is None:
            self._sums = self._sums.to(torch.promote_types(self._dtype, rows.dtype))
            self._pivot = rows[curvature.sum(0).argmax()].to(self._sums.dtype, copy=True)
        gradient, weights = gradient.to(self._sums.dtype), curvature.sum(0).to(self._sums.dtype)
        step = max(_LEAST_ROWS, chunk_length(rows, rows.shape[1], _CHUNK))
        buffer = self._sums.new_empty(min(step, len(rows)), rows.shape[1])
        parts = zip(rows.split(step), gradient.split(step, 1), weights.split(step), strict=True)
        for part, part_gradient, weight in parts:
            shifted = buffer[: len(part)].copy_(part).sub_(self._pivot)
            if self._moments:
                factors = torch.cat([part_gradient, weight[None], shifted.T[self._live] * weight])
                self._sums[:-1].addmm_(factors, shifted)
                self._sums[-1].addmv_(shifted.square_().T, weight)
            else:
                self._sums.addmm_(part_gradient, shifted)

    def finish(self, ranks: Ranks, scale: float, centred: bool) -> None:
        """Sum over the ranks, multiply by `scale`, and set `gradient`.

        Moments are about the columns' means if `centred`, as for a free bias, and else about zero.
        """
        outputs, totals = len(self._weight), self._totals * scale
        sums = self._sums.to(totals.dtype).mul_(scale)
        pivot = sums.new_zeros(sums.shape[1]) if self._pivot is None else self._pivot.to(sums.dtype)
        self._totals, own = ranks.sum(totals), totals[1].sum()
        #: The gradient of the loss in the weight and in the bias.
        self.gradient = ranks.sum(sums[:outputs].addr(totals[0], pivot)), self._totals[0]
        if not self._moments:
            return
        single = ranks.any(self._pivot is not None and self._pivot.dtype != torch.float64)
        self._precision = torch.float32 if single else torch.float64
        total = self._totals[1].sum().clamp_min(torch.finfo(sums.dtype).tiny)
        firsts, products, squares = sums[outputs], sums[outputs + 1 : -1], sums[-1]
        self._means = ranks.sum(firsts + own * pivot) / total * centred
        # Each rank moves its sums from its own pivot to the common centre.
        shift, live = pivot - self._means, self._live
        moved = firsts + own * shift
        self._variances = ranks.sum(squares + shift * (firsts + moved)).clamp_min(0) / total
        self._products = ranks.sum(products.addr_(shift[live], moved).addr_(firsts[live], shift))
        self._products /= total

    def gains(self, l2: float) -> tuple[Tensor, Tensor]:
        """`g` and `c r + l2` of the formula for a gain, each (outputs, p). Call `finish` first.

        The gradient `g` is that of the centred columns, since a free bias follows the weights.
        """
        gradient = self.gradient[0].addr(self.gradient[1], self._means, alpha=-1)
        residuals = self._variances.expand_as(gradient).clone()
        if len(self._live):
            # Outputs with the same live columns share one regression.
            used, device = self._weight[:, self._live] != 0, residuals.device
            patterns, pattern_of = used.cpu().unique(dim=0, return_inverse=True)
            for number, pattern in enumerate(patterns):
                outputs = (pattern_of == number).nonzero()[:, 0].to(device)
                residuals[outputs] = self._residual_variances(pattern.nonzero()[:, 0].to(device))
        return gradient, residuals.mul_(self._totals[1, :, None]).add_(l2)

    def inflation(self, curvature: Tensor, l2: float) -> float:
        """The largest variance inflation of any column. `curvature` is that of `gains`."""
        plain = self._variances * self._totals[1, :, None] + l2
        return float((plain / curvature).nan_to_num_(0.0).max())

    def _residual_variances(self, places: Tensor) -> Tensor:
        """Of every column, after a regression on the other columns among `self._live[places]`."""
        if not len(places):
            return self._variances
        products, live = self._products[places], self._live[places]
        half = whitening(products[:, live], self._precision)
        explained = (half @ products).square_().sum(0)
        explained[live] = self._variances[live] - half.square().sum(0).reciprocal_()
        return residual_variances(self._variances, explained, self._precision)
