"""What one block of a model says about dropping, adding and exchanging units of any shape."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._solvers.common import cholesky_apply, positive, robust_cholesky
from .quadratic import Quadratic

# Limits on exact prices for units with several coordinates in one block.
_MAX_WIDTH, _MAX_COORDS, _MAX_PAIR_ENTRIES = 64, 2048, 1 << 22


class Prices(NamedTuple):
    leaving: Tensor
    costs: Tensor
    entering: Tensor
    gains: Tensor
    #: How much more each entering unit gains once each leaving one is gone; None if unknown.
    synergy: Tensor | None


def all_prices(blocks: list[Quadratic], budget: Budget) -> list[Prices]:
    if blocks and blocks[0].shift_invariant:
        # Dropping a column costs what it does under the shift that makes it cheapest.
        stiffness = torch.stack([_stiffness(block) for block in blocks])
        values = torch.stack([block.values for block in blocks])
        values -= (values * stiffness).sum(0) / stiffness.sum(0)
        for block, row in zip(blocks, values, strict=True):
            block.values = row
    return [_block_prices(block, budget) for block in blocks]


def _stiffness(model: Quadratic) -> Tensor:
    """Each live coordinate's curvature when the other live ones may follow it."""
    stiffness = positive(model.diagonal.to(model.values.dtype))
    if model.rows is not None:
        parts = model.factored
        stiffness[parts.active] = parts.inverse.diagonal().reciprocal()
    return stiffness


def _block_prices(model: Quadratic, budget: Budget) -> Prices:
    """With only a diagonal, a unit may be listed once for each of its coordinates."""
    units = budget.unit_of[model.coords]
    gradient = budget.usable(model.gradient.to(model.values.dtype), model.coords)
    live = (model.live & (units >= 0)).nonzero()[:, 0]
    idle = (~model.live).nonzero()[:, 0]
    if model.rows is not None and budget.width == 1:
        return _single(model, units, gradient, live, idle)
    if model.rows is not None and len(live) + len(idle):
        width = int(units[units >= 0].unique(return_counts=True)[1].max())
        if width == 1:
            return _single(model, units, gradient, live, idle)
        if width <= _MAX_WIDTH and len(units) <= _MAX_COORDS:
            return _grouped(model, units, gradient, live, idle, width)
    diagonal = positive(model.diagonal)
    costs = model.values[live].square() * diagonal[live] / 2
    return Prices(units[live], costs, units[idle], gradient[idle] ** 2 / (2 * diagonal[idle]), None)


def _single(
    model: Quadratic, units: Tensor, gradient: Tensor, live: Tensor, idle: Tensor
) -> Prices:
    parts = model.factored
    slots = torch.searchsorted(parts.active, live)
    scale = parts.inverse.diagonal()[slots].rsqrt()
    pulls, gradient = model.values[live] * scale, gradient[idle]
    residual = parts.residual.maximum(parts.floor)[idle]
    gains = gradient.square() / (2 * residual)
    shifts = parts.regression.index_select(0, slots).index_select(1, idle).mul_(scale[:, None])
    after = torch.addcmul(gradient, shifts, pulls[:, None], value=-1).square_()
    after /= shifts.square_().add_(residual).mul_(2)
    return Prices(units[live], pulls.square() / 2, units[idle], gains, after.sub_(gains))


def _grouped(
    model: Quadratic, units: Tensor, gradient: Tensor, live: Tensor, idle: Tensor, width: int
) -> Prices:
    """The tableau's formulas with small matrices in place of numbers, padded to `width`."""
    assert model.rows is not None
    parts = model.factored
    leaving, out, out_used = _members(units, live, width)
    entering, into, in_used = _members(units, idle, width)
    slots = torch.searchsorted(parts.active, out)
    factor = robust_cholesky(_blocks(parts.inverse, slots, out_used), model.jitter)[0]
    values = (model.values[out] * out_used)[..., None]
    pulls = torch.linalg.solve_triangular(factor, values, upper=False)
    costs = pulls.square().sum((1, 2)) / 2
    hessian = model.rows.many(list(range(len(units)))).clone()
    hessian.diagonal().copy_(parts.diagonal)
    residual = hessian.addmm_(parts.whitened.T, parts.whitened, alpha=-1)
    residual.diagonal().clamp_(min=parts.floor)
    residual, gradient = _blocks(residual, into, in_used), gradient[into] * in_used
    gains = _gain(residual, gradient, model.jitter)
    if not 0 < len(leaving) * len(entering) * width**2 <= _MAX_PAIR_ENTRIES:
        return Prices(leaving, costs, entering, gains, None)
    shifts = parts.regression[slots] * out_used[..., None]
    shifts = torch.linalg.solve_triangular(factor, shifts, upper=False)
    shifts = (shifts[:, :, into] * in_used).transpose(1, 2)
    gradients = gradient - (shifts.mT @ pulls[:, None])[..., 0]
    after = _gain(residual + shifts.mT @ shifts, gradients, model.jitter)
    return Prices(leaving, costs, entering, gains, after - gains)


def _members(units: Tensor, positions: Tensor, width: int) -> tuple[Tensor, Tensor, Tensor]:
    """The distinct units at `positions`, a padded row of positions for each, and its mask."""
    labels, order = units[positions].sort(stable=True)
    distinct, sizes = labels.unique_consecutive(return_counts=True)
    depth = torch.arange(width, device=units.device)
    used = depth < sizes[:, None]
    return distinct, positions[order[(sizes.cumsum(0) - sizes)[:, None] + depth * used]], used


def _blocks(matrix: Tensor, index: Tensor, used: Tensor) -> Tensor:
    blocks = matrix[index[:, :, None], index[:, None]] * (used[:, :, None] & used[:, None])
    return blocks + torch.diag_embed((~used).to(blocks.dtype))


def _gain(hessians: Tensor, gradients: Tensor, jitter: float) -> Tensor:
    return (cholesky_apply(robust_cholesky(hessians, jitter)[0], gradients) * gradients).sum(-1) / 2
