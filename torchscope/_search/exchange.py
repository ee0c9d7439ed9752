"""Exchanges of units inside a batch of models. Nothing here evaluates the loss."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.ragged import pick, places_by
from . import tuning
from .model import Model
from .prices import Prices


class Walk(NamedTuple):
    #: (b, S): each member's last support, and (b,) twice the model's least value on it.
    support: Tensor
    value: Tensor
    #: The supports after rounds 2, 4, 8, ..., which are safer where the model is inexact.
    stages: list[Tensor]


def walk(
    model: Model,
    support: Tensor,
    least: Tensor,
    rounds: int,
    *,
    ratio: float = 1.0,
    tabu: Tensor | None = None,
    tenure: int | None = None,
    splice: bool = True,
) -> Walk:
    """Make each member's best exchanges for up to `rounds` rounds, with one host read a round.

    The entering unit must gain `ratio` times what dropping the other costs, and `least` (b,) more.
    The `tabu` units (b, U) cannot enter before round `tenure`, or at all if that is None. With
    `splice`, a large support makes up to `stride` exchanges in a round. The stride doubles when
    that lowers the model's value; otherwise the round is undone and the stride shrinks.
    """
    slots, price = support.shape[1], functools.partial(_round, ratio=ratio)
    stride = None
    if splice and (slots > tuning.SPLICE_FROM or model.hessians is None):
        stride = torch.full_like(model.problems, slots)
    value, members = torch.full_like(model.linear[:, 0, 0], math.inf), None
    ends, trial, fallback = Walk(support, value, []), support, support
    for turn in range(rounds + 1):
        tabu = None if turn == tenure else tabu
        reached, profit, single, spliced = model.map(price, slots, trial, tabu, stride)
        if not turn:
            least = margin(least, reached)
        taken = reached < value - least
        going = (profit > least).logical_and_(taken)
        if stride is not None:
            moved = (trial != support).sum(1)
            going |= ~taken & (moved > 1)
            spliced, fallback = spliced.where(taken[:, None], fallback), single
            stride = torch.where(taken, 2 * stride, moved // tuning.RETREAT).clamp_(1, slots)
        value, support = reached.where(taken, value), trial.where(taken[:, None], support)
        trial = spliced.where(going[:, None], support)
        if tabu is not None and tenure is not None:
            # A member without an exchange may get one when the tabu ends, so it stays in the batch.
            value = value.masked_fill(~going, math.inf)
            continue
        count = int(going.sum())
        staged = turn > 1 and turn & (turn - 1) == 0
        if staged or count <= len(going) * 3 // 4 or turn == rounds:
            ends = _recorded(ends, members, support, value)
            ends.stages.extend([ends.support] * staged)
        if not count:
            break
        if count <= len(going) * 3 // 4:
            # Members that have ended leave the batch, once that saves more than the copies cost.
            kept = going.argsort(descending=True, stable=True)[:count]
            model, members = model.take(kept), kept if members is None else members[kept]
            support, value, least, trial = support[kept], value[kept], least[kept], trial[kept]
            tabu = None if tabu is None else tabu[kept]
            if stride is not None:
                stride, fallback = stride[kept], fallback[kept]
    return ends


def margin(least: Tensor, value: Tensor) -> Tensor:
    """The least decrease of a doubled model `value` that is above both `least` and rounding."""
    rounding = tuning.VALUE_ROUNDING * torch.finfo(value.dtype).eps
    return torch.maximum(2 * least, rounding * value.abs())


def _recorded(ends: Walk, members: Tensor | None, support: Tensor, value: Tensor) -> Walk:
    """`ends` with the present supports and values of `members`, or of all if that is None."""
    if members is not None:
        support = ends.support.index_copy(0, members, support)
        value = ends.value.index_copy(0, members, value)
    return Walk(support, value, ends.stages)


def _round(
    model: Model, support: Tensor, tabu: Tensor | None, stride: Tensor | None, ratio: float
) -> tuple[Tensor, ...]:
    """Price all exchanges once.

    Returns the model's value on `support`, the profit (gain less cost) of the best exchange, the
    support after that exchange, and the support after the `stride` best ones.
    """
    prices = Prices(model, support, tabu)
    table, value = prices.exchange_gains(), prices.tableau.value
    costs = prices.costs if ratio == 1 else ratio * prices.costs
    if table is not None and stride is None:
        profit, slot = table.amax(2).sub_(costs).max(1, keepdim=True)
        single = support.scatter(1, slot, table.take_along_dim(slot[..., None], 1).argmax(2))
        return value, profit.view(-1), single, single
    entering, gains, _ = paired(prices.costs, prices.gains, support, model.pool)
    if table is not None:
        gains = table.gather(2, entering[..., None])[..., 0]
        entering, gains = _assigned(table, costs, entering, gains)
    profits = (gains - costs).nan_to_num_(-math.inf, math.inf, -math.inf)
    places, offered = places_by(profits), entering.where(profits > 0, support)
    single = offered.where(places == 0, support)
    spliced = single if stride is None else offered.where(places < stride[:, None], support)
    return value, profits.amax(1), single, spliced


def paired(
    costs: Tensor, gains: Tensor, support: Tensor, pool: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The pairs of a splice: each pool's k-th cheapest slot gets its k-th best unit.

    Returns, for each slot, that unit, its gain (-inf if there is none), and k.
    """
    if pool is None:
        ranks = places_by(-costs)
        best, order = gains.topk(min(costs.shape[1] + 1, gains.shape[1]))
        places = ranks.clamp_max(best.shape[1] - 1)
        return order.gather(1, places), best.gather(1, places), ranks
    own, units = pool.gather(1, support), gains.shape[1]
    ranks = places_by(-costs, own)
    offers, order = (pool * units + places_by(gains, pool)).sort()
    places = torch.searchsorted(offers, own * units + ranks).clamp_max_(units - 1)
    entering, found = order.gather(1, places), offers.gather(1, places) == own * units + ranks
    gains = gains.gather(1, entering).masked_fill_(~found, -math.inf)
    return entering.masked_fill_(~found, units - 1), gains, ranks


def _assigned(table: Tensor, costs: Tensor, ranked: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
    """Give each slot its best entering unit in the `table` of gains. Returns units and gains.

    If several slots want the same unit, the one with the largest profit gets it. The others keep
    the unit of their own rank (`ranked`, with its `gains`), at a gain of zero if it was given away.
    """
    best, wanted = table.max(2)
    won = (places_by(best - costs, wanted) == 0) & (best > costs)
    given = torch.zeros_like(table[:, 0], dtype=torch.long).scatter_add_(1, wanted, won.long())
    gains = gains.masked_fill(given.gather(1, ranked) > 0, 0.0)
    return wanted.where(won, ranked), best.where(won, gains)


def singles(model: Model, support: Tensor, tries: int, ratio: float) -> tuple[Tensor, Tensor]:
    """The supports (b, tries, S) after the most promising single exchanges, and a mask of those
    whose gain is more than `ratio` times their cost."""

    def ranked(model: Model, support: Tensor) -> tuple[Tensor, Tensor]:
        prices = Prices(model, support)
        table, costs = prices.exchange_gains(), prices.costs[..., None]
        if table is None:
            pairs = paired(prices.costs, prices.gains, support, model.pool)
            entering, gains = pairs[0][..., None], pairs[1][..., None]
        else:
            # A few units for each slot, so that one misjudged cost cannot use up all the tries.
            count = max(tuning.PARTNERS, -(-tries // support.shape[1]))
            gains, entering = table.topk(min(count, table.shape[2]))
        profits = (gains - costs).masked_fill_(~(gains > ratio * costs), -math.inf).flatten(1)
        profits, order = profits.topk(min(tries, profits.shape[1]))
        slots, units = order // entering.shape[2], pick(entering.flatten(1), order)
        supports = support[:, None].repeat(1, order.shape[1], 1)
        return supports.scatter_(2, slots[..., None], units[..., None]), profits > -math.inf

    supports, valid = model.map(ranked, support.shape[1], support)
    return supports, valid
