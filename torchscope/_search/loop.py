"""The one search loop: choose a working set, descend in it, and kick when stuck."""

from __future__ import annotations

import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._budget.budget import Budget
from . import paper
from .forward import forward_selection
from .protocol import Fit, Objective
from .quadratic import Quadratic
from .survey import Survey
from .walk import Walk

# Beyond this many live coordinates, moves in bulk beat a walk of single exchanges.
_MAX_WALK = 256
# Moves in one descent. Further ones are better made from a fresh working set.
_MAX_MOVES = 12
# How many single exchanges are refitted before an inexact model counts as stuck.
_TRIES = 6
# Up to this variance inflation, columns count as far from collinear.
_MAX_INFLATION = 5
# A path screens again once the loss has fallen by this many times its latest unit's gain.
_STALENESS = 8
# The most units that a kick replaces.
_MAX_KICK = 5
# A round of kicks ends after this effort (see `Objective.move_cost`) or so many failures in a row.
_QUICK_EFFORT, _QUICK_PATIENCE = 40.0, 12
_CHAIN_EFFORT, _CHAIN_PATIENCE = 100, 30
# Of this many rounds of "thorough", one goes on from the best fit and the others start far off.
_RESTART_PERIOD = 2
# "thorough" ends after this effort, or so many fruitless rounds in a row.
_TOTAL_EFFORT, _MAX_STALLED = 1200, 24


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


@dataclass
class _Place:
    """A fit, its model and the moves from it, valid in one working set."""

    fit: Fit
    blocks: list[Quadratic]
    moves: Walk | Survey | None = None
    stuck: bool = False


class Search:
    """Lives as long as its objective, so that a step can go on where the last one stopped."""

    def __init__(self, objective: Objective, budget: Budget) -> None:
        self.objective, self._budget = objective, budget
        self._settings = Settings("swap", None, 0)
        self._expired: Callable[[], bool] = bool
        self._working_set = budget.free[:0]
        self._place: _Place | None = None
        self._latest: Fit | None = None
        self._effort = 0.0
        #: The largest support that the working set has room for, and the loss it was chosen at.
        self._reach, self._screened_at = 0, math.inf

    def advance(
        self, point: Fit, cold: bool, rounds: int, settings: Settings, expired: Callable[[], bool]
    ) -> Advance:
        """One iteration from `point`; a cold one never ends the search.

        `rounds` counts the earlier iterations that got as far as kicks.
        """
        objective, budget = self.objective, self._budget
        if settings != self._settings:
            self._place = None
        self._settings, self._expired = settings, expired
        start = point if point is self._latest else self._settle(point)
        if not math.isfinite(start.loss):
            return Advance(point, 1.0)
        fit, effort, final, misfit = start, None, False, self._misfit(start)
        if settings.search == "paper":
            if misfit:
                fit = paper.resize(objective, budget, start)
            elif not cold:
                fit = paper.splice(objective, budget, start, settings.max_swap, expired)
                effort = 0.0 if fit is start else None
        elif misfit or not cold:
            if not (misfit and self._may_pass(start)):
                self._focus(start)
            while self._misfit(fit):
                fit = self._refit(fit, self._resized(fit))
            # After a cold start, a screened working set is too stale to be worth a descent.
            if not cold or len(self._working_set) == budget.layout.size:
                fit = self._descend(fit)
            if fit is start:
                fit, effort = self._escape(start, rounds)
            elif misfit and not cold:
                final = self._may_pass(fit) and not self._stale(start, fit)
        if fit is not point and math.isfinite(fit.loss):
            fit = objective.polish(fit)
        self._latest = fit
        return Advance(fit, effort, final)

    def _may_pass(self, fit: Fit) -> bool:
        """May a path go on from `fit` without another look at all columns, which costs a pass?"""
        place, budget = self._place, self._budget
        if (
            not self._settings.intermediate
            or self._settings.search != "swap"
            or len(budget.quota) > 1
        ):
            return False
        stuck = place is not None and place.fit is fit and place.stuck
        return stuck and budget.size <= self._reach and self._well_posed(fit)

    def _stale(self, start: Fit, fit: Fit) -> bool:
        """The more the loss has fallen since the screening, the more a column outside may offer."""
        gain = (start.loss - fit.loss) / max(1, len(fit.coords) - len(start.coords))
        return self._screened_at - fit.loss > _STALENESS * gain

    def _settle(self, point: Fit) -> Fit:
        """Refit weights that were rounded, pruned or fitted to other data."""
        self._place, self._working_set = None, point.coords
        self.objective.focus(point, point.coords)
        fit = self.objective.refit(point, point.coords[None])
        if point.loss - fit.loss <= 1e-6 * abs(fit.loss):
            fit.gradient = point.gradient
        return fit

    def _misfit(self, fit: Fit) -> bool:
        return self._budget.misfits(self._budget.units(fit.coords))

    def _focus(self, fit: Fit) -> None:
        objective, budget = self.objective, self._budget
        live = len(budget.free) + round(budget.size * budget.width)
        capacity = objective.capacity(live)
        if capacity >= budget.layout.size:
            coords = torch.arange(budget.layout.size, device=budget.layout.device)
            self._reach, self._screened_at = budget.layout.size, -math.inf
        else:
            units = budget.units(fit.coords)
            self._reach, self._screened_at = len(units) * 3 // 2 + 2 * _STALENESS, fit.loss
            others = (~budget.mask(units)).nonzero()[:, 0]
            wanted = max(4, math.ceil(capacity / budget.width / max(len(budget.quota), 1)))
            if wanted < len(others):
                counts = wanted + budget.room(units).clamp_min(0)
                others = budget.best(others, budget.totals(objective.scores(fit))[others], counts)
            coords = budget.coords(torch.cat([units, others]))
        if not torch.equal(coords, self._working_set):
            self._place, self._working_set = None, coords
        objective.focus(fit, coords)

    def _one_table(self, blocks: list[Quadratic]) -> bool:
        return len(blocks) == self._budget.width == 1 and blocks[0].rows is not None

    def _moves(self, place: _Place) -> Walk | Survey:
        if place.moves is None:
            budget, fit, blocks = self._budget, place.fit, place.blocks
            rules = (
                self.objective.exact,
                self.objective.tolerance(fit.loss),
                self._settings.max_swap,
            )
            if self._one_table(blocks) and len(fit.coords) <= _MAX_WALK:
                place.moves = Walk(blocks[0], budget, *rules)
            else:
                place.moves = Survey(blocks, budget, budget.units(fit.coords), *rules)
        return place.moves

    def _at(self, fit: Fit) -> _Place:
        if self._place is None or self._place.fit is not fit:
            self._place = _Place(fit, self.objective.model(fit))
        return self._place

    def _refit(self, fit: Fit, units: Tensor) -> Fit:
        return self.objective.refit(fit, self._budget.supports(units[None]))

    def _resized(self, fit: Fit) -> Tensor:
        budget, place = self._budget, self._at(fit)
        units = budget.units(fit.coords)
        room = budget.room(units)
        if self._one_table(place.blocks) and room.min() >= 0:
            return torch.cat([units, forward_selection(place.blocks[0], budget, room)])
        return self._moves(place).resized(room)

    def _unbeatable(self, fit: Fit) -> bool:
        tolerance = self.objective.tolerance
        nothing_to_choose = self._budget.size in (0, len(self._budget.names))
        perfect = fit.loss <= tolerance.floor or 0 <= fit.loss <= tolerance.absolute
        return nothing_to_choose or perfect or not math.isfinite(fit.loss)

    def _descend(self, fit: Fit, known: Fit | None = None) -> Fit:
        """Take improving moves until there is none, or the way leads back to `known`."""
        for _ in range(_MAX_MOVES):
            if known is not None and torch.equal(fit.coords, known.coords):
                return known
            better = None if self._unbeatable(fit) else self._improve(self._at(fit))
            if better is None:
                break
            fit = better
        return fit

    def _improve(self, place: _Place) -> Fit | None:
        objective, fit = self.objective, place.fit
        if place.stuck:
            return None
        self._effort += objective.move_cost(len(fit.coords))
        target = fit.loss - objective.tolerance(fit.loss)
        batch = objective.batch_size(len(fit.coords))
        tries = _TRIES // 2 if self._settings.intermediate else max(batch, _TRIES)
        for candidates in self._moves(place).proposals(tries):
            for rivals in candidates.split(batch) if len(candidates) else ():
                if self._expired():
                    return None
                trial = objective.refit(fit, self._budget.supports(rivals), target)
                if trial.loss < target:
                    return trial
        place.stuck = True
        return None

    def _well_posed(self, fit: Fit) -> bool:
        """Many rows and little collinearity: the case of the paper's theory, where a descent is
        all it takes."""
        needed = 1.5 * self._budget.size * math.log(len(self._budget.names))
        if self.objective.rows < max(needed, 200):
            return False
        return self._moves(self._at(fit)).inflation() < _MAX_INFLATION

    def _escape(self, best: Fit, rounds: int) -> tuple[Fit, float]:
        """Look for a better local minimum, by kicks that are each followed by a descent."""
        objective, size = self.objective, self._budget.size
        if self._unbeatable(best):
            return best, 1.0
        cost = objective.move_cost(len(best.coords))
        restart = self._settings.search == "thorough" and rounds > 0
        allowance, patience = _QUICK_EFFORT, _QUICK_PATIENCE
        if restart:
            allowance, patience = max(_CHAIN_EFFORT, 20 * cost), _CHAIN_PATIENCE
        elif 2 * cost > allowance or self._well_posed(best):
            return best, 0.0
        rng = random.Random(f"{self._settings.seed}/{rounds}")
        current, failures, self._effort = best, 0, 0.0
        if restart and rounds % _RESTART_PERIOD:
            current = self._kick(best, rng, rng.randint((size + 1) // 2, size), math.inf) or best
        while self._effort < allowance and failures < patience:
            if self._unbeatable(current) or self._expired():
                break
            target = current.loss - objective.tolerance(current.loss)
            kick = rng.randint(1 + (size > 2), min(size, _MAX_KICK))
            trial = self._kick(current, rng, kick, target)
            current, failures = (current, failures + 1) if trial is None else (trial, 0)
        improved = current.loss < best.loss - objective.tolerance(best.loss)
        return current if improved else best, self._effort / max(_TOTAL_EFFORT, 120 * cost)

    def _kick(self, fit: Fit, rng: random.Random, size: int, target: float) -> Fit | None:
        """The local minimum that a kick leads to, if its loss is below `target`."""
        place = self._at(fit)
        units, change, effort = self._moves(place).kicked(rng, size)
        self._effort += effort
        if self.objective.exact and not fit.loss + change < target:
            return None
        self._effort += self.objective.move_cost(len(fit.coords)) / 2
        trial = self._descend(self._refit(fit, units), known=fit)
        if trial.loss < target:
            return trial
        self._place = place
        return None


def finished(settings: Settings, stalled: int, effort: float) -> bool:
    """Is the search over, after `stalled` fruitless rounds in a row and `effort` in all?"""
    return settings.search != "thorough" or stalled >= _MAX_STALLED or effort >= 1
