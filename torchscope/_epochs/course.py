"""What is decided at the end of a window: which rival has won, and what to try next.

The model proposes and the next epoch's true losses decide. That epoch's rivals are the *trial*, on
a newly searched support; a longer step on that support; a *careful* step on the winner's support;
and the *incumbent*, which is the best point that a whole epoch has measured.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch

from .._budget.budget import Budget
from .._search.loop import Settings
from .._search.protocol import Fit, spread_over
from .model import Model, Point
from .window import Window

# An epoch no longer helps if it gains less than this share of the loss.
_TOLERANCE = 1e-4
# Where the loss is no quadratic, the model undervalues exchanges, and the floors under its
# curvature shorten its steps. So the search begins with this stiffness, and refits stretch their
# steps by the first factor, or for one rival the second. Chosen on probes of a model's neurons.
_BOLD, _STRETCH, _FAR = 0.7, 1.2, 1.7
# A failed trial raises the stiffness by this much while it is below 1, and then by this factor.
_SOBERING, _STIFFENING = 0.15, 2.0
# The usual limits of a trust region on the share of its promised gain that a step achieved.
_POOR, _GOOD = 0.25, 0.6
# Parameters hold an unproved support only if it promises this share of the loss.
_WORTH_THE_RISK = 0.02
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
    winner, gain = course.rivals[lead], losses[-1] - losses[lead]
    # The loss is rounded, and an exact fit leaves a misfit of rounding errors.
    eps = torch.finfo(window.centres.dtype).eps
    tolerance = _TOLERANCE * misfit + eps * abs(losses[lead]) + (16 * eps) ** 2 * course.misfit
    epochs, stiffness = course.epochs + whole, course.stiffness
    course = replace(course, epochs=epochs, converged=False)
    far_off = losses[0] - losses[-1] > min(misfit, course.misfit) / 2
    if far_off and not gain and not traits.quadratic:
        return course.retreated(), False
    course = replace(course, misfit=max(course.misfit, misfit))
    accepted = torch.equal(winner.units, course.rivals[0].units)
    if whole and epochs > 1 and len(losses) > 1:
        stiffness = _adapted(stiffness, accepted, gain, course.promised, tolerance)
    model = Model(window, budget, lead, whole)
    firm = max(stiffness, 1.0)
    bold = window.flattened and not traits.quadratic
    refit = firm / _STRETCH if bold else firm
    found = model.searched(winner, stiffness if bold and whole else firm, settings)
    rivals = [model.refitted(found, refit)]
    promised, moved = model.gain(rivals[0], refit), not torch.equal(found.units, winner.units)
    if not traits.quadratic:
        rivals.append(model.refitted(found, firm / _FAR))
    held, incumbent = 0, winner if whole else course.rivals[-1]
    if (budget.room(incumbent.units) < 0).any():
        incumbent = rivals[0]
    elif moved and whole and not budget.misfits(winner.units) and not traits.quadratic:
        rivals.append(model.refitted(winner, refit))
        held = 0 if promised > _WORTH_THE_RISK * misfit else len(rivals) - 1
    elif not traits.quadratic:
        rivals.append(model.refitted(found, firm * _STIFFENING))
    settled = whole and epochs > 1 and not budget.misfits(winner.units)
    hopeful = promised > tolerance or (moved and bold and stiffness < 1)
    unpenalised = not window.sums["ridges"][0]
    separable = traits.vanishes and unpenalised and misfit < _SEPARATED * course.misfit
    if settled and (separable or (gain <= tolerance and not hopeful)):
        ended = replace(course, converged=True, separable=separable, stiffness=firm, promised=0.0)
        return replace(ended, rivals=[winner], held=0), accepted
    if traits.softmax and budget.box is None:
        rivals = [_balanced(rival, window) for rival in rivals]
    course = replace(course, rivals=[*rivals, incumbent], held=held, separable=False)
    return replace(course, stiffness=stiffness, promised=promised), accepted


def _adapted(
    stiffness: float, accepted: bool, gain: float, promised: float, tolerance: float
) -> float:
    if accepted and gain >= _POOR * promised:
        eased = max(stiffness / _STIFFENING, 1.0)
        return min(stiffness, eased) if gain >= _GOOD * promised else stiffness
    if stiffness < 1:
        return min(round(stiffness + _SOBERING, 2), 1.0)
    return stiffness * _STIFFENING if promised > tolerance else stiffness


def _balanced(point: Point, window: Window) -> Point:
    """A softmax is blind to what all classes' weights on one column share, so a ridge wants it
    zero. Hessian blocks cannot see that."""
    slots = window.slots
    if slots.coupled or len(slots.columns) > 1:
        return point
    values, live = spread_over(slots.coords, Fit(point.coords, point.values, 0.0))
    values = values - values.mean(0) * live.all(0)
    return replace(point, values=values[live][slots.coords[live].argsort()])
