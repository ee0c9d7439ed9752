"""The support and the weights that a step begins with."""

from __future__ import annotations

import math

from torch import Tensor

from .._budget.budget import Budget
from .._search.protocol import Fit
from .._solvers.box_with_sums import BoxWithSums
from .._support.ranks import Ranks


def cold_start(budget: Budget, ranks: Ranks, weights: Tensor) -> tuple[Tensor, Fit]:
    """What the option `start` makes of the flat `weights`."""
    # Ranks that were initialised differently must still begin alike.
    units, flat = budget.starting_units(ranks.first(weights.to(budget.layout.dtype)))
    return _on(budget, units, flat)


def warm_start(budget: Budget, units: Tensor, weights: Tensor) -> tuple[Tensor, Fit]:
    """Go on from the support `units`. If somebody has written weights outside it, sparse ones
    are adopted and dense ones masked."""
    if weights.count_nonzero() > weights[budget.coords(units)].count_nonzero():
        held = budget.units(weights.nonzero()[:, 0])
        if (budget.room(held) >= 0).all():
            units = held
    units = (budget.mask(units) | budget.kept).nonzero()[:, 0]
    return _on(budget, units, weights)


def _on(budget: Budget, units: Tensor, flat: Tensor) -> tuple[Tensor, Fit]:
    units = budget.reaching(units)
    coords = budget.coords(units)
    values = flat[coords].to(budget.layout.dtype)
    if budget.box is not None:
        box = budget.box[coords]
        values = values.clamp(*box.sides)
        # Weights that a step has left stay as they are, although their sum is rounded.
        if isinstance(box, BoxWithSums) and not box.adds_up(values, budget.layout.eps):
            values = box.project(values)
    return units, Fit(coords, values, math.nan)
