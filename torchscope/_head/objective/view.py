"""The flat coordinates of a head, seen as outputs and columns.

Column number `width` is the constant 1 that a bias multiplies.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._budget.budget import Budget
from ..data.problem import HeadProblem


class HeadLayout:
    def __init__(
        self, budget: Budget, weight: Tensor, bias: Tensor | None, width: int, transposed: bool
    ) -> None:
        self._budget, self._transposed = budget, transposed
        self.outputs, self.width = weight.numel() // width, width
        self._weight = budget.layout.span(weight)
        self._bias = budget.layout.span(bias) if bias is not None and bias.requires_grad else None
        #: The first coordinates of the weight, and of the bias if that is trained.
        self.weight_start = self._weight.start
        self.bias_start = None if self._bias is None else self._bias.start
        self.has_free_bias = self._bias is not None and not any(p is bias for p in budget.params)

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

    def distinct(self, columns: Tensor) -> Tensor:
        """Sorted. A single output has each column once, which saves the host a read."""
        return columns.sort().values if self.outputs == 1 else columns.unique()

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

    def split(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        """Views of the (k, p) weight and the (k,) bias; zeros if there is no trainable bias."""
        bias = flat.new_zeros(self.outputs) if self._bias is None else flat[self._bias]
        if self._transposed:
            return flat[self._weight].view(self.width, self.outputs).T, bias
        return flat[self._weight].view(self.outputs, self.width), bias

    def join(self, weight: Tensor, bias: Tensor | float) -> Tensor:
        """The inverse of `split`."""
        layout = self._budget.layout
        flat = weight.new_empty(layout.size, dtype=layout.dtype)
        for part, value in zip(self.split(flat), (weight, bias), strict=True):
            part[...] = value
        return flat


class HeadView(HeadLayout):
    """With what the problem's ridges and the budget's units mean for the outputs."""

    def __init__(self, problem: HeadProblem, budget: Budget) -> None:
        width = problem.design.width
        super().__init__(budget, problem.weight, problem.bias, width, problem.transposed)
        self._problem = problem
        #: Can the bias make up for centred columns? Centring keeps an offset from costing digits.
        self.absorbs_means = self.has_free_bias and not problem.bias_l2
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
        by_runs = budget.run_length and len(budget.params) == 1 and not self._transposed
        if by_runs and budget.params[0] is self._problem.weight:
            return self.width % (budget.run_length or 1) == 0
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

    def ridge(self, columns: Tensor) -> Tensor:
        ridge = columns.new_full(columns.shape, self._problem.l2, dtype=self._budget.layout.dtype)
        return ridge.masked_fill_(columns == self.width, self._problem.bias_l2).mul_(
            columns <= self.width
        )
