"""Which ways out of a local minimum are tried, and with how much effort."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import effort, kicks, tuning
from .position import Position
from .settings import Rounds, Settings


class Escaped(NamedTuple):
    #: A position with a lower loss, or None if none was found.
    better: Position | None
    #: As in `Advance`.
    effort: float


def may_eliminate(position: Position, complete: bool, settings: Settings) -> bool:
    """Is backward elimination from all coordinates possible, untried and affordable?

    `complete` says whether the working set holds all coordinates already.
    """
    descent, fits, rows = position.descent, position.fits, position.rows
    if position.elimination.tried or descent.limits.expired():
        return False
    columns = descent.budget.layout.size / fits.values.shape[:2].numel()
    # A closure's Hessian is known only in its working set, and a head's is singular for n <= p.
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
    """One round of kicks. The first round of "thorough" is that of the default search."""
    rng = np.random.default_rng([settings.seed, rounds.total])
    if settings.search == "thorough" and rounds.total:
        return _thorough_round(position, rng, far=rounds.total % 2 == 1)
    escaped = _default_round(position, settings, rng)
    return escaped._replace(effort=0.0) if settings.search == "thorough" else escaped


def _default_allowance(position: Position, settings: Settings) -> float:
    fit = effort.fit_cost(position.descent, position.fits, position.rows)
    allowance = tuning.EASY_FACTOR * fit
    if not position.is_easy:
        allowance = min(tuning.HARD_FACTOR * fit, fit + tuning.HARD_EXTRA)
    return allowance * tuning.PATH_SHARE if settings.intermediate else allowance


def _default_round(position: Position, settings: Settings, rng: np.random.Generator) -> Escaped:
    descent, fits = position.descent, position.fits
    total = _default_allowance(position, settings)
    if position.is_easy or sum(effort.kick_cost(descent, fits)) > total:
        return Escaped(None, 1.0)
    allowance = kicks.Allowance(total, total * tuning.GENERATION_SHARE, tuning.QUICK_RETURNS)
    better = kicks.kick(descent, fits, allowance, rng).better
    if better is None:
        return Escaped(None, 1.0)
    reached = _exchanged(position.at(better))
    # Only a kick that has paid is evidence that further ones will.
    paid = position.fit.loss - reached.fit.loss > tuning.PAYING_GAIN * abs(position.fit.loss)
    return Escaped(reached, 1 / tuning.MAX_ROUNDS if paid else 1.0)


def _thorough_round(position: Position, rng: np.random.Generator, far: bool) -> Escaped:
    descent, fits = position.descent, position.fits
    one_kick = sum(effort.kick_cost(descent, fits))
    whole = max(tuning.THOROUGH_EFFORT, tuning.THOROUGH_KICKS * one_kick)
    total = whole * tuning.THOROUGH_ROUND
    allowance = kicks.Allowance(total, tuning.THOROUGH_GENERATION, tuning.THOROUGH_RETURNS)
    better, spent = kicks.kick(descent, fits, allowance, rng, far)
    return Escaped(better and _exchanged(position.at(better)), spent / whole)


def _exchanged(position: Position) -> Position:
    return position.after(position.descent.exchange(position.fits))
