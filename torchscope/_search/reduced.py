"""Exchanges for deep supports, made in a small model of the few units that may move.

A tableau of s active positions costs s^2 m, and the last rounds of a walk change little. So each
full tableau only picks the slots I and the idle units J with the best profits, and a walk goes on
in the model with all other active positions eliminated. In the tableau's terms, let each weight of
I be in units of sqrt(C[i, i]), v those weights, K the inverse of C[I, I] and Z = T[I, J]. Then

    H = [[K, K Z], [Z'K, R[J, J] + Z'K Z]],   c = [K v, Z'K v - g[J]],   where R = H - W'W.
"""

from __future__ import annotations

import copy
import functools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._solvers.common import damped_cholesky, inverted, positive
from .._support.ragged import pick
from . import exchange, tuning
from .model import Model
from .prices import Prices
from .quadratic import Hessians


def walk(model: Model, support: Tensor, least: Tensor) -> Tensor:
    """As `exchange.walk` to its end, for an exact model of aligned units."""
    slots, ends = support.shape[1], support.clone()
    size = min(max(tuning.REDUCED_LEAST, slots // tuning.REDUCED_SHARE), model.pools.padding)
    members = torch.arange(len(model), device=support.device)
    value = torch.full_like(model.linear[:, 0, 0], math.inf)
    for _ in range(slots):
        reached, profit, *parts = model.map(functools.partial(_reduce, size=size), slots, support)
        margin = exchange.margin(least, reached)
        taken = reached < value - margin
        ends[members] = support.where(taken[:, None], ends[members])
        kept = (taken & (profit > margin)).nonzero()[:, 0]
        if not len(kept):
            break
        model, members, support = model.take(kept), members[kept], support[kept]
        value, least = reached[kept], margin[kept] / 2
        support = _walked(model, support, least, *(part[kept] for part in parts))
    return ends


def _reduce(model: Model, support: Tensor, size: int) -> tuple[Tensor, ...]:
    """The value, the best profit, the slots I, the units J, and the small model's H and c."""
    prices = Prices(model, support)
    tableau, table = prices.tableau, prices.exchange_gains()
    assert table is not None
    profits = table.sub_(prices.costs[..., None])
    best, leaving = profits.amax(2).topk(size)
    offers = profits.take_along_dim(leaving[..., None], 1).amax(1)
    offers, entering = offers.masked_fill_(prices.closed, -math.inf).topk(size)
    entering = entering.masked_fill_(offers == -math.inf, model.pools.padding)
    directions, weights = (
        t.take_along_dim(leaving[:, None, :, None], 2) for t in tableau.directions
    )
    columns = entering[:, None, None]
    whitened = pick(tableau.whitened, columns)
    half = inverted(damped_cholesky(directions @ directions.mT, model.jitter)[0])
    sides = torch.cat([half, half @ (directions @ whitened)], 3)
    remainder = pick(model.rows(entering[:, None]), columns) - whitened.mT @ whitened
    remainder.diagonal(dim1=2, dim2=3).copy_(pick(tableau.residual, entering[:, None]))
    hessians, linear = sides.mT @ sides, ((half @ weights).mT @ sides)[:, :, 0]
    hessians[:, :, size:, size:] += remainder
    linear[:, :, size:] -= pick(tableau.gradient, entering[:, None])
    return (
        tableau.value,
        best[:, 0],
        leaving,
        entering,
        F.pad(hessians, (0, 1, 0, 1)),
        F.pad(linear, (0, 1)),
    )


def _walked(
    model: Model,
    support: Tensor,
    least: Tensor,
    leaving: Tensor,
    entering: Tensor,
    hessians: Tensor,
    linear: Tensor,
) -> Tensor:
    """The supports after a walk in the small models."""
    size, members = leaving.shape[1], torch.arange(len(model), device=support.device)
    units = F.pad(
        torch.cat([support.gather(1, leaving), entering], 1), (0, 1), value=model.pools.padding
    )
    diagonal, pools = hessians.diagonal(dim1=2, dim2=3).clone(), copy.copy(model.pools)
    pools.positions, pools.padding = 2 * size + 1, 2 * size
    small = Model(
        pools, model.problems, Hessians(diagonal, hessians), members, linear, positive(diagonal),
        positive(diagonal) * model.jitter, model.jitter, model.approximate,
        pick(model.excluded, units), pick(model.fixed, units),
        None if model.pool is None else pick(model.pool, units),
    )  # fmt: skip
    start = torch.arange(size, device=support.device).expand_as(leaving)
    found = exchange.walk(small, start, least, tuning.WALK_ROUNDS * size, splice=False).support
    return support.scatter(1, leaving, units.gather(1, found))
