"""The one search loop: choose a working set, fill the budget, descend, and escape when stuck."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._budget.budget import Budget
from . import paper, tuning
from .descent import Descent, Fits, Limits
from .escape import Escape
from .protocol import Fit, Objective, spread_over
from .working_set import Screening, screen


@dataclass(frozen=True)
class Settings:
    search: str
    max_swap: int | None
    seed: int
    #: Is this size one that a path passes through, on its way to a larger one?
    intermediate: bool = False


class Advance(NamedTuple):
    fit: Fit
    #: If no move was left, the effort that then went into kicks, as a share of all that is allowed.
    effort: float | None = None
    #: Does the search end here, although it has just moved?
    final: bool = False


class _Position(NamedTuple):
    """A fit as a working set holds it."""

    fit: Fit
    escape: Escape
    batch: Fits
    #: Is it known to be a local minimum there?
    stuck: bool = False
    #: (P,): the problems that found no move after the last screening.
    settled: Tensor | None = None


class Search:
    """Lives as long as its objective, so that a step can go on where the last one stopped."""

    def __init__(self, objective: Objective, budget: Budget) -> None:
        self.objective, self._budget = objective, budget
        self._settings, self._limits = Settings("swap", None, 0), Limits()
        self._position: _Position | None = None
        self._screening: Screening | None = None
        self._latest: Fit | None = None
        #: Where the search at this size began, and the last fit that the paper's splices left.
        self._origin: Fit | None = None
        self._spliced: Fit | None = None

    def advance(
        self, point: Fit, cold: bool, rounds: int, settings: Settings, expired: Callable[[], bool]
    ) -> Advance:
        """One iteration from `point`; a cold one never ends the search.

        `rounds` counts the earlier iterations that got as far as an escape.
        """
        objective, budget = self.objective, self._budget
        tries = tuning.PATH_TRIES if settings.intermediate else tuning.TRIES
        tries *= tuning.ROUGH_TRIES if objective.irregular else 1
        self._limits = Limits(settings.max_swap, tries, expired)
        if settings != self._settings and self._position is not None:
            self._position = self._position._replace(stuck=False, settled=None)
        self._settings = settings
        start = point if point is self._latest else self._settle(point)
        if not math.isfinite(start.loss):
            return Advance(point, 1.0)
        misfit = budget.is_infeasible(budget.support(start.coords))
        if cold or misfit:
            self._origin = None if settings.intermediate else start
        if cold and not misfit:
            advance = Advance(start)
        elif settings.search != "paper":
            # From a support that was given, the paper's way down is shorter than a poor model's.
            given = not misfit and self._origin and torch.equal(self._origin.coords, start.coords)
            advance = Advance(self._without_models(start) if given else start)
            if advance.fit is start:
                advance = self._move(start, cold, misfit, rounds)
            if advance.fit is start:
                advance = advance._replace(fit=self._without_models(start))
        elif misfit:
            advance = Advance(paper.resize(objective, budget, start, self._limits))
        else:
            fit = paper.splice(objective, budget, start, self._limits)
            advance = Advance(fit, 0.0 if fit is start else None)
        if misfit and advance.fit.loss == math.inf:
            advance = Advance(self._within_reach(advance.fit))
        if misfit and settings.search != "paper" and objective.guide is not None:
            advance = self._guided(objective.guide, start, advance)
        if advance.fit is not point and expired():
            # Left unpolished, so a later call settles it first.
            self._latest = None
            return advance._replace(final=False)
        if advance.fit is not point and math.isfinite(advance.fit.loss):
            advance = advance._replace(fit=objective.polish(advance.fit))
        self._latest = advance.fit
        return advance

    def _settle(self, point: Fit) -> Fit:
        """Refit weights that were rounded, pruned or fitted to other data."""
        self._position = self._screening = None
        descent = Descent(self.objective.restrict(point, point.coords), self._budget, self._limits)
        batch = descent.enter(point)
        fit = descent.leave(descent.refit(batch, batch.support))
        if point.loss - fit.loss <= tuning.UNMOVED * abs(fit.loss):
            fit.gradient = point.gradient
        return fit

    def _guided(self, guide: Objective, start: Fit, advance: Advance) -> Advance:
        """The support that the easier objective leads to from `start`, if that is the better."""
        search, fit = Search(guide, self._budget), Fit(start.coords, start.values, math.inf)
        for cold in (True, False):
            fit = search.advance(fit, cold, 0, self._settings, self._limits.expired).fit
        kept = self._position, self._screening
        rival = self._settle(Fit(fit.coords, fit.values, math.inf))
        if rival.loss < advance.fit.loss - self.objective.tolerance(rival.loss):
            return Advance(rival)
        self._position, self._screening = kept
        return advance

    def _within_reach(self, fit: Fit) -> Fit:
        """Cutting a support down may have left it too few weights for a total."""
        coords = self._budget.coords(self._budget.reaching(self._budget.units(fit.coords)))
        if torch.equal(coords, fit.coords):
            return fit
        return self._settle(Fit(coords, spread_over(coords, fit)[0], math.inf))

    def _move(self, start: Fit, cold: bool, misfit: bool, rounds: int) -> Advance:
        settled = None if misfit else self._settled(start)
        if not (misfit and self._may_skip_screening(start)):
            self._screening = screen(self.objective, self._budget, start, settled)
        assert self._screening is not None
        _, escape, first, stuck, _ = self._enter(start, self._screening.coords)
        descent, batch = escape.descent, first
        if misfit:
            batch, stuck = descent.resize(batch)
        # After a cold start, a screened working set is too stale to be worth a descent.
        if not cold or self._screening.complete:
            shorter = escape.shortcut(batch)
            if shorter is not batch or not stuck:
                # A move by blocks is a descent of each, after which a screening is due.
                moves = (
                    1 if descent.by_blocks and not self._screening.complete else tuning.MAX_MOVES
                )
                batch, stuck = descent.descend(shorter, moves, settled=settled)
        final = False
        effort = None
        # With no column outside the working set, there is nothing to screen before an escape.
        if batch is first or (stuck and self._screening.complete and not (cold or misfit)):
            reached = start if batch is first else descent.leave(batch)
            escape, better, effort, final = self._escape(reached, escape, batch, rounds)
            final &= self._screening.complete and self._settings.search == "swap"
            # A closure's Hessian is still that of the start, and a rough loss is owed its splices.
            fresh = descent.subproblem.exact or self.objective.rows > 0
            final = final and fresh and not self.objective.irregular
            batch, stuck = better, stuck and better is batch
        fit = start if batch is first else escape.descent.leave(batch)
        several = len(first.losses) > 1 and not (misfit or self._screening.complete)
        settled = batch.losses == first.losses if several and effort is None else None
        self._position = _Position(fit, escape, batch, stuck, settled)
        if misfit and not cold and stuck and self._may_skip_screening(fit):
            final = not self._screening.stale(start, fit)
        return Advance(fit, effort, final and fit is not start)

    def _settled(self, fit: Fit) -> Tensor | None:
        """The problems that need no other screening. Kicks would want candidates for them too."""
        position = self._position
        if position is None or position.fit is not fit or position.settled is None:
            return None
        kicks = self._settings.search == "thorough" or position.escape.worth_kicking(position.batch)
        return None if kicks or self._limits.expired() else position.settled

    def _without_models(self, fit: Fit) -> Fit:
        """For a rough loss, the paper's splices, which trust no model: its whole descent from where
        this search began, or else one splice from here. `fit` itself if neither does better."""
        objective, budget, origin = self.objective, self._budget, self._origin
        if fit is self._spliced or budget.size in (0, budget.count) or not objective.irregular:
            return fit
        self._position, self._origin, self._spliced = None, None, fit
        if origin is not None:
            rival = paper.descend(objective, budget, origin, self._limits)
            if rival.loss < fit.loss - objective.tolerance(fit.loss):
                return rival
            if torch.equal(rival.coords, fit.coords):
                return fit
        return paper.splice(objective, budget, fit, self._limits, thin=True)

    def _enter(self, fit: Fit, coords: Tensor) -> _Position:
        subproblem, last = self.objective.restrict(fit, coords), self._position
        if last is None or last.escape.descent.subproblem is not subproblem:
            escape = Escape(Descent(subproblem, self._budget, self._limits), self.objective.rows)
            return _Position(fit, escape, escape.descent.enter(fit))
        last.escape.descent.limits = self._limits
        if last.fit is fit:
            return last
        return _Position(fit, last.escape, last.escape.descent.enter(fit))

    def _may_skip_screening(self, fit: Fit) -> bool:
        """May a path go on from `fit` without another look at all columns, which costs a pass?"""
        position, screening, settings = self._position, self._screening, self._settings
        if not settings.intermediate or settings.search != "swap" or not (position and screening):
            return False
        roomy = screening.has_room(self._budget)
        return position.fit is fit and roomy and position.escape.well_posed(position.batch)

    def _escape(
        self, fit: Fit, escape: Escape, batch: Fits, rounds: int
    ) -> tuple[Escape, Fits, float, bool]:
        """Look for a better local minimum. Also returns the effort, and whether more is in vain."""
        budget, settings, screening = self._budget, self._settings, self._screening
        assert screening is not None
        if budget.size in (0, budget.count) or not escape.descent.beatable(batch).any():
            return escape, batch, 1.0, True
        thorough = settings.search == "thorough"
        if rounds == 0 and escape.can_eliminate(batch, screening.complete, thorough):
            wide = escape, batch
            if not screening.complete:
                everything = torch.arange(budget.layout.size, device=budget.layout.device)
                wide = self._enter(fit, everything)[1:3]
            if (better := wide[0].eliminate(wide[1])) is not wide[1]:
                return wide[0], better, 0.0, False
        return escape, *escape.kick(batch, settings.seed, rounds, thorough and rounds > 0), True


def finished(settings: Settings, stalled: int, effort: float) -> bool:
    """Is the search over, after `stalled` fruitless rounds in a row and `effort` in all?"""
    return settings.search != "thorough" or stalled >= tuning.MAX_STALLED or effort >= 1
