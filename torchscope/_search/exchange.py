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
    #: (b, S): where each member ends, and (b,) its doubled model value there.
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
    """Take each member's best exchanges for up to `rounds` rounds, with one host read a round.

    An exchange must gain `ratio` times what it costs, and `least` (b,) more. The `tabu` units
    (b, U) stay out until round `tenure`. With `splice`, a large support makes many exchanges at
    once, and fewer whenever that fails to lower the model's value.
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
            # A member that is stuck waits for the tenure, and is then priced afresh.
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
            kept = going.argsort(descending=True, stable=True)[:count]
            model, members = model.take(kept), kept if members is None else members[kept]
            support, value, least, trial = support[kept], value[kept], least[kept], trial[kept]
            tabu = None if tabu is None else tabu[kept]
            if stride is not None:
                stride, fallback = stride[kept], fallback[kept]
    return ends


def margin(least: Tensor, value: Tensor) -> Tensor:
    """The least fall of a doubled `value` that counts: twice `least`, and above its rounding."""
    rounding = tuning.VALUE_ROUNDING * torch.finfo(value.dtype).eps
    return torch.maximum(2 * least, rounding * value.abs())


def _recorded(ends: Walk, members: Tensor | None, support: Tensor, value: Tensor) -> Walk:
    if members is not None:
        support = ends.support.index_copy(0, members, support)
        value = ends.value.index_copy(0, members, value)
    return Walk(support, value, ends.stages)


def _round(
    model: Model, support: Tensor, tabu: Tensor | None, stride: Tensor | None, ratio: float
) -> tuple[Tensor, ...]:
    """The model's value, the best exchange's profit, the support after it, and that after up to
    `stride` exchanges."""
    prices = Prices(model, support, tabu)
    table, value = prices.exchange_gains(), prices.tableau.value
    costs = prices.costs if ratio == 1 else ratio * prices.costs
    if table is not None and stride is None:
        profit, slot = table.amax(2).sub_(costs).max(1, keepdim=True)
        single = support.scatter(1, slot, table.take_along_dim(slot[..., None], 1).argmax(2))
        return value, profit.view(-1), single, single
    partners, gains, _ = paired(prices.costs, prices.gains, support, model.pool)
    if table is not None:
        gains = table.gather(2, partners[..., None])[..., 0]
        partners, gains = _claimed(table, costs, partners, gains)
    profits = (gains - costs).nan_to_num_(-math.inf, math.inf, -math.inf)
    places, offered = places_by(profits), partners.where(profits > 0, support)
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
    partners, found = order.gather(1, places), offers.gather(1, places) == own * units + ranks
    gains = gains.gather(1, partners).masked_fill_(~found, -math.inf)
    return partners.masked_fill_(~found, units - 1), gains, ranks


def _claimed(table: Tensor, costs: Tensor, mates: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
    """Each slot claims its best partner, who goes to the most profitable claimant. The other slots
    stay with their mates, unless those have been claimed."""
    best, wanted = table.max(2)
    won = (places_by(best - costs, wanted) == 0) & (best > costs)
    claimed = torch.zeros_like(table[:, 0], dtype=torch.long).scatter_add_(1, wanted, won.long())
    gains = gains.masked_fill(claimed.gather(1, mates) > 0, 0.0)
    return wanted.where(won, mates), best.where(won, gains)


def singles(model: Model, support: Tensor, tries: int, share: float) -> tuple[Tensor, Tensor]:
    """The supports (b, tries, S) after the most promising single exchanges, and which of them win
    back more than `share` times their cost."""

    def ranked(model: Model, support: Tensor) -> tuple[Tensor, Tensor]:
        prices = Prices(model, support)
        table, costs = prices.exchange_gains(), prices.costs[..., None]
        if table is None:
            pairs = paired(prices.costs, prices.gains, support, model.pool)
            partners, gains = pairs[0][..., None], pairs[1][..., None]
        else:
            # A few partners for each slot, so that one misjudged cost cannot use up all the tries.
            count = max(tuning.PARTNERS, -(-tries // support.shape[1]))
            gains, partners = table.topk(min(count, table.shape[2]))
        profits = (gains - costs).masked_fill_(~(gains > share * costs), -math.inf).flatten(1)
        profits, order = profits.topk(min(tries, profits.shape[1]))
        slots, entering = order // partners.shape[2], pick(partners.flatten(1), order)
        rivals = support[:, None].repeat(1, order.shape[1], 1)
        return rivals.scatter_(2, slots[..., None], entering[..., None]), profits > -math.inf

    rivals, valid = model.map(ranked, support.shape[1], support)
    return rivals, valid
