"""How much effort the ways out of a local minimum get."""

from __future__ import annotations

from typing import NamedTuple

from . import tuning
from .engine import Position
from .kicks import Allowance
from .settings import DEFAULT_END, Rounds, Settings


class Escaped(NamedTuple):
    #: A position with a lower loss, or None if none was found.
    better: Position | None
    #: How much of the search's allowance was used. See `Rounds.spent`.
    spent: float


def may_eliminate(position: Position, settings: Settings) -> bool:
    """Is backward elimination from all coordinates possible and affordable?"""
    if settings.search == "thorough":
        return position.costs.elimination <= tuning.THOROUGH_ELIMINATION
    return position.costs.elimination <= _default_allowance(position, settings)


def kick(position: Position, settings: Settings, rounds: Rounds) -> Escaped:
    """One round of kicks. "thorough" first makes the same rounds as the default search."""
    seed = [settings.seed, rounds.total]
    if rounds.spent >= DEFAULT_END:
        return _thorough_round(position, seed, far=rounds.total % 2 == 1)
    better, loss = _default_round(position, settings, seed), position.fit.loss
    # Only a round that has paid is evidence that another one will.
    paid = better is not None and loss - better.fit.loss > tuning.PAYING_GAIN * abs(loss)
    return Escaped(better, DEFAULT_END / tuning.MAX_ROUNDS if paid else DEFAULT_END - rounds.spent)


def _default_allowance(position: Position, settings: Settings) -> float:
    """The effort that one escape of the default search may take."""
    costs = position.costs
    allowance = tuning.EASY_FACTOR * costs.fit
    if not position.is_easy:
        allowance = max(allowance, min(costs.hard_escape, tuning.HARD_LIMIT))
    return allowance * tuning.PATH_SHARE if settings.intermediate else allowance


def _default_round(position: Position, settings: Settings, seed: list[int]) -> Position | None:
    if position.is_easy or position.costs.kick > (total := _default_allowance(position, settings)):
        return None
    allowance = Allowance(total, total * tuning.GENERATION_SHARE, tuning.QUICK_RETURNS)
    return position.kicked(allowance, seed, far=False).better


def _thorough_round(position: Position, seed: list[int], far: bool) -> Escaped:
    whole = max(tuning.THOROUGH_EFFORT, tuning.THOROUGH_KICKS * position.costs.kick)
    total = whole * tuning.THOROUGH_ROUND
    allowance = Allowance(total, tuning.THOROUGH_GENERATION, tuning.THOROUGH_RETURNS)
    better, used = position.kicked(allowance, seed, far)
    return Escaped(better, used / whole)
