"""A box in which some disjoint sets of coordinates have fixed sums, such as the simplex.

The nearest point to x in it is clamp(x - t), with one shift t for each sum. The shift is found by
Bitran and Hax's method: solve without the bounds, fix the side that is violated more, and repeat.
The same projection of a gradient, onto the directions that stay inside, gives the multipliers.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .common import Box

#: The rounding of a sum, in units of the last place of the sum of its terms' sizes.
SUM_ULPS = 16


@dataclass(frozen=True)
class BoxWithSums(Box):
    """Sums run over the last dimension."""

    #: Shaped like the bounds: the number, from 1, of each coordinate's sum, or 0 if it is in none.
    sum_of: Tensor
    #: (K,): the required value of each sum.
    totals: Tensor

    def map(self, function: Callable[[Tensor], Tensor]) -> BoxWithSums:
        return replace(super().map(function), sum_of=function(self.sum_of))

    @functools.cached_property
    def terms(self) -> Tensor:
        """(..., K, d): a mask of each sum's coordinates."""
        numbers = torch.arange(1, len(self.totals) + 1, device=self.totals.device)
        return self.sum_of[..., None, :] == numbers[:, None]

    def sums(self, values: Tensor) -> Tensor:
        """(..., K): the sums of `values` (..., d)."""
        return values[..., None, :].where(self.terms, 0.0).sum(-1)

    def spread(self, each: Tensor) -> Tensor:
        """(..., d): for each coordinate, its sum's entry of `each` (..., K), or 0 without one."""
        return each[..., None].where(self.terms, 0.0).sum(-2)

    def adds_up(self, point: Tensor, eps: float | None = None) -> Tensor:
        """(...): are all sums met, up to rounding? Give the parameters' `eps` if their dtype is
        coarser than the point's."""
        error = max(eps or 0.0, SUM_ULPS * torch.finfo(point.dtype).eps) * self.sums(point.abs())
        return ((self.sums(point) - self.totals).abs() <= error).all(-1)

    def is_empty(self) -> Tensor:
        """(...): do the bounds keep some sum from its total?"""
        least, most = self.sums(self.low), self.sums(self.high)
        error = SUM_ULPS * torch.finfo(least.dtype).eps * self.totals.abs()
        return ((least > self.totals + error) | (most < self.totals - error)).any(-1)

    def project(self, point: Tensor) -> Tensor:
        """A feasible point near `point`. Weights that are on a bound stay there if the others can
        meet the sums."""
        point = self._snapped(point)
        for keep_on_bounds in (True, False):
            if (inside := self.adds_up(point)).all():
                break
            free = (point > self.low) & (point < self.high)
            moved = (self.only(free, point) if keep_on_bounds else self).nearest(point)
            point = point.where(inside[..., None], self._snapped(moved))
        return point

    def _snapped(self, point: Tensor) -> Tensor:
        """The point within its bounds, and exactly on those that are within rounding of it. Such a
        weight would otherwise count as free."""
        point = point.clamp(self.low, self.high)
        margin = torch.finfo(point.dtype).eps * 2 * self.spread(self.sums(point.abs()))
        point = self.low.where(point - self.low < margin, point)
        return self.high.where(self.high - point < margin, point)

    def only(self, free: Tensor, point: Tensor) -> BoxWithSums:
        """This box with all but the `free` coordinates fixed at `point`."""
        return replace(self, low=self.low.where(free, point), high=self.high.where(free, point))

    def nearest(self, point: Tensor) -> Tensor:
        """The Euclidean projection of `point`."""
        return (point - self.spread(self._shifts(point))).clamp(self.low, self.high)

    def _shifts(self, point: Tensor) -> Tensor:
        free = (self.sum_of > 0) & (self.low < self.high)
        values, shifts = point.where(free, self.low), torch.zeros_like(self.totals)
        while True:
            even = (self.sums(values) - self.totals) / self.sums(free.to(point.dtype))
            shifts = even.where(even.isfinite(), shifts)
            shifted = point - self.spread(shifts)
            clamped = shifted.clamp(self.low, self.high)
            raised = (clamped - shifted).where(free, 0.0)
            fixed = (raised.abs() > 0) & (raised.sign() * self.spread(self.sums(raised)) >= 0)
            if not fixed.any():
                return shifts
            values, free = clamped.where(fixed, values), free & ~fixed

    def cone(self, falls: Tensor, rises: Tensor) -> BoxWithSums:
        """The moves that keep the sums, decrease only the coordinates in the mask `falls`, and
        increase only those in `rises`."""
        zeros = torch.zeros_like(self.low)
        low, high = zeros.masked_fill(falls, -math.inf), zeros.masked_fill(rises, math.inf)
        return BoxWithSums(low, high, self.sum_of, torch.zeros_like(self.totals))

    def multipliers(self, point: Tensor, gradient: Tensor, live: Tensor | None = None) -> Tensor:
        """(..., K): each sum's Lagrange multiplier. At a minimum over the `live` coordinates, the
        gradient less its multiplier is zero, except where a bound blocks the descent."""
        falls, rises = point > self.low, point < self.high
        cone = self.cone(falls, rises) if live is None else self.cone(falls & live, rises & live)
        return -cone._shifts(-gradient)

    def ray(self, direction: Tensor) -> Tensor:
        return self.cone(self.low.isinf(), self.high.isinf()).nearest(direction)
