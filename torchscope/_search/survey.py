"""Moves for any budget and any number of outputs, from the prices of units at one fit."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._support.devices import add_at
from .prices import Prices, all_prices
from .quadratic import Quadratic

# Single exchanges are priced among this many of each pool's cheapest and most promising units.
_SHORTLIST = 256


def exchanged(units: Tensor, leaving: Tensor, entering: Tensor) -> Tensor:
    """The sorted support `units`, with each leaving unit overwritten by its entering one."""
    return units.index_copy(0, torch.searchsorted(units, leaving), entering)


class Survey:
    def __init__(
        self,
        blocks: list[Quadratic],
        budget: Budget,
        units: Tensor,
        exact: bool,
        least: float,
        max_swap: int | None,
    ) -> None:
        self._budget, self._units, self._least = budget, units, least
        self._max_swap = max_swap or budget.size
        self._prices = all_prices(blocks, budget)
        #: Is a single exchange's profit known for certain?
        self._certain = exact and all(prices.synergy is not None for prices in self._prices)
        self._leaving, self._costs = self._total([(p.leaving, p.costs) for p in self._prices])
        movable = ~budget.kept[self._leaving]
        self._leaving, self._costs = self._leaving[movable], self._costs[movable]
        self._entering, self._gains = self._total([(p.entering, p.gains) for p in self._prices])

    @staticmethod
    def _total(parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        units, owners = torch.cat([units for units, _ in parts]).unique(return_inverse=True)
        prices = torch.cat([prices for _, prices in parts]).nan_to_num(0.0)
        return units, add_at(prices.new_zeros(len(units)), owners, prices)

    def inflation(self) -> float:
        """Collinearity is not measured here, so it has to be assumed."""
        return math.inf

    def resized(self, room: Tensor) -> Tensor:
        """A support part of the way to full. Prices change on the way, so it takes several."""
        budget = self._budget
        stride = (room.abs() + 2) // 3
        dropped = budget.best(self._leaving, -self._costs, stride * (room < 0))
        added = budget.best(self._entering, self._gains, stride * (room > 0))
        return torch.cat([self._units[~budget.mask(dropped)[self._units]], added])

    def proposals(self, tries: int) -> Iterator[Tensor]:
        """Batches of supports, (b, s): splices, many exchanges at once, then single ones."""
        if not len(self._leaving) or not len(self._entering):
            return
        leaving, entering, profits = self._exchange_table()
        out, into, _ = self._budget.pair(self._leaving, self._costs, self._entering, self._gains)
        spliced = self._gains[into] - self._costs[out]
        moves = [
            self._worthwhile(self._leaving[out], self._entering[into], spliced),
            self._worthwhile(*self._mutual_choices(leaving, entering, profits)),
        ]
        moves.sort(key=lambda move: -float(move[2].sum()))
        for share in range(0, 32, 2):
            for out, into, _ in moves:
                if (count := len(out) >> share) > 1:
                    yield exchanged(self._units, out[:count], into[:count])[None]
        profits, columns = profits.topk(min(profits.shape[1], tries // len(leaving) + 1))
        best, order = profits.view(-1).sort(descending=True, stable=True)
        order = order[:tries][best[:tries] > (self._least if self._certain else -math.inf)]
        rows = order // columns.shape[1]
        supports = self._units.repeat(len(order), 1)
        slots = torch.searchsorted(self._units, leaving[rows])
        yield supports.scatter_(1, slots[:, None], entering[rows, columns.view(-1)[order], None])

    def _worthwhile(
        self, leaving: Tensor, entering: Tensor, profits: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        allowed = (profits > self._least) & (self._budget.ranks(leaving, profits) < self._max_swap)
        profits, order = profits[allowed].sort(descending=True, stable=True)
        return leaving[allowed][order], entering[allowed][order], profits

    def _mutual_choices(
        self, leaving: Tensor, entering: Tensor, profits: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each leaving unit picks its best partner; a partner goes to the best of its suitors."""
        profits, columns = profits.max(1)
        partners = entering.gather(1, columns[:, None])[:, 0]
        order = profits.sort(descending=True, stable=True).indices
        ordered, by_partner = partners[order].sort(stable=True)
        firsts = torch.searchsorted(ordered, ordered).unique()
        winners = order[by_partner[firsts]]
        return leaving[winners], partners[winners], profits[winners]

    def _exchange_table(self) -> tuple[Tensor, Tensor, Tensor]:
        """Leaving units (a,), the entering units of their pools (a, c), and each pair's profit."""
        budget = self._budget
        short = budget.ranks(self._leaving, -self._costs) < _SHORTLIST
        leaving, costs = self._leaving[short], self._costs[short]
        places = budget.ranks(self._entering, self._gains)
        short = places < (_SHORTLIST if len(leaving) > 16 else 16 * _SHORTLIST)
        entering, gains, places = self._entering[short], self._gains[short], places[short]
        shape = (len(budget.quota), int(places.max()) + 1)
        cells = (budget.pool_of[entering], places)
        offered = entering.new_zeros(shape).index_put_(cells, entering)
        offered_gains = gains.new_full(shape, -math.inf).index_put_(cells, gains)
        pools = budget.pool_of[leaving]
        profits = offered_gains[pools] - costs[:, None]
        row_of, column_of = torch.full_like(budget.names, -1), torch.full_like(budget.names, -1)
        row_of[leaving] = torch.arange(len(leaving), device=leaving.device)
        column_of[entering] = places
        for prices in self._prices:
            self._add_synergy(profits, prices, row_of[prices.leaving], column_of[prices.entering])
        return leaving, offered[pools], profits

    def _add_synergy(self, profits: Tensor, prices: Prices, rows: Tensor, columns: Tensor) -> None:
        if prices.synergy is None:
            return
        pool_of = self._budget.pool_of
        valid = pool_of[prices.leaving][:, None] == pool_of[prices.entering]
        valid &= (rows >= 0)[:, None] & (columns >= 0)
        row, column = valid.nonzero().unbind(1)
        profits[rows[row], columns[column]] += prices.synergy[row, column].nan_to_num(0.0)

    def kicked(self, rng: random.Random, size: int) -> tuple[Tensor, float, float]:
        """Exchange up to `size` random units, cheap ones more often, for mostly promising ones.

        Returns the support, a lower bound on the change of the loss, and the effort.
        """
        budget = self._budget
        offered = budget.pool_of[self._entering].bincount(minlength=len(budget.quota))
        movable = self._leaving[self._costs.argsort(stable=True)]
        movable = movable[offered[budget.pool_of[movable]] > 0]
        by_odds = sorted(range(len(movable)), key=lambda rank: rng.random() * (rank + 1))
        leaving = movable[by_odds[:size]]
        draws = self._gains.new_tensor([rng.random() for _ in range(len(self._entering))])
        by_gain = self._entering[self._gains.argsort(descending=True, stable=True)]
        odds = draws * (budget.ranks(by_gain, torch.zeros_like(draws)) + 1)
        out, into, _ = budget.pair(leaving, torch.zeros_like(leaving), by_gain, -odds)
        return exchanged(self._units, leaving[out], by_gain[into]), -math.inf, 0.3
