"""Which supports are allowed, and how to pick the best units within the quotas.

A *coordinate* is one trainable number. A *unit* is a set of coordinates that is selected whole. A
*pool* is a set of units, of which at most its *quota* may be selected. A *support* is a sorted
tensor of selected units. *Free* coordinates, such as biases, belong to no unit. The *live*
coordinates are those that may be non-zero: the free ones and those of the selected units.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._solvers.box_with_sums import BoxWithSums
from .._solvers.common import Box
from .._support.devices import add_at
from .._support.ragged import places_by
from .layout import Layout
from .options import Bound, Group, budgeted, digest, weight_decays
from .totals import Total
from .units import GroupUnits, broadcast, group_units


class _Part(NamedTuple):
    """A param group that has a budget."""

    #: Its index among the param groups.
    group: int
    units: GroupUnits
    #: Add this to a unit's number within the group to get its number in the whole budget.
    first_unit: int
    total: Total | None


class Budget:
    """The units, pools, quotas and bounds of all param groups, numbered consecutively."""

    def __init__(self, groups: list[Group], layout: Layout) -> None:
        self.layout = layout
        #: The unit of each coordinate, or -1 for a free one.
        self.unit_of = torch.full((layout.size,), -1, device=layout.device)
        #: The bounds and totals on all coordinates, if there are any.
        self.box: Box | None = None
        #: The tensors that a budget counts.
        self.params: list[Tensor] = []
        #: The `weight_decay` of each of those for which it is not zero.
        self.weight_decays = weight_decays(groups)
        self._parts: list[_Part] = []
        pools, kept, first_pool = [], [self.unit_of[:0]], 0
        #: The number of units.
        self.count = 0
        for index, group in enumerate(groups):
            params = [param for param in budgeted(group) if param.numel()]
            if not params:
                continue
            unit_of, units = group_units(group, params)
            for param, part in zip(params, unit_of.split([p.numel() for p in params]), strict=True):
                torch.add(part, self.count, out=self.unit_of[layout.span(param)])
                self._set_bounds(param, group["bounds"])
            self.params += params
            total = None
            if group.get("total") is not None:
                box = self._add_total(params, group["total"])
                side = box.high if group["total"] > 0 else box.low
                caps = torch.cat([side[layout.span(param)] for param in params]).abs()
                total = Total(group, units, unit_of, caps)
            self._parts.append(_Part(index, units, self.count, total))
            pools.append(units.pool_of + first_pool if first_pool else units.pool_of)
            kept.append(units.kept + self.count)
            self.count += len(units.pool_of)
            first_pool += len(units.pool_sizes)
        #: The pool of each unit.
        self.pool_of = pools[0] if len(pools) == 1 else torch.cat([kept[0], *pools])
        #: A mask of the units that every support contains.
        self.kept = self.mask(torch.cat(kept))
        self._digest = digest(groups, without="sparsity")
        self._set_quotas(groups)
        spans = [layout.span(param) for param in self.params]
        counted = sum(span.stop - span.start for span in spans)
        #: The indices of the free coordinates.
        self.free = (self.unit_of < 0).nonzero()[:, 0]
        #: The mean number of coordinates in a unit.
        self.width = counted / self.count if self.count else 1.0
        #: If every unit is one coordinate and they are consecutive, their slice. Units and
        #: coordinates then differ by an offset, which the methods below use as a fast path.
        self._entry_span: slice | None = None
        unlabelled = all(part.units.labels is None for part in self._parts)
        if spans and self.width == 1 and unlabelled and spans[-1].stop - spans[0].start == counted:
            self._entry_span = slice(spans[0].start, spans[-1].stop)
        self.largest_pool = max((part.units.largest_pool for part in self._parts), default=0)
        #: Are all pools equally large and consecutive, so that units reshape to (pools, size)?
        self._equal_pools = self.largest_pool * first_pool == self.count and all(
            part.units.in_runs for part in self._parts
        )

    def _set_quotas(self, groups: list[Group]) -> None:
        for index, units, _, total in self._parts:
            units.require_room("keep", groups[index])
            if total is not None:
                total.require_reachable(groups[index])
        quotas = [part.units.quotas(groups[part.group]) for part in self._parts]
        self._groups, self.quota = groups, torch.cat([self.pool_of[:0], *quotas])
        asked = [groups[part.group]["sparsity"] for part in self._parts]
        self.sparsity = sum(sum(each) if isinstance(each, list) else each for each in asked)
        #: How many units a full support has.
        self.size = int(self.quota.sum())

    @property
    def live_coords(self) -> int:
        """About how many coordinates a full support has, with the free ones."""
        return len(self.free) + round(self.size * self.width)

    @property
    def run_length(self) -> int | None:
        """If each pool is a run of single coordinates and all are equally long, that length."""
        return self.largest_pool if self._equal_pools and self._entry_span is not None else None

    def resize(self, groups: list[Group]) -> bool:
        """Update the quotas in place if `groups` differ only in `sparsity`, and return True.

        Returns False, and changes nothing, if another option differs. Caches are tied to a budget,
        so this lets them survive from one size of a path to the next.
        """
        if digest(groups, without="sparsity") != self._digest:
            return False
        self._set_quotas(groups)
        return True

    def require_room(self, name: str) -> None:
        """Raise if the option `name`, "keep" or "start", lists more units than a quota allows."""
        for index, units, *_ in self._parts:
            units.require_room(name, self._groups[index])

    def named(self, units: Tensor) -> Tensor:
        """Translate unit numbers to those that users see, which follow the labels of `unit`."""
        if all(part.units.labels is None for part in self._parts):
            return units
        names, first = [], 0
        for _, part, *_ in self._parts:
            own = part.labels
            own = torch.arange(len(part.pool_of), device=units.device) if own is None else own
            names.append(own + first)
            first += int(own[-1]) + 1
        return torch.cat(names)[units]

    def _set_bounds(self, param: Tensor, bounds: tuple[Bound, Bound] | None) -> None:
        if bounds is None:
            return
        self.box = self.box or self._unbounded()
        for side, end in zip(self.box.sides, bounds, strict=True):
            if isinstance(end, Tensor):
                side[self.layout.span(param)] = broadcast("bounds", end.to(side), param)
            elif end is not None:
                side[self.layout.span(param)] = end

    def _unbounded(self) -> Box:
        return Box(self.layout.zeros() - math.inf, self.layout.zeros() + math.inf)

    def _add_total(self, params: list[Tensor], total: float) -> Box:
        low, high = (self.box or self._unbounded()).sides
        last = self.box_with_sums or BoxWithSums(low, high, torch.zeros_like(self.unit_of), low[:0])
        for param in params:
            last.sum_of[self.layout.span(param)] = len(last.totals) + 1
        self.box = BoxWithSums(low, high, last.sum_of, F.pad(last.totals, (0, 1), value=total))
        return self.box

    @property
    def box_with_sums(self) -> BoxWithSums | None:
        """The box, if some group has a total."""
        return self.box if isinstance(self.box, BoxWithSums) else None

    def reaching(self, units: Tensor) -> Tensor:
        """A sorted support whose weights can add up to every total within their bounds.

        It is `units` if that suffices. Otherwise units are added, or replaced by others.
        """
        if self.box_with_sums is None:
            return units
        chosen = self.mask(units)
        for index, own, first, total in self._parts:
            if total is not None:
                span = slice(first, first + len(own.pool_of))
                chosen[span] = total.completed(self._groups[index], chosen[span])
        return chosen.nonzero()[:, 0]

    def reduced(self, gradient: Tensor, coords: Tensor, values: Tensor) -> Tensor:
        """The reduced gradient: `gradient` minus the Lagrange multiplier of each total.

        The multipliers are those of the fit with `values` at `coords`. An entry then gives the
        change of the loss when that weight grows and the live weights shrink to keep the total.
        Without a total, this returns `gradient` itself.
        """
        if (box := self.box_with_sums) is None or not len(coords):
            return gradient
        return gradient - box.spread(box[coords].multipliers(values, gradient[coords]))

    def decay_penalty(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        """What `weight_decay` adds to the loss and to the flat gradient at the weights `flat`."""
        gradient = torch.zeros_like(flat)
        for param, decay in self.weight_decays.items():
            span = self.layout.span(param)
            gradient[span] = decay * flat[span]
        return gradient @ flat / 2, gradient

    def mask(self, units: Tensor) -> Tensor:
        """A boolean for each unit, true for those in `units`."""
        return torch.zeros_like(self.pool_of, dtype=torch.bool).index_fill_(0, units, True)

    def coords(self, units: Tensor) -> Tensor:
        """The sorted live coordinates of a support."""
        if self._entry_span is not None:
            return torch.cat([units + self._entry_span.start, self.free]).sort().values
        if not self.count:
            return self.free
        selected = self.mask(units)[self.unit_of]
        return selected.index_fill_(0, self.free, True).nonzero()[:, 0]

    def units(self, coords: Tensor) -> Tensor:
        """The sorted units that the sorted `coords` belong to. Free coordinates are ignored."""
        units = self.unit_of.index_select(0, coords)
        if self._entry_span is None:
            units = units.unique()
        return units[units >= 0]

    def support(self, live: Tensor) -> Tensor:
        """As `units`, but `live` must contain every free coordinate.

        The result's length can then be known without waiting for the device.
        """
        if self._entry_span is None:
            return self.units(live)
        before, after = self._entry_span.start, self.layout.size - self._entry_span.stop
        return live[before : len(live) - after] - before

    def by_unit(self, scores: Tensor) -> Tensor:
        """Sum a score for each coordinate into one for each unit. It may be a view of `scores`."""
        if self._entry_span is not None:
            return scores[self._entry_span]
        # Free coordinates are summed into entry 0, which is dropped.
        return add_at(scores.new_zeros(self.count + 1), self.unit_of + 1, scores)[1:]

    def room(self, units: Tensor) -> Tensor:
        """How many more units each pool takes; negative where it is over its quota."""
        if len(self.quota) == 1:
            return self.quota - len(units)
        return self.quota.index_add(0, self.pool_of[units], torch.full_like(units, -1))

    def is_infeasible(self, units: Tensor) -> bool:
        """Is any pool under or over its quota?"""
        return len(units) != self.size or (len(self.quota) > 1 and bool(self.room(units).any()))

    def usable(self, gradient: Tensor) -> Tensor:
        """`gradient` with zeros where a bound stops a zero weight from moving downhill."""
        if self.box is None:
            return gradient
        return gradient.masked_fill(self.box.blocks_zero(-gradient), 0.0)

    def best(self, units: Tensor, scores: Tensor, counts: Tensor) -> Tensor:
        """The `counts[pool]` highest scoring of `units` in each pool, in their given order.

        `scores` has one entry for each of `units`. NaN ranks last.
        """
        pools = self.pool_of[units]
        scores = scores.nan_to_num(-math.inf, math.inf, -math.inf)
        return units[places_by(scores, pools if len(counts) > 1 else None) < counts[pools]]

    def leading(self, scores: Tensor, counts: Tensor, without: Tensor) -> Tensor:
        """The `counts[pool]` highest scoring units of each pool, leaving out those in `without`.

        `scores` has a non-negative entry for every unit, and is overwritten.
        """
        scores = scores.nan_to_num_(0.0).index_fill_(0, without, -1.0)
        if not self._equal_pools:
            others = (scores >= 0).nonzero()[:, 0]
            return self.best(others, scores[others], counts)
        table, length = scores.view(len(counts), -1), self.largest_pool
        values, places = table.topk(min(max(int(counts.max()), 0), length))
        firsts = torch.arange(0, self.count, length, device=scores.device)[:, None]
        ranks = torch.arange(places.shape[1], device=scores.device)
        return (places + firsts)[(ranks < counts[:, None]) & (values >= 0)]

    def starting_units(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        """Apply the option `start` to the present weights `flat`.

        Returns the initial support, and a flat vector of initial weights. It is zero except at the
        free coordinates and at the units that `start="weights"` selected.
        """
        if all(isinstance(g["start"], str) and g["start"] == "zero" for g in self._groups):
            return self.kept.nonzero()[:, 0], self.layout.spread(self.free, flat[self.free])
        chosen, trained = self.kept.clone(), torch.zeros_like(self.kept)
        self.require_room("start")
        for index, units, first, _ in self._parts:
            if units.start is not None:
                chosen[units.start + first] = True
            elif self._groups[index]["start"] == "weights":
                trained[first : first + len(units.pool_of)] = True
        if trained.any():
            sizes = self.by_unit(flat.square()).masked_fill(self.kept, math.inf)
            non_zero = (trained & (sizes > 0)).nonzero()[:, 0]
            chosen[self.best(non_zero, sizes[non_zero], self.quota)] = True
        coords = self.coords((chosen & trained).nonzero()[:, 0])
        return chosen.nonzero()[:, 0], self.layout.spread(coords, flat[coords])
