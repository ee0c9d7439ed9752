"""Choosing the working set, and how long a path may go on using it."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._budget.budget import Budget
from . import tuning
from .protocol import Fit, Objective


class Screening(NamedTuple):
    coords: Tensor
    #: Does it hold every coordinate?
    complete: bool
    #: The number of units and the loss of the fit that it was chosen at.
    size: int
    loss: float

    def has_room(self, budget: Budget) -> bool:
        """Is the budget at most a little larger than the support that it was chosen at?"""
        pools = len(budget.quota)
        return self.complete or budget.size <= self.size * 3 // 2 + 2 * tuning.STALENESS * pools

    def is_stale(self, start: Fit, fit: Fit) -> bool:
        """Has the loss fallen far more since the screening than in the move from `start` to `fit`?

        The gains of the units outside have then changed by more than the gains that now matter.
        """
        return not self.complete and self.loss - fit.loss > tuning.STALENESS * (
            start.loss - fit.loss
        )


def screen(objective: Objective, budget: Budget, fit: Fit, capacity: int) -> Screening:
    """The fit's support, and the best-scoring other units of each pool: `capacity` coordinates."""
    layout = budget.layout
    if holds_all(budget, capacity):
        return Screening(torch.arange(layout.size, device=layout.device), True, 0, fit.loss)
    units = budget.support(fit.coords)
    counts = _offered(budget, capacity) + budget.room(units).clamp_min(0)
    others = budget.leading(budget.by_unit(objective.scores(fit)), counts, without=units)
    return Screening(budget.coords(torch.cat([units, others])), False, len(units), fit.loss)


def holds_all(budget: Budget, capacity: int) -> bool:
    """Does a working set of this `capacity` hold every coordinate?"""
    return capacity >= budget.layout.size or _offered(budget, capacity) >= budget.largest_pool


def _offered(budget: Budget, capacity: int) -> int:
    """How many units outside the support each pool adds to a working set."""
    pools = max(len(budget.quota), 1)
    return max(tuning.LEAST_OFFERED, math.ceil(capacity / budget.width / pools))
