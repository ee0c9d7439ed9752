"""Algorithm 1 of the SCOPE paper. With several pools, each pool splices its own k units."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._support.devices import add_at
from .._support.ragged import listed
from .descent import Descent, Limits
from .exchange import paired
from .protocol import Fit, Objective, spread_over

# Beyond this size, a refit for each would cost more than all the rest of a default search.
_ALL_SIZES = 32


class _Relevance:
    """The support and the units with the largest gradients, scored as in the paper: live units by
    their squared weights, and the others by their squared gradients."""

    def __init__(
        self, objective: Objective, budget: Budget, fit: Fit, entering: Tensor, limits: Limits
    ) -> None:
        """`entering` says how many units of each pool may enter."""
        units = budget.units(fit.coords)
        slopes = budget.usable(objective.gradient(fit)).square()
        chosen = budget.leading(budget.by_unit(slopes), entering, without=units)
        subproblem = objective.restrict(fit, budget.coords(torch.cat([units, chosen])))
        self.descent = Descent(subproblem, budget, limits)
        self.batch, pools = self.descent.enter(fit), self.descent.pools
        weights, live = spread_over(subproblem.coords, fit)
        squares = weights.square().where(live, slopes[subproblem.coords])
        if pools.unit_at is None:
            scores = squares.sum(1)
        else:
            firsts = self.batch.problems[:, None, None] * (pools.padding + 1)
            scores = squares.new_zeros(pools.counted.numel())
            add_at(scores, (pools.unit_at + firsts).view(-1), squares.view(-1))
        scores, self.chosen = scores.view_as(pools.counted), pools.chosen(self.batch.support)
        self.sizes = scores.masked_fill(pools.fixed | ~self.chosen, math.inf)
        self.slopes = scores.masked_fill(~pools.counted | self.chosen, -math.inf)


def resize(objective: Objective, budget: Budget, fit: Fit, limits: Limits) -> Fit:
    """Fill the budget by the largest gradients, or shrink to it by the smallest weights."""
    found = _Relevance(objective, budget, fit, budget.room(budget.units(fit.coords)), limits)
    descent, batch = found.descent, found.batch
    pools = descent.pools
    room = pools.room(batch.problems, batch.support)
    chosen = found.chosen & ~pools.best(batch.problems, -found.sizes, -room)
    chosen |= pools.best(batch.problems, found.slopes, room)
    return descent.leave(descent.refit(batch, listed(chosen, pools.padding)))


def splice(
    objective: Objective, budget: Budget, fit: Fit, limits: Limits, thin: bool = False
) -> Fit:
    """One iteration: every candidate comes from the present support, and the best one wins.

    A `thin` one tries only the powers of two among the large sizes of a splice.
    """
    most = budget.quota.clamp_max(limits.max_swap or budget.size)
    found = _Relevance(objective, budget, fit, most, limits)
    descent, batch, support = found.descent, found.batch, found.batch.support
    sizes = found.sizes.gather(1, support)
    partners, slopes, ranks = paired(sizes, found.slopes, support, descent.pools.pool)
    possible = (sizes < math.inf) & (slopes > -math.inf)
    counts = torch.arange(1, int(((ranks + 1) * possible).max()) + 1, device=support.device)
    if thin:
        counts = counts[(counts <= _ALL_SIZES) | (counts & (counts - 1) == 0)]
    cost, best = descent.subproblem.cost(support.shape[1]), batch
    for group in counts.split(max(1, int(cost.fixed / cost.each / len(support)))):
        if not len(group) or limits.expired():
            break
        moves = possible[:, None] & (ranks[:, None] < group[:, None])
        supports = partners[:, None].where(moves, support[:, None]).flatten(0, 1)
        beat = best.repeated(len(group)).losses
        trials = descent.refit(batch.repeated(len(group)), supports, beat)
        best = descent.better(best, trials.best_of_each(len(group)))
    return fit if best is batch else descent.leave(best)


def descend(objective: Objective, budget: Budget, fit: Fit, limits: Limits) -> Fit:
    """The whole algorithm from `fit`, as `search="paper"` runs it, but with thin splices."""
    if budget.is_infeasible(budget.units(fit.coords)):
        fit = resize(objective, budget, fit, limits)
    while math.isfinite(fit.loss) and not limits.expired():
        fit = objective.polish(fit)
        if (better := splice(objective, budget, fit, limits, thin=True)) is fit:
            break
        fit = better
    return fit
