"""Moves for single-entry units under one model, found by walking inside that model."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator

import torch
from torch import Tensor

from .._budget.budget import Budget
from .quadratic import Quadratic
from .tableau import Tableau

# Each slot offers at least this many single exchanges.
_PARTNERS = 4
# Unless the model is rough, one is tried only if it seems to win back this share of its cost.
_MARGIN = 0.8
# An inexact model overrates newcomers, so in a series of exchanges they must win by this factor.
_HURDLE = 1.2
# The share of kicks that bring in random units, and not just the best that are left.
_WILD = 0.5


class Walk:
    def __init__(
        self, model: Quadratic, budget: Budget, exact: bool, least: float, max_swap: int | None
    ) -> None:
        """`least` is the smallest gain worth a move."""
        self._budget, self._exact, self._least = budget, exact, least
        self._tableau = Tableau(model, budget)
        # The effort of one exchange; see `Objective.move_cost`.
        self._cost = 0.2 + 3e-6 * len(model.coords) * (budget.size + 4)
        self._margin = 0.0 if model.rough else _MARGIN
        self._max_swap = max_swap or 4 * budget.size + 8

    def _pool(self, position: int) -> int:
        pools = self._tableau.pools
        return 0 if pools is None else int(pools[position])

    def inflation(self) -> float:
        return self._tableau.inflation()

    def resized(self, excess: Tensor) -> Tensor:
        """The support after backward elimination in the pools whose `excess` is negative."""
        tableau, room = self._tableau.copy(), excess.tolist()
        pools = [self._pool(position) for position in tableau.slots]
        while min(room) < 0:
            costs = tableau.costs().nan_to_num(0.0, math.inf).tolist()
            over = [s for s, at in enumerate(tableau.slots) if at >= 0 and room[pools[s]] < 0]
            slot = min(over, key=costs.__getitem__)
            room[pools[slot]] += 1
            tableau.drop(slot)
        return tableau.support()

    def _gains(self, tableau: Tableau, room: list[int], banned: list[int]) -> Tensor:
        gains = tableau.gains()
        if banned:
            # Still possible, for a pool that has nothing else to offer.
            gains[banned] = gains[banned].clamp_max(-1.0)
        if tableau.pools is not None:
            gains.masked_fill_(tableau.pools.new_tensor(room)[tableau.pools] <= 0, -math.inf)
        return gains

    def _exchange(
        self, tableau: Tableau, banned: list[int] | None = None, hurdle: float = 1
    ) -> bool:
        """Make the best single exchange, if it gains over `hurdle` times what it costs."""
        gains = tableau.exchange_gains(banned)
        gain, slot = gains.amax(1).sub_(tableau.costs(), alpha=hurdle).max(0)
        if not float(gain) > 2 * self._least:
            return False
        position = int(gains[slot].argmax())
        tableau.drop(int(slot))
        tableau.add(position)
        return True

    def proposals(self, tries: int) -> Iterator[Tensor]:
        """Batches of supports, (b, s), the boldest first."""
        tableau = self._tableau.copy()
        stops, made = [], 0
        while made < self._max_swap and self._exchange(
            tableau, hurdle=1 if self._exact else _HURDLE
        ):
            made += 1
            if not self._exact and made > 1 and made & (made - 1) == 0:
                stops.append(tableau.support())
        if made and (self._exact or made & (made - 1)):
            stops.append(tableau.support())
        if self._exact and not made:
            return
        if stops:
            yield torch.stack(stops[::-1])
        yield self._singles(tries)

    def _singles(self, tries: int) -> Tensor:
        tableau = self._tableau
        gains, costs = tableau.exchange_gains(), tableau.costs()
        # A few partners for each slot, so that one misjudged cost cannot use up all the tries.
        partners = min(gains.shape[1], max(_PARTNERS, -(-tries // len(costs))))
        gains, positions = gains.topk(partners, dim=1)
        profits = (
            (gains - costs[:, None])
            .masked_fill_(~(gains > self._margin * costs[:, None]), -math.inf)
            .view(-1)
        )
        profits, order = profits.sort(descending=True, stable=True)
        order = order[:tries][profits[:tries] > -math.inf]
        units = tableau.units[tableau.slots]
        supports = units.repeat(len(order), 1)
        supports.scatter_(
            1, (order // partners)[:, None], tableau.units[positions.view(-1)[order, None]]
        )
        return supports[:, units >= 0]

    def kicked(self, rng: random.Random, size: int) -> tuple[Tensor, float, float]:
        """Replace up to `size` units, and walk downhill. Returns the support, the change of the
        model's loss, and the effort.

        Choices are by rank, not by index, so that the order of the columns does not matter.
        """
        tableau = self._tableau.copy()
        costs = tableau.costs().tolist()
        movable = sorted((s for s, c in enumerate(costs) if c < math.inf), key=costs.__getitem__)
        room, banned = [0] * len(self._budget.quota), []
        for slot in rng.sample(movable, min(size, len(movable))):
            banned.append(tableau.slots[slot])
            room[self._pool(banned[-1])] += 1
            tableau.drop(slot)
        wild = rng.randint(1, size) if rng.random() < _WILD else 0
        for turn in range(len(banned)):
            gains = self._gains(tableau, room, banned)
            if turn < wild:
                # Log-uniform in rank: usually a good unit, now and then any.
                rank = int((int((gains > 0).sum()) + 1) ** rng.random())
                position = int(gains.topk(rank).indices[-1])
            else:
                position = int(gains.argmax())
            room[self._pool(position)] -= 1
            tableau.add(position)
        tried = 0
        for ban in (banned, None) if self._exact else (banned,):
            for _ in range(4 * len(movable) if self._exact else size):
                tried += 1
                if not self._exchange(tableau, ban):
                    break
        return tableau.support(), tableau.change, self._cost * (tried + len(banned))
