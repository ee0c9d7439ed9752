"""A batch's targets and row weights, from the slopes and the curvature of a known kind of loss.

With mean function m, the slope is `weight * (m(z) - target)` and the curvature `weight * m'(z)`.
Once both are solved for, the batch's loss can be computed at any weights without the closure.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._head.losses.named import Canonical, Logistic, Multinomial, Poisson, Squared
from .tap import Direction

FAMILIES: dict[str, type[Canonical]] = {
    family.__name__: family for family in (Squared, Logistic, Multinomial, Poisson)
}
# The largest variance of a label that may count as saturated, even in half precision.
_MAX_SATURATED = 0.1


def direction_for(family: type[Canonical]) -> Direction:
    return _likeliest if family is Multinomial else torch.ones_like


def _likeliest(outputs: Tensor) -> Tensor:
    return torch.zeros_like(outputs).scatter_(0, outputs.argmax(0, keepdim=True), 1.0)


def inferred(
    family: type[Canonical], outputs: Tensor, slopes: Tensor, bends: Tensor, eps: float
) -> tuple[Canonical, Tensor]:
    """The loss, and which of its terms are saturated. `bends` is along `direction_for(family)`,
    and `eps` is the precision in which the closure computed its loss."""
    means = family.mean(outputs)
    if family is Squared:
        weights, saturated = bends, torch.zeros_like(bends, dtype=torch.bool)
    elif family is Poisson:
        saturated = means < torch.finfo(means.dtype).tiny ** 0.5
        weights = (bends / means).masked_fill_(saturated, 0.0)
    else:
        weights, saturated = _class_weights(family, means, slopes, bends, eps)
    weights = weights.clamp_min(0)
    targets = means - (slopes / weights).masked_fill_(weights == 0, 0.0)
    if family is not Squared:
        targets.clamp_(0, None if family is Poisson else 1)
    return family(targets, weights), saturated


def extent(loss: Canonical, saturated: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that count (not those of an ignored label), and the sum of their weights."""
    known = (loss.weights > 0) & ~saturated
    counted = (known | saturated).sum().to(loss.weights.dtype)
    return counted / len(known), (loss.weights * known).sum() / known.sum() * counted


def _class_weights(
    family: type[Canonical], means: Tensor, slopes: Tensor, bends: Tensor, eps: float
) -> tuple[Tensor, Tensor]:
    """Where a class is all but certain the curvature is lost in rounding. There the label is
    taken to be a hard one, which leaves the slope exact whatever it is."""
    if family is Multinomial:
        slopes, labels = slopes.min(0, keepdim=True)
        errors = 1 - means.gather(0, labels)
        means, bends = means.amax(0, keepdim=True), bends.amax(0, keepdim=True)
    else:
        errors = torch.where(slopes < 0, 1 - means, means)
    variances = means * (1 - means)
    saturated = variances < min(eps ** (1 / 3), _MAX_SATURATED)
    hard = slopes.abs() / errors.clamp_min(torch.finfo(errors.dtype).eps)
    return torch.where(saturated, hard, bends / variances), saturated
