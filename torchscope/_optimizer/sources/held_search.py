"""The search among the columns that are held of a stream."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch

from ..._search.loop import Advance, Search, Settings
from ..._search.protocol import Fit

#: A working set that lowers the loss by less than this share of it is the last one.
LAST_GAIN = 3e-3
# Iterations among one working set. A loss without a minimiser would go on gaining.
_MAX_ITERATIONS = 30
# Rounds of restarts in a working set that brought an exchange. They stand in for the columns that
# a search in memory would come across on its way, and cost no pass.
_CHAINS = 2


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
