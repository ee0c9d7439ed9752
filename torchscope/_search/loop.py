"""The search's loop. One iteration takes the steps that docs/algorithm.md describes:

    screen     choose a working set: the support, and the most promising other units
    fill       bring the support to the size that the budget asks for
    exchange   swap units within the working set while that lowers the loss
    escape     at a local minimum, try backward elimination and kicks

Least squares with many outputs and deep supports first anneals, and may end there.

The optimizer runs one iteration in each of its steps, and checks the result against the closure.
`Search.run` repeats them to the end for callers that have nothing to check in between.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._budget.budget import Budget
from . import escape, paper, tuning
from .descent import Limits, never
from .engine import Engine, EngineError, Position, PreferredEngine
from .escape import Escaped
from .protocol import Annealer, Fit, Objective, spread_over
from .settings import DEFAULT_END, THOROUGH_END, Advance, Ending, Rounds, Settings
from .torch_engine import TorchEngine
from .working_set import Screening, holds_all, screen


class Search:
    """Lives as long as its objective, so that an iteration can reuse what the last one computed."""

    def __init__(
        self,
        objective: Objective,
        budget: Budget,
        preferred: PreferredEngine | None = None,
        annealer: Annealer | None = None,
    ) -> None:
        """The `preferred` engine makes the moves wherever it suits, and else torch's does."""
        self.objective, self._budget, self._preferred = objective, budget, preferred
        #: The annealer, and the budget's size at which the other steps last took over from it.
        self._annealer, self._annealed_size = annealer, -1
        self._engine: Engine = TorchEngine(objective, budget)
        self._settings, self._limits = Settings("swap", None, 0), Limits()
        self._screening: Screening | None = None
        self._position: Position | None = None
        #: The last fit that was returned, which is known to be refitted.
        self._returned: Fit | None = None
        #: The fit that the search at this size began with.
        self._origin: Fit | None = None

    @property
    def used_torch(self) -> bool:
        """Did torch's engine make the moves of the last iteration?"""
        return self._engine is not self._preferred

    def begin(self, point: Fit, settings: Settings, expired: Callable[[], bool]) -> Advance:
        """The first iteration from a cold start. It only makes `point` a fit of the right size."""
        return self._iteration(self._first_iteration, point, settings, expired)

    def advance(
        self, point: Fit, rounds: Rounds, settings: Settings, expired: Callable[[], bool]
    ) -> Advance:
        """One further iteration from `point`. `expired` tells whether the time is up."""
        if settings.search == "paper":
            return self._iteration(self._iterate_as_paper, point, settings, expired)
        return self._iteration(lambda start: self._iterate(start, rounds), point, settings, expired)

    def run(
        self,
        point: Fit,
        settings: Settings,
        expired: Callable[[], bool] = never,
        rounds: Rounds | None = None,
    ) -> Fit:
        """Iterate from `point` until the search ends, and return the best fit."""
        fit, rounds = point, rounds or Rounds()
        # The cap is for losses without a minimiser, which would go on falling.
        for _ in range(tuning.MAX_ITERATIONS):
            advance = self.advance(fit, rounds, settings, expired)
            improved = not torch.equal(advance.fit.coords, fit.coords)
            fit, rounds = advance.fit, rounds.after(advance, improved)
            if advance.ending is Ending.FINAL or rounds.is_search_over(settings) or expired():
                break
        return fit

    def _iteration(
        self,
        steps: Callable[[Fit], Advance],
        point: Fit,
        settings: Settings,
        expired: Callable[[], bool],
    ) -> Advance:
        """Refit `point`, take the `steps` from there, and polish the result."""
        self._configure(settings, expired)
        try:
            point, ending = self._anneal(point)
            if ending is not None:
                return Advance(point, ending)
            start = self._refitted(point)
            if not math.isfinite(start.loss):
                return Advance(point, Ending.LOCAL_MINIMUM, THOROUGH_END)
            return self._polished(point, steps(start))
        except EngineError:
            self._preferred = self._returned = None
            return self._iteration(steps, point, settings, expired)

    def _anneal(self, point: Fit) -> tuple[Fit, Ending | None]:
        """The fit to go on from, and how the iteration ends if no other steps are to follow."""
        annealer, settings = self._annealer, self._settings
        allowed = settings.search != "paper" and settings.max_swap is None
        if not (annealer and allowed and annealer.suits() and math.isfinite(point.loss)):
            return point, None
        if self._annealed_size == self._budget.size:
            return point, None
        fit, is_refitted, is_new = annealer.anneal(point, self._limits.expired)
        self._position = self._screening = None
        if self._limits.expired():
            return fit, Ending.DESCENT
        complete = is_refitted and not self._is_infeasible(fit)
        if complete and settings.search == "swap" and not annealer.is_small():
            if annealer.exchanges_pay():
                fit = self._enter_all(fit).exchanged().fit
            return fit, Ending.DESCENT if self._limits.expired() else Ending.FINAL
        self._annealed_size = self._budget.size
        if is_new and is_refitted:
            self._returned = fit
        return (fit if is_new else point), None

    def _first_iteration(self, start: Fit) -> Advance:
        self._origin = start
        if not self._is_infeasible(start):
            return Advance(start, Ending.DESCENT)
        if self._settings.search == "paper":
            return self._iterate_as_paper(start)
        position = self._fill(self._screen(start))
        # A working set that was chosen at an empty support is not worth any exchanges.
        position = self._exchange(position) if self._is_complete else position
        return Advance(position.fit, Ending.DESCENT)

    def _iterate(self, start: Fit, rounds: Rounds) -> Advance:
        # A second round means that an escape has helped, or that the search is a thorough one.
        position = self._screen(start, tuning.WIDENING if rounds.total else 1)
        if self._is_infeasible(start):
            self._origin, position = start, self._fill(position)
        position = self._exchange(position)
        if not (position.at_local_minimum and self._is_current(start, position)):
            return Advance(position.fit, Ending.DESCENT)
        better, spent = self._escape(position, rounds)
        if better is not None:
            self._position = better
            return Advance(better.fit, Ending.LOCAL_MINIMUM, spent)
        final = position.moved and self._settings.search == "swap"
        return Advance(position.fit, Ending.FINAL if final else Ending.LOCAL_MINIMUM, spent)

    def _screen(self, fit: Fit, widening: int = 1) -> Position:
        """Choose a working set and put `fit` into it. A path may keep that of an earlier size."""
        capacity = widening * self._engine.capacity(self._budget.live_coords)
        # The kernel can afford all coordinates at a path's first sizes, and not at its later ones.
        too_wide = self._is_complete and not holds_all(self._budget, capacity)
        reusable = not too_wide and self._is_infeasible(fit) and self._may_reuse(fit)
        if self._screening is None or not reusable:
            self._screening = screen(self.objective, self._budget, fit, capacity)
        self._position = self._enter(fit, self._screening.coords)
        return self._position

    def _fill(self, position: Position) -> Position:
        position = position.filled()
        if self._budget.box_with_sums is not None and position.fit.loss == math.inf:
            position = self._screen(self._reaching_totals(position.fit))
            position.moved = True
        self._position = position
        return position

    def _exchange(self, position: Position) -> Position:
        self._position = position.exchanged()
        return self._position

    def _escape(self, position: Position, rounds: Rounds) -> Escaped:
        budget, settings = self._budget, self._settings
        end = THOROUGH_END if settings.search == "thorough" else DEFAULT_END
        if rounds.spent >= end or self._limits.expired():
            return Escaped(None, 0.0)
        no_choice = budget.size in (0, budget.count)
        if no_choice or not position.is_improvable:
            return Escaped(None, end)
        if not rounds.total and escape.may_eliminate(position, settings):
            wide = position if self._is_complete else self._enter_all(position.fit)
            if eliminated := wide.eliminated():
                return Escaped(eliminated, 0.0)
        if better := self._as_paper_from_origin(position.fit):
            return Escaped(self._screen(better), 0.0)
        return escape.kick(position, settings, rounds)

    def _as_paper_from_origin(self, fit: Fit) -> Fit | None:
        """The answer of the paper's algorithm, if the loss is not convex and that beats `fit`.

        Quadratic models can mislead on such a loss, and the paper's algorithm uses none.
        """
        origin, self._origin = self._origin, None
        if origin is None or self._settings.intermediate or not self.objective.non_convex:
            return None
        found = paper.descend(self.objective, self._budget, origin, self._limits)
        return found if found.loss < fit.loss - self.objective.tolerance(fit.loss) else None

    def _iterate_as_paper(self, start: Fit) -> Advance:
        if self._is_infeasible(start):
            fit = paper.resize(self.objective, self._budget, start, self._limits)
            fit = self._reaching_totals(fit) if fit.loss == math.inf else fit
            return Advance(fit, Ending.DESCENT)
        better = paper.splice(self.objective, self._budget, start, self._limits)
        return (
            Advance(start, Ending.LOCAL_MINIMUM)
            if better is None
            else Advance(better, Ending.DESCENT)
        )

    def _configure(self, settings: Settings, expired: Callable[[], bool]) -> None:
        tries = tuning.PATH_TRIES if settings.intermediate else tuning.TRIES
        self._settings, self._limits = settings, Limits(settings.max_swap, tries, expired)
        if self._preferred is not None and self._preferred.suits(settings):
            self._engine = self._preferred
        else:
            self._engine = TorchEngine(self.objective, self._budget)

    def _refitted(self, point: Fit) -> Fit:
        """The minimum on the support of `point`, whose weights may have been rounded, pruned or
        fitted to other data."""
        if point is self._returned:
            return point
        self._position = self._screening = None
        fit = self._enter(point, point.coords).refitted()
        if point.loss - fit.loss <= tuning.SAME_LOSS * abs(fit.loss):
            fit.gradient = point.gradient
        return fit

    def _polished(self, point: Fit, advance: Advance) -> Advance:
        """`advance` with its fit refitted to the full precision, unless that is still `point`."""
        if self._limits.expired():
            # The next iteration then begins with a refit.
            self._returned = None
            return advance._replace(ending=Ending.DESCENT)
        if advance.fit is not point and math.isfinite(advance.fit.loss):
            advance = advance._replace(fit=self._engine.polish(advance.fit))
        self._returned = advance.fit
        return advance

    def _enter(self, fit: Fit, coords: Tensor) -> Position:
        return self._engine.enter(fit, coords, self._limits, self._position)

    def _enter_all(self, fit: Fit) -> Position:
        layout = self._budget.layout
        return self._enter(fit, torch.arange(layout.size, device=layout.device))

    def _reaching_totals(self, fit: Fit) -> Fit:
        """For a support that was cut down to too few weights for a total: a fit that has enough."""
        coords = self._budget.coords(self._budget.reaching(self._budget.units(fit.coords)))
        return self._refitted(Fit(coords, spread_over(coords, fit)[0], math.inf))

    def _is_infeasible(self, fit: Fit) -> bool:
        """Has its support more or fewer units than the budget asks for?"""
        return self._budget.is_infeasible(self._budget.support(fit.coords))

    @property
    def _is_complete(self) -> bool:
        """Does the working set hold every coordinate?"""
        return self._screening is not None and self._screening.complete

    def _is_current(self, start: Fit, position: Position) -> bool:
        """Are the working set and its Hessian, chosen at `start`, still good at `position`?"""
        if not position.moved:
            return True
        if self._is_complete:
            return position.has_current_hessian
        assert self._screening is not None
        reused = self._is_infeasible(start) and self._may_reuse(position.fit)
        return reused and not self._screening.is_stale(start, position.fit)

    def _may_reuse(self, fit: Fit) -> bool:
        """May a path go on from `fit` without another screening, which costs a pass over X?"""
        position, screening, settings = self._position, self._screening, self._settings
        if not settings.intermediate or settings.search != "swap" or not (position and screening):
            return False
        return position.fit is fit and screening.has_room(self._budget) and position.is_easy
