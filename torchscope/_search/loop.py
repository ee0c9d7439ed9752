"""The one search loop: choose a working set, descend in it, and kick when stuck."""

from __future__ import annotations

import math
import random
from collections.abc import Callable
from dataclasses import dataclass

import torch

from .._budget import Budget
from .._objectives.protocol import Fit, Objective
from . import paper
from .survey import Survey
from .walk import KNOBS, Walk

# Beyond this many live coordinates, moves in bulk beat a walk of single exchanges.
_MAX_WALK = 256
# Moves in one step. Further ones are better made from a fresh working set.
_MAX_MOVES = 12


@dataclass(frozen=True)
class Settings:
    search: str
    max_swap: int | None
    seed: int


class Search:
    def __init__(
        self, objective: Objective, budget: Budget, settings: Settings, expired: Callable[[], bool]
    ) -> None:
        self._objective, self._budget, self._settings = objective, budget, settings
        self._expired = expired
        self._cached: tuple[Fit, Walk | Survey] | None = None
        self._spent = 0.0

    def advance(self, point: Fit, cold: bool, kicks_made: int) -> tuple[Fit, float | None]:
        """One iteration from `point`. Returns the new fit and, if the descent was stuck, the
        effort that went into kicks. A cold iteration only finds the starting support."""
        objective, budget = self._objective, self._budget
        objective.focus(point, point.coords)
        start = objective.refit(point, point.coords[None])
        if not math.isfinite(start.loss):
            return point, 0.0
        if point.loss - start.loss <= 1e-6 * abs(start.loss):
            start.gradient = point.gradient
        misfit = bool(budget.room(budget.units(start.coords)).any())
        fit, effort = start, None
        if self._settings.search == "paper":
            if misfit:
                fit = paper.resize(objective, budget, start)
            elif not cold:
                fit = paper.splice(objective, budget, start, self._settings.max_swap, self._expired)
                effort = 0.0 if fit is start else None
        elif misfit or not cold:
            self._focus(start)
            fit = self._resize(start) if misfit else start
            if not cold:
                fit = self._descend(fit)
            if fit is start:
                fit, effort = self._escape(start, kicks_made), self._spent
        return (objective.polish(fit) if math.isfinite(fit.loss) else fit), effort

    def _focus(self, fit: Fit) -> None:
        objective, budget = self._objective, self._budget
        units = budget.units(fit.coords)
        live = len(budget.free) + round(budget.size * budget.width)
        wanted = max(4, math.ceil(objective.capacity(live) / budget.width / max(len(budget.quota), 1)))
        others = (~budget.mask(units)).nonzero()[:, 0]
        if wanted < len(others):
            counts = wanted + budget.room(units).clamp_min(0)
            others = budget.best(others, budget.totals(objective.scores(fit))[others], counts)
        objective.focus(fit, budget.coords(torch.cat([units, others])))

    def _moves(self, fit: Fit) -> Walk | Survey:
        if self._cached is None or self._cached[0] is not fit:
            objective, budget, max_swap = self._objective, self._budget, self._settings.max_swap
            blocks, least = objective.model(fit), objective.tolerance(fit.loss)
            size = max(len(fit.coords), budget.size)
            if len(blocks) == budget.width == 1 and blocks[0].rows and size <= _MAX_WALK:
                moves: Walk | Survey = Walk(blocks[0], budget, objective.exact, least, max_swap)
            else:
                moves = Survey(blocks, budget, budget.units(fit.coords), least, max_swap)
            self._cached = fit, moves
            self._spent += objective.move_cost(len(fit.coords))
        return self._cached[1]

    def _refit(self, fit: Fit, units: torch.Tensor) -> Fit:
        return self._objective.refit(fit, self._budget.supports(units[None]))

    def _resize(self, fit: Fit) -> Fit:
        while self._budget.room(self._budget.units(fit.coords)).any():
            fit = self._refit(fit, self._moves(fit).resized())
        return fit

    def _unbeatable(self, fit: Fit) -> bool:
        tolerance = self._objective.tolerance
        nothing_to_choose = self._budget.size in (0, len(self._budget.names))
        return nothing_to_choose or fit.loss <= tolerance.floor or 0 <= fit.loss <= tolerance.absolute

    def _descend(self, fit: Fit, known: Fit | None = None) -> Fit:
        """Take improving moves until there is none, or the way leads back to `known`."""
        for _ in range(_MAX_MOVES):
            if known is not None and torch.equal(fit.coords, known.coords):
                return known
            better = None if self._unbeatable(fit) else self._improve(fit)
            if better is None:
                break
            fit = better
        return fit

    def _improve(self, fit: Fit) -> Fit | None:
        objective = self._objective
        target = fit.loss - objective.tolerance(fit.loss)
        batch = objective.batch_size(len(fit.coords))
        for candidates in self._moves(fit).proposals(max(batch, KNOBS.get("tries", 8))):
            for rivals in candidates.split(batch) if len(candidates) else ():
                if self._expired():
                    return None
                trial = objective.refit(fit, self._budget.supports(rivals), target)
                if trial.loss < target:
                    return trial
        return None

    def _escape(self, best: Fit, kicks_made: int) -> Fit:
        """Look for a better local minimum, by kicks that are each followed by a descent."""
        if self._unbeatable(best):
            return best
        rng = random.Random(f"{self._settings.seed}/{kicks_made}")
        thorough = self._settings.search == "thorough" and kicks_made >= KNOBS.get("after", 1)
        current, size = best, self._budget.size
        if thorough and kicks_made % KNOBS.get("restart", 2):
            current = self._kick(best, rng, rng.randint((size + 1) // 2, size), math.inf) or best
        allowance = KNOBS.get("chain", 2000) if thorough else KNOBS.get("quick", 300)
        failures = 0
        while self._spent < allowance and failures < (KNOBS.get("cp", 30) if thorough else KNOBS.get("qp", 10)) and not self._expired():
            target = current.loss - self._objective.tolerance(current.loss)
            trial = self._kick(current, rng, rng.randint(min(2, size), min(size, KNOBS.get("size", 5))) if size > 2 else rng.randint(1, size), target)
            failures = 0 if trial else failures + 1
            current = trial or current
            if self._unbeatable(current):
                break
        return current if current.loss < best.loss - self._objective.tolerance(best.loss) else best

    def _kick(self, fit: Fit, rng: random.Random, size: int, target: float) -> Fit | None:
        """The local minimum that a kick leads to, if its loss is below `target`."""
        moves = self._moves(fit)
        units, change = moves.kicked(rng, size)
        self._spent += size * (3 + self._budget.size * moves._tableau._width / 1e4) if isinstance(moves, Walk) else 0
        if self._objective.exact and not fit.loss + change < target:
            return None
        trial = self._refit(fit, units)
        if math.isfinite(trial.loss):
            trial = self._descend(trial, known=fit)
        if trial.loss < target:
            return trial
        self._cached = fit, moves
        return None


def finished(settings: Settings, stalled: int, effort: float) -> bool:
    """Is the search over, after `stalled` fruitless rounds in a row and `effort` in all?"""
    return settings.search != "thorough" or stalled >= KNOBS.get("stall", 40) or effort >= KNOBS.get("total", 60000)
