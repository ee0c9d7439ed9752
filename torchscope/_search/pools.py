"""The budget as a working set sees it.

Each problem numbers its own units from 0. The last number is padding, and free coordinates are
units that cannot leave. A *support* is a row of unit numbers, one in each *slot*; a slot that holds
the padding is empty.
"""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._support.ragged import listed, marked, pick, places_by, renumbered, rows_of


class Pools:
    def __init__(self, budget: Budget, coords: Tensor) -> None:
        """`coords` (P, J, m) are the subproblem's coordinates."""
        self._budget = budget
        problems, blocks, self.positions = coords.shape
        padding = coords < 0
        units = budget.unit_of[coords].masked_fill_(padding, -1)
        #: Is every unit one position, the same in all blocks? Then its number is that position.
        self.aligned = (blocks == 1 and budget.width == 1) or _aligned(units, padding)
        if self.aligned:
            self.unit_at, units, padding = None, units[:, 0], padding[:, 0]
        else:
            # Each free position is a unit of its own, so that it never makes a cell wide.
            labels = units.where(units >= 0, -2 - coords).masked_fill_(padding, budget.count)
            numbers = renumbered(labels.flatten(1))
            count = int(numbers.max()) + 1
            numbers.masked_fill_(padding.flatten(1), count - 1)
            self.unit_at = numbers.view_as(coords)
            units = units.new_full((problems, count), -1).scatter_(1, numbers, units.flatten(1))
            padding = ~marked(numbers, count)
            padding[:, -1].fill_(True)
        self.padding = units.shape[1] - 1
        #: (P, U) masks: units that the budget counts, that exist at all, and that must stay.
        self.counted, self.present = units >= 0, ~padding
        self.fixed = self.excluded = ~self.counted
        if budget.count:
            self.fixed = self.fixed | budget.kept[units]
        self._number_pools(units)
        self.box = budget.box and budget.box.at(coords)

    def _number_pools(self, units: Tensor) -> None:
        #: (P, U): each unit's pool within its problem. None if every problem has only one.
        self.pool: Tensor | None = None
        budget = self._budget
        if len(budget.quota) <= 1:
            self._pool_names = units.new_zeros(len(units), 1)
            return
        pools = budget.pool_of[units]
        self._pool_names = pools.masked_fill(~self.counted, 0).amax(1, keepdim=True)
        pools = pools.where(self.counted, self._pool_names)
        if (pools != self._pool_names).any():
            self.pool = renumbered(pools)
            names = units.new_zeros(len(units), int(self.pool.max()) + 1)
            self._pool_names = names.scatter_(1, self.pool, pools)

    @functools.cached_property
    def cells(self) -> tuple[Tensor, Tensor]:
        """Each block's positions by unit, (P, J, G, width), and those units, (P, J, G)."""
        assert self.unit_at is not None
        numbers, depths = self._cell_places
        shape = (*numbers.shape[:2], int(numbers.max()) + 2)
        cells = numbers.new_full((*shape, self.cell_width), self.positions - 1).flatten(2)
        places = torch.arange(self.positions, device=cells.device).masked_fill(
            self.unit_at == self.padding, self.positions - 1
        )
        cells.scatter_(2, numbers * self.cell_width + depths, places)
        units = numbers.new_full(shape, self.padding).scatter_(2, numbers, self.unit_at)
        return cells.view(*shape, -1), units

    @functools.cached_property
    def cell_width(self) -> int:
        """The most positions that one unit has in one block."""
        if self.aligned or self._budget.width == 1:
            return 1
        return int(self._cell_places[1].max()) + 1

    @functools.cached_property
    def _cell_places(self) -> tuple[Tensor, Tensor]:
        assert self.unit_at is not None
        depths = places_by(torch.zeros_like(self.unit_at), self.unit_at)
        return renumbered(self.unit_at), depths.masked_fill_(self.unit_at == self.padding, 0)

    def pools_of(self, problems: Tensor) -> Tensor | None:
        return None if self.pool is None else self.pool.index_select(0, problems)

    def counts(self, problems: Tensor, chosen: Tensor) -> Tensor:
        """How many of the `chosen` units (b, U) each pool has: (b, pools)."""
        chosen = chosen & rows_of(self.counted, problems)
        if (pool := self.pools_of(problems)) is None:
            return chosen.sum(1, keepdim=True)
        totals = pool.new_zeros(len(pool), self._pool_names.shape[1])
        return totals.scatter_add_(1, pool, chosen.long())

    def room(self, problems: Tensor, support: Tensor) -> Tensor:
        """How many more units each pool takes, (b, pools); negative where it is over its quota."""
        offered = self.counts(problems, self.counted.index_select(0, problems))
        quota = self._budget.quota[rows_of(self._pool_names, problems)].minimum(offered)
        return quota - self.counts(problems, self.chosen(support))

    def chosen(self, support: Tensor) -> Tensor:
        """From supports (b, S) to a mask (b, U) of their units."""
        chosen = marked(support, self.padding + 1)
        chosen[..., -1].fill_(False)
        return chosen

    def support(self, chosen: Tensor, slots: int | None = None) -> Tensor:
        """The inverse of `chosen`, with this many slots or as few as possible."""
        return listed(chosen, self.padding, slots)

    def holding(self, live: Tensor) -> Tensor:
        """Each problem's support, from a mask (P, J, m) of its live positions."""
        if self.unit_at is None:
            return self.support(live[:, 0])
        return self.support(self.chosen(self.unit_at.masked_fill(~live, self.padding).flatten(1)))

    def live(self, problems: Tensor, support: Tensor) -> Tensor:
        """A mask of the supports' positions, (b, J or 1, m)."""
        chosen = self.chosen(support)[:, None]
        return chosen if self.unit_at is None else pick(chosen, rows_of(self.unit_at, problems))

    def active(self, problems: Tensor, support: Tensor) -> Tensor:
        """A list of the supports' positions, (b, J or 1, d)."""
        if self.aligned:
            return support[:, None]
        return listed(self.live(problems, support), self.positions - 1)

    def best(self, problems: Tensor, scores: Tensor, counts: Tensor) -> Tensor:
        """A mask of the `counts` (b, pools) best units of each pool. No score of -inf counts."""
        pool = self.pools_of(problems)
        limits = counts if pool is None else counts.gather(1, pool)
        return (places_by(scores, pool) < limits) & (scores > -math.inf)


def _aligned(units: Tensor, padding: Tensor) -> bool:
    ordered = units[:, 0].sort().values
    repeated = (ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)
    differs = (units != units[:, :1]) | (padding != padding[:, :1])
    return not (repeated.any() | differs.any())
