"""Forward selection and backward elimination inside a batch of models.

Forward selection takes the position with the largest g^2 / d, and eliminates it from H by one more
step of a Cholesky factorisation. Backward elimination is the same on the inverse: it takes the
position with the smallest w^2 / C[i, i], and eliminates it from C. So one routine serves both.

A round takes several positions at once if they are nearly uncorrelated, since one at a time would
then take much the same ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._solvers.common import Box, damped_cholesky, inverted, robust_cholesky
from .._support.ragged import listed, pick, places_by, rows_of
from . import tuning
from .prices import Prices
from .quadratic import Hessians
from .tableau import Model


def resized(
    model: Model, members: Tensor, support: Tensor, room: Tensor, banned: Tensor | None = None
) -> Tensor:
    """The supports (b, S) with `room` (b, pools) more units in each pool, or fewer if negative.

    `banned` (b, U) units enter only where a pool has nothing else to offer.
    """
    pools, depth = model.pools, support.shape[1]
    extra, excess = torch.stack([room.clamp_min(0).sum(1).max(), -room.min()]).tolist()
    parts = []
    for part in model.chunks(torch.arange(len(members), device=members.device), depth + extra):
        own, left, held = members[part], room[part], support[part]
        ban = None if banned is None else banned[part]
        if not pools.aligned or model.hessians is None:
            parts.append(_by_prices(model, own, held, left, ban))
            continue
        chosen = pools.chosen(held)
        if excess > 0:
            chosen &= ~eliminated(model, own, held, (-left).clamp_min(0))
            held = pools.support(chosen, depth)
        if extra:
            chosen |= _selected(model, own, held, left.clamp_min(0), ban)
        parts.append(chosen)
    return pools.support(torch.cat(parts))


def _by_prices(
    model: Model, members: Tensor, support: Tensor, room: Tensor, banned: Tensor | None
) -> Tensor:
    """For units of any shape. Prices change on the way, so a round moves only a share."""
    pools = model.pools
    while True:
        prices = Prices(model, members, support)
        chosen, gains = pools.chosen(support), prices.gains
        if banned is not None:
            gains = gains.where(~banned, gains.clamp_max(-1.0))
        cheapness = torch.full_like(gains, -math.inf).scatter_(1, support, -prices.costs)
        stride = room.abs()
        if model.hessians is not None:
            stride = (stride * tuning.GROUP_SHARE).ceil().long()
        added = pools.best(prices.problems, gains, stride * (room > 0))
        dropped = pools.best(prices.problems, cheapness, stride * (room < 0))
        chosen, room = (chosen | added) & ~dropped, room - stride * room.sign()
        if not room.any():
            return chosen
        support = pools.support(chosen)


def _selected(
    model: Model, members: Tensor, support: Tensor, room: Tensor, banned: Tensor | None
) -> Tensor:
    prices = Prices(model, members, support)
    tableau = prices.tableau
    sweep = _Sweep(
        lambda picks: model.rows(members, picks),
        tableau.gradient,
        tableau.residual,
        tableau.floor,
        tableau.whitened,
        model.jitter,
        tableau.box,
    )
    return sweep.run(prices.closed, model.pools.pools_of(prices.problems), room, banned, True) >= 0


def eliminated(model: Model, members: Tensor, support: Tensor, excess: Tensor) -> Tensor:
    """A mask (b, U) of the `excess` (b, pools) units that backward elimination drops."""
    return elimination_order(model, members, support, excess) >= 0


def elimination_order(model: Model, members: Tensor, support: Tensor, excess: Tensor) -> Tensor:
    """(b, U): when each unit is dropped, from 0; -1 if it stays. `support` may be one for all."""
    pools, problems = model.pools, model.problems[members]
    assert model.hessians is not None
    slots = torch.nn.functional.pad(support, (0, 1), value=pools.padding)
    owners = members[:1] if len(slots) == 1 and model.hessians.shared else members
    active = slots.expand(len(owners), -1)[:, None]
    square = pick(model.rows(owners, active), active[:, :, None])
    # Eliminating from an inverse loses as many digits as it is large, so it must not be too large.
    factor, jitter = robust_cholesky(square, max(model.jitter, tuning.ELIMINATION_JITTER))
    half = inverted(factor) * (active != pools.padding)[:, :, None]
    inverse = half.mT @ half
    weights = (pick(model.linear[members], active)[:, :, None] @ inverse)[:, :, 0]
    inverses = Hessians(inverse.diagonal(dim1=2, dim2=3).clone(), inverse)
    pool, orders = pools.pools_of(problems), []
    for part in model.chunks(torch.arange(len(members), device=members.device), slots.shape[1]):
        diagonal, own = rows_of(inverses.diagonals, part), rows_of(slots, part)
        sweep = _Sweep(
            lambda picks, part=part: inverses.rows(part, picks),  # type: ignore[misc]
            weights[part],
            diagonal,
            diagonal * torch.finfo(diagonal.dtype).eps + torch.finfo(diagonal.dtype).tiny,
            inverse.new_zeros(len(part), inverse.shape[1], 0, slots.shape[1]),
            jitter,
        )
        closed = pick(pools.fixed[problems[part]], own)
        order = sweep.run(closed, None if pool is None else pick(pool[part], own), excess[part])
        table = order.new_full((len(part), pools.padding + 1), -1)
        orders.append(table.scatter_(1, own.expand_as(order), order))
    return torch.cat(orders)


@dataclass
class _Sweep:
    """A symmetric matrix and a vector, from which positions are eliminated."""

    rows: Callable[[Tensor], Tensor]
    vector: Tensor
    #: The matrix's diagonal, its least value, and the factor of what has been eliminated.
    diagonal: Tensor
    floor: Tensor
    whitened: Tensor
    jitter: float
    box: Box | None = None

    def run(
        self,
        closed: Tensor,
        pool: Tensor | None,
        room: Tensor,
        banned: Tensor | None = None,
        forward: bool = False,
    ) -> Tensor:
        """Take `room` positions of each pool. Returns (b, m): when each was taken, or -1."""
        padding = closed.shape[1] - 1
        order, taken = torch.full_like(closed, -1, dtype=torch.long), 0
        closed, missing = closed.clone(), int(room.sum(1).max())
        while missing:
            scores = self._scores(banned, forward)
            full = room <= 0 if pool is None else (room <= 0).gather(1, pool)
            scores, picks = scores.masked_fill_(closed | full, -math.inf).topk(
                _round_size(missing, len(closed), forward)
            )
            kept = scores > -math.inf
            own = None if pool is None else pool.gather(1, picks)
            if picks.shape[1] > 1:
                kept &= self._compatible(picks, scores, forward)
                place = kept.cumsum(1) - 1 if own is None else places_by(kept, own)
                kept &= place < (room if own is None else room.gather(1, own))
            picks = picks.masked_fill_(~kept, padding)
            closed.scatter_(1, picks, True)
            order.scatter_(1, picks, kept.cumsum(1).add_(taken - 1))
            if own is None:
                room = room - kept.sum(1, keepdim=True)
            else:
                room = room.scatter_add(1, own, -kept.long())
            count, missing = 1, missing - 1
            if picks.shape[1] > 1:
                count, missing = torch.stack([kept.sum(1).max(), room.sum(1).max()]).tolist()
                spare = torch.nn.functional.pad(picks, (0, 1), value=padding)
                picks = spare.gather(1, listed(kept, picks.shape[1], count))
            taken += count
            if missing:
                self._eliminate(picks[:, None], padding)
        order[:, padding].fill_(-1)
        return order

    def _scores(self, banned: Tensor | None, forward: bool) -> Tensor:
        vector = self.vector
        if self.box is not None:
            vector = vector.masked_fill(self.box.blocks_zero(-vector), 0.0)
        scores = vector.square().div_(self.diagonal)
        scores = (scores[:, 0] if scores.shape[1] == 1 else scores.sum(1)).nan_to_num_(0.0)
        if banned is not None:
            scores.masked_fill_(banned, -1.0)
        return scores if forward else scores.neg_()

    def _remaining(self, picks: Tensor, within: bool) -> Tensor:
        """The rows at `picks` of what is left of the matrix; `within`: only their square."""
        rows, own = self.rows(picks), pick(self.whitened, picks[:, :, None])
        if within:
            return pick(rows, picks[:, :, None]) - own.mT @ own
        return rows - own.mT @ self.whitened

    def _compatible(self, picks: Tensor, scores: Tensor, forward: bool) -> Tensor:
        """Which picks clash with no better one, and are nearly as good as the best?"""
        own = pick(self.diagonal, picks[:, None])
        overlaps = self._remaining(picks[:, None], within=True).square_()
        overlaps = overlaps.div_(own[..., None] * own[:, :, None]).mean(1)
        compatible = ~(overlaps > tuning.CLASH).tril_(-1).any(2)
        if forward:
            best = scores[:, :1]
            compatible &= scores >= torch.minimum(best, tuning.NEAR * best)
        return compatible

    def _eliminate(self, picks: Tensor, padding: int) -> None:
        if self.box is not None:
            picks = picks.masked_fill(pick(self.box.blocks_zero(-self.vector), picks), padding)
        rows, own = self._remaining(picks, within=False), pick(self.diagonal, picks)
        vector = pick(self.vector, picks)[..., None]
        if picks.shape[2] == 1:
            scale = own.rsqrt()[..., None]
            rows, vector = rows.mul_(scale), vector * scale
        else:
            square = pick(rows, picks[:, :, None])
            square.diagonal(dim1=2, dim2=3).copy_(own)
            half = inverted(damped_cholesky(square, self.jitter)[0])
            rows, vector = (half @ rows).nan_to_num_(0.0, 0.0, 0.0), half @ vector
        self.vector = self.vector - (vector.mT @ rows)[:, :, 0]
        self.diagonal = torch.maximum(self.diagonal - rows.square().sum(2), self.floor)
        self.whitened = torch.cat([self.whitened, rows], 2)


def _round_size(missing: int, members: int, forward: bool) -> int:
    if missing <= tuning.ONE_BY_ONE:
        return 1
    return math.ceil(missing * (tuning.FORWARD_SHARE if forward else tuning.BACKWARD_SHARE))
