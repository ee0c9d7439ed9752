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
        """Was it chosen at a support of much the same size?"""
        pools = len(budget.quota)
        return self.complete or budget.size <= self.size * 3 // 2 + 2 * tuning.STALENESS * pools

    def stale(self, start: Fit, fit: Fit) -> bool:
        """The more the loss has fallen since the screening, the more a column outside may offer."""
        return not self.complete and self.loss - fit.loss > tuning.STALENESS * (
            start.loss - fit.loss
        )


def screen(objective: Objective, budget: Budget, fit: Fit, settled: Tensor | None) -> Screening:
    """The fit's support, and the best-scoring other units of each pool."""
    layout = budget.layout
    capacity = objective.capacity(len(budget.free) + round(budget.size * budget.width))
    wanted = max(
        tuning.LEAST_OFFERED, math.ceil(capacity / budget.width / max(len(budget.quota), 1))
    )
    if capacity >= layout.size or wanted >= budget.largest_pool:
        return Screening(torch.arange(layout.size, device=layout.device), True, 0, fit.loss)
    units = budget.support(fit.coords)
    counts = wanted + budget.room(units).clamp_min(0)
    others = budget.leading(budget.by_unit(objective.scores(fit, settled)), counts, without=units)
    return Screening(budget.coords(torch.cat([units, others])), False, len(units), fit.loss)
