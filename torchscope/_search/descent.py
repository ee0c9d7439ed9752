"""Filling and exchanging on one working set, for a batch of fits at once.

The members of a batch are the outputs of a head, kicked copies of one fit, or both. Quadratic
models propose candidate supports, the candidates are refitted together, and each member accepts its
best one if that lowers its true loss.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._solvers.box_with_sums import BoxWithSums
from .._solvers.common import Stop
from .._support.ragged import marked, pick
from . import exchange, greedy, reduced, tuning
from .model import Model
from .pools import Pools
from .protocol import Fit, Subproblem, spread_over
from .tableau import minimisers


class Fits(NamedTuple):
    """A batch of b fits on one working set."""

    #: (b,): the problem that each member is a fit of.
    problems: Tensor
    #: (b, S): the unit in each slot.
    support: Tensor
    #: (b, J, m): the weights, which are zero outside the support.
    values: Tensor
    #: (b,): the true losses, and the `Stop` of the refit that gave each.
    losses: Tensor
    stops: Tensor

    def take(self, members: Tensor) -> Fits:
        return Fits(*(part.index_select(0, members) for part in self))

    def put(self, members: Tensor, other: Fits) -> Fits:
        """A copy in which `members` are replaced by the fits of `other`."""
        return Fits(*(a.index_copy(0, members, b) for a, b in zip(self, other, strict=True)))

    def repeated(self, copies: int) -> Fits:
        """Each member `copies` times in a row."""
        members = torch.arange(len(self.losses) * copies, device=self.losses.device)
        return self.take(members // copies)

    def best_of_each(self, copies: int) -> Fits:
        """The member with the lowest loss in each run of `copies` members."""
        firsts = torch.arange(0, len(self.losses), copies, device=self.losses.device)
        return self.take(firsts + self.losses.view(-1, copies).argmin(1))


class Candidates(NamedTuple):
    """Supports to try in place of each member's own, the most promising first."""

    #: (b, c, S).
    supports: Tensor
    #: (b, c): which of them are worth a refit.
    valid: Tensor


class Descended(NamedTuple):
    fits: Fits
    #: Has any member changed its support?
    moved: bool
    #: Is it known that no exchange within the working set helps any member?
    at_local_minimum: bool


def never() -> bool:
    """The `expired` of a search without a time limit."""
    return False


class Limits(NamedTuple):
    #: The most exchanges in one splice.
    max_swap: int | None = None
    #: How many single exchanges are refitted before a fit counts as a local minimum.
    tries: int = tuning.TRIES
    #: Is the user's time limit over?
    expired: Callable[[], bool] = never


class Descent:
    def __init__(self, subproblem: Subproblem, budget: Budget, limits: Limits) -> None:
        self.subproblem, self.budget, self.limits = subproblem, budget, limits
        self.pools = Pools(budget, subproblem.coords)
        #: Are there several blocks, each of whose units lies in only one?
        self.by_blocks = subproblem.coords.shape[1] > 1 and budget.width == 1
        self._cached_model: tuple[Fits, Model] | None = None

    def enter(self, fit: Fit) -> Fits:
        """The fit as a batch with one member for each problem."""
        values, losses = self.subproblem.enter(fit)
        problems = torch.arange(len(losses), device=losses.device)
        support = self.pools.holding(spread_over(self.subproblem.coords, fit)[1])
        return Fits(problems, support, values, losses, torch.full_like(problems, fit.stop))

    def leave(self, fits: Fits) -> Fit:
        """The inverse of `enter`."""
        live = self.pools.live(fits.problems, fits.support).expand_as(fits.values)
        places = live.flatten().nonzero()[:, 0]
        coords, order = self.subproblem.coords.view(-1)[places].sort()
        values = self.subproblem.leave(fits.values).view(-1)[places[order]]
        loss, stop = torch.stack([fits.losses.sum(), fits.stops.max()]).tolist()
        return Fit(coords, values, loss, stop=Stop(int(stop)))

    def model(self, fits: Fits) -> Model:
        """The quadratic model around each member. The latest one is cached."""
        if self._cached_model is None or self._cached_model[0] is not fits:
            active = self.pools.active(fits.problems, fits.support)
            quadratic = self.subproblem.model(fits.problems, active, fits.values)
            model = Model.of(quadratic, self.pools, fits.problems, active, fits.values)
            self._cached_model = fits, model
        return self._cached_model[1]

    def refit(
        self, fits: Fits, support: Tensor, cutoff: Tensor | None = None, model: Model | None = None
    ) -> Fits:
        """The minimum of each member's loss on a new `support`.

        The solver starts from the member's present values or, where that is safe, from the
        minimiser of `model`. It may give up on a member that cannot get below its `cutoff`.
        """
        active, values, hessians = self.pools.active(fits.problems, support), fits.values, None
        if model is not None and model.hessians is not None and self.subproblem.starts_from_model:
            values, hessians = model.map(minimisers, active.shape[2], active)
            values = values.to(fits.values.dtype)
        minima = self.subproblem.refit(fits.problems, active, values, cutoff, hessians)
        if isinstance(box := self.pools.box, BoxWithSums):
            # Units of unequal sizes may have too few weights to reach a total.
            empty = box.map(lambda table: pick(table, active)).is_empty()[:, 0]
            minima = minima._replace(losses=minima.losses.masked_fill(empty, math.inf))
        return Fits(fits.problems, support, *minima)

    def fill(self, fits: Fits) -> Descended:
        """Bring every pool to its quota, by forward selection or backward elimination, and refit.

        Where the model is poor far from the fit, this goes in stages with a refit after each.
        """
        room = self.pools.room(fits.problems, fits.support)
        coupled = fits.values.shape[1] > 1 and not self.subproblem.exact
        last_stage = max(1, self.budget.size // tuning.LAST_STAGE // room.numel())
        while True:
            model, stage = self.model(fits), room
            in_stages = (coupled or model.hessians is None) and not self.limits.expired()
            if in_stages:
                stage = room.where(room <= last_stage, (room * tuning.STAGE_SHARE).ceil().long())
            support = greedy.resized(model, fits.support, stage)
            # An exact walk needs no refit before it, so doing it now saves one.
            walked = self._walk_is_exact(model) and support.shape[1] <= tuning.WALK_AT_ONCE
            if walked:
                support = self.walk(fits, support)[0]
            fits = self.refit(fits, support, model=model)
            if not in_stages or not (room := room - stage).any():
                return Descended(fits, moved=True, at_local_minimum=walked)

    def exchange(
        self,
        fits: Fits,
        moves: int = tuning.MAX_MOVES,
        tries: int | None = None,
        known_losses: Tensor | None = None,
    ) -> Descended:
        """Make up to `moves` moves that lower the true loss, each of one or more exchanges.

        `tries` replaces that of the limits. A member also stops when its loss equals its entry of
        `known_losses`, since it is then back at a local minimum that was searched before.
        """
        going, moved = self.improvable(fits), False
        for _ in range(moves):
            if known_losses is not None:
                tolerance = self.subproblem.tolerance.each(known_losses)
                going &= (fits.losses - known_losses).abs() > tolerance
            members = going.nonzero()[:, 0]
            if not len(members):
                return Descended(fits, moved, at_local_minimum=True)
            everyone = len(members) == len(going)
            before = fits if everyone else fits.take(members)
            move = self._move(before, self.limits.tries if tries is None else tries)
            if not move.moved:
                return Descended(fits, moved, at_local_minimum=not self.limits.expired())
            fits, moved = move.fits if everyone else fits.put(members, move.fits), True
            if move.at_local_minimum:
                return Descended(fits, moved, at_local_minimum=True)
            going = going.index_copy(0, members, move.fits.losses < before.losses)
            going &= self.improvable(fits)
        return Descended(fits, moved, at_local_minimum=False)

    def walk(self, fits: Fits, support: Tensor) -> list[Tensor]:
        """Make exchanges from `support` in the model around `fits`, without any refit.

        Returns the supports at the end of the walk and, if the model is inexact, at ever earlier
        points of it.
        """
        exact, most = self.subproblem.exact, self.limits.max_swap
        rounds = most or (tuning.WALK_ROUNDS * support.shape[1] if exact else tuning.INEXACT_ROUNDS)
        least = self.subproblem.tolerance.each(fits.losses)
        model = self.model(fits)
        if self._walk_is_exact(model) and support.shape[1] >= tuning.REDUCE_FROM:
            return [reduced.walk(model, support, least)]
        ratio = 1 if exact or fits.values.shape[1] > 1 else tuning.WALK_RATIO
        walk = exchange.walk(model, support, least, rounds, ratio=ratio, splice=most is None)
        return [walk.support, *([] if exact else walk.stages[::-1])]

    def improvable(self, fits: Fits) -> Tensor:
        """(b,): false where the loss is not finite, or so low that no other counts as lower."""
        tolerance, losses = self.subproblem.tolerance, fits.losses
        perfect = (losses >= 0) & (losses <= tolerance.absolute)
        return (losses > tolerance.floor) & (losses < math.inf) & ~perfect

    def better_of(self, fits: Fits, trials: Fits) -> Fits | None:
        """`fits` with each member replaced by its trial if that is better. None if none is."""
        margin = self.subproblem.tolerance.each(fits.losses)
        winners = (trials.losses < fits.losses - margin).nonzero()[:, 0]
        return fits.put(winners, trials.take(winners)) if len(winners) else None

    def try_candidates(
        self, fits: Fits, candidates: Candidates, model: Model | None = None
    ) -> Fits | None:
        """`fits` with each member replaced by a candidate that is better. None if none is.

        Candidates are refitted in their order, as many together as cost little more than one. A
        member that has found a better one skips the rest.
        """
        supports, valid = candidates
        model = model if self.subproblem.starts_from_model else None
        cost = self.subproblem.cost(supports.shape[2])
        together = max(1, int(cost.fixed / cost.refit / len(valid)))
        cutoff, better = fits.losses - self.subproblem.tolerance.each(fits.losses), None
        for group, wanted in zip(
            supports.split(together, 1), valid.split(together, 1), strict=True
        ):
            if better is not None:
                wanted = wanted & (better.losses == fits.losses)[:, None]
            owners, places = wanted.nonzero().T
            if not len(owners) or self.limits.expired():
                continue
            models = None if model is None else model.take(owners)
            trials = self.refit(fits.take(owners), group[owners, places], cutoff[owners], models)
            losses = cutoff.new_full(wanted.shape, math.inf)
            losses.index_put_((owners, places), trials.losses)
            won = (losses.argmin(1)[owners] == places) & (trials.losses < cutoff[owners])
            winners = won.nonzero()[:, 0]
            if len(winners):
                better = (better or fits).put(owners[winners], trials.take(winners))
        return better

    def _walk_is_exact(self, model: Model) -> bool:
        """Does a walk in this model end at a local minimum of the true loss?"""
        exact = self.subproblem.exact and self.pools.aligned and model.hessians is not None
        return exact and self.limits.max_swap is None

    def _move(self, fits: Fits, tries: int) -> Descended:
        """One move for each member that has one."""
        model, better = self.model(fits), None
        exact = self._walk_is_exact(model)
        for supports, valid in self._proposals(fits, model, 0 if exact else tries):
            if better is not None:
                valid = valid & (better.losses == fits.losses)[:, None]
            candidates = Candidates(supports, valid)
            better = self.try_candidates(better or fits, candidates, model) or better
            if better and (len(fits.losses) == 1 or (better.losses < fits.losses).all()):
                break
        return Descended(better or fits, moved=better is not None, at_local_minimum=exact)

    def _proposals(self, fits: Fits, model: Model, tries: int) -> Iterator[Candidates]:
        """Candidates, those with the most exchanges first. Later ones are computed on demand."""
        support = fits.support
        if self.by_blocks and model.hessians is not None:
            yield self._blockwise(fits)
        stages = torch.stack([*self.walk(fits, support), support], 1)
        yield Candidates(stages[:, :-1], (stages[:, :-1] != stages[:, 1:]).any(2))
        if tries:
            ratio = 0.0 if model.approximate or not self.pools.aligned else tuning.TRY_RATIO
            yield Candidates(*exchange.singles(model, support, tries, ratio))

    def _blockwise(self, fits: Fits) -> Candidates:
        """Candidates from letting every block make its own exchanges while the others are fixed.

        The blocks' moves may not add up. So the first candidate takes all of them, the second
        those of the quarter of blocks that gained the most, and so on.
        """
        assert self.pools.unit_at is not None
        blocks, candidates = fits.values.shape[1], []
        counts = [blocks >> shift for shift in range(0, blocks.bit_length(), 2)]
        for member in torch.arange(len(fits.losses), device=fits.losses.device).split(1):
            own = fits.take(member)
            subproblem, losses = self.subproblem.by_block(own.values)
            descent = Descent(subproblem, self.budget, self.limits)
            before = self.pools.live(own.problems, own.support)[0]
            problems = torch.arange(blocks, device=member.device)
            support = descent.pools.support(before)
            start = Fits(problems, support, own.values[0, :, None], losses, problems * 0)
            moved = descent.exchange(start, tuning.BLOCK_MOVES, tuning.FEW_TRIES).fits
            after, gains = marked(moved.support, before.shape[1]), losses - moved.losses
            places, movers = gains.argsort(descending=True, stable=True).argsort(), gains > 0
            taken = torch.stack([(movers.sum() * count + blocks - 1) // blocks for count in counts])
            live = after.where((places < taken[:, None])[..., None], before)
            units = self.pools.unit_at.masked_fill(~live, self.pools.padding).flatten(1)
            supports = self.pools.support(self.pools.chosen(units), fits.support.shape[1])
            candidates.append((supports, taken.diff(append=taken[:1] * 0) < 0))
        return Candidates(*map(torch.stack, zip(*candidates, strict=True)))
