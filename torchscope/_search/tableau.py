"""A quadratic model, minimised over a set of active coordinates that can change cheaply.

With A the active set, H the Hessian and g the gradient at the minimiser w, the tableau holds

    C = inv(H[A, A]),   T = C @ H[A, :],   d = diag(H - H[:, A] @ T).

Adding j gains g[j]^2 / 2 d[j]. Dropping i costs w[i]^2 / 2 C[i, i], and turns g into
g - T[i] w[i] / C[i, i] and d into d + T[i]^2 / C[i, i]. That prices every single exchange at once,
and each add or drop is one rank-one update.
"""

from __future__ import annotations

import copy
import functools
import math

import torch
from torch import Tensor

from .._budget.budget import Budget
from .quadratic import Quadratic


class Tableau:
    """For units of one coordinate. Active coordinates sit in slots; an empty slot is all zero."""

    def __init__(self, model: Quadratic, budget: Budget) -> None:
        assert model.rows is not None
        self._rows = model.rows
        parts = model.factored
        self._width = len(model.coords)
        self._diagonal, self._floor = parts.diagonal, parts.floor
        # [T | C | w] side by side, so that one update serves all three.
        values = model.values.index_select(0, parts.active)[:, None]
        self._table = torch.cat([parts.regression, parts.inverse, values], 1)
        self._bind()
        self._gradient = model.gradient.to(parts.diagonal.dtype).masked_fill(model.live, 0.0)
        self._residual = parts.residual.clone()
        #: The position in the model of each slot's coordinate; -1 for an empty slot.
        self.slots: list[int] = parts.active.tolist()
        self._positions = parts.active
        #: The model's loss, relative to the fit that it was built at.
        self.change = 0.0
        self.units = budget.unit_of[model.coords]
        units = self.units.index_select(0, parts.active)
        # Infinite where a coordinate cannot enter, or a slot cannot be emptied.
        self._no_entry = torch.zeros_like(self._residual).masked_fill_(model.live, math.inf)
        self._no_exit = torch.zeros_like(self._values)
        self._no_exit.masked_fill_((units < 0) | budget.kept[units], math.inf)
        self.pools = budget.pool_of[self.units] if len(budget.quota) > 1 else None
        self._tiny = torch.finfo(values.dtype).tiny ** 0.5
        self._usable = functools.partial(budget.usable, coords=model.coords)

    def _bind(self) -> None:
        self._regression = self._table[:, : self._width]
        self._inverse, self._values = self._table[:, self._width : -1], self._table[:, -1]
        self._pivots = self._inverse.diagonal()

    def copy(self) -> Tableau:
        other = copy.copy(self)
        other.slots = list(self.slots)
        for name in ("_table", "_gradient", "_residual", "_positions", "_no_entry", "_no_exit"):
            setattr(other, name, getattr(self, name).clone())
        other._bind()
        return other

    def support(self) -> Tensor:
        units = self.units[[position for position in self.slots if position >= 0]]
        return units[units >= 0]

    def inflation(self) -> float:
        """The largest variance inflation of any coordinate, given the other active ones."""
        idle = self._diagonal / (self._residual.maximum(self._floor) + self._no_entry)
        return float(torch.cat([idle, self._pivots * self._diagonal[self._positions]]).max())

    def gains(self) -> Tensor:
        """Twice the gain of adding each coordinate; -inf for the active ones."""
        ratio = self._usable(self._gradient).square().div_(self._residual.maximum(self._floor))
        return ratio.nan_to_num_(0.0, 0.0).sub_(self._no_entry)

    def costs(self) -> Tensor:
        """Twice the cost of emptying each slot; inf where that is not allowed."""
        return self._values.square().div_(self._pivots.clamp_min(self._tiny)) + self._no_exit

    def exchange_gains(self, banned: list[int] | None = None) -> Tensor:
        """Twice the gain of adding each coordinate after emptying each slot; 0 if not allowed."""
        scale = self._pivots.clamp_min(self._tiny).rsqrt_()
        shifts = self._regression * scale[:, None]
        gradients = torch.addcmul(self._gradient, shifts, (self._values * scale)[:, None], value=-1)
        residual = self._residual.maximum(self._floor).add_(self._no_entry)
        if banned:
            residual[banned] = math.inf
        gains = self._usable(gradients).square_().div_(torch.addcmul(residual, shifts, shifts))
        if self.pools is not None:
            gains *= self.pools[self._positions][:, None] == self.pools
        return gains

    def drop(self, slot: int) -> None:
        row = self._table[slot].clone()
        tail = row[self._width :].tolist()
        pivot, value = max(tail[slot], self._tiny), tail[-1]
        shift = row[: self._width]
        self._table.addr_(row[self._width : -1], row, alpha=-1 / pivot)
        self._table[slot].zero_()
        self._gradient.add_(shift, alpha=-value / pivot)
        self._residual.addcmul_(shift, shift, value=1 / pivot)
        self.change += value * value / (2 * pivot)
        self._no_entry[self.slots[slot]], self._no_exit[slot] = 0.0, math.inf
        self.slots[slot] = -1

    def add(self, position: int) -> None:
        slot = self.slots.index(-1)
        row = self._rows.one(position)
        shift = torch.addmv(row, self._regression.T, row.index_select(0, self._positions), alpha=-1)
        known = torch.stack([self._residual, self._floor, self._gradient])[:, position]
        residual, floor, gradient = known.tolist()
        pivot = max(residual, floor)
        shift[position] = pivot
        column = self._regression[:, position].clone()
        column[slot] = -1.0
        self._table.addr_(column, torch.cat([shift, -column, -known[2:]]), alpha=-1 / pivot)
        self._gradient.add_(shift, alpha=-gradient / pivot)
        self._residual.addcmul_(shift, shift, value=-1 / pivot)
        self.change -= gradient * gradient / (2 * pivot)
        self._no_entry[position], self._no_exit[slot] = math.inf, 0.0
        self.slots[slot] = self._positions[slot] = position
