"""The columns that are kept of data that is not held."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._budget.budget import Budget
from ..._head.data.column_sums import ColumnSums
from ..._head.data.stream import Points
from ..._head.objective.view import HeadLayout
from ..._search.protocol import Fit

# Beside the live units, a working set has this many times as many candidates. A pass costs far
# more than a search, so it also has at least `_LEAST` columns, and up to `_MOST` while they are a
# small share of X and of the memory. The figures are from probes of a language model.
_CANDIDATES = 3
_LEAST, _MOST, _SHARE, _ENTRIES = 64, 1024, 1 / 8, 1 << 24


class HeadColumns(HeadLayout):
    """Which of a head's columns its fits use, and which others are worth keeping."""

    def __init__(
        self, budget: Budget, weight: Tensor, bias: Tensor | None, width: int, transposed: bool
    ) -> None:
        super().__init__(budget, weight, bias, width, transposed)
        self._dtype, self._bias_param = weight.dtype, bias

    def of(self, coords: Tensor) -> Tensor:
        """The sorted columns that these coordinates multiply."""
        ones = torch.ones_like(coords, dtype=self._budget.layout.dtype)
        return self.split(self._budget.layout.spread(coords, ones))[0].any(0).nonzero()[:, 0]

    def present(self) -> Fit:
        """What the parameters hold."""
        budget, flat = self._budget, self._budget.layout.read()
        coords = budget.coords(budget.units(flat.nonzero()[:, 0]))
        return Fit(coords, flat[coords], math.nan)

    def including(self, columns: Tensor, fits: Sequence[Fit]) -> Tensor:
        """`columns` and those of the `fits`, sorted."""
        return torch.cat([columns, *(self.of(fit.coords) for fit in fits)]).unique()

    def points(self, fits: Sequence[Fit]) -> Points:
        weights, biases = [], []
        for fit in fits:
            flat = self._budget.layout.spread(fit.coords, fit.values).to(self._dtype)
            weight, bias = self.split(flat)
            weights.append(weight)
            if self._bias_param is not None:
                biases.append(self._bias_param.detach() if self._bias is None else bias)
        return Points(torch.cat(weights), torch.cat(biases) if biases else None)

    def wanted(self, fits: Sequence[Fit], sums: ColumnSums, l2: float, rows: int) -> Tensor:
        """The columns of the `fits`, and of the units that would gain the most at each."""
        budget, outputs, width = self._budget, self.outputs, self.width
        columns = max(_LEAST, min(_MOST, _SHARE * width, _ENTRIES / rows)) / math.sqrt(len(fits))
        each = columns / max(len(budget.quota), 1) / max(budget.width / outputs, 1)
        counts = (_CANDIDATES * budget.quota // len(fits)).clamp_min(math.ceil(each))
        chosen = []
        parts = (part.split(outputs) for part in sums.gains(l2))
        for fit, gradient, curvature in zip(fits, *parts, strict=True):
            gains = budget.usable(self.join(gradient, 0.0)).square_() / self.join(curvature, 1.0)
            units = budget.units(fit.coords)
            room = budget.room(units).clamp_min(0) // len(fits)
            scores = budget.by_unit(gains.nan_to_num_(0.0, 0.0))
            chosen += [units, budget.leading(scores, counts + room, without=units)]
        return self.of(budget.coords(torch.cat(chosen).unique()))


def holds(held: Tensor | None, columns: Tensor) -> bool:
    return held is not None and bool(torch.isin(columns, held).all())
