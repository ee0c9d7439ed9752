"""Kicks: drop a few random units, take the best others, and descend again. All in one batch."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .._support.ragged import places_by
from . import exchange, greedy, tuning
from .descent import Descent, Fits
from .model import Model
from .prices import Prices
from .protocol import Cost


def kick_cost(descent: Descent, batch: Fits) -> Cost:
    """Of kicking every problem once, with the descent that follows."""
    problems, blocks, positions = batch.values.shape
    slots, aligned = batch.support.shape[1], descent.pools.aligned
    depth = slots if aligned else math.ceil(slots / blocks)
    entries = blocks * positions * depth * (1 + depth / tuning.PRODUCT_DEPTH)
    walk = tuning.KICK_WALK_EACH + tuning.KICK_WALK_ENTRY * entries
    if descent.subproblem.exact and aligned:
        return Cost(tuning.KICK_WALK_FIXED, problems * walk)
    fixed, each = descent.subproblem.cost(depth)
    moves = tuning.KICK_MOVES
    return Cost(tuning.KICK_WALK_FIXED + moves * fixed, problems * (walk + moves * each))


def kicked(
    descent: Descent, parents: Fits, rng: np.random.Generator, copies: int, far: bool = False
) -> tuple[Fits, Tensor]:
    """Kick `copies` of every parent and let them descend. Each problem has as many parents.

    Returns each problem's few best distinct results, and (P,) how many led back to a parent.
    """
    model, pools, subproblem = descent.model(parents), descent.pools, descent.subproblem
    slots, problems = parents.support.shape[1], len(subproblem.coords)
    value, costs, ranks = model.map(_appraisal, slots, parents.support)
    members = torch.arange(len(model) * copies, device=value.device) // copies
    model, start, count = model.take(members), parents.take(members), len(members) // problems
    dropped = _dropped(costs[members], rng, far)
    banned = pools.chosen(start.support.masked_fill(~dropped, pools.padding))
    room = pools.counts(model.problems, banned)
    support = start.support.masked_fill(dropped, pools.padding)
    support = greedy.resized(model, support, room, banned | _hidden(ranks[members], rng))
    least, known = subproblem.tolerance.each(start.losses), parents.losses.view(problems, -1)
    if subproblem.exact:
        rounds, amnesty = tuning.AMNESTY + slots, tuning.AMNESTY
        walk = exchange.walk(model, support, least, rounds, banned=banned, amnesty=amnesty)
        losses = start.losses + (walk.value - value[members]) / 2
        trials = start._replace(support=walk.support, losses=losses)
        returns = _repeats(trials, known).sum(1)
        trials = fittest(trials, tuning.PARENTS, known)
        return descent.refit(trials, trials.support), returns
    walk = exchange.walk(model, support, least, tuning.KICK_INEXACT, banned=banned)
    trials = descent.refit(start, walk.support, model=model)
    returns = members.new_zeros(problems)
    while True:
        # Successive halving: only the better half of the copies is worth further moves.
        last, settled = count <= tuning.PARENTS, _repeats(trials, known).view(-1)
        moves, best = tuning.KICK_DESCENT if last else 1, known[:, :1].expand(-1, count).flatten()
        trials = descent.descend(trials, moves, tuning.KICK_TRIES, best, settled)[0]
        repeats = _repeats(trials, known).sum(1)
        if last:
            return trials, returns + repeats
        kept = -(-count // 2)
        trials, returns = fittest(trials, kept, known), returns + repeats.clamp_max(count - kept)
        count = kept
        if not far and returns.min() >= tuning.QUICK_RETURNS:
            return trials, returns


def _same(first: Tensor, second: Tensor) -> Tensor:
    """Supports in another order or with duplicate columns are told by their losses."""
    return (first - second).abs() <= tuning.SAME_LOSS * first.abs()


def _repeats(trials: Fits, known: Tensor) -> Tensor:
    """(P, count): which trials have one of their problem's `known` losses (P, k)."""
    return _same(trials.losses.view(len(known), -1, 1), known[:, None]).any(2)


def fittest(trials: Fits, count: int, known: Tensor) -> Fits:
    """Each problem's best `count` trials. Repeats of each other or of `known` losses come last."""
    losses, order = trials.losses.view(len(known), -1).sort(stable=True)
    repeats = _repeats(trials, known).gather(1, order)
    repeats[:, 1:] |= _same(losses[:, 1:], losses[:, :-1])
    order = order.gather(1, repeats.argsort(stable=True)[:, :count])
    firsts = torch.arange(0, len(trials.losses), losses.shape[1], device=order.device)
    return trials.take((firsts[:, None] + order).view(-1))


def survivors(parents: Fits, trials: Fits, problems: int, count: int) -> Fits:
    """The next parents: each problem's best distinct fits among both, the best one first."""
    pairs = zip(parents, trials, strict=True)
    both = Fits(
        *(
            torch.cat([t.unflatten(0, (problems, -1)) for t in pair], 1).flatten(0, 1)
            for pair in pairs
        )
    )
    return fittest(both, min(count, tuning.PARENTS), both.losses.new_empty(problems, 0))


def _appraisal(model: Model, support: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The model's value, each slot's cost, and each unit's place by its gain."""
    prices = Prices(model, support)
    return prices.tableau.value, prices.costs, places_by(prices.gains)


def _hidden(ranks: Tensor, rng: np.random.Generator) -> Tensor:
    """For some copies, a mask of most units, so that they fill up with other than the best."""
    strides = rng.integers(2, tuning.WILD_STRIDE + 1, (len(ranks), 1))
    strides[rng.random(len(ranks)) >= tuning.WILD] = 1
    draws = np.hstack([strides, rng.integers(strides)])
    stride, phase = torch.from_numpy(draws).to(ranks.device).tensor_split(2, 1)
    return ranks % stride != phase


def _dropped(costs: Tensor, rng: np.random.Generator, far: bool) -> Tensor:
    """A mask of a few random slots. They are drawn by the rank of their cost and not by index, so
    that the order of the columns does not matter."""
    draws = torch.from_numpy(rng.random((len(costs), costs.shape[1] + 1), np.float32))
    draws, movable = draws.to(costs.device), costs < math.inf
    count = movable.sum(1, keepdim=True)
    low, high = 1 + (count > 2), count.clamp_max(tuning.MAX_KICK)
    if far:
        low, high = (count + 1) // 2, count
    sizes = low + (draws[:, -1:] * (high - low + 1)).long()
    keys = draws.gather(1, places_by(-costs)).masked_fill_(~movable, -1.0)
    return (places_by(keys) < sizes) & movable
