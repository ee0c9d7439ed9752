"""What a tableau says about dropping, adding and exchanging units of any shape.

Blocks do not interact in the model, so a unit's price is the sum of its prices in the blocks.
"""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from .._support.devices import add_at
from .._support.ragged import pick, rows_of
from . import tuning
from .groups import Cells, group_prices
from .tableau import Model, Tableau


class Prices:
    """For supports (b, S) of the model's `members`. All prices are doubled, as in `Tableau`."""

    def __init__(self, model: Model, members: Tensor, support: Tensor) -> None:
        self._model, self._members, self._pools = model, members, model.pools
        self.support, self.problems = support, model.problems[members]
        self.tableau = Tableau(model, members, self._pools.active(self.problems, support))

    @functools.cached_property
    def closed(self) -> Tensor:
        """(b, U): the units that cannot enter."""
        counted = rows_of(self._pools.counted, self.problems).expand(len(self.support), -1)
        return counted.logical_not().scatter_(1, self.support, True)

    @functools.cached_property
    def costs(self) -> Tensor:
        """(b, S): of emptying each slot; inf where that is not allowed."""
        if self._pools.aligned:
            costs = _over_blocks(self.tableau.costs())
        else:
            costs = self._summed(self._cells.leaving, self._cells.costs).gather(1, self.support)
        fixed = pick(rows_of(self._pools.fixed, self.problems), self.support)
        return costs.nan_to_num_(0.0).masked_fill_(fixed, math.inf)

    @functools.cached_property
    def gains(self) -> Tensor:
        """(b, U): of adding each unit; -inf where that is not allowed."""
        if self._pools.aligned:
            gains = _over_blocks(self.tableau.gains())
        else:
            gains = self._summed(self._cells.entering, self._cells.gains)
        return gains.nan_to_num_(0.0).masked_fill_(self.closed, -math.inf)

    def exchange_gains(self, banned: Tensor | None = None) -> Tensor | None:
        """(b, S, U): of adding each unit after emptying each slot; 0 where that is not allowed.
        None if it is not affordable."""
        closed = self.closed if banned is None else self.closed | banned
        if self._model.hessians is None:
            return None
        gains: Tensor | None
        if self._pools.aligned:
            gains = _over_blocks(self.tableau.exchange_gains(closed))
        else:
            gains = self._scattered_exchanges(closed)
        if gains is not None and (pool := self._pools.pools_of(self.problems)) is not None:
            gains *= pool.gather(1, self.support)[:, :, None] == pool[:, None]
        return gains

    @functools.cached_property
    def _cells(self) -> Cells:
        """The prices within each block."""
        tableau, model = self.tableau, self._model
        assert self._pools.unit_at is not None
        unit_at = rows_of(self._pools.unit_at, self.problems).expand_as(tableau.gradient)
        single = self._pools.cell_width == 1
        if not single and model.hessians is not None:
            cells = group_prices(model, self._members, tableau, self._pools.chosen(self.support))
            if cells is not None:
                return cells
        exchanges = tableau.exchange_gains if single else None
        leaving = pick(unit_at, tableau.active)
        return Cells(leaving, tableau.costs(), unit_at, tableau.gains(), exchanges)

    def _summed(self, units: Tensor, prices: Tensor, count: int | None = None) -> Tensor:
        """(b, count): the total of the `prices` that belong to each number in `units`."""
        count, members = count or self._pools.padding + 1, len(prices)
        firsts = torch.arange(members, device=units.device)[:, None] * count
        totals = prices.new_zeros(members * count)
        return add_at(totals, (units.flatten(1) + firsts).view(-1), prices.flatten()).view(
            -1, count
        )

    def _scattered_exchanges(self, closed: Tensor) -> Tensor | None:
        cells, (members, slots), units = self._cells, self.support.shape, closed.shape[1]
        if cells.exchange_gains is None or slots * units > tuning.MAX_PAIRS:
            return None
        places = torch.arange(slots, device=closed.device).expand(members, -1)
        slot_of = self.support.new_zeros(members, units).scatter_(1, self.support, places)
        pairs = (
            pick(slot_of[:, None], cells.leaving)[..., None] * units + cells.entering[:, :, None]
        )
        extra = (cells.exchange_gains() - cells.gains[:, :, None]).nan_to_num_(0.0, 0.0, 0.0)
        extra *= (cells.leaving != self._pools.padding)[..., None]
        gains = self._summed(pairs, extra, slots * units).view(members, slots, units)
        return gains.add_(self.gains[:, None]).masked_fill_(closed[:, None], 0.0)


def _over_blocks(prices: Tensor) -> Tensor:
    return prices[:, 0] if prices.shape[1] == 1 else prices.sum(1)
