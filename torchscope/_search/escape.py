"""Which ways out of a local minimum are tried, and with how much effort."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import effort, kicks, tuning
from .position import Position
from .settings import DEFAULT_END, Rounds, Settings


class Escaped(NamedTuple):
    #: A position with a lower loss, or None if none was found.
    better: Position | None
    #: How much of the search's allowance was used. See `Rounds.spent`.
    spent: float


def may_eliminate(position: Position, complete: bool, settings: Settings) -> bool:
    """Is backward elimination from all coordinates possible, untried and affordable?

    `complete` says whether the working set holds all coordinates already.
    """
    descent, fits, rows = position.descent, position.fits, position.rows
    if position.elimination.tried or descent.limits.expired():
        return False
    columns = descent.budget.layout.size / fits.values.shape[:2].numel()
    # A head's Hessian is singular for n <= p. An opaque closure, which has no `rows`, has measured
    # its Hessian only in the working set.
    if not (rows > columns if rows else complete):
        return False
    cost = effort.elimination_cost(descent, fits, rows)
    if settings.search == "thorough":
        return cost <= tuning.THOROUGH_ELIMINATION
    return cost <= _default_allowance(position, settings)


def eliminate(position: Position) -> Escaped:
    """For a position in a working set of all coordinates."""
    better = position.elimination.as_escape(position.fits)
    return Escaped(better and _exchanged(position.at(better)), 0.0)


def kick(position: Position, settings: Settings, rounds: Rounds) -> Escaped:
    """One round of kicks. "thorough" first makes the same rounds as the default search."""
    rng = np.random.default_rng([settings.seed, rounds.total])
    if rounds.spent >= DEFAULT_END:
        return _thorough_round(position, rng, far=rounds.total % 2 == 1)
    better, loss = _default_round(position, settings, rng), position.fit.loss
    # Only a round that has paid is evidence that another one will.
    paid = better is not None and loss - better.fit.loss > tuning.PAYING_GAIN * abs(loss)
    return Escaped(better, DEFAULT_END / tuning.MAX_ROUNDS if paid else DEFAULT_END - rounds.spent)


def _default_allowance(position: Position, settings: Settings) -> float:
    """The effort that one escape of the default search may take."""
    fit_cost = effort.fit_cost(position.descent, position.fits, position.rows)
    allowance = tuning.EASY_FACTOR * fit_cost
    if not position.is_easy:
        allowance = min(tuning.HARD_FACTOR * fit_cost, fit_cost + tuning.HARD_EXTRA)
    return allowance * tuning.PATH_SHARE if settings.intermediate else allowance


def _default_round(
    position: Position, settings: Settings, rng: np.random.Generator
) -> Position | None:
    descent, fits = position.descent, position.fits
    total = _default_allowance(position, settings)
    if position.is_easy or sum(effort.kick_cost(descent, fits)) > total:
        return None
    allowance = kicks.Allowance(total, total * tuning.GENERATION_SHARE, tuning.QUICK_RETURNS)
    better = kicks.kick(descent, fits, allowance, rng).better
    return better and _exchanged(position.at(better))


def _thorough_round(position: Position, rng: np.random.Generator, far: bool) -> Escaped:
    descent, fits = position.descent, position.fits
    one_kick = sum(effort.kick_cost(descent, fits))
    whole = max(tuning.THOROUGH_EFFORT, tuning.THOROUGH_KICKS * one_kick)
    total = whole * tuning.THOROUGH_ROUND
    allowance = kicks.Allowance(total, tuning.THOROUGH_GENERATION, tuning.THOROUGH_RETURNS)
    better, used = kicks.kick(descent, fits, allowance, rng, far)
    return Escaped(better and _exchanged(position.at(better)), used / whole)


def _exchanged(position: Position) -> Position:
    return position.after(position.descent.exchange(position.fits))
