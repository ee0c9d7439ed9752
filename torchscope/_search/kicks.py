"""Kicks: drop a few random units from a local minimum, take the best others, and exchange again.

Many copies of each problem's best fit are kicked in one batch, which is called a generation.
Shapes are for P problems, b copies, S slots and U units, as in `protocol.py` and `pools.py`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.ragged import places_by
from . import exchange, greedy, tuning
from .descent import Descent, Fits
from .effort import kick_cost
from .model import Model
from .prices import Prices


class Allowance(NamedTuple):
    """When a round of kicks ends. Efforts are in the unit of `effort.py`."""

    #: The effort of the whole round, and that of one generation.
    total: float
    generation: float
    #: The round also ends once this many copies, or as many as a generation has, have led back to
    #: their parent since it last changed.
    returns: int


class _Round(NamedTuple):
    #: The best fits that were found. None if no problem's is better than at the start.
    better: Fits | None
    effort: float


class _Generation(NamedTuple):
    #: Each problem's best copy, and (P,) how many of its copies led back to their parent.
    best: Fits
    returns: Tensor


def kick(
    descent: Descent, fits: Fits, allowance: Allowance, rng: np.random.Generator, far: bool = False
) -> _Round:
    """One round of kicks from `fits`, which has one member for each problem.

    With `far`, the round first replaces at least half of each support, and goes on from there.
    """
    cost = kick_cost(descent, fits)
    most = tuning.MAX_COPIES if descent.subproblem.exact else tuning.INEXACT_COPIES
    copies = min(max(int(max(allowance.generation, cost.fixed) / cost.each), 1), most)
    parents = _generation(descent, fits, rng, 1, far).best if far else fits
    returns, effort = torch.zeros_like(fits.problems), sum(cost) if far else 0.0
    while not descent.limits.expired():
        generation = _generation(descent, parents, rng, copies)
        effort += cost.fixed + copies * cost.each
        better = descent.better_of(parents, generation.best) or parents
        returns = (returns + generation.returns) * (better.losses == parents.losses)
        parents = better
        unfinished = (returns < min(allowance.returns, copies)) & descent.improvable(parents)
        if effort + cost.fixed + copies * cost.each > allowance.total or not unfinished.any():
            break
    return _Round(descent.better_of(fits, parents), effort)


def _generation(
    descent: Descent, parents: Fits, rng: np.random.Generator, copies: int, far: bool = False
) -> _Generation:
    """Kick `copies` copies of every parent, and let each make exchanges."""
    model, pools, slots = descent.model(parents), descent.pools, parents.support.shape[1]
    values, costs, ranks = model.map(_appraisal, slots, parents.support)
    members = torch.arange(len(model) * copies, device=values.device) // copies
    model, start = model.take(members), parents.take(members)
    dropped = _random_slots(costs[members], rng, far)
    tabu = pools.chosen(start.support.masked_fill(~dropped, pools.padding))
    room = pools.counts(model.problems, tabu)
    support = start.support.masked_fill(dropped, pools.padding)
    support = greedy.resized(model, support, room, tabu | _hidden_units(ranks[members], rng))
    least_gain = descent.subproblem.tolerance.each(start.losses)
    if not descent.subproblem.exact:
        walk = exchange.walk(model, support, least_gain, tuning.KICK_ROUNDS, tabu=tabu)
        return _successive_halving(
            descent, parents, descent.refit(start, walk.support, None, model)
        )
    # The model gives each copy's loss, so only the best one needs a refit.
    tenure = tuning.TABU_TENURE
    walk = exchange.walk(model, support, least_gain, tenure + slots, tabu=tabu, tenure=tenure)
    losses = start.losses + (walk.value - values[members]) / 2
    trials = start._replace(support=walk.support, losses=losses)
    best = trials.best_of_each(copies)
    if descent.better_of(parents, best) is None and not far:
        return _Generation(parents, _returned(trials, parents).sum(1))
    return _Generation(descent.refit(best, best.support), _returned(trials, parents).sum(1))


def _successive_halving(descent: Descent, parents: Fits, trials: Fits) -> _Generation:
    """Give every copy one move, keep the better half, and repeat. The last few get more moves."""
    problems = len(parents.losses)
    count, returns = len(trials.losses) // problems, torch.zeros_like(parents.problems)
    while True:
        last = count <= tuning.FINALISTS
        moves, known = tuning.FINALIST_MOVES if last else 1, parents.repeated(count).losses
        trials = descent.exchange(trials, moves, tuning.FEW_TRIES, known).fits
        returned, kept = _returned(trials, parents), math.ceil(count / 2)
        # So many returns show that the generation is unlikely to find anything.
        if last or (returns + returned.sum(1)).min() >= tuning.QUICK_RETURNS:
            return _Generation(trials.best_of_each(count), returns + returned.sum(1))
        # Copies that have returned are the first to be dropped; any others are counted next time.
        returns += returned.sum(1).clamp_max(count - kept)
        trials, count = _best_distinct(trials, returned, kept), kept


def _same_loss(first: Tensor, second: Tensor) -> Tensor:
    """Fits are compared by their losses, since supports may differ only in duplicate columns."""
    return (first - second).abs() <= tuning.SAME_LOSS * first.abs()


def _returned(trials: Fits, parents: Fits) -> Tensor:
    """(P, copies): which copies are back at their parent."""
    return _same_loss(trials.losses.view(len(parents.losses), -1), parents.losses[:, None])


def _best_distinct(trials: Fits, returned: Tensor, count: int) -> Fits:
    """Each problem's `count` best copies. Repeats and those that have `returned` come last."""
    losses, order = trials.losses.view_as(returned).sort(stable=True)
    repeats = returned.gather(1, order)
    repeats[:, 1:] |= _same_loss(losses[:, 1:], losses[:, :-1])
    order = order.gather(1, repeats.argsort(stable=True)[:, :count])
    firsts = torch.arange(0, len(trials.losses), losses.shape[1], device=order.device)
    return trials.take((firsts[:, None] + order).view(-1))


def _appraisal(model: Model, support: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The model's doubled value (see `Tableau`), each slot's cost and each unit's rank."""
    prices = Prices(model, support)
    return prices.tableau.value, prices.costs, places_by(prices.gains)


def _hidden_units(ranks: Tensor, rng: np.random.Generator) -> Tensor:
    """A mask (b, U) of the units that a copy may not fill up with.

    Some copies see only every k-th unit by rank, for a random k, so that they do not all take the
    same few best ones.
    """
    strides = rng.integers(2, tuning.MAX_STRIDE + 1, (len(ranks), 1))
    strides[rng.random(len(ranks)) >= tuning.HIDING_SHARE] = 1
    draws = np.hstack([strides, rng.integers(strides)])
    stride, phase = torch.from_numpy(draws).to(ranks.device).tensor_split(2, 1)
    return ranks % stride != phase


def _random_slots(costs: Tensor, rng: np.random.Generator, far: bool) -> Tensor:
    """A mask (b, S) of the slots to empty: a few, or if `far` at least half.

    They are drawn by the rank of their cost and not by their index, so that the order of the
    columns does not change the search.
    """
    draws = torch.from_numpy(rng.random((len(costs), costs.shape[1] + 1), np.float32))
    draws, movable = draws.to(costs.device), costs < math.inf
    count = movable.sum(1, keepdim=True)
    low, high = 1 + (count > 2), count.clamp_max(tuning.MAX_KICK)
    if far:
        low, high = (count + 1) // 2, count
    sizes = low + (draws[:, -1:] * (high - low + 1)).long()
    keys = draws.gather(1, places_by(-costs)).masked_fill_(~movable, -1.0)
    return (places_by(keys) < sizes) & movable
