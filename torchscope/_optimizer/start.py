"""The support and the weights that a step begins with."""

from __future__ import annotations

import math

from torch import Tensor

from .._budget.budget import Budget
from .._search.protocol import Fit
from .._solvers.box_with_sums import BoxWithSums
from .._support.ranks import Ranks


def cold_start(budget: Budget, ranks: Ranks, weights: Tensor) -> tuple[Tensor, Fit]:
    """The support and the weights for a first step, from the option `start` and flat `weights`."""
    # Use rank 0's weights, since the ranks may have been initialised differently.
    units, flat = budget.starting_units(ranks.first(weights.to(budget.layout.dtype)))
    return _feasible_start(budget, units, flat)


def warm_start(budget: Budget, units: Tensor, weights: Tensor) -> tuple[Tensor, Fit]:
    """The support and the weights for a later step, from the last support `units`.

    The user may have written non-zero `weights` outside that support. If all non-zero weights fit
    the budget, they become the support. Otherwise those outside `units` are dropped.
    """
    if weights.count_nonzero() > weights[budget.coords(units)].count_nonzero():
        non_zero = budget.units(weights.nonzero()[:, 0])
        if (budget.room(non_zero) >= 0).all():
            units = non_zero
    units = (budget.mask(units) | budget.kept).nonzero()[:, 0]
    return _feasible_start(budget, units, weights)


def _feasible_start(budget: Budget, units: Tensor, flat: Tensor) -> tuple[Tensor, Fit]:
    """The support `units` and its entries of `flat`, changed to satisfy bounds and totals.

    The fit's loss is NaN, since it has not been evaluated.
    """
    units = budget.reaching(units)
    coords = budget.coords(units)
    values = flat[coords].to(budget.layout.dtype)
    if budget.box is not None:
        box = budget.box[coords]
        values = values.clamp(*box.sides)
        # A sum that is off only by rounding is accepted, so that the weights of the last step are
        # not moved.
        if isinstance(box, BoxWithSums) and not box.adds_up(values, budget.layout.eps):
            values = box.project(values)
    return units, Fit(coords, values, math.nan)
