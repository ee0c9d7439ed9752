"""Exchanges of units inside a batch of models. Nothing here evaluates the loss."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.ragged import pick, places_by
from . import tuning
from .prices import Prices
from .tableau import Model


class Walk(NamedTuple):
    #: (b, S): where each member ends, and (b,) its doubled model value there and at the start.
    support: Tensor
    value: Tensor
    start_value: Tensor
    #: The supports after rounds 2, 4, 8, ..., which are safer where the model is inexact.
    stages: list[Tensor]


class _Round(NamedTuple):
    value: Tensor
    #: The profit of the best single exchange, and the support after it.
    profit: Tensor
    single: Tensor
    #: The support after many exchanges at once.
    spliced: Tensor


def walk(
    model: Model,
    members: Tensor,
    support: Tensor,
    least: Tensor,
    rounds: int,
    *,
    hurdle: float = 1.0,
    banned: Tensor | None = None,
    splice: bool = True,
) -> Walk:
    """Take each member's best exchanges for up to `rounds` rounds, with one host read a round.

    An exchange must gain `hurdle` times what it costs, and `least` (b,) more. With `splice`, a
    large support makes many at once, and fewer whenever that fails to lower the model's value.
    """
    slots = support.shape[1]
    splice = splice and (slots > tuning.SPLICE_FROM or model.hessians is None)
    support, going = support.clone(), torch.arange(len(members), device=members.device)
    value = start_value = torch.full_like(least, math.inf)
    trial, fallback, stride, stages = support, support, torch.full_like(going, slots), []
    for turn in range(rounds + 1):
        parts = [
            _price(
                Prices(model, members[going[part]], trial[part]),
                model,
                hurdle,
                None if banned is None else banned[going[part]],
                stride[part] if splice else None,
            )
            for part in model.chunks(torch.arange(len(going), device=going.device), slots)
        ]
        found = parts[0] if len(parts) == 1 else _Round(*map(torch.cat, zip(*parts, strict=True)))
        if not turn:
            start_value = found.value
            rounding = tuning.VALUE_ROUNDING * torch.finfo(least.dtype).eps * start_value.abs()
            least = torch.maximum(2 * least, rounding)
        before, margin = value[going], least[going]
        taken = found.value < before - margin
        moved = (trial != support[going]).sum(1) if splice else None
        value = value.index_copy(0, going, found.value.where(taken, before))
        support.index_copy_(0, going, trial.where(taken[:, None], support[going]))
        goes_on, trial = taken & (found.profit > margin), found.spliced
        if moved is not None:
            goes_on |= ~taken & (moved > 1)
            trial, fallback = trial.where(taken[:, None], fallback), found.single
            stride = torch.where(taken, 2 * stride, moved // 4).clamp_(1, slots)
        if turn > 1 and turn & (turn - 1) == 0:
            stages.append(support.clone())
        kept = goes_on.nonzero()[:, 0]
        if not len(kept):
            break
        if len(kept) < len(going):
            going, trial, fallback, stride = (p[kept] for p in (going, trial, fallback, stride))
    return Walk(support, value, start_value, stages)


def _price(
    prices: Prices, model: Model, hurdle: float, banned: Tensor | None, stride: Tensor | None
) -> _Round:
    table, support = prices.exchange_gains(banned), prices.support
    costs = prices.costs if hurdle == 1 else hurdle * prices.costs
    if table is not None and stride is None:
        profit, slot = (table.amax(2) - costs).max(1, keepdim=True)
        partner = table.take_along_dim(slot[..., None], 1).argmax(2)
        single = support.scatter(1, slot, partner)
        return _Round(prices.tableau.value, profit[:, 0], single, single)
    partners, gains = mates(prices, model, banned)
    if table is not None:
        gains = table.gather(2, partners[..., None])[..., 0]
        partners, gains = _claimed(table, costs, partners, gains)
    profits = (gains - costs).nan_to_num_(-math.inf, math.inf, -math.inf)
    places, offered = places_by(profits), partners.where(profits > 0, support)
    single = offered.where(places == 0, support)
    spliced = single if stride is None else offered.where(places < stride[:, None], support)
    return _Round(prices.tableau.value, profits.amax(1), single, spliced)


def mates(prices: Prices, model: Model, banned: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The partners (b, S) of a splice, and their gains: each pool's k-th cheapest slot gets its
    k-th best unit."""
    gains = prices.gains if banned is None else prices.gains.masked_fill(banned, -math.inf)
    return paired(prices.costs, gains, prices.support, model.pools.pools_of(prices.problems))[:2]


def paired(
    costs: Tensor, gains: Tensor, support: Tensor, pool: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Each slot's partner, that unit's gain (-inf if there is none), and their common rank."""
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


def singles(
    model: Model, members: Tensor, support: Tensor, tries: int, margin: float
) -> tuple[Tensor, Tensor]:
    """The supports (b, tries, S) after the most promising single exchanges, and which of them win
    back more than `margin` times their cost."""
    parts = []
    for part in model.chunks(torch.arange(len(members), device=members.device), support.shape[1]):
        prices = Prices(model, members[part], support[part])
        table, costs = prices.exchange_gains(), prices.costs[..., None]
        if table is None:
            partners, gains = (each[..., None] for each in mates(prices, model))
        else:
            # A few partners for each slot, so that one misjudged cost cannot use up all the tries.
            count = max(tuning.PARTNERS, -(-tries // support.shape[1]))
            gains, partners = table.topk(min(count, table.shape[2]))
        profits = (gains - costs).masked_fill_(~(gains > margin * costs), -math.inf).flatten(1)
        profits, order = profits.topk(min(tries, profits.shape[1]))
        slots, entering = order // partners.shape[2], pick(partners.flatten(1), order)
        rivals = prices.support[:, None].repeat(1, order.shape[1], 1)
        parts.append(
            (rivals.scatter_(2, slots[..., None], entering[..., None]), profits > -math.inf)
        )
    rivals, valid = map(torch.cat, zip(*parts, strict=True))
    return rivals, valid
