"""Forward selection and backward elimination inside a batch of models.

Forward selection takes the position with the largest g^2 / d, and eliminates it from H by one more
step of a Cholesky factorisation. Backward elimination is the same on the inverse: it takes the
position with the smallest w^2 / C[i, i], and eliminates it from C. So one routine serves both.

A round takes several positions at once if they are nearly uncorrelated, since one at a time would
then take much the same ones.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._solvers.common import Box, damped_cholesky, inverted, robust_cholesky
from .._support.devices import widest_dtype
from .._support.ragged import pick, places_by, rows_of
from . import tuning
from .model import Model
from .prices import Prices, over_blocks
from .quadratic import Hessians


def resized(model: Model, support: Tensor, room: Tensor, tabu: Tensor | None = None) -> Tensor:
    """The supports (b, S) with `room` (b, pools) more units in each pool, or fewer if negative.

    `tabu` (b, U) units enter only where a pool has nothing else to offer.
    """
    pools, depth = model.pools, support.shape[1]
    sizes = (support != pools.padding).sum(1) + room.sum(1)
    readings = [room.clamp_min(0).sum(1).max(), -room.min(), sizes.max()]
    extra, excess, slots = torch.stack(readings).tolist()

    def chosen(model: Model, support: Tensor, room: Tensor, tabu: Tensor | None) -> tuple[Tensor]:
        if not pools.aligned or model.hessians is None:
            return (_by_prices(model, support, room, tabu),)
        mask = pools.chosen(support)
        if excess > 0:
            mask &= elimination_order(model, support, (-room).clamp_min(0)) < 0
            support, room = pools.support(mask, depth), room.clamp_min(0)
        return (mask | _selected(model, support, room, extra, tabu) if extra else mask,)

    return pools.support(
        model.map(chosen, max(depth, slots), support, room, tabu)[0], max(slots, 1)
    )


def _by_prices(model: Model, support: Tensor, room: Tensor, tabu: Tensor | None) -> Tensor:
    """As `resized`, for units of any shape, but returns a mask (b, U). Prices change as units
    enter and leave, so each round moves only a share of them."""
    pools = model.pools
    while True:
        prices = Prices(model, support)
        chosen, gains = pools.chosen(support), prices.gains
        if tabu is not None:
            gains = gains.where(~tabu, gains.clamp_max(-1.0))
        cheapness = torch.full_like(gains, -math.inf).scatter_(1, support, -prices.costs)
        stride = room.abs()
        if model.hessians is not None:
            stride = (stride * tuning.GROUP_SHARE).ceil().long()
        added = pools.best(model.problems, gains, stride * (room > 0))
        dropped = pools.best(model.problems, cheapness, stride * (room < 0))
        chosen, room = (chosen | added) & ~dropped, room - stride * room.sign()
        if not room.any():
            return chosen
        support = pools.support(chosen)


def _selected(
    model: Model, support: Tensor, room: Tensor, most: int, tabu: Tensor | None
) -> Tensor:
    """A mask (b, U) of the units that forward selection adds: `most` for any member."""
    prices = Prices(model, support)
    tableau = prices.tableau
    factor = tableau.whitened
    sweep = _Sweep(
        model.rows, tableau.gradient, tableau.residual, model.floor, factor, model.jitter
    )
    sweep.box, sweep.tabu = model.box, tabu
    return sweep.run(prices.closed, model.pool, room, most, forward=True) >= 0


def elimination_order(model: Model, support: Tensor, excess: Tensor) -> Tensor:
    """(b, U): when backward elimination drops each unit, from 0; -1 if it stays.

    `excess` (b, pools) units go. `support` may be one row for all members.
    """
    pools = model.pools
    assert model.hessians is not None
    slots = torch.nn.functional.pad(support, (0, 1), value=pools.padding)
    owners = model.take(slice(1)) if len(slots) == 1 and model.hessians.shared else model
    active, width = slots.expand(len(owners), -1)[:, None], slots.shape[1]
    square = pick(owners.rows(active), active[:, :, None]).to(widest_dtype(slots.device))
    # The larger the inverse, the more digits elimination loses. Damping keeps it small.
    factor, jitter = robust_cholesky(square, max(model.jitter, tuning.ELIMINATION_JITTER))
    half = inverted(factor) * (active != pools.padding)[:, :, None]
    inverse = half.mT @ half
    weights = (pick(model.linear, active).to(inverse.dtype)[:, :, None] @ inverse)[:, :, 0]
    inverses = Hessians(inverse.diagonal(dim1=2, dim2=3).clone(), inverse)
    precision, most = torch.finfo(inverse.dtype), int(excess.sum(1).max())

    def order(model: Model, members: Tensor) -> tuple[Tensor]:
        diagonal, own = rows_of(inverses.diagonals, members), rows_of(slots, members)
        floor = diagonal * precision.eps + precision.tiny
        nothing = inverse.new_zeros(len(members), inverse.shape[1], 0, width)
        rows = functools.partial(inverses.rows, members)
        sweep = _Sweep(rows, weights[members], diagonal + floor, floor, nothing, jitter)
        closed = pick(model.fixed, own).expand(len(members), -1)
        pool = None if model.pool is None else pick(model.pool, own)
        turns = sweep.run(closed, pool, excess[members], most, forward=False)
        table = turns.new_full((len(members), pools.padding + 1), -1)
        return (table.scatter_(1, own.expand_as(turns), turns),)

    return model.map(order, most // 4 + 1, torch.arange(len(model), device=slots.device))[0]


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
    #: (b, m): positions that are taken only when nothing else is left.
    tabu: Tensor | None = None

    def run(
        self, closed: Tensor, pool: Tensor | None, room: Tensor, missing: int, forward: bool
    ) -> Tensor:
        """Take `room` positions of each pool, and no more than `missing` for any member.

        Returns (b, m): when each position was taken, or -1.
        """
        padding, history = closed.shape[1] - 1, []
        share = tuning.FORWARD_SHARE if forward else tuning.BACKWARD_SHARE
        # A batch does enough work in one call, so it gains less from taking several at once.
        stepwise = tuning.ONE_BY_ONE if len(closed) == 1 else tuning.ONE_BY_ONE_BATCHED
        closed = closed.clone()
        while missing:
            wanted = 1 if missing <= stepwise else math.ceil(missing * share)
            full = room <= 0 if pool is None else (room <= 0).gather(1, pool)
            scores = self._scores(forward).masked_fill_(closed | full, -math.inf)
            scores, picks = scores.max(1, keepdim=True) if wanted == 1 else scores.topk(wanted)
            kept = scores > -math.inf
            own = None if pool is None else pool.gather(1, picks)
            if wanted > 1:
                kept &= self._compatible(picks, scores, forward)
                place = kept.cumsum(1) - 1 if own is None else places_by(kept, own)
                kept &= place < (room if own is None else room.gather(1, own))
            if own is None:
                room = room - kept.sum(1, keepdim=True)
            else:
                room = room.scatter_add(1, own, -kept.long())
            picks, missing = picks.masked_fill_(~kept, padding), missing - 1
            if wanted > 1:
                count, missing = torch.stack([kept.sum(1).max(), room.sum(1).max()]).tolist()
                picks = picks.gather(
                    1, kept.argsort(dim=1, descending=True, stable=True)[:, :count]
                )
            history.append(picks)
            if missing:
                closed.scatter_(1, picks, True)
                self._eliminate(picks[:, None], padding)
        picks = torch.cat([*history, torch.full_like(room[:, :1], padding)], 1)
        turns = torch.arange(picks.shape[1], device=picks.device).masked_fill(picks == padding, -1)
        return torch.full_like(closed, -1, dtype=torch.long).scatter_(1, picks, turns)

    def _scores(self, forward: bool) -> Tensor:
        vector = self.vector
        if self.box is not None:
            vector = vector.masked_fill(self.box.blocks_zero(-vector), 0.0)
        scores = over_blocks(vector.square().div_(self.diagonal)).nan_to_num_(0.0)
        if self.tabu is not None:
            scores.masked_fill_(self.tabu, -1.0)
        return scores if forward else scores.neg_()

    def _compatible(self, picks: Tensor, scores: Tensor, forward: bool) -> Tensor:
        """A mask of the picks that are nearly uncorrelated with every better one and, in forward
        selection, nearly as good as the best."""
        near = scores > -math.inf
        if forward:
            best = scores[:, :1]
            near = scores >= torch.minimum(best, tuning.NEAR * best)
        # Replacing the others by the padding saves computing their rows of the Hessian.
        picks = picks.masked_fill(~near, self.diagonal.shape[2] - 1)[:, None]
        own, explained = pick(self.diagonal, picks), pick(self.whitened, picks[:, :, None])
        overlaps = (pick(self.rows(picks), picks[:, :, None]) - explained.mT @ explained).square_()
        overlaps = over_blocks(overlaps.div_(own[..., None] * own[:, :, None]))
        limit = tuning.FORWARD_OVERLAP if forward else tuning.BACKWARD_OVERLAP
        return near & ~(overlaps > limit * own.shape[1]).tril_(-1).any(2)

    def _eliminate(self, picks: Tensor, padding: int) -> None:
        """Update the vector and the diagonal as a Cholesky step on `picks` (b, 1, k) does."""
        if self.box is not None:
            picks = picks.masked_fill(pick(self.box.blocks_zero(-self.vector), picks), padding)
        explained, own = pick(self.whitened, picks[:, :, None]), pick(self.diagonal, picks)
        rows = self.rows(picks) - explained.mT @ self.whitened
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
