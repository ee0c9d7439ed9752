"""The engine that works in torch. `engine.py` says what its methods return."""

from __future__ import annotations

import copy
import functools
import math

import numpy as np
from torch import Tensor

from .._budget.budget import Budget
from . import effort, kicks, tuning
from .descent import Descended, Descent, Fits, Limits
from .elimination import Elimination
from .engine import Costs, Kicked, Position
from .protocol import Fit, Objective


class TorchEngine:
    def __init__(self, objective: Objective, budget: Budget) -> None:
        self._objective, self._budget = objective, budget

    def capacity(self, live: int) -> int:
        return self._objective.capacity(live)

    def polish(self, fit: Fit) -> Fit:
        return self._objective.polish(fit)

    def enter(self, fit: Fit, coords: Tensor, limits: Limits, last: Position | None) -> Position:
        subproblem = self._objective.restrict(fit, coords)
        if isinstance(last, TorchPosition) and last.descent.subproblem is subproblem:
            descent, elimination = last.descent, last.elimination
            same_tries = descent.limits.tries == limits.tries
            descent.limits = limits
            if last.fit is fit:
                return last.with_flags(False, last.at_local_minimum and same_tries)
        else:
            descent = Descent(subproblem, self._budget, limits)
            elimination = Elimination(descent)
        entered = Descended(descent.enter(fit), moved=False, at_local_minimum=False)
        position = TorchPosition(descent, elimination, self._objective.rows, entered)
        position.fit = fit
        return position


class TorchPosition:
    def __init__(
        self, descent: Descent, elimination: Elimination, rows: int, descended: Descended
    ) -> None:
        """`rows` is the objective's, and `descended.fits` has one member for each problem."""
        self.descent, self.elimination, self._rows = descent, elimination, rows
        self._fits, self.moved, self.at_local_minimum = descended

    @functools.cached_property
    def fit(self) -> Fit:
        return self.descent.leave(self._fits)

    @functools.cached_property
    def is_easy(self) -> bool:
        return effort.is_easy(self.descent, self._fits, self._rows)

    @property
    def is_improvable(self) -> bool:
        return bool(self.descent.improvable(self._fits).any())

    @property
    def costs(self) -> Costs:
        descent, fits, rows = self.descent, self._fits, self._rows
        columns = descent.budget.layout.size / fits.values.shape[:2].numel()
        # A head's Hessian is singular for n <= p. An opaque closure, which has no `rows`, has
        # measured its Hessian only in the working set.
        possible = (rows > columns if rows else self._is_complete) and not self.elimination.tried
        fit = effort.fit_cost(descent, fits, rows)
        elimination = effort.elimination_cost(descent, fits, rows) if possible else math.inf
        return Costs(
            fit, tuning.HARD_FACTOR * fit, elimination, sum(effort.kick_cost(descent, fits))
        )

    @property
    def has_current_hessian(self) -> bool:
        # An opaque closure, which has no `rows`, measures its Hessian only at a screening.
        return self.descent.subproblem.exact or self._rows > 0

    def refitted(self) -> Fit:
        return self.descent.leave(self.descent.refit(self._fits, self._fits.support))

    def filled(self) -> TorchPosition:
        return self._after(self.descent.fill(self._fits))

    def exchanged(self) -> TorchPosition:
        if self.at_local_minimum:
            return self
        descent = self.descent
        # A move by blocks is a whole descent of each block, so a screening is due after one.
        moves = 1 if descent.by_blocks and not self._is_complete else tuning.MAX_MOVES
        return self._after(descent.exchange(self._fits, moves))

    def eliminated(self) -> TorchPosition | None:
        better = self.elimination.improved(self._fits)
        return better and self._at(better).exchanged()

    def kicked(self, allowance: kicks.Allowance, seed: list[int], far: bool) -> Kicked:
        rng = np.random.default_rng(seed)
        better, used = kicks.kick(self.descent, self._fits, allowance, rng, far)
        return Kicked(better and self._at(better).exchanged(), used)

    def with_flags(self, moved: bool, at_local_minimum: bool) -> TorchPosition:
        """A copy with other flags. It keeps the fits and all that was computed about them."""
        other = copy.copy(self)
        other.moved, other.at_local_minimum = moved, at_local_minimum
        return other

    @functools.cached_property
    def _is_complete(self) -> bool:
        """Does the working set hold every coordinate?"""
        coords, size = self.descent.subproblem.coords, self.descent.budget.layout.size
        return coords.numel() > size and int((coords >= 0).sum()) == size

    def _after(self, descended: Descended) -> TorchPosition:
        if not descended.moved:
            return self.with_flags(self.moved, descended.at_local_minimum)
        return TorchPosition(self.descent, self.elimination, self._rows, descended)

    def _at(self, fits: Fits) -> TorchPosition:
        """The position at other supports, about which nothing is known yet."""
        return self._after(Descended(fits, moved=True, at_local_minimum=False))
