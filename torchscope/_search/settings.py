"""What a search is told, and what it counts from one iteration to the next."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import NamedTuple

from . import tuning
from .protocol import Fit


@dataclass(frozen=True)
class Settings:
    """The optimizer's options of the same names."""

    search: str
    max_swap: int | None
    seed: int
    #: Is this size one that a path passes through, on its way to a larger one?
    intermediate: bool = False


class Ending(enum.Enum):
    """How far an iteration got."""

    #: It filled the budget or made exchanges, and another screening may show more.
    DESCENT = enum.auto()
    #: It found no exchange, and tried to escape. The search goes on if that lowered the loss.
    ESCAPE = enum.auto()
    #: It moved to a fit that a further iteration would not change.
    FINAL = enum.auto()


class Advance(NamedTuple):
    """The result of one iteration."""

    fit: Fit
    ending: Ending
    #: The share of the whole search's allowance for escapes that it used.
    effort: float = 0.0


class Rounds(NamedTuple):
    """The iterations that have tried to escape so far. A checkpoint stores these numbers."""

    total: int = 0
    #: The sum of their efforts. At 1 the allowance is used up.
    effort: float = 0.0
    #: How many of the latest have found nothing.
    fruitless: int = 0

    def after(self, advance: Advance, improved: bool) -> Rounds:
        """The counts after one more iteration, which has `improved` the true loss or not."""
        if improved and advance.ending is Ending.DESCENT:
            return self
        fruitless = 0 if improved else self.fruitless + 1
        return Rounds(self.total + 1, self.effort + advance.effort, fruitless)

    def end_the_search(self, settings: Settings) -> bool:
        if settings.search == "thorough" and self.effort < 1:
            return self.fruitless >= tuning.MAX_FRUITLESS
        return self.fruitless > 0
