"""What one pass learns about every column, from rows that it sees once and in any order.

Adding column j to output o lowers the quadratic model by `g^2 / (2 (c r + l2))`. Here g is the
gradient, c the output's total curvature, and r the variance that a regression on the output's live
columns leaves of column j. This gain bounds that of any exchange for j, and with the plain
variance in place of r it would hide a better twin of a live column. Rows are weighted by their
curvature, summed over the outputs, so for one output the gain is that of a Newton step.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._solvers.common import jitter_for, robust_cholesky
from ..._support.devices import chunk_length, widest_dtype
from ..._support.ranks import Ranks

# Entries shifted and squared at a time, and the fewest rows that make a product efficient.
_CHUNK, _LEAST_ROWS = 1 << 19, 32
# The most products of a live column with another that a pass sums.
_MAX_PRODUCTS = 1 << 25


class ColumnSums:
    def __init__(self, weight: Tensor, moments: bool) -> None:
        """`weight` is (outputs, p). Without `moments`, only the gradient is summed."""
        self._weight, self._moments = weight, moments
        outputs, width = weight.shape
        live = weight.any(0).nonzero()[: width * moments, 0]
        if len(live) * width > _MAX_PRODUCTS:
            users = weight[:, live].count_nonzero(0)
            live = live[users.argsort(descending=True, stable=True)[: _MAX_PRODUCTS // width]]
        self._live = live
        wide = widest_dtype(weight.device)
        #: The sums of each output's slopes, and of its curvatures.
        self._totals = weight.new_zeros(2, outputs, dtype=wide)
        #: With `X - pivot`, the products of: the slopes, the row weights, those times each live
        #: column, and those times `X - pivot` itself. An offset then costs no digits.
        self._sums = weight.new_zeros(outputs + moments * (len(live) + 2), width)
        self._pivot: Tensor | None = None

    def add(self, rows: Tensor, slopes: Tensor, curvature: Tensor) -> None:
        """Add (b, p) `rows`, at which the loss has these (outputs, b) derivatives."""
        self._totals += torch.stack([slopes.sum(1), curvature.sum(1)])
        if self._pivot is None:
            dtype = torch.promote_types(self._weight.dtype, torch.float32)
            self._sums = self._sums.to(torch.promote_types(dtype, rows.dtype))
            self._pivot = rows[curvature.sum(0).argmax()].to(self._sums.dtype, copy=True)
        slopes, weights = slopes.to(self._sums.dtype), curvature.sum(0).to(self._sums.dtype)
        step = max(_LEAST_ROWS, chunk_length(rows, rows.shape[1], _CHUNK))
        buffer = self._sums.new_empty(min(step, len(rows)), rows.shape[1])
        parts = zip(rows.split(step), slopes.split(step, 1), weights.split(step), strict=True)
        for part, slope, weight in parts:
            shifted = buffer[: len(part)].copy_(part).sub_(self._pivot)
            if self._moments:
                factors = torch.cat([slope, weight[None], shifted.T[self._live] * weight])
                self._sums[:-1].addmm_(factors, shifted)
                self._sums[-1].addmv_(shifted.square_().T, weight)
            else:
                self._sums.addmm_(slope, shifted)

    def finish(self, ranks: Ranks, scale: float, centred: bool) -> None:
        """Sum over the ranks and multiply by `scale`. `centred`: a free bias absorbs the means."""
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
        """The (outputs, p) gradient once the bias is refitted, and the curvature to divide by."""
        gradient = self.gradient[0].addr(self.gradient[1], self._means, alpha=-1)
        left = self._variances.expand_as(gradient).clone()
        if len(self._live):
            held = self._weight[:, self._live] != 0
            patterns, pattern_of = held.cpu().unique(dim=0, return_inverse=True)
            for number, pattern in enumerate(patterns):
                outputs = (pattern_of == number).nonzero()[:, 0].to(left.device)
                left[outputs] = self._unexplained(pattern.nonzero()[:, 0].to(left.device))
        return gradient, left.mul_(self._totals[1, :, None]).add_(l2)

    def _unexplained(self, places: Tensor) -> Tensor:
        """The variances that a regression on these of the live columns leaves."""
        if not len(places):
            return self._variances
        products, eps = self._products[places], torch.finfo(self._precision).eps
        factor, _ = robust_cholesky(products[:, self._live[places]], jitter_for(self._precision))
        explained = torch.linalg.solve_triangular(factor, products, upper=False).square_().sum(0)
        return torch.maximum(self._variances - explained, self._variances * eps**0.5)
