"""The columns that are kept of data that is not held, and the search among them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..._budget.budget import Budget
from ..._head.data.column_sums import ColumnSums
from ..._head.data.stream import Points
from ..._head.objective.view import HeadLayout
from ..._search.loop import Advance, Search, Settings
from ..._search.protocol import Fit

# Beside the live units, a working set has this many times as many candidates. A pass costs far
# more than a search, so it also has at least `_LEAST` columns, and up to `_MOST` while they are a
# small share of X and of the memory. The figures are from probes of a language model.
_CANDIDATES = 3
_LEAST, _MOST, _SHARE, _ENTRIES = 64, 1024, 1 / 8, 1 << 24
#: A working set that lowers the loss by less than this share of it is the last one.
LAST_GAIN = 3e-3
# Iterations among one working set. A loss without a minimiser would go on gaining.
_MAX_ITERATIONS = 30
# Rounds of restarts in a working set that brought an exchange. They stand in for the columns that
# a search in memory would come across on its way, and cost no pass.
_CHAINS = 2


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


class WorkingSetSearch(Search):
    """Goes on until the working set has nothing more to offer, since the next reading is a pass."""

    def advance(
        self, point: Fit, cold: bool, rounds: int, settings: Settings, expired: Callable[[], bool]
    ) -> Advance:
        settings = replace(settings, intermediate=False)
        # That gradient speaks of columns that the objective does not have.
        point.gradient = None
        advance = self._exhaust(point, cold, rounds, settings, expired)
        exchanged = not cold and len(advance.fit.coords) == len(point.coords)
        if not exchanged or settings.search == "thorough":
            return advance
        if settings.search == "swap" and not torch.equal(advance.fit.coords, point.coords):
            thorough = replace(settings, search="thorough")
            for chain in range(_CHAINS):
                number = 1 + chain + _CHAINS * rounds
                advance = super().advance(advance.fit, False, number, thorough, expired)
        slight = 0 < point.loss - advance.fit.loss < LAST_GAIN * abs(advance.fit.loss)
        return advance._replace(final=slight and not expired())

    def _exhaust(
        self, point: Fit, cold: bool, rounds: int, settings: Settings, expired: Callable[[], bool]
    ) -> Advance:
        advance, last = super().advance(point, cold, rounds, settings, expired), point
        for _ in range(_MAX_ITERATIONS):
            fit = advance.fit
            settled = not last.loss - fit.loss > self.objective.tolerance(fit.loss)
            if (settled and advance.effort is not None) or expired():
                break
            advance, last = super().advance(fit, False, rounds, settings, expired), fit
        return advance
