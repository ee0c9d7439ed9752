"""Algorithm 1 of the SCOPE paper. With several pools, each pool splices its own k units."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._budget.budget import Budget
from .protocol import Fit, Objective
from .survey import exchanged


def _relevance(objective: Objective, budget: Budget, fit: Fit) -> tuple[Tensor, ...]:
    """The support, its movable units and their squared weights, the rest and their gradients'."""
    units = budget.units(fit.coords)
    leaving, entering = units[~budget.kept[units]], (~budget.mask(units)).nonzero()[:, 0]
    sizes = budget.totals(budget.layout.spread(fit.coords, fit.values.square()))
    slopes = budget.totals(budget.usable(objective.gradient(fit)).square())
    return units, leaving, sizes[leaving], entering, slopes[entering]


def resize(objective: Objective, budget: Budget, fit: Fit) -> Fit:
    """Fill the budget by the largest gradients, or shrink to it by the smallest weights."""
    units, leaving, sizes, entering, slopes = _relevance(objective, budget, fit)
    room = budget.room(units)
    dropped = budget.mask(budget.best(leaving, -sizes, -room))
    added = budget.best(entering, slopes, room)
    objective.focus(fit, budget.coords(torch.cat([units, added])))
    return objective.refit(fit, budget.supports(torch.cat([units[~dropped[units]], added])[None]))


def splice(
    objective: Objective,
    budget: Budget,
    fit: Fit,
    max_swap: int | None,
    expired: Callable[[], bool],
) -> Fit:
    """One iteration: every candidate comes from the present support, and the best one wins."""
    units, leaving, sizes, entering, slopes = _relevance(objective, budget, fit)
    out, into, places = budget.pair(leaving, sizes, entering, slopes)
    largest = min(max_swap or budget.size, int(places.max()) + 1) if len(places) else 0
    leaving, entering = leaving[out], entering[into]
    objective.focus(fit, budget.coords(torch.cat([units, entering[places < largest]])))
    best, batch = fit, objective.batch_size(len(fit.coords))
    for first in range(1, largest + 1, batch):
        sizes_here = range(first, min(first + batch, largest + 1))
        candidates = [
            exchanged(units, leaving[places < k], entering[places < k]) for k in sizes_here
        ]
        trial = objective.refit(fit, budget.supports(torch.stack(candidates)))
        if trial.loss < best.loss - objective.tolerance(best.loss):
            best = trial
        if expired():
            break
    return best
