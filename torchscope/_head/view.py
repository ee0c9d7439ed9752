"""The flat coordinates of a head, seen as outputs and columns.

Column number `width` is the constant 1 that a bias multiplies.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._budget.budget import Budget
from .problem import HeadProblem


class HeadView:
    def __init__(self, problem: HeadProblem, budget: Budget) -> None:
        self._problem, self._budget, self._transposed = problem, budget, problem.transposed
        self.outputs, self.width = problem.outputs, problem.design.width
        self._weight = budget.layout.span(problem.weight)
        self._bias = None
        if problem.bias is not None and problem.bias.requires_grad:
            self._bias = budget.layout.span(problem.bias)
        #: Can the bias make up for centred columns? Centring keeps an offset from costing digits.
        self.absorbs_means = (
            self._bias is not None
            and not problem.bias_l2
            and not any(param is problem.bias for param in budget.params)
        )
        self.penalised = bool(problem.l2 or problem.bias_l2)

    def has_whole_columns(self) -> bool:
        """Is each column selected for all outputs at once?"""
        if self.outputs == 1 or self._budget.width == 1:
            return self.outputs == 1
        units, bias_units = self.split(self._budget.unit_of)
        return bool((units == units[0]).all() & (bias_units == bias_units[0]).all())

    def has_own_budgets(self) -> bool:
        """Does each pool lie within one output?"""
        budget = self._budget
        if self.outputs == 1 or len(budget.quota) < self.outputs:
            return self.outputs == 1
        # With the free coordinates in one more pool, whose owner does not matter.
        owners = budget.quota.new_zeros(len(budget.quota) + 1)
        outputs = torch.arange(self.outputs, device=owners.device)[:, None]
        tables = [part.view(self.outputs, -1) for part in self._parts(budget.unit_of)]
        pools = [budget.pool_of[units].masked_fill_(units < 0, -1) for units in tables]
        for pool in pools:
            owners[pool] = outputs
        return all(((owners[pool] == outputs) | (pool < 0)).all() for pool in pools)

    def _parts(self, flat: Tensor) -> list[Tensor]:
        return list(self.split(flat)[: 1 if self._bias is None else 2])

    def locate(self, coords: Tensor) -> tuple[Tensor, Tensor]:
        """The output and the column of each coordinate."""
        places = coords - self._weight.start
        run = self.outputs if self._transposed else self.width
        outputs, columns = places // run, places % run
        if self._transposed:
            outputs, columns = columns, outputs
        if self._bias is None:
            return outputs, columns
        bias = places < 0 if self._weight.start else coords >= self._bias.start
        return (coords - self._bias.start).where(bias, outputs), columns.masked_fill_(
            bias, self.width
        )

    def coords(self, columns: Tensor) -> Tensor:
        """(k, m): the inverse of `locate` for columns (k or 1, m); -1 beyond the bias's column."""
        outputs = torch.arange(self.outputs, device=columns.device)[:, None]
        if self._transposed:
            coords = torch.add(outputs + self._weight.start, columns, alpha=self.outputs)
        else:
            coords = torch.add(columns + self._weight.start, outputs, alpha=self.width)
        if self._bias is not None:
            coords = coords.where(columns < self.width, outputs + self._bias.start)
        return coords.masked_fill_(columns > self.width, -1)

    def ridge(self, columns: Tensor) -> Tensor:
        ridge = columns.new_full(columns.shape, self._problem.l2, dtype=self._budget.layout.dtype)
        return ridge.masked_fill_(columns == self.width, self._problem.bias_l2).mul_(
            columns <= self.width
        )

    def split(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        """Views of the (k, p) weight and the (k,) bias; zeros if there is no trainable bias."""
        bias = flat.new_zeros(self.outputs) if self._bias is None else flat[self._bias]
        if self._transposed:
            return flat[self._weight].view(self.width, self.outputs).T, bias
        return flat[self._weight].view(self.outputs, self.width), bias

    def join(self, weight: Tensor, bias: Tensor) -> Tensor:
        layout = self._budget.layout
        flat = weight.new_empty(layout.size, dtype=layout.dtype)
        for part, value in zip(self.split(flat), (weight, bias), strict=True):
            part.copy_(value)
        return flat
