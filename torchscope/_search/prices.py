"""What a tableau says about dropping, adding and exchanging units of any shape.

Blocks do not interact in the model, so a unit's price is the sum of its prices in the blocks.
"""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from .._solvers.box_with_sums import BoxWithSums
from .._support.devices import add_at
from .._support.ragged import pick, rows_of
from . import tuning
from .groups import Cells, group_prices
from .model import Model
from .tableau import Tableau
from .totals import exchanges_out_of_reach


class Prices:
    """The changes of the model's value from dropping and adding units, for supports (b, S).

    All are doubled, as in `Tableau`. Units that are `tabu` (b, U) cannot enter.
    """

    def __init__(self, model: Model, support: Tensor, tabu: Tensor | None = None) -> None:
        self._model, self._pools, self.support, self._tabu = model, model.pools, support, tabu
        self.tableau = Tableau(model, self._pools.active(model.problems, support))

    @functools.cached_property
    def closed(self) -> Tensor:
        """(b, U): the units that cannot enter."""
        excluded = self._model.excluded
        closed = (
            excluded.expand(len(self.support), -1) if self._tabu is None else excluded | self._tabu
        )
        return closed.scatter(1, self.support, True)

    @functools.cached_property
    def costs(self) -> Tensor:
        """(b, S): of emptying each slot; inf where that is not allowed."""
        if self._pools.aligned:
            costs = over_blocks(self.tableau.costs())
        else:
            costs = self._summed(self._cells.leaving, self._cells.costs).gather(1, self.support)
        fixed = pick(self._model.fixed, self.support)
        return costs.nan_to_num_(0.0).masked_fill_(fixed, math.inf)

    @functools.cached_property
    def gains(self) -> Tensor:
        """(b, U): of adding each unit; -inf where that is not allowed."""
        if self._pools.aligned:
            gains = over_blocks(self.tableau.gains())
        else:
            gains = self._summed(self._cells.entering, self._cells.gains)
        return gains.nan_to_num_(0.0).masked_fill_(self.closed, -math.inf)

    def exchange_gains(self) -> Tensor | None:
        """(b, S, U): of adding each unit after emptying each slot; 0 where that is not allowed.
        None if it is not affordable."""
        closed = self.closed
        if self._model.hessians is None:
            return None
        gains: Tensor | None
        if self._pools.aligned:
            gains = over_blocks(self.tableau.exchange_gains(closed))
            if isinstance(box := self._model.box, BoxWithSums):
                gains = gains.masked_fill(exchanges_out_of_reach(box, self.support), 0.0)
        else:
            gains = self._scattered_exchanges(closed)
        if gains is not None and (pool := self._model.pool) is not None:
            gains *= pool.gather(1, self.support)[:, :, None] == pool[:, None]
        return gains

    @functools.cached_property
    def _cells(self) -> Cells:
        """The prices within each block."""
        tableau, model = self.tableau, self._model
        assert self._pools.unit_at is not None
        unit_at = rows_of(self._pools.unit_at, model.problems).expand_as(tableau.gradient)
        single = self._pools.cell_width == 1
        if not single and model.hessians is not None:
            cells = group_prices(model, tableau, self._pools.chosen(self.support))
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


def over_blocks(prices: Tensor) -> Tensor:
    return prices[:, 0] if prices.shape[1] == 1 else prices.sum(1)
