"""What came of a step's search, and the stage that this leads to."""

from __future__ import annotations

import enum
from dataclasses import replace
from typing import NamedTuple

import torch

from .._budget.budget import Budget
from .._search.protocol import Fit, Objective
from .._search.settings import Advance, Ending, Settings
from .._solvers.common import Stop
from .progress import Progress, Stage
from .sources.readings import Iterate

#: The stage at which a search ends whose last refit stopped short of a minimum.
_STALLED = {
    Stop.ITERATIONS: Stage.OUT_OF_ITERATIONS,
    Stop.LINE_SEARCH: Stage.NO_DESCENT,
    Stop.UNBOUNDED: Stage.UNBOUNDED,
}
# A refit that gains this share of the loss earns another step: the first after a minimum, which
# may have reordered the candidates, and the second short of one, where only creeping ends it.
_LARGE_GAIN, _CREEPING_GAIN = 1e-3, 1e-6


class Outcome(enum.Enum):
    """What came of a step's search."""

    #: The support is another one, or has only now been filled.
    MOVED = enum.auto()
    #: The support is the same, and its refit gained enough to go on.
    REFITTED = enum.auto()
    #: Nothing that the search tried is better.
    STUCK = enum.auto()


class Proposal(NamedTuple):
    objective: Objective
    advance: Advance
    #: The search's fit once the parameters hold it; None if it is nothing new.
    state: Iterate | None


def outcome_of_refit(fit: Fit, before: float, after: float) -> Outcome:
    """For a fit on the same support, with the true losses before and after it."""
    share = _CREEPING_GAIN if fit.stop in _STALLED else _LARGE_GAIN
    return Outcome.REFITTED if before - after > share * abs(before) else Outcome.STUCK


def is_unfinished(fit: Fit) -> bool:
    return fit.stop in _STALLED


def advanced(
    progress: Progress, outcome: Outcome, advance: Advance, settings: Settings, cut_short: bool
) -> Progress:
    """The progress after a step, which the time limit may have `cut_short`."""
    if advance.ending is Ending.FINAL and not is_unfinished(advance.fit):
        return replace(progress, stage=Stage.CONVERGED)
    if cut_short:
        return replace(progress, stage=Stage.SEARCHING)
    rounds = progress.escapes.after(advance, improved=outcome is not Outcome.STUCK)
    over = outcome is Outcome.STUCK and rounds.end_the_search(settings)
    return replace(
        progress,
        stage=Stage.CONVERGED if over else Stage.SEARCHING,
        rounds=rounds.total,
        effort=rounds.effort,
        stalled=rounds.fruitless,
    )


def verdict(progress: Progress, objective: Objective, fit: Fit, budget: Budget) -> Stage:
    """The stage to report: "converged" only at a minimum."""
    if fit.stop == Stop.UNBOUNDED or _unbounded(objective, fit, budget, progress.finished):
        return Stage.UNBOUNDED
    if (progress.finished or _vanished(objective, fit)) and objective.has_recession_direction(fit):
        return Stage.SEPARABLE
    return _STALLED.get(fit.stop, progress.stage) if progress.finished else progress.stage


def _unbounded(objective: Objective, fit: Fit, budget: Budget, ended: bool) -> bool:
    """A solver that starts far out cannot tell. But no minimum is near overflow, and none falls by
    half as much again when its weights are doubled."""
    single = any(param.dtype != torch.float64 for param in budget.layout.params)
    if fit.loss < -(torch.finfo(torch.float32 if single else torch.float64).max ** 0.5):
        return True
    if not (ended and fit.loss < 0):
        return False
    doubled = 2 * fit.values
    if budget.box is not None:
        doubled = budget.box[fit.coords].project(doubled)
    return objective.loss_at(Fit(fit.coords, doubled, fit.loss)) < 1.5 * fit.loss


def _vanished(objective: Objective, fit: Fit) -> bool:
    """Is the loss so low that, if it has no minimiser, searching on is pointless?"""
    return 0 <= fit.loss < 1e-6 * objective.null_loss
