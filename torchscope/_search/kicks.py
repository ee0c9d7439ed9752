"""Kicks: drop a few random units, take the best others, and descend again. All in one batch."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .._support.ragged import places_by
from . import exchange, greedy, tuning
from .descent import Batch, Descent
from .prices import Prices
from .protocol import Cost


def kick_cost(descent: Descent, batch: Batch) -> Cost:
    """Of kicking every problem once, with the descent that follows."""
    problems, blocks, positions = batch.values.shape
    slots = batch.support.shape[1]
    depth = slots if descent.pools.aligned else math.ceil(slots / blocks)
    walk = tuning.KICK_WALK_EACH + tuning.KICK_WALK_ENTRY * blocks * positions * depth * (
        1 + depth / tuning.PRODUCT_DEPTH
    )
    fixed, each = descent.subproblem.cost(depth)
    if descent.subproblem.exact and descent.pools.aligned:
        return Cost(tuning.KICK_WALK_FIXED, problems * walk)
    moves = tuning.KICK_MOVES * (1 if descent.pools.aligned else tuning.GROUP_EFFORT)
    return Cost(tuning.KICK_WALK_FIXED + moves * fixed, problems * (walk + moves * each))


def kick(
    descent: Descent, batch: Batch, rng: np.random.Generator, copies: int, far: bool = False
) -> Batch:
    """Kick `copies` of every member and let them descend. Returns each member's best copy if that
    is better, or in any case if the kicks go `far`."""
    model, pools, exact = descent.model(batch), descent.pools, descent.subproblem.exact
    members = model.members[:, None].expand(-1, copies).flatten()
    problems, support = batch.problems[members], batch.support[members]
    prices = [
        Prices(model, part, batch.support[part])
        for part in model.chunks(model.members, support.shape[1])
    ]
    costs = torch.cat([each.costs for each in prices])[members]
    dropped = _dropped(costs, rng, far)
    banned = pools.chosen(support.masked_fill(~dropped, pools.padding))
    support = support.masked_fill(dropped, pools.padding)
    support = greedy.resized(model, members, support, pools.counts(problems, banned), banned)
    least = descent.subproblem.tolerance.each(batch.losses)[members]
    rounds = tuning.WALK_ROUNDS * support.shape[1] if exact else tuning.INEXACT_ROUNDS
    walk = exchange.walk(model, members, support, least, rounds, banned=banned)
    if exact:
        walk = exchange.walk(model, members, walk.support, least, rounds)
        values, best = walk.value.view(-1, copies).min(1)
        support = walk.support[model.members * copies + best]
        if far:
            return descent.refit(batch, support)
        promising = (
            values < torch.cat([each.tableau.value for each in prices]) - 2 * least[::copies]
        )
        return descent.contest(batch, (support[:, None], promising[:, None]))
    trials = descent.refit(batch.take(members), walk.support)
    trials, _ = descent.descend(trials, known=batch.losses[members])
    trials = trials.best_of_each(copies)
    return trials if far else descent.better(batch, trials)


def _dropped(costs: Tensor, rng: np.random.Generator, far: bool) -> Tensor:
    """A mask of a few random slots. They are drawn by the rank of their cost and not by index, so
    that the order of the columns does not matter."""
    draws = torch.from_numpy(rng.random((len(costs), costs.shape[1] + 1), np.float32))
    draws = draws.to(costs.device)
    movable = costs < math.inf
    count = movable.sum(1, keepdim=True)
    low, high = (
        ((count + 1) // 2, count) if far else (1 + (count > 2), count.clamp_max(tuning.MAX_KICK))
    )
    sizes = low + (draws[:, -1:] * (high - low + 1)).long()
    keys = draws.gather(1, places_by(-costs)).masked_fill_(~movable, -1.0)
    return (places_by(keys) < sizes) & movable
