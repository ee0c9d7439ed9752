"""Prices of units that have several positions in one block. Such a set of positions is a *cell*.

They are the tableau's formulas with small matrices in place of numbers. For a live cell I and an
idle cell J, with R = H - W'W and F F' = C[I, I]:

    dropping I costs     |v|^2 / 2,                       v = inv(F) w[I]
    adding J gains       g[J]' inv(R[J, J]) g[J] / 2
    without I, g[J] is   g[J] - Z' v,                     Z = inv(F) T[I, J]
    and R[J, J] is       R[J, J] + Z' Z

Under bounds a gain is that of the same small quadratic within them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._solvers.bounded import bounded_step
from .._solvers.common import Box, cholesky_apply, robust_cholesky
from .._support.ragged import listed, pick, rows_of
from . import tuning
from .model import Model
from .tableau import Tableau


class Cells(NamedTuple):
    #: (b, J, g): the units of the live cells, and what dropping them costs.
    leaving: Tensor
    costs: Tensor
    #: (b, J, G): the units of all cells, and what adding them gains.
    entering: Tensor
    gains: Tensor
    #: Computes (b, J, g, G): those gains once each live cell is gone. None if not affordable.
    exchange_gains: Callable[[], Tensor] | None


def group_prices(model: Model, tableau: Tableau, chosen: Tensor) -> Cells | None:
    """For the `chosen` units (b, U). None if the cells are too large."""
    pools, problems = model.pools, model.problems
    count, blocks, size = tableau.gradient.shape
    width = pools.cell_width
    if size > tuning.MAX_GROUPED or blocks * size * width > tuning.MAX_PAIRS:
        return None
    cells, entering = (
        rows_of(table, problems).expand(count, *table.shape[1:]) for table in pools.cells
    )
    held = listed(pick(chosen[:, None], entering), entering.shape[2] - 1)
    leaving = entering.gather(2, held)
    # Each live position's slot in the tableau; one more slot stands for all that have none.
    active = tableau.active.expand(count, blocks, -1)
    depth = active.shape[2]
    slot_at = active.new_full((count, blocks, size), depth)
    slot_at.scatter_(2, active, torch.arange(depth, device=active.device).expand_as(active))
    slot_at[..., -1].fill_(depth)
    slots = _take(slot_at[:, :, None], cells.take_along_dim(held[..., None], 2))[:, :, :, 0]
    inverse = _take(torch.nn.functional.pad(tableau.inverse_factor, (0, 1)), slots)
    factor, _ = robust_cholesky(inverse.mT @ inverse, model.jitter)
    directions = torch.linalg.solve_triangular(factor, inverse.mT, upper=False)
    weights = directions @ tableau.fitted[:, :, None]

    whitened = _take(tableau.whitened, cells)
    rows = model.rows(cells.flatten(2)).unflatten(2, cells.shape[2:])
    residual = pick(rows, cells[:, :, :, None]) - whitened.mT @ whitened
    residual.diagonal(dim1=3, dim2=4).copy_(_take(tableau.residual[:, :, None], cells)[..., 0, :])
    idle = ~pick(chosen[:, None], entering)[..., None]
    gradient = _take(tableau.gradient[:, :, None], cells)[..., 0, :] * idle
    residual *= idle[..., None]
    box = tableau.box and Box(
        *(_take(side[:, :, None], cells)[..., 0, :].to(gradient) for side in tableau.box.sides)
    )

    def exchange_gains() -> Tensor:
        shifts = directions[:, :, :, None] @ (whitened * idle[..., None])[:, :, None]
        gradients = gradient[:, :, None] - (shifts.mT @ weights[:, :, :, None])[..., 0]
        wide = box and Box(*(side[:, :, None] for side in box.sides))
        return _gain(residual[:, :, None] + shifts.mT @ shifts, gradients, wide, model.jitter)

    affordable = leaving.shape[2] * cells[0].numel() * max(width, depth) <= tuning.MAX_PAIRS
    gains = _gain(residual, gradient, box, model.jitter)
    costs = weights.square().sum((3, 4))
    return Cells(leaving, costs, entering, gains, exchange_gains if affordable else None)


def _take(matrices: Tensor, cells: Tensor) -> Tensor:
    """(b, J, G, rows, width): the columns of `matrices` (b, J, rows, m) at each of the `cells`."""
    columns = pick(matrices, cells.flatten(2)[:, :, None])
    return columns.unflatten(3, cells.shape[2:]).transpose(2, 3)


def _gain(hessians: Tensor, gradients: Tensor, box: Box | None, jitter: float) -> Tensor:
    if box is None:
        factors, _ = robust_cholesky(hessians, jitter)
        return (cholesky_apply(factors, gradients) * gradients).sum(-1)
    step = bounded_step(hessians, gradients, torch.zeros_like(gradients), box, jitter)
    return -((2 * gradients + (hessians @ step[..., None])[..., 0]) * step).sum(-1)
