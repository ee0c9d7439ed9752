"""Which supports are allowed, and top-k within them.

A *coordinate* is one trainable number. A *unit* is a set of coordinates that is selected whole.
A *pool* is a set of units with a quota. Free coordinates belong to no unit and are always live.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._solvers.common import Box
from .._support.devices import add_at
from .layout import Layout
from .options import Group, budgeted, digest
from .units import GroupUnits, group_units


class Budget:
    def __init__(self, groups: list[Group], layout: Layout) -> None:
        self.layout = layout
        self.unit_of = torch.full((layout.size,), -1, device=layout.device)
        self.box: Box | None = None
        self.params: list[Tensor] = []
        #: Each budgeted group's index, its units, and where they begin in the common numbering.
        self._parts: list[tuple[int, GroupUnits, int]] = []
        nothing = self.unit_of[:0]
        names, pools, kept = [nothing], [nothing], [nothing]
        first_unit = first_name = first_pool = 0
        for index, group in enumerate(groups):
            params = [param for param in budgeted(group) if param.numel()]
            if not params:
                continue
            units = group_units(group, params)
            parts = (units.unit_of + first_unit).split([param.numel() for param in params])
            for param, part in zip(params, parts, strict=True):
                self.unit_of[layout.span(param)] = part
                self._bound(param, group["bounds"])
            self.params += params
            self._parts.append((index, units, first_unit))
            names.append(units.names + first_name)
            pools.append(units.pool_of + first_pool)
            kept.append(units.kept + first_unit)
            first_unit += len(units.names)
            first_name += int(units.names[-1]) + 1
            first_pool += len(units.pool_sizes)
        self.names, self.pool_of = torch.cat(names), torch.cat(pools)
        self.kept = self.mask(torch.cat(kept))
        self._shape = digest(groups, without="sparsity")
        self._set_quotas(groups)
        self.free = (self.unit_of < 0).nonzero()[:, 0]
        self._counted = (self.unit_of >= 0).nonzero()[:, 0]
        #: The mean number of coordinates in a unit.
        self.width = len(self._counted) / first_unit if first_unit else 1.0
        self._coord_of = None
        if self.width == 1:
            self._coord_of = torch.empty_like(self._counted)
            self._coord_of[self.unit_of[self._counted]] = self._counted
        self._in_order = self._coord_of is not None and torch.equal(self._coord_of, self._counted)

    def _set_quotas(self, groups: list[Group]) -> None:
        for index, units, _ in self._parts:
            units.require_room("keep", groups[index])
        asked = [(groups[index]["sparsity"], units) for index, units, _ in self._parts]
        quotas = [units.pool_sizes.clamp_max(min(s, self.layout.size)) for s, units in asked]
        self._groups, self.quota = groups, torch.cat([self.names[:0], *quotas])
        self.sparsity = sum(sparsity for sparsity, _ in asked)
        #: How many units a full support has.
        self.size = int(self.quota.sum())

    def resize(self, groups: list[Group]) -> bool:
        """Follow a change of `sparsity` alone, so that caches outlive it. False for any other."""
        if digest(groups, without="sparsity") != self._shape:
            return False
        self._set_quotas(groups)
        return True

    def require_room(self, name: str) -> None:
        for index, units, _ in self._parts:
            units.require_room(name, self._groups[index])

    def _bound(self, param: Tensor, bounds: tuple[float | None, float | None] | None) -> None:
        if bounds is None:
            return
        if self.box is None:
            self.box = Box(self.layout.zeros() - math.inf, self.layout.zeros() + math.inf)
        for side, end in zip((self.box.low, self.box.high), bounds, strict=True):
            if end is not None:
                side[self.layout.span(param)] = end

    def mask(self, units: Tensor) -> Tensor:
        return torch.zeros_like(self.names, dtype=torch.bool).index_fill_(0, units, True)

    def coords(self, units: Tensor) -> Tensor:
        """The sorted live coordinates of a support; (b, s) supports need single-entry units."""
        if self._coord_of is not None:
            free = self.free.expand(*units.shape[:-1], -1)
            return torch.cat([self._coord_of[units], free], -1).sort().values
        selected = self.mask(units)[self.unit_of]
        return selected.index_fill_(0, self.free, True).nonzero()[:, 0]

    def supports(self, candidates: Tensor) -> Tensor | list[Tensor]:
        """The live coordinates of each of (b, s) candidate supports."""
        if self.width == 1:
            return self.coords(candidates)
        return [self.coords(units) for units in candidates]

    def units(self, coords: Tensor) -> Tensor:
        units = self.unit_of.index_select(0, coords)
        if not self._in_order:
            units = units.unique()
        return units[units >= 0]

    def totals(self, scores: Tensor) -> Tensor:
        """Sum a score for each coordinate into one for each unit."""
        if self._coord_of is not None:
            return scores[self._coord_of]
        totals = scores.new_zeros(len(self.names))
        return add_at(totals, self.unit_of[self._counted], scores[self._counted])

    def room(self, units: Tensor) -> Tensor:
        """How many more units each pool takes; negative where it is over its quota."""
        return self.quota - self.pool_of[units].bincount(minlength=len(self.quota))

    def misfits(self, units: Tensor) -> bool:
        """Is any pool under or over its quota?"""
        return len(units) != self.size or (len(self.quota) > 1 and bool(self.room(units).any()))

    def usable(self, gradient: Tensor, coords: Tensor | None = None) -> Tensor:
        """The gradient without the entries whose bounds forbid leaving zero downhill."""
        if self.box is None:
            return gradient
        box = self.box if coords is None else self.box[coords]
        return gradient.masked_fill(box.blocks(torch.zeros_like(gradient), -gradient), 0.0)

    def ranks(self, units: Tensor, scores: Tensor) -> Tensor:
        """Each unit's place in its pool by falling score. The sorts are stable, because `topk`
        orders ties differently from one device to another."""
        order = scores.sort(descending=True, stable=True).indices
        places = torch.arange(len(units), device=units.device)
        if len(self.quota) > 1:
            pools, by_pool = self.pool_of[units[order]].sort(stable=True)
            order, places = order[by_pool], places - torch.searchsorted(pools, pools)
        return torch.empty_like(places).index_copy_(0, order, places)

    def best(self, units: Tensor, scores: Tensor, counts: Tensor) -> Tensor:
        """The `counts[pool]` best of `units` in each pool."""
        scores = scores.nan_to_num(-math.inf, math.inf, -math.inf)
        if len(counts) == 1 and 0 < (wanted := int(counts)) < len(units) // 8:
            contenders = scores >= scores.topk(wanted, sorted=False).values.min()
            units, scores = units[contenders], scores[contenders]
        return units[self.ranks(units, scores) < counts[self.pool_of[units]]]

    def pair(
        self, leaving: Tensor, costs: Tensor, entering: Tensor, gains: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Match each pool's k-th cheapest leaving unit with its k-th best entering one.

        Returns the pairs' positions in `leaving` and in `entering`, and their k (from 0).
        """
        if not len(leaving) or not len(entering):
            return leaving[:0], leaving[:0], leaving[:0]
        stride = max(len(leaving), len(entering))
        places = self.ranks(leaving, -costs)
        wanted = self.pool_of[leaving] * stride + places
        offered, order = (self.pool_of[entering] * stride + self.ranks(entering, gains)).sort()
        found = torch.searchsorted(offered, wanted).clamp_max(len(offered) - 1)
        matched = (offered[found] == wanted).nonzero()[:, 0]
        return matched, order[found[matched]], places[matched]

    def starting_units(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        """The support that the groups' `start` asks for, and the weights to begin with."""
        chosen, trained = self.kept.clone(), torch.zeros_like(self.kept)
        self.require_room("start")
        for index, units, first in self._parts:
            if units.start is not None:
                chosen[units.start + first] = True
            elif self._groups[index]["start"] == "weights":
                trained[first : first + len(units.names)] = True
        if trained.any():
            sizes = self.totals(flat.square()).masked_fill(self.kept, math.inf)
            units_held = (trained & (sizes > 0)).nonzero()[:, 0]
            chosen[self.best(units_held, sizes[units_held], self.quota)] = True
        coords = self.coords((chosen & trained).nonzero()[:, 0])
        return chosen.nonzero()[:, 0], self.layout.spread(coords, flat[coords])
