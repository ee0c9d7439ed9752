"""The flat coordinates of a head, seen as outputs and columns."""

from __future__ import annotations

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._search.protocol import Fit
from .._support.devices import add_at
from .columns import ColumnStore
from .problem import HeadProblem


class HeadView:
    def __init__(self, problem: HeadProblem, budget: Budget) -> None:
        self._layout, self._transposed = budget.layout, problem.transposed
        self._shape = outputs, width = problem.outputs, problem.design.width
        self._weight = self._layout.span(problem.weight)
        self._bias = None
        if problem.bias is not None and problem.bias.requires_grad:
            self._bias = self._layout.span(problem.bias)
        each_output = torch.arange(outputs, device=self._layout.device)
        each_column = torch.arange(width, device=self._layout.device)
        self.output_of = self._fill(budget.unit_of, each_output[:, None], each_output)
        self.column_of = self._fill(budget.unit_of, each_column, width)
        self.ridge = self._fill(self._layout.zeros(), problem.l2, problem.bias_l2)
        #: Can the bias make up for centred columns? Centring keeps an offset from costing digits.
        self.absorbs_means = (
            self._bias is not None
            and not problem.bias_l2
            and bool((budget.unit_of[self._bias] < 0).all())
        )
        units, bias_units = self.split(budget.unit_of)
        #: Is each column selected for all outputs at once?
        self.whole_columns = outputs == 1 or bool(
            (units == units[0]).all() and (bias_units == bias_units[0]).all()
        )
        self._bias_coords = each_output + (self._bias.start if self._bias else 0)

    def columns(self, coords: Tensor) -> Tensor:
        """The distinct columns of sorted coordinates, sorted."""
        columns = self.column_of.index_select(0, coords)
        return columns if self._shape[0] == 1 and not self._weight.start else columns.unique()

    def split(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        """Views of the (k, p) weight and the (k,) bias; zeros if there is no trainable bias."""
        bias = flat.new_zeros(self._shape[0]) if self._bias is None else flat[self._bias]
        if self._transposed:
            return flat[self._weight].view(self._shape[::-1]).T, bias
        return flat[self._weight].view(self._shape), bias

    def join(self, weight: Tensor, bias: Tensor) -> Tensor:
        return self._fill(self.ridge, weight, bias)

    def _fill(self, like: Tensor, weight: Tensor | float, bias: Tensor | float) -> Tensor:
        flat = torch.empty_like(like)
        for part, value in zip(self.split(flat), (weight, bias), strict=True):
            part[...] = value
        return flat

    def centre(self, fit: Fit, store: ColumnStore, undo: bool = False) -> Fit:
        """The same predictions from the store's centred columns, or back."""
        if not self.absorbs_means:
            return fit
        means = store.means[store.slot_of[self.column_of[fit.coords]]]
        biases = torch.searchsorted(fit.coords, self._bias_coords)[self.output_of[fit.coords]]
        values = add_at(fit.values.clone(), biases, (-means if undo else means) * fit.values)
        return Fit(fit.coords, values, fit.loss)
