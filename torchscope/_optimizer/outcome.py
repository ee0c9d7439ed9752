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
# The search takes another step after a refit that lowered the loss by this share. The first applies
# if the refit reached its minimum, and the second if it stopped short of it.
_LARGE_GAIN, _SMALL_GAIN = 1e-3, 1e-6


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
    share = _SMALL_GAIN if fit.stop in _STALLED else _LARGE_GAIN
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
    over = outcome is Outcome.STUCK and rounds.is_search_over(settings)
    return replace(
        progress,
        stage=Stage.CONVERGED if over else Stage.SEARCHING,
        rounds=rounds.total,
        effort=rounds.spent,
        stalled=rounds.fruitless,
    )


def reported_stage(progress: Progress, objective: Objective, fit: Fit, budget: Budget) -> Stage:
    """The stage of `progress`, unless the loss has no minimiser or the last refit fell short."""
    if fit.stop == Stop.UNBOUNDED or _unbounded(objective, fit, budget, progress.finished):
        return Stage.UNBOUNDED
    if (progress.finished or _vanished(objective, fit)) and objective.has_recession_direction(fit):
        return Stage.SEPARABLE
    return _STALLED.get(fit.stop, progress.stage) if progress.finished else progress.stage


def _unbounded(objective: Objective, fit: Fit, budget: Budget, ended: bool) -> bool:
    """True if the loss looks unbounded below: it is near overflow, or the search has `ended` at a
    negative loss that falls by over half when the weights are doubled."""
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
