"""A batch of fits on one working set, each descending to a local minimum of its own.

Members may be outputs, kicked copies of one fit, or both. Models propose rival supports, all are
refitted in one batch, and each member accepts or refuses its own best rival.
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
from .transfers import transfers

#: Supports (b, rivals, S), and which of them (b, rivals) are worth a refit.
Rivals = tuple[Tensor, Tensor]


class Fits(NamedTuple):
    problems: Tensor
    support: Tensor
    values: Tensor
    losses: Tensor
    stops: Tensor

    def take(self, members: Tensor) -> Fits:
        return Fits(*(part.index_select(0, members) for part in self))

    def put(self, members: Tensor, other: Fits) -> Fits:
        return Fits(*(a.index_copy(0, members, b) for a, b in zip(self, other, strict=True)))

    def repeated(self, copies: int) -> Fits:
        members = torch.arange(len(self.losses) * copies, device=self.losses.device)
        return self.take(members // copies)

    def best_of_each(self, copies: int) -> Fits:
        """The inverse of `repeated`."""
        firsts = torch.arange(0, len(self.losses), copies, device=self.losses.device)
        return self.take(firsts + self.losses.view(-1, copies).argmin(1))


class Limits(NamedTuple):
    #: The most exchanges in one splice, and how many single ones are refitted.
    max_swap: int | None = None
    tries: int = tuning.TRIES
    expired: Callable[[], bool] = bool


class Descent:
    def __init__(self, subproblem: Subproblem, budget: Budget, limits: Limits) -> None:
        self.subproblem, self.budget, self.limits = subproblem, budget, limits
        self.pools = Pools(budget, subproblem.coords)
        #: Are there several blocks, each of whose units lies in only one?
        self.by_blocks = subproblem.coords.shape[1] > 1 and budget.width == 1
        self._modelled: tuple[Fits, Model] | None = None

    def enter(self, fit: Fit) -> Fits:
        """The fit as a batch with one member for each problem."""
        values, losses = self.subproblem.enter(fit)
        problems = torch.arange(len(losses), device=losses.device)
        support = self.pools.holding(spread_over(self.subproblem.coords, fit)[1])
        return Fits(problems, support, values, losses, torch.full_like(problems, fit.stop))

    def leave(self, batch: Fits) -> Fit:
        live = self.pools.live(batch.problems, batch.support).expand_as(batch.values)
        places = live.flatten().nonzero()[:, 0]
        coords, order = self.subproblem.coords.view(-1)[places].sort()
        values = self.subproblem.leave(batch.values).view(-1)[places[order]]
        loss, stop = torch.stack([batch.losses.sum(), batch.stops.max()]).tolist()
        return Fit(coords, values, loss, stop=Stop(int(stop)))

    def model(self, batch: Fits) -> Model:
        if self._modelled is None or self._modelled[0] is not batch:
            active = self.pools.active(batch.problems, batch.support)
            quadratic = self.subproblem.model(batch.problems, active, batch.values)
            model = Model.of(quadratic, self.pools, batch.problems, active, batch.values)
            self._modelled = batch, model
        return self._modelled[1]

    def refit(
        self, batch: Fits, support: Tensor, beat: Tensor | None = None, model: Model | None = None
    ) -> Fits:
        """The members moved to other supports, from their present values or, if that is safe, from
        those that their `model` predicts."""
        active, values, hessians = self.pools.active(batch.problems, support), batch.values, None
        if model is not None and model.hessians is not None and self.subproblem.jumps:
            values, hessians = model.map(minimisers, active.shape[2], active)
            values = values.to(batch.values.dtype)
        minima = self.subproblem.refit(batch.problems, active, values, beat, hessians)
        if isinstance(box := self.pools.box, BoxWithSums):
            # Units of unequal sizes may have too few weights to reach a total.
            empty = box.map(lambda table: pick(table, active)).is_empty()[:, 0]
            minima = minima._replace(losses=minima.losses.masked_fill(empty, math.inf))
        return Fits(batch.problems, support, *minima)

    def resize(self, batch: Fits) -> tuple[Fits, bool]:
        """Move every pool to its quota, in stages if a model cannot see that far. Also says whether
        the result is known to be a local minimum."""
        room = self.pools.room(batch.problems, batch.support)
        coupled = batch.values.shape[1] > 1 and not self.subproblem.exact
        last = max(1, self.budget.size // tuning.LAST_STAGE // room.numel())
        while True:
            model, stage = self.model(batch), room
            if (coupled or model.hessians is None) and not self.limits.expired():
                stage = room.where(room <= last, (room * tuning.STAGE_SHARE).ceil().long())
            support = greedy.resized(model, batch.support, stage)
            certain = self._certain(model) and support.shape[1] <= tuning.WALK_AT_ONCE
            if certain:
                support = self.walk(batch, support)[0]
            batch = self.refit(batch, support, model=model)
            if stage is room or not (room := room - stage).any():
                return batch, certain

    def _certain(self, model: Model) -> bool:
        """An exact model with exact prices leaves nothing to try after its walk."""
        exact = self.subproblem.exact and self.pools.aligned and model.hessians is not None
        return exact and self.limits.max_swap is None

    def walk(self, batch: Fits, support: Tensor) -> list[Tensor]:
        """Where exchanges in the batch's model lead from `support`, and stages on the way."""
        exact, most = self.subproblem.exact, self.limits.max_swap
        rounds = most or (tuning.WALK_ROUNDS * support.shape[1] if exact else tuning.INEXACT_ROUNDS)
        least = self.subproblem.tolerance.each(batch.losses)
        model = self.model(batch)
        if self._certain(model) and support.shape[1] >= tuning.REDUCE_FROM:
            return [reduced.walk(model, support, least)]
        hurdle = 1 if exact or batch.values.shape[1] > 1 else tuning.HURDLE
        walk = exchange.walk(model, support, least, rounds, hurdle=hurdle, splice=most is None)
        return [walk.support, *([] if exact else walk.stages[::-1])]

    def better(self, batch: Fits, trials: Fits) -> Fits:
        """`batch` with the members that their trial beats replaced, or itself if there is none."""
        if trials is batch:
            return batch
        margin = self.subproblem.tolerance.each(batch.losses)
        winners = (trials.losses < batch.losses - margin).nonzero()[:, 0]
        return batch.put(winners, trials.take(winners)) if len(winners) else batch

    def beatable(self, batch: Fits) -> Tensor:
        """(b,): false for a loss that is not finite, or as low as any."""
        tolerance, losses = self.subproblem.tolerance, batch.losses
        perfect = (losses >= 0) & (losses <= tolerance.absolute)
        return (losses > tolerance.floor) & (losses < math.inf) & ~perfect

    def descend(
        self,
        batch: Fits,
        moves: int = tuning.MAX_MOVES,
        tries: int | None = None,
        known: Tensor | None = None,
        settled: Tensor | None = None,
    ) -> tuple[Fits, bool]:
        """Take improving moves, and say whether none is left. The batch comes back as it was if
        there is none at all. A member also stops on reaching its entry of the losses `known`."""
        going = self.beatable(batch) if settled is None else self.beatable(batch) & ~settled
        for _ in range(moves):
            if known is not None:
                going &= (batch.losses - known).abs() > self.subproblem.tolerance.each(known)
            members = going.nonzero()[:, 0]
            if not len(members):
                return batch, True
            current = batch if len(members) == len(going) else batch.take(members)
            better, final = self._improve(current, self.limits.tries if tries is None else tries)
            if better is current:
                return batch, not self.limits.expired()
            going = going.index_copy(0, members, better.losses < current.losses)
            batch = better if current is batch else batch.put(members, better)
            if final:
                return batch, True
            going &= self.beatable(batch)
        return batch, False

    def contest(
        self,
        batch: Fits,
        rivals: Rivals,
        undecided: Tensor | None = None,
        model: Model | None = None,
    ) -> Fits:
        """Each `undecided` member's best rival, if that is better. Rivals are refitted in their
        order, as many together as cost little more than one, until the member has a winner."""
        supports, valid = rivals
        cost = self.subproblem.cost(supports.shape[2])
        together = max(1, int(cost.fixed / cost.each / len(valid)))
        start, beat = batch, batch.losses - self.subproblem.tolerance.each(batch.losses)
        for group, wanted in zip(
            supports.split(together, 1), valid.split(together, 1), strict=True
        ):
            if batch is not start:
                wanted = wanted & (batch.losses == start.losses)[:, None]
            owners, places = (
                (wanted if undecided is None else wanted & undecided[:, None]).nonzero().T
            )
            if not len(owners) or self.limits.expired():
                continue
            guide = model.take(owners) if model is not None and self.subproblem.jumps else None
            trials = self.refit(batch.take(owners), group[owners, places], beat[owners], guide)
            table = beat.new_full(wanted.shape, math.inf).index_put_(
                (owners, places), trials.losses
            )
            won = (table.argmin(1)[owners] == places) & (trials.losses < beat[owners])
            winners = won.nonzero()[:, 0]
            if len(winners):
                batch = batch.put(owners[winners], trials.take(winners))
        return batch

    def _improve(self, batch: Fits, tries: int) -> tuple[Fits, bool]:
        """One move for each member that has one, and whether that is known to be its last."""
        model, better = self.model(batch), batch
        certain = self._certain(model)
        for rivals in self._proposals(batch, model, 0 if certain else tries):
            undecided = None if better is batch else better.losses == batch.losses
            better = self.contest(better, rivals, undecided, model)
            if better is not batch and (
                len(batch.losses) == 1 or (better.losses < batch.losses).all()
            ):
                break
        return better, certain

    def _proposals(self, batch: Fits, model: Model, tries: int) -> Iterator[Rivals]:
        """The boldest first. Later ones are only made if some member still needs them."""
        support = batch.support
        if self.by_blocks and model.hessians is not None:
            yield self._blockwise(batch)
        stages = torch.stack([*self.walk(batch, support), support], 1)
        yield stages[:, :-1], (stages[:, :-1] != stages[:, 1:]).any(2)
        if tries:
            margin = 0.0 if model.approximate or not self.pools.aligned else tuning.MARGIN
            yield exchange.singles(model, support, tries, margin)
            if self.budget.box_with_sums is not None and self.pools.aligned:
                yield transfers(model, support, batch.values, tries)

    def _blockwise(self, batch: Fits) -> Rivals:
        """Let every block make its own exchanges while the others hold still. They may then
        disagree, so the rivals take all of their moves, or only the best quarter, and so on."""
        assert self.pools.unit_at is not None
        blocks, rivals = batch.values.shape[1], []
        counts = [blocks >> shift for shift in range(0, blocks.bit_length(), 2)]
        for member in torch.arange(len(batch.losses), device=batch.losses.device).split(1):
            own = batch.take(member)
            subproblem, losses = self.subproblem.by_block(own.values)
            descent = Descent(subproblem, self.budget, self.limits)
            before = self.pools.live(own.problems, own.support)[0]
            problems = torch.arange(blocks, device=member.device)
            support = descent.pools.support(before)
            start = Fits(problems, support, own.values[0, :, None], losses, problems * 0)
            moved, _ = descent.descend(start, tuning.BLOCK_MOVES, tuning.BLOCK_TRIES)
            after, gains = marked(moved.support, before.shape[1]), losses - moved.losses
            places, movers = gains.argsort(descending=True, stable=True).argsort(), gains > 0
            shares = torch.stack(
                [(movers.sum() * count + blocks - 1) // blocks for count in counts]
            )
            live = after.where((places < shares[:, None])[..., None], before)
            units = self.pools.unit_at.masked_fill(~live, self.pools.padding).flatten(1)
            supports = self.pools.support(self.pools.chosen(units), batch.support.shape[1])
            rivals.append((supports, shares.diff(append=shares[:1] * 0) < 0))
        supports, valid = map(torch.stack, zip(*rivals, strict=True))
        return supports, valid
