"""Fitting a head whose features come in batches and are never all in memory.

Two kinds of pass over the data alternate. A *screening* ranks all columns at some fits, and chooses
the columns that are `wanted`. A *gathering* copies those columns, which are then `held`, so that an
ordinary search can run on them. The fit ends when that search finds nothing better.

A screening ranks each column by what it would gain alone. On correlated data, or with few rows,
better supports need several columns that help only together, which no such ranking shows. So where
a screening finds the problem hard, it chooses far more columns.

`Passes` has what does not depend on how the batches arrive. `streamed.py` adapts it to a loader,
and `summed.py` to a closure that sums its loss over batches.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._budget.budget import Budget
from ..._head.data.column_sums import ColumnSums
from ..._head.data.stream import Points
from ..._head.objective.conditioning import COLLINEAR
from ..._head.objective.view import HeadLayout
from ..._search import effort
from ..._search.protocol import Fit
from ..._support.devices import widest_dtype

# A working set has the live units, and this many candidates for each of them.
_CANDIDATES = 3
# A pass costs far more than a search, so a small support gets more candidates than that: at least
# `_LEAST` columns, and up to `_MOST` if they are within this share of X and this many entries.
# The figures come from linear probes of a language model.
_LEAST, _MOST, _SHARE, _ENTRIES = 64, 1024, 1 / 8, 1 << 24
# A hard problem gets this many times the candidates, `_LEAST` and `_ENTRIES`, whatever share of X
# that is. On the real data sets this did more than other rankings, or than further passes.
_WIDENING = 2
# It also gets at least this many entries, as a fit in memory does.
_LEAST_HARD_ENTRIES = 1 << 20


class Passes(abc.ABC):
    """Which columns of the data are held, and which should be held next."""

    def __init__(
        self, budget: Budget, head: HeadLayout, weight: Tensor, bias: Tensor | None
    ) -> None:
        self._budget, self._head, self._weight, self._bias = budget, head, weight, bias
        #: The sorted columns in memory, and those that the latest screening chose.
        self.held: Tensor | None = None
        self.wanted: Tensor | None = None
        #: The least precision of a screening's sums. It rises once collinear columns are seen.
        self._sums_dtype = torch.float32

    @abc.abstractmethod
    def _gather(self, columns: Tensor) -> None:
        """Copy these columns in one pass, and make them the `held` ones."""

    def hold(self, fits: Sequence[Fit]) -> bool:
        """Hold the `wanted` columns and those of the `fits`. True if that took a pass."""
        parts = [self._columns_of(fit.coords) for fit in fits]
        columns = torch.cat(parts if self.wanted is None else [self.wanted, *parts]).unique()
        if self.held is not None and torch.isin(columns, self.held).all():
            return False
        self._gather(columns)
        return True

    def present(self) -> Fit:
        """The fit that the parameters hold, without its loss."""
        budget, flat = self._budget, self._budget.layout.read()
        coords = budget.coords(budget.units(flat.nonzero()[:, 0]))
        return Fit(coords, flat[coords], math.nan)

    def _columns_of(self, coords: Tensor) -> Tensor:
        """The sorted columns of X that these coordinates multiply."""
        columns = self._head.locate(coords)[1]
        return columns[columns < self._head.width].unique()

    def _points(self, fits: Sequence[Fit]) -> Points:
        """The head's weight and bias at each of the `fits`."""
        weights, biases = [], []
        for fit in fits:
            flat = self._budget.layout.spread(fit.coords, fit.values).to(self._weight.dtype)
            weight, bias = self._head.split(flat)
            weights.append(weight)
            if self._bias is not None:
                biases.append(bias if self._bias.requires_grad else self._bias.detach())
        return Points(torch.cat(weights), torch.cat(biases) if biases else None)

    def _choose(self, fits: Sequence[Fit], sums: ColumnSums, l2: float, rows: int) -> None:
        """Set `wanted` to the columns of the `fits` and of the units that gain the most at each.

        `sums` are from a pass over all `rows` at these fits, which share the candidates evenly.
        """
        budget, head = self._budget, self._head
        gradients, curvatures = sums.gains(l2)
        inflation = sums.inflation(curvatures, l2)
        if inflation > COLLINEAR:
            self._sums_dtype = widest_dtype(curvatures.device)
        columns, candidates = self._allowance(rows, inflation)
        if columns >= head.width:
            self.wanted = torch.arange(head.width, device=curvatures.device)
            return
        # Neighbouring fits want many of the same columns, so each gets more than an equal share.
        columns /= math.sqrt(len(fits))
        per_pool = columns / max(len(budget.quota), 1) / max(budget.width / head.outputs, 1)
        counts = (candidates * budget.quota // len(fits)).clamp_min(math.ceil(per_pool))
        chosen = []
        parts = (part.split(head.outputs) for part in (gradients, curvatures))
        for fit, gradient, curvature in zip(fits, *parts, strict=True):
            gains = budget.usable(head.join(gradient, 0.0)).square_() / head.join(curvature, 1.0)
            units = budget.units(fit.coords)
            room = budget.room(units).clamp_min(0) // len(fits)
            scores = budget.by_unit(gains.nan_to_num_(0.0, 0.0))
            chosen += [units, budget.leading(scores, counts + room, without=units)]
        self.wanted = self._columns_of(budget.coords(torch.cat(chosen).unique()))

    def _allowance(self, rows: int, inflation: float) -> tuple[float, int]:
        """The least number of columns to offer, and the least for each unit of the budget."""
        budget, head = self._budget, self._head
        sharers = head.outputs if budget.width < head.outputs else 1
        many_rows = effort.has_many_rows(rows, budget.size / sharers, max(head.width, 2))
        if effort.shows_easy(inflation, 0.0, many_rows):
            return max(_LEAST, min(_MOST, _SHARE * head.width, _ENTRIES / rows)), _CANDIDATES
        affordable = min(_MOST, _WIDENING * _ENTRIES / rows)
        columns = max(_WIDENING * _LEAST, affordable, _LEAST_HARD_ENTRIES / rows)
        return columns, _WIDENING * _CANDIDATES
