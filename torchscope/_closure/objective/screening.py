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
from .convexity import stiffened
from .differences import Hessian
from .sketch import Sketch

# One measured row takes at most this share off an estimated curvature, which may be too low.
_MAX_EXPLAINED = 0.9
# A total is this much stiffer than a live weight, so it holds to about a percent: enough to rank.
_STIFFNESS = 100.0


class Screen:
    """The tableau of the search (see its formulas) in all coordinates. The rows of the live ones
    are measured, and the diagonal is estimated."""

    def __init__(self, budget: Budget, hessian: Hessian, fit: Fit, convex: bool) -> None:
        self._budget, self._hessian, self._fit, self._convex = budget, hessian, fit, convex
        rows = hessian.rows(fit.coords.tolist())
        matrix = torch.stack(rows) if rows else budget.layout.zeros().expand(0, -1)
        block = matrix[:, fit.coords]
        block = (block + block.T) / 2 if convex else stiffened(block)
        self._factor, _ = robust_cholesky(block, hessian.jitter)
        #: `whitened.T @ whitened` is the part of the Hessian that the live coordinates explain.
        self.whitened = torch.linalg.solve_triangular(self._factor, matrix, upper=False)

    def scores(self, gradient: Tensor, sketch: Sketch, count: int) -> Tensor:
        """The highest go to `count` coordinates that offer the best exchanges or that forward
        selection would add, and the next to those whose rows are known and so cost nothing."""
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
                explained + self._stiffen(budget.box_with_sums) - self.whitened.square().sum(0)
            )
        residual = positive(residual)
        idle = torch.ones_like(gradient).index_fill_(0, self._fit.coords, 0.0)
        gradient = gradient * idle
        if budget.width > 1:
            return budget.usable(gradient).square() / residual
        profits = self._profits(gradient, residual).masked_fill_(idle == 0, -math.inf)
        missing = max(0, budget.size + len(budget.free) - len(self._fit.coords))
        added = self._forward(gradient, residual, idle, missing + count // 2)
        order = profits.index_fill_(0, added, math.inf).argsort(descending=True, stable=True)
        places = order.argsort().to(gradient.dtype)
        scores = (places + 1).reciprocal_()
        scores[measured] += 1
        return scores.add_(places < missing + count, alpha=2)

    def _stiffen(self, section: BoxWithSums) -> Tensor:
        """Add a stiff term for each total, as the search's models do. Returns its diagonal."""
        coords, block = self._fit.coords, self._factor @ self._factor.T
        live = section[coords]
        means = live.sums(block.diagonal()) / live.terms.sum(1).clamp_min(1)
        self._stiffness = section.spread(_STIFFNESS * means)
        ties = self._ties(coords)
        matrix = self._factor @ self.whitened + ties
        self._factor, _ = robust_cholesky(block + ties[:, coords], jitter_for(block.dtype))
        self.whitened = torch.linalg.solve_triangular(self._factor, matrix, upper=False)
        return self._stiffness

    def _ties(self, coords: Tensor) -> Tensor:
        """Rows of that term."""
        section = self._budget.box_with_sums
        assert section is not None
        return (section.sum_of[coords, None] == section.sum_of) * self._stiffness

    def _profits(self, gradient: Tensor, residual: Tensor) -> Tensor:
        """Twice the profit of each coordinate's best exchange, or of adding it to no support."""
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

    def _forward(self, gradient: Tensor, residual: Tensor, idle: Tensor, count: int) -> Tensor:
        """Forward selection, which unlike a ranking does not spend its picks on near copies."""
        depth, picks = len(self.whitened), []
        whitened = torch.cat([self.whitened, gradient.new_empty(count, len(gradient))])
        gradient, idle = gradient.clone(), idle.clone()
        for _ in range(count):
            gain, best = (self._budget.usable(gradient).square() * idle / residual).max(0)
            if not gain > 0:
                break
            picks.append(pick := int(best))
            idle[pick] = 0.0
            (row,) = self._hessian.rows([pick])
            rest = torch.addmv(row, whitened[:depth].T, whitened[:depth, pick], alpha=-1)
            if self._budget.box_with_sums is not None:
                rest += self._ties(best)
            if rest[pick] > row[pick].abs() * self._hessian.jitter**0.5:
                gradient.addcmul_(rest, gradient[pick] / rest[pick], value=-1)
                new = torch.mul(rest, rest[pick].rsqrt(), out=whitened[depth])
                residual = residual - new.square().minimum(_MAX_EXPLAINED * residual)
                depth += 1
        return gradient.new_tensor(picks, dtype=torch.long)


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
