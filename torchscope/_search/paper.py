"""Algorithm 1 of the SCOPE paper. With several pools, each pool splices its own k units."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._support.devices import add_at
from .._support.ragged import listed
from . import tuning
from .descent import Descent, Limits
from .exchange import paired
from .protocol import Fit, Objective, spread_over


class _Relevance:
    """The support and the units with the largest gradients, scored as in the paper: live units by
    their squared weights, and the others by their squared gradients."""

    def __init__(
        self, objective: Objective, budget: Budget, fit: Fit, entering: Tensor, limits: Limits
    ) -> None:
        """`entering` says how many units of each pool may enter."""
        units = budget.units(fit.coords)
        gradients = budget.usable(objective.gradient(fit)).square()
        chosen = budget.leading(budget.by_unit(gradients), entering, without=units)
        subproblem = objective.restrict(fit, budget.coords(torch.cat([units, chosen])))
        self.descent = Descent(subproblem, budget, limits)
        self.fits, pools = self.descent.enter(fit), self.descent.pools
        weights, live = spread_over(subproblem.coords, fit)
        squares = weights.square().where(live, gradients[subproblem.coords])
        if pools.unit_at is None:
            scores = squares.sum(1)
        else:
            firsts = self.fits.problems[:, None, None] * (pools.padding + 1)
            scores = squares.new_zeros(pools.counted.numel())
            add_at(scores, (pools.unit_at + firsts).view(-1), squares.view(-1))
        scores, self.chosen = scores.view_as(pools.counted), pools.chosen(self.fits.support)
        self.sizes = scores.masked_fill(pools.fixed | ~self.chosen, math.inf)
        self.gradients = scores.masked_fill(~pools.counted | self.chosen, -math.inf)


def resize(objective: Objective, budget: Budget, fit: Fit, limits: Limits) -> Fit:
    """Fill the budget by the largest gradients, or shrink to it by the smallest weights."""
    found = _Relevance(objective, budget, fit, budget.room(budget.units(fit.coords)), limits)
    descent, fits = found.descent, found.fits
    pools = descent.pools
    room = pools.room(fits.problems, fits.support)
    chosen = found.chosen & ~pools.best(fits.problems, -found.sizes, -room)
    chosen |= pools.best(fits.problems, found.gradients, room)
    return descent.leave(descent.refit(fits, listed(chosen, pools.padding)))


def splice(objective: Objective, budget: Budget, fit: Fit, limits: Limits) -> Fit | None:
    """One iteration: the best of the fits that exchange the k least relevant live units for the k
    most relevant others, for every k. None if none has a lower loss than `fit`."""
    most = budget.quota.clamp_max(limits.max_swap or budget.size)
    found = _Relevance(objective, budget, fit, most, limits)
    descent, fits, support = found.descent, found.fits, found.fits.support
    sizes = found.sizes.gather(1, support)
    partners, gradients, ranks = paired(sizes, found.gradients, support, descent.pools.pool)
    possible = (sizes < math.inf) & (gradients > -math.inf)
    counts = torch.arange(1, int(((ranks + 1) * possible).max()) + 1, device=support.device)
    cost, better = descent.subproblem.cost(support.shape[1]), None
    for group in counts.split(max(1, int(cost.fixed / cost.refit / len(support)))):
        if not len(group) or limits.expired():
            break
        moves = possible[:, None] & (ranks[:, None] < group[:, None])
        supports = partners[:, None].where(moves, support[:, None]).flatten(0, 1)
        cutoff = (better or fits).repeated(len(group)).losses
        trials = descent.refit(fits.repeated(len(group)), supports, cutoff)
        better = descent.better_of(better or fits, trials.best_of_each(len(group))) or better
    return better and descent.leave(better)


def descend(objective: Objective, budget: Budget, fit: Fit, limits: Limits) -> Fit:
    """The whole algorithm from `fit`, with splices of at most `tuning.PAPER_SWAPS` units."""
    limits = limits._replace(max_swap=limits.max_swap or tuning.PAPER_SWAPS)
    if budget.is_infeasible(budget.units(fit.coords)):
        fit = resize(objective, budget, fit, limits)
    while math.isfinite(fit.loss) and not limits.expired():
        fit = objective.polish(fit)
        if (better := splice(objective, budget, fit, limits)) is None:
            break
        fit = better
    return fit
