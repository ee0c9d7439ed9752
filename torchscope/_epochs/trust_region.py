"""What is decided at the end of a window: whether its trial is accepted, and what to try next.

The *incumbent* is the best point that a whole epoch has measured. The search minimises the window's
quadratic model within the budget, which gives the next *trial*, and the next epoch's true loss
accepts or rejects that. The model's curvature is multiplied by a *damping*, which rises when a
trial gains much less than the model promised, and falls again when it gains about as much.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._search.protocol import Fit, spread_over
from .._search.settings import Settings
from .objective import Point, WindowObjective
from .window import Window

# An epoch no longer helps if it gains less than this share of the loss.
_TOLERANCE = 1e-4
# The limits on the share of its promised gain that a trial achieved, and the damping's factor.
_POOR, _GOOD, _FACTOR = 0.25, 0.6, 2.0
# The floors under a cross-entropy's curvature make its model undervalue steps and exchanges. So its
# damping starts below one, and there changes by a smaller factor, down to a limit. With a least
# damping of one, logistic probes of a language model's neurons end up to 3% higher.
_FIRST_DAMPING, _SMALL_FACTOR, _LEAST_DAMPING = 0.65, 1.25, 0.5
# Below this share of its first value, a loss that can only approach zero has no minimiser.
_SEPARATED = 1e-6


@dataclass(frozen=True)
class Traits:
    """Of the loss."""

    quadratic: bool
    #: Does it depend only on the differences between a row's outputs?
    softmax: bool
    #: Does its Hessian have entries between a row's outputs?
    coupled: bool
    #: Does it approach zero as separating weights grow?
    vanishes: bool
    #: Is it known only at the points where it was measured?
    measured: bool
    #: The precision of its values, and of the head's outputs.
    eps: float
    output_eps: float


@dataclass(frozen=True)
class TrustRegion:
    #: The trial and then the incumbent, or the incumbent alone.
    points: list[Point]
    damping: float = 1.0
    #: A failed trial raises this limit towards one, so that the loop comes to an end.
    least_damping: float = _LEAST_DAMPING
    #: What the model promised that the trial would gain on the incumbent.
    promised: float = 0.0
    #: The incumbent's loss, and its targets' moments if a whole epoch measured them.
    loss: float = math.inf
    targets: Tensor | None = None
    #: The whole epochs that have ended, and the incumbent's largest Pearson statistic.
    epochs: int = 0
    pearson: float = 0.0
    #: Should a loop that ends now end at the incumbent, and not at the trial?
    cautious: bool = False
    converged: bool = False
    separable: bool = False

    @property
    def exploring(self) -> bool:
        """Is the support still changing?"""
        return self.epochs < 2 or not torch.equal(self.points[0].units, self.points[-1].units)

    def retreated(self) -> TrustRegion:
        """After a trial that was too bad to learn from: measure the incumbent again."""
        damping = max(self.damping, 1.0) * _FACTOR**2
        return replace(self, points=self.points[-1:], damping=damping, promised=0.0, cautious=True)


def updated(
    region: TrustRegion, window: Window, whole: bool, traits: Traits, budget: Budget,
    settings: Settings,
) -> tuple[TrustRegion, bool]:  # fmt: skip
    """The next region, and whether the window's gradient is near enough to it to screen by.

    `whole` says that the window was a whole epoch.
    """
    verdict = _judged(region, window, whole, traits)
    region = replace(region, epochs=region.epochs + whole, converged=False, separable=False)
    if not verdict.accepted and (traits.measured or (verdict.far_off and not traits.quadratic)):
        return region.retreated(), False
    pearson = float(window.mean("pearson"))
    region = replace(region, pearson=max(region.pearson, pearson))
    tolerance = _tolerance(region, window, verdict.loss, traits)

    best = region.points[0 if verdict.accepted else -1]
    from_trial = verdict.accepted or _refit_gain(region, window, budget) > -verdict.gain
    settled = whole and region.epochs > 1
    if settled and verdict.exact:
        gain = max(verdict.gain, 0.0) if from_trial else verdict.gain
        region = _adapted(region, gain, tolerance, traits)
    elif whole and not settled and traits.vanishes and region.damping == 1:
        region = replace(region, damping=_FIRST_DAMPING)
    if whole or len(region.points) == 1:
        region = replace(
            region, loss=verdict.loss, targets=window.sums["targets"] if whole else None
        )
    trial, promised = _proposal(
        region, window, 0 if from_trial else -1, whole, traits, budget, settings
    )
    promised += min(verdict.gain, 0.0) if from_trial and not verdict.accepted else 0.0

    separable = traits.vanishes and not window.ridges()[0] and pearson < _SEPARATED * region.pearson
    spent = max(verdict.gain, promised) <= tolerance
    if settled and (separable or spent) and not budget.is_infeasible(best.units):
        ended = replace(region, points=[best], damping=max(region.damping, 1.0), least_damping=1.0)
        return replace(ended, converged=True, separable=separable), from_trial
    incumbent = best if whole else region.points[-1]
    if (budget.room(incumbent.units) < 0).any():
        return replace(region, points=[trial]), from_trial
    cautious = whole and not traits.quadratic and not budget.is_infeasible(incumbent.units)
    return replace(
        region, points=[trial, incumbent], promised=promised, cautious=cautious
    ), from_trial


class _Verdict(NamedTuple):
    """On a window's trial. Without a trial, the incumbent is accepted at no gain."""

    gain: float
    #: Were there two points, and were their losses measured on the same data?
    exact: bool
    accepted: bool
    #: Has it lost so much that its model says nothing about the incumbent?
    far_off: bool
    #: That of the point that won.
    loss: float


def _judged(region: TrustRegion, window: Window, whole: bool, traits: Traits) -> _Verdict:
    exact = tried = len(region.points) > 1
    if traits.measured:
        trial = window.value() / float(window.scale())
        incumbent = region.loss if tried else trial
        exact = tried and whole and region.targets is not None
    else:
        trial, incumbent = window.losses()[[0, -1]].tolist()
    gain = incumbent - trial
    far_off = tried and -gain > min(float(window.mean("pearson")), region.pearson) / 2
    accepted = gain > 0 or not (exact or far_off)
    return _Verdict(gain, exact, accepted, far_off, trial if accepted else incumbent)


def _tolerance(region: TrustRegion, window: Window, loss: float, traits: Traits) -> float:
    """The least gain that counts."""
    # The loss is rounded, and an exact fit leaves a Pearson statistic of rounding errors.
    rounding = traits.eps * abs(loss) + (16 * traits.output_eps) ** 2 * region.pearson
    return _TOLERANCE * float(window.mean("pearson")) + rounding


def _proposal(
    region: TrustRegion, window: Window, origin: int, whole: bool, traits: Traits, budget: Budget,
    settings: Settings,
) -> tuple[Point, float]:  # fmt: skip
    """The minimum of the model around the point `origin`, and the gain that it promises on that."""
    model = WindowObjective(window, budget, origin)
    # Kicks would cost more than the epoch on many outputs, and are lost on some of the rows.
    blocks = model.coords.shape[:2].numel() > 1 and not traits.quadratic
    brief = settings.search != "paper" and (not whole or (blocks and settings.search == "swap"))
    search = model.descended if brief else model.searched
    start, damping = region.points[origin], region.damping
    trial = search(start, damping, settings)
    if damping < 1 and not window.flattened and torch.equal(trial.units, start.units):
        # The support has settled, and the curvature is now nearly the true one.
        trial, damping = model.refitted(trial, 1.0), 1.0
    promised = model.gain(trial, damping)
    return _balanced(trial, window) if traits.softmax and budget.box is None else trial, promised


def covers_other_data(region: TrustRegion, window: Window, traits: Traits) -> bool:
    """Do the targets of a whole epoch plainly differ from those of the one before?

    Their means must differ by half a standard deviation, and by six standard errors.
    """
    # For a measured loss, the gradients at the same point stand for the targets.
    if region.targets is None or (traits.measured and len(region.points) > 1):
        return False
    counts, sums, squares = torch.stack([region.targets, window.sums["targets"]], 1)
    means = sums / counts
    variance = (squares / counts - means.square()).nan_to_num_(0.0).mean(0).max()
    limits = (6**2 * counts.reciprocal().sum(0)).clamp_min(0.5**2) * variance
    rounding = torch.finfo(torch.float32).eps * means.abs().max()
    return bool(((means[0] - means[1]).square() > limits + (16 * rounding) ** 2).any())


def _refit_gain(region: TrustRegion, window: Window, budget: Budget) -> float:
    """What a rejected trial would gain from new values, if it has a support of its own.

    If that makes up for its loss, the support is the better one, and the search goes on from it.
    """
    if torch.equal(region.points[0].units, region.points[-1].units):
        return 0.0
    model = WindowObjective(window, budget, 0)
    return model.gain(model.refitted(region.points[0], region.damping), region.damping)


def _adapted(region: TrustRegion, gain: float, tolerance: float, traits: Traits) -> TrustRegion:
    """With the damping that suits a trial that has gained so much."""
    damping, least, promised = region.damping, region.least_damping, region.promised
    if gain < _POOR * promised and promised > tolerance:
        # A loss counts twice, so that noise between epochs raises the damping until the loop ends.
        times = 2 if gain < 0 else 1
        damping = (
            min(damping * _SMALL_FACTOR**times, 1) if damping < 1 else damping * _FACTOR**times
        )
        least = min(least * _SMALL_FACTOR, 1.0)
    elif damping > 1 and gain >= _GOOD * promised:
        damping = max(damping / _FACTOR, 1.0)
    elif traits.vanishes and gain > max(promised, tolerance):
        damping = max(damping / _SMALL_FACTOR, least)
    return replace(region, damping=damping, least_damping=least)


def _balanced(point: Point, window: Window) -> Point:
    """A softmax is blind to what all classes' weights on one column share, so a ridge wants it
    zero. Hessian blocks cannot see that."""
    slots = window.slots
    if slots.coupled or len(slots.columns) > 1:
        return point
    values, live = spread_over(slots.coords, Fit(point.coords, point.values, 0.0))
    values = values - values.mean(0) * live.all(0)
    return replace(point, values=values[live][slots.coords[live].argsort()])
