"""Which coordinates of a closure are worth the call that measures their row of the Hessian."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._budget.budget import Budget
from ..._head.data.design import design_of
from ..._search.protocol import Fit
from ..._solvers.box_with_sums import BoxWithSums
from ..._solvers.common import inverted, jitter_for, positive, robust_cholesky
from ..calls import Caller
from ..tracing.interception import Visitor
from ..tracing.products import Product
from .convexity import positive_definite
from .differences import Hessian
from .sketch import Sketch

# One measured row takes at most this share off an estimated curvature, which may be too low.
_MAX_EXPLAINED = 0.9
# A total is modelled by a penalty with this many times a live weight's curvature. It then holds to
# about a percent, which is enough for ranking.
_PENALTY_WEIGHT = 100.0
# CUDA's triangular solve has crashed on about 2**19 right-hand sides and more.
_MAX_RIGHT_SIDES = 1 << 18


class Screener:
    """Prices additions and exchanges for all coordinates, by the formulas of the search's tableau.

    The Hessian's rows are measured for the live coordinates. Its diagonal comes from a `Sketch`.
    """

    def __init__(self, budget: Budget, hessian: Hessian, fit: Fit, convex: bool) -> None:
        self._budget, self._hessian, self._fit, self._convex = budget, hessian, fit, convex
        rows = hessian.rows(fit.coords.tolist())
        matrix = torch.stack(rows) if rows else budget.layout.zeros().expand(0, -1)
        block = matrix[:, fit.coords]
        block = (block + block.T) / 2 if convex else positive_definite(block)
        self._factor, _ = robust_cholesky(block, hessian.jitter)
        #: `whitened.T @ whitened` is the part of the Hessian that the live coordinates explain.
        self.whitened = _whiten(self._factor, matrix)

    def scores(self, gradient: Tensor, sketch: Sketch, count: int) -> Tensor:
        """A score for every coordinate.

        The highest go to those that would fill the budget, and to `count` more: half that forward
        selection would add next, and half with the best exchanges. The next highest go to those
        whose rows are already known, and so cost no call.
        """
        budget, known = self._budget, self._hessian.known
        measured = gradient.new_tensor(list(known), dtype=torch.long)
        residual, explained = (
            sketch.diagonal(self.whitened, self._convex),
            self.whitened.square().sum(0),
        )
        if known:
            own = torch.stack([row[coord] for coord, row in known.items()])
            residual[measured] = (own - explained[measured]).abs()
        residual = residual.maximum(explained * self._hessian.jitter)
        if budget.box_with_sums is not None:
            residual += (
                explained
                + self._penalise_totals(budget.box_with_sums)
                - self.whitened.square().sum(0)
            )
        residual = positive(residual)
        inactive = torch.ones_like(gradient).index_fill_(0, self._fit.coords, 0.0)
        gradient = gradient * inactive
        if budget.width > 1:
            return budget.usable(gradient).square() / residual
        gains = self._exchange_gains(gradient, residual).masked_fill_(inactive == 0, -math.inf)
        missing = max(0, budget.size + len(budget.free) - len(self._fit.coords))
        added = self._forward(gradient, residual, inactive, missing + count // 2)
        order = gains.index_fill_(0, added, math.inf).argsort(descending=True, stable=True)
        places = order.argsort().to(gradient.dtype)
        scores = (places + 1).reciprocal_()
        scores[measured] += 1
        return scores.add_(places < missing + count, alpha=2)

    def _penalise_totals(self, box: BoxWithSums) -> Tensor:
        """Add a quadratic penalty for each total to the Hessian, as the search's models do.
        Returns the penalty's diagonal."""
        coords, block = self._fit.coords, self._factor @ self._factor.T
        live = box[coords]
        means = live.sums(block.diagonal()) / live.terms.sum(1).clamp_min(1)
        self._penalty = box.spread(_PENALTY_WEIGHT * means)
        penalty_rows = self._penalty_rows(coords)
        matrix = self._factor @ self.whitened + penalty_rows
        self._factor, _ = robust_cholesky(block + penalty_rows[:, coords], jitter_for(block.dtype))
        self.whitened = _whiten(self._factor, matrix)
        return self._penalty

    def _penalty_rows(self, coords: Tensor) -> Tensor:
        """The rows `coords` of the Hessian of the totals' penalty."""
        box = self._budget.box_with_sums
        assert box is not None
        return (box.sum_of[coords, None] == box.sum_of) * self._penalty

    def _exchange_gains(self, gradient: Tensor, residual: Tensor) -> Tensor:
        """Twice the gain of each coordinate's best exchange, or of adding it if nothing can leave.
        `residual` is each coordinate's curvature given the live ones."""
        budget, fit = self._budget, self._fit
        counted = budget.unit_of[fit.coords] >= 0
        if not counted.any():
            return budget.usable(gradient).square() / residual
        half = inverted(self._factor).T[counted]
        scale = half.norm(dim=1, keepdim=True)
        shifts, weights = half / scale @ self.whitened, fit.values[counted, None] / scale
        after = budget.usable(torch.addcmul(gradient, shifts, weights, value=-1)).square_()
        after /= shifts.square_().add_(residual)
        return after.sub_(weights.square()).amax(0).nan_to_num_(-math.inf)

    def _forward(self, gradient: Tensor, residual: Tensor, inactive: Tensor, count: int) -> Tensor:
        """Up to `count` coordinates from forward selection, which measures the row of each pick.
        Unlike a ranking, it does not pick near copies of earlier picks."""
        depth, picks = len(self.whitened), []
        whitened = torch.cat([self.whitened, gradient.new_empty(count, len(gradient))])
        gradient, inactive = gradient.clone(), inactive.clone()
        for _ in range(count):
            gain, best = (self._budget.usable(gradient).square() * inactive / residual).max(0)
            if not gain > 0:
                break
            picks.append(pick := int(best))
            inactive[pick] = 0.0
            (row,) = self._hessian.rows([pick])
            rest = torch.addmv(row, whitened[:depth].T, whitened[:depth, pick], alpha=-1)
            if self._budget.box_with_sums is not None:
                rest += self._penalty_rows(best)
            if rest[pick] > row[pick].abs() * self._hessian.jitter**0.5:
                gradient.addcmul_(rest, gradient[pick] / rest[pick], value=-1)
                new = torch.mul(rest, rest[pick].rsqrt(), out=whitened[depth])
                residual = residual - new.square().minimum(_MAX_EXPLAINED * residual)
                depth += 1
        return gradient.new_tensor(picks, dtype=torch.long)


def _whiten(factor: Tensor, matrix: Tensor) -> Tensor:
    """The inverse of the lower triangular `factor` times `matrix`, which may be very wide."""
    blocks = matrix.split(_MAX_RIGHT_SIDES, 1)
    parts = [torch.linalg.solve_triangular(factor, block, upper=False) for block in blocks]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def input_variances(caller: Caller, point: Tensor) -> Tensor:
    """For each weight in a linear layer, the variance of its input at `point`; 1 elsewhere."""
    layout = caller.layout
    sums = layout.zeros().repeat(3, 1)

    def visit(product: Product) -> None:
        design = design_of(product.rows(), product.weight.dtype)
        pivot = design.pivot(0)
        first, second = design.moments(pivot.new_ones(design.rows), pivot).to(layout.dtype)
        pivot = pivot.to(layout.dtype)
        moments = torch.stack([torch.full_like(first, design.rows), first, second])
        moments[1] += design.rows * pivot
        moments[2] += pivot * (2 * first + design.rows * pivot)
        part = sums[:, layout.span(product.weight)]
        if product.transposed:
            part.view(3, design.width, -1).add_(moments[:, :, None])
        else:
            part.view(3, -1, design.width).add_(moments[:, None])

    layout.write(point)
    caller.local(Visitor(layout.params, visit))
    counts, first, second = caller.ranks.sum(sums)
    centred = second - first.square() / counts if len(caller.budget.free) else second
    return positive(torch.where(centred > 1e-14 * second, centred, second) / counts)
