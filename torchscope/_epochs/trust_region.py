"""What is decided at the end of a window: whether its trial is accepted, and what to try next.

The *incumbent* is the best point that a whole epoch has measured. The search minimises the window's
quadratic model within the budget, which gives the next *trial*, and the next epoch's true loss
accepts or rejects that. The model's curvature is multiplied by a *damping*, which rises when a
trial gains much less than the model promised, and falls again when it gains about as much.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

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
# A trial that promises less than this share of the loss may well lose more than it stands to gain.
_SMALL_GAIN = 0.04
# Below this share of its first value, a loss that can only approach zero has no minimiser.
_SEPARATED = 1e-6
D0, DMIN, EASE, ACCEL = 0.7, 0.5, 0.8, 1.0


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
    #: If it is known only where it was measured, the precision of its values. Otherwise None.
    measured_eps: float | None


@dataclass(frozen=True)
class TrustRegion:
    #: The trial and then the incumbent, or the incumbent alone.
    points: list[Point]
    damping: float = 1.0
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
        damping = self.damping * _FACTOR**2
        return replace(self, points=self.points[-1:], damping=damping, promised=0.0, cautious=True)


def updated(
    region: TrustRegion, window: Window, whole: bool, traits: Traits, budget: Budget,
    settings: Settings,
) -> tuple[TrustRegion, bool]:  # fmt: skip
    """The next region, and whether the window's gradient is near enough to it to screen by.

    `whole` says that the window was a whole epoch.
    """
    pearson, measured = float(window.mean("pearson")), traits.measured_eps is not None
    losses = [window.value() / float(window.scale())] if measured else window.losses().tolist()
    tried = len(region.points) > 1
    trial_loss, old_loss = losses[0], region.loss if measured and tried else losses[-1]
    gain = old_loss - trial_loss
    region = replace(region, epochs=region.epochs + whole, converged=False, separable=False)
    far_off = tried and -gain > min(pearson, region.pearson) / 2
    # Measured losses can be compared closely only if both are of a whole epoch.
    comparable = not measured or (whole and region.targets is not None)
    accepted = not tried or gain > 0 or not (comparable or far_off)
    if not accepted and (measured or (far_off and not traits.quadratic)):
        return region.retreated() if far_off else _remeasuring(region), False
    # The loss is rounded, and an exact fit leaves a Pearson statistic of rounding errors.
    eps = torch.finfo(window.centres.dtype).eps
    region = replace(region, pearson=max(region.pearson, pearson))
    tolerance = _TOLERANCE * pearson + (16 * eps) ** 2 * region.pearson
    tolerance += (traits.measured_eps or torch.finfo(window.points.dtype).eps) * abs(trial_loss)

    best = region.points[0 if accepted else -1]
    origin = 0 if accepted or _refit_gain(region, window, budget) > -gain else -1
    judged = whole and region.epochs > 1
    if judged and tried and comparable and (accepted or origin):
        region = _adapted(region, gain, tolerance, DMIN if traits.vanishes else 1.0)
    if whole and region.epochs == 1 and window.flattened and traits.vanishes:
        region = replace(region, damping=min(region.damping, D0))
    model = WindowObjective(window, budget, origin)
    # Kicks would cost more than the epoch on many outputs, and are lost on some of the rows.
    blocks = model.coords.shape[:2].numel() > 1 and not traits.quadratic
    brief = settings.search != "paper" and (not whole or (blocks and settings.search == "swap"))
    search = model.descended if brief else model.searched
    trial = search(region.points[origin], region.damping, settings)
    dd = region.damping
    if ACCEL != 1 and dd < 1:
        dd = min(1.0, dd * ACCEL)
        trial = model.refitted(trial, dd)
    promised = model.gain(trial, dd) + (
        min(gain, 0.0) if not (accepted or origin) else 0
    )

    if whole or not tried:
        targets = window.sums["targets"] if whole else None
        region = replace(region, loss=trial_loss if accepted else old_loss, targets=targets)
    separable = traits.vanishes and not window.ridges()[0] and pearson < _SEPARATED * region.pearson
    spent = max(gain, promised) <= tolerance
    if judged and (separable or spent) and not budget.is_infeasible(best.units):
        return replace(region, points=[best], converged=True, separable=separable), not origin
    if traits.softmax and budget.box is None:
        trial = _balanced(trial, window)
    incumbent = best if whole else region.points[-1]
    if (budget.room(incumbent.units) < 0).any():
        return replace(region, points=[trial]), not origin
    doubtful = region.damping > 1 or not accepted or promised < _SMALL_GAIN * pearson
    cautious = judged and doubtful and not budget.is_infeasible(incumbent.units)
    cautious = cautious and not traits.quadratic
    return replace(
        region, points=[trial, incumbent], promised=promised, cautious=cautious
    ), not origin


def covers_other_data(region: TrustRegion, window: Window, traits: Traits) -> bool:
    """Do the targets of a whole epoch plainly differ from those of the one before?

    Their means must differ by half a standard deviation, and by six standard errors.
    """
    # For a measured loss, the gradients at the same point stand for the targets.
    if region.targets is None or (traits.measured_eps is not None and len(region.points) > 1):
        return False
    counts, sums, squares = torch.stack([region.targets, window.sums["targets"]], 1)
    means = sums / counts
    variance = (squares / counts - means.square()).nan_to_num_(0.0).mean(0).max()
    limits = (6**2 * counts.reciprocal().sum(0)).clamp_min(0.5**2) * variance
    rounding = torch.finfo(torch.float32).eps * means.abs().max()
    return bool(((means[0] - means[1]).square() > limits + (16 * rounding) ** 2).any())


def _remeasuring(region: TrustRegion) -> TrustRegion:
    return replace(region.retreated(), damping=region.damping * _FACTOR)


def _refit_gain(region: TrustRegion, window: Window, budget: Budget) -> float:
    """What a rejected trial would gain from new values, if it has a support of its own.

    If that makes up for its loss, the support is the better one, and the search goes on from it.
    """
    if torch.equal(region.points[0].units, region.points[-1].units):
        return 0.0
    model = WindowObjective(window, budget, 0)
    return model.gain(model.refitted(region.points[0], region.damping), region.damping)


def _adapted(region: TrustRegion, gain: float, tolerance: float, least: float) -> TrustRegion:
    """With the damping that suits a trial that has gained so much."""
    if gain >= _GOOD * region.promised:
        d = region.damping
        return replace(region, damping=max(d / _FACTOR, 1.0) if d > 1 else max(least, d * (EASE if gain > region.promised else 1)))
    if gain < _POOR * region.promised and region.promised > tolerance:
        if region.damping < 1:
            return replace(region, damping=min(1.0, region.damping / EASE ** (1 + (gain < 0))))
        return replace(region, damping=region.damping * _FACTOR ** (1 + (gain < 0)))
    return region


def _balanced(point: Point, window: Window) -> Point:
    """A softmax is blind to what all classes' weights on one column share, so a ridge wants it
    zero. Hessian blocks cannot see that."""
    slots = window.slots
    if slots.coupled or len(slots.columns) > 1:
        return point
    values, live = spread_over(slots.coords, Fit(point.coords, point.values, 0.0))
    values = values - values.mean(0) * live.all(0)
    return replace(point, values=values[live][slots.coords[live].argsort()])
