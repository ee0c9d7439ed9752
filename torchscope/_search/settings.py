"""What a search is told, and what it counts from one iteration to the next."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import NamedTuple

from . import tuning
from .protocol import Fit

DEFAULT_END, THOROUGH_END = 1.0, 2.0


@dataclass(frozen=True)
class Settings:
    #: These three are the optimizer's options of the same names.
    search: str
    max_swap: int | None
    seed: int
    #: The option of that name: False rules out the compiled kernel.
    fused: bool | None = None
    #: Is this size one that a path passes through, on its way to a larger one?
    intermediate: bool = False


class Ending(enum.Enum):
    """How far an iteration got."""

    #: It filled the budget or made exchanges, and another screening may show more.
    DESCENT = enum.auto()
    #: It reached a local minimum, and tried whatever escapes were allowed there.
    LOCAL_MINIMUM = enum.auto()
    #: As LOCAL_MINIMUM, and no escape helped. So although the iteration has changed the support, a
    #: further one would not, and the search ends without it.
    FINAL = enum.auto()


class Advance(NamedTuple):
    """The result of one iteration."""

    fit: Fit
    ending: Ending
    #: How much of the search's allowance for escapes it used. See `Rounds.spent`.
    spent: float = 0.0


class Rounds(NamedTuple):
    """The iterations that have tried to escape so far. A checkpoint stores these numbers."""

    total: int = 0
    #: The allowance that they have used. That of the default search ends at `DEFAULT_END`, and
    #: "thorough" goes on from there to `THOROUGH_END`.
    spent: float = 0.0
    #: How many of the latest have found nothing.
    fruitless: int = 0

    def after(self, advance: Advance, improved: bool) -> Rounds:
        """The counts after one more iteration, which has `improved` on the fit or not."""
        if improved and advance.ending is Ending.DESCENT:
            return self
        fruitless = 0 if improved else self.fruitless + 1
        return Rounds(self.total + 1, self.spent + advance.spent, fruitless)

    def is_search_over(self, settings: Settings) -> bool:
        if settings.search == "thorough" and self.spent < THOROUGH_END:
            return self.fruitless >= tuning.MAX_FRUITLESS
        return self.fruitless > 0
