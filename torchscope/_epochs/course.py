"""What is decided at the end of a window: which rival has won, and what to try next.

The model proposes and the next epoch's true losses decide. That epoch's rivals are the *trial*, on
a newly searched support; a longer step on that support; a shorter one, or a *careful* step on the
old support; and the *incumbent*, the best point that a whole epoch has measured.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from .._budget.budget import Budget
from .._search.protocol import Fit, spread_over
from .._search.settings import Settings
from .objective import Point, WindowObjective
from .window import Window

# An epoch no longer helps if it gains less than this share of the loss.
_TOLERANCE = 1e-4
# The numbers below were chosen on logistic probes of a language model's neurons. Where the loss is
# no quadratic the model undervalues exchanges, so the search has a stiffness below 1: the first of
# these, and the second once a trial promises less than `_ENDGAME` of the loss. From then on the
# parameters hold the careful step, since a trial could lose more than it stands to gain.
_BOLD, _BOLDEST, _ENDGAME = 0.7, 0.55, 0.04
# The floors under the curvature shorten steps, so the trial's and the longer one are stretched.
_STRETCH, _FAR = 1.2, 1.7
# A failed trial raises the stiffness by this much while it is below 1, and then by this factor.
_SOBERING, _STIFFENING = 0.1, 2.0
# The limits of a trust region on the share of its promised gain that a step achieved.
_POOR, _GOOD = 0.25, 0.6
# Below this share of its first value, a loss that can only approach zero has no minimiser.
_SEPARATED = 1e-6


@dataclass(frozen=True)
class Course:
    #: The trial first and the incumbent last. At the start they are one.
    rivals: list[Point]
    #: Which of them the parameters hold.
    held: int = 0
    stiffness: float = _BOLD
    #: What the model promised the trial would gain on the incumbent.
    promised: float = 0.0
    #: The whole epochs that have ended, and the largest misfit of any window.
    epochs: int = 0
    misfit: float = 0.0
    converged: bool = False
    separable: bool = False

    @property
    def moving(self) -> bool:
        return not torch.equal(self.rivals[0].units, self.rivals[-1].units)

    @property
    def exploring(self) -> bool:
        """May the next search still be a bold one?"""
        return self.epochs < 2 or self.stiffness < 1 or self.moving

    def retreated(self) -> Course:
        """After a trial that was too bad to learn from: measure the incumbent again."""
        stiffness = _STIFFENING * max(self.stiffness, 1.0)
        return replace(self, rivals=self.rivals[-1:], held=0, stiffness=stiffness, promised=0.0)


@dataclass(frozen=True)
class Traits:
    """Of the loss."""

    quadratic: bool
    softmax: bool
    #: Does it approach zero as separating weights grow?
    vanishes: bool


def decide(
    course: Course, window: Window, whole: bool, traits: Traits, budget: Budget, settings: Settings
) -> tuple[Course, bool]:
    """The next course, and whether the window's gradient is near enough to it to screen by."""
    losses, misfit = window.losses().tolist(), float(window.mean("misfit"))
    lead = min(reversed(range(len(losses))), key=losses.__getitem__)
    best, gain = course.rivals[lead], losses[-1] - losses[lead]
    # The loss is rounded, and an exact fit leaves a misfit of rounding errors.
    eps = torch.finfo(window.centres.dtype).eps
    tolerance = _TOLERANCE * misfit + eps * abs(losses[lead]) + (16 * eps) ** 2 * course.misfit
    course = replace(course, epochs=course.epochs + whole, converged=False, separable=False)
    far_off = losses[0] - losses[-1] > min(misfit, course.misfit) / 2
    if far_off and not gain and not traits.quadratic:
        return course.retreated(), False
    course = replace(course, misfit=max(course.misfit, misfit))
    judged, origin, stiffness = whole and course.epochs > 1, lead, course.stiffness
    accepted = torch.equal(best.units, course.rivals[0].units)
    if judged and not accepted and _refit_gain(course, window, budget) > losses[0] - losses[lead]:
        # The trial's support is the better one, and only its values were off.
        origin, accepted = 0, True
    elif judged and len(losses) > 1:
        stiffness = _adapted(course, accepted, gain, misfit, tolerance)
    start, model = course.rivals[origin], WindowObjective(window, budget, origin)
    proposals = _propose(model, start, stiffness, window.flattened, whole, traits, budget, settings)
    rivals, promised = proposals.rivals, proposals.promised - (losses[origin] - losses[lead])
    unpenalised = not window.sums["ridges"][0]
    separable = traits.vanishes and unpenalised and misfit < _SEPARATED * course.misfit
    spent = max(gain, promised) <= tolerance and not proposals.bold
    if judged and (separable or spent) and not budget.is_infeasible(best.units):
        ended = replace(course, converged=True, separable=separable, stiffness=max(stiffness, 1.0))
        return replace(ended, rivals=[best], held=0, promised=0.0), accepted
    if traits.softmax and budget.box is None:
        rivals = [_balanced(rival, window) for rival in rivals]
    incumbent = best if whole else course.rivals[-1]
    if (budget.room(incumbent.units) < 0).any():
        incumbent = rivals[0]
    held = len(rivals) - 1 if proposals.careful and promised < _ENDGAME * misfit else 0
    course = replace(course, rivals=[*rivals, incumbent], held=held)
    return replace(course, stiffness=stiffness, promised=promised), accepted


class _Proposals(NamedTuple):
    rivals: list[Point]
    #: The first one's gain on the model's origin.
    promised: float
    #: Has the first a support that the model itself may not favour? Has the last the old one?
    bold: bool
    careful: bool


def _propose(
    model: WindowObjective, start: Point, stiffness: float, flattened: bool, whole: bool,
    traits: Traits, budget: Budget, settings: Settings,
) -> _Proposals:  # fmt: skip
    firm = max(stiffness, 1.0)
    # Kicks would cost more than the epoch on many outputs, and are lost on some of the rows.
    blocks = model.coords.shape[:2].numel() > 1 and not traits.quadratic
    brief = settings.search != "paper" and (not whole or (blocks and settings.search == "swap"))
    search = model.descended if brief else model.searched
    if traits.quadratic:
        trial = search(start, firm, settings)
        return _Proposals([trial], model.gain(trial, firm), False, False)
    searching, refitting = stiffness if whole else firm, firm / _STRETCH
    if not flattened:
        searching = refitting = firm
    found = search(start, searching, settings)
    moved = not torch.equal(found.units, start.units)
    careful = moved and whole and not budget.is_infeasible(start.units)
    trial, longer = model.refitted(found, refitting), model.refitted(found, firm / _FAR)
    last = model.refitted(*((start, refitting) if careful else (found, firm * _STIFFENING)))
    promised = model.gain(trial, refitting)
    return _Proposals([trial, longer, last], promised, moved and searching < 1, careful)


def _refit_gain(course: Course, window: Window, budget: Budget) -> float:
    model = WindowObjective(window, budget, 0)
    return model.gain(model.refitted(course.rivals[0], 1 / _STRETCH), 1 / _STRETCH)


def _adapted(course: Course, accepted: bool, gain: float, misfit: float, tolerance: float) -> float:
    """The stiffness, after an epoch has shown what the trial was worth."""
    stiffness, promised = course.stiffness, course.promised
    succeeded = accepted and gain >= _POOR * promised
    if succeeded and stiffness < 1 and not course.moving:
        # One more bold search, on a fresh working set, and then no more.
        return _BOLDEST if stiffness == _BOLD else min(stiffness + 2 * _SOBERING, 1.0)
    if succeeded:
        if stiffness == _BOLD and promised < _ENDGAME * misfit:
            return _BOLDEST
        eased = max(stiffness / _STIFFENING, 1.0)
        return min(stiffness, eased) if gain >= _GOOD * promised else stiffness
    if stiffness < 1 and course.moving:
        return min(stiffness + _SOBERING, 1.0)
    return max(stiffness * _STIFFENING if promised > tolerance else stiffness, 1.0)


def _balanced(point: Point, window: Window) -> Point:
    """A softmax is blind to what all classes' weights on one column share, so a ridge wants it
    zero. Hessian blocks cannot see that."""
    slots = window.slots
    if slots.coupled or len(slots.columns) > 1:
        return point
    values, live = spread_over(slots.coords, Fit(point.coords, point.values, 0.0))
    values = values - values.mean(0) * live.all(0)
    return replace(point, values=values[live][slots.coords[live].argsort()])
