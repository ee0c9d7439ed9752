"""The search's present fit, in the form in which its working set holds it."""

from __future__ import annotations

import copy
import functools

from torch import Tensor

from .._budget.budget import Budget
from . import effort
from .descent import Descended, Descent, Fits, Limits
from .elimination import Elimination
from .protocol import Fit, Objective


class Position:
    """The fits of all problems on one working set. Each step of the search returns a new one."""

    def __init__(
        self, descent: Descent, elimination: Elimination, rows: int, descended: Descended
    ) -> None:
        """`rows` is the objective's, and `descended.fits` has one member for each problem."""
        self.descent, self.elimination, self.rows = descent, elimination, rows
        #: `moved` says whether the support has changed since the position was entered.
        self.fits, self.moved, self.at_local_minimum = descended

    @functools.cached_property
    def fit(self) -> Fit:
        return self.descent.leave(self.fits)

    @functools.cached_property
    def is_easy(self) -> bool:
        return effort.is_easy(self.descent, self.fits, self.rows)

    def after(self, descended: Descended) -> Position:
        """The position that a filling or some exchanges have led to from this one."""
        if not descended.moved:
            return self.with_flags(self.moved, descended.at_local_minimum)
        return Position(self.descent, self.elimination, self.rows, descended)

    def at(self, fits: Fits) -> Position:
        """The position at other supports, about which nothing is known yet."""
        return self.after(Descended(fits, moved=True, at_local_minimum=False))

    def with_flags(self, moved: bool, at_local_minimum: bool) -> Position:
        """A copy with other flags. It keeps the fits and all that was computed about them."""
        other = copy.copy(self)
        other.moved, other.at_local_minimum = moved, at_local_minimum
        return other


def enter(
    objective: Objective,
    budget: Budget,
    limits: Limits,
    fit: Fit,
    coords: Tensor,
    last: Position | None,
) -> Position:
    """`fit` in the working set `coords`. What the `last` position knows is reused if it holds."""
    subproblem = objective.restrict(fit, coords)
    if last is None or last.descent.subproblem is not subproblem:
        descent = Descent(subproblem, budget, limits)
        elimination = Elimination(descent)
    else:
        descent, elimination = last.descent, last.elimination
        same_tries = descent.limits.tries == limits.tries
        descent.limits = limits
        if last.fit is fit:
            return last.with_flags(False, last.at_local_minimum and same_tries)
    entered = Descended(descent.enter(fit), moved=False, at_local_minimum=False)
    position = Position(descent, elimination, objective.rows, entered)
    position.fit = fit
    return position
