"""The search among the columns that are held of a stream."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch

from ..._budget.budget import Budget
from ..._search.engine import PreferredEngine
from ..._search.loop import Search
from ..._search.protocol import Fit, Objective
from ..._search.settings import DEFAULT_END, Advance, Ending, Rounds, Settings

#: A working set that lowers the loss by less than this share of it is the last one.
LAST_GAIN = 3e-3
# Rounds of "thorough" in a working set that brought an exchange, or in which the problem is hard.
# They make up for the columns that a search in memory would come across, and cost no pass.
_EXTRA_ROUNDS = 2


class _InnerSearch(Search):
    @property
    def is_easy(self) -> bool:
        """Has the last iteration shown that its local minimum is very likely the best support?"""
        return self._position is not None and self._position.is_easy


class WorkingSetSearch(Search):
    """Each iteration is a whole search among the held columns, since new ones cost a pass."""

    def __init__(
        self, objective: Objective, budget: Budget, preferred: PreferredEngine | None = None
    ) -> None:
        super().__init__(objective, budget)
        self._inner = _InnerSearch(objective, budget, preferred)

    @property
    def used_torch(self) -> bool:
        return self._inner.used_torch

    def begin(self, point: Fit, settings: Settings, expired: Callable[[], bool]) -> Advance:
        return Advance(self._default_search(point, settings, expired), Ending.DESCENT)

    def advance(
        self, point: Fit, rounds: Rounds, settings: Settings, expired: Callable[[], bool]
    ) -> Advance:
        fit = self._default_search(point, settings, expired)
        same = torch.equal(fit.coords, point.coords)
        if len(fit.coords) != len(point.coords):
            return Advance(fit, Ending.DESCENT)
        thorough = replace(settings, search="thorough", intermediate=False)
        if settings.search == "thorough":
            # The default's rounds have just been made.
            rounds = rounds._replace(spent=DEFAULT_END + rounds.spent)
            return self._inner.advance(fit, rounds, thorough, expired)
        if settings.search == "swap" and not (same and self._inner.is_easy):
            for extra in range(_EXTRA_ROUNDS):
                number = Rounds(1 + extra + _EXTRA_ROUNDS * rounds.total, DEFAULT_END)
                fit = self._inner.advance(fit, number, thorough, expired).fit
        slight = 0 < point.loss - fit.loss < LAST_GAIN * abs(fit.loss) and not expired()
        return Advance(fit, Ending.FINAL if slight else Ending.LOCAL_MINIMUM)

    def _default_search(self, point: Fit, settings: Settings, expired: Callable[[], bool]) -> Fit:
        # That gradient has entries for columns that the objective does not hold.
        point.gradient = None
        search = "swap" if settings.search == "thorough" else settings.search
        return self._inner.run(point, replace(settings, search=search, intermediate=False), expired)
