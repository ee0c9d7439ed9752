"""Whether a head's loss has a direction of recession, as with separable classes.

A convex loss has no minimiser exactly when it falls along some ray for ever. On the way out along
an exponential tail each Newton step moves the predictors by about one, however little the loss
changes, while at a minimiser the step vanishes. So the Newton step is the candidate for that ray,
and the loss far along it decides.

That test is cheap and takes a batch, but its step uses only each predictor's own curvature. Under
softmax and Cox a set of classes or rows can go to infinity together while each of them alone has a
large curvature. Those losses also get the slower test for a loss of unknown form.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._solvers.common import Box, Tolerance
from ..._solvers.recession import has_recession_direction
from ..data.problem import HeadProblem
from . import refits
from .restricted import Restricted

# A Newton step that moves some predictor this far is not that of a minimiser.
_LONG_STEP = 0.3
# How far the predictors are moved along the ray. Beyond 36, exp(-z) is lost beside 1.
_DISTANCES = (4.0, 40.0)
# If all predictors are smaller than this, the fit is not on the way to infinity: the loss could
# still fall by about exp(-8), which is far above any tolerance.
_FAR_OUT = 4.0


def falls_for_ever(
    restricted: Restricted, point: Tensor, box: Box | None, tolerance: Tolerance
) -> bool:
    """Does the loss of any member of the batch, at `point` (b, J, d), fall for ever?"""
    terms = restricted.terms
    if terms.loss.saturates:
        if _along_newton_step(restricted, point, box, tolerance):
            return True
        if terms.loss.elementwise or restricted.penalised:
            return False
        if restricted.largest_change(point) < _FAR_OUT:
            return False

    def refit(start: Tensor) -> Tensor:
        start, finest = start.view_as(point), tolerance.tightened()
        return refits.by_lbfgs(restricted, terms, start, box, finest, None, None).points.view(-1)

    def loss_at(at: Tensor) -> float:
        return float(restricted.losses(at.view_as(point)))

    flat_box = box and box.map(torch.flatten)
    return has_recession_direction(loss_at, refit, point.view(-1), flat_box, tolerance)


def _along_newton_step(
    restricted: Restricted, point: Tensor, box: Box | None, tolerance: Tolerance
) -> bool:
    """True if some member's Newton step is long, and its loss does not rise far along it."""
    direction = restricted.newton_step(point, box)
    if box is not None:
        direction = box.ray(direction)
    change = restricted.largest_change(direction)
    long = (change > _LONG_STEP) & (change < math.inf)
    if not long.any():
        return False
    direction = (direction / change[:, None, None]).nan_to_num_(0.0, 0.0, 0.0)
    start = restricted.losses(point)
    for distance in _DISTANCES:
        far = restricted.losses(torch.add(point, direction, alpha=distance))
        long &= far <= start + distance * tolerance.each(start)
    return bool(long.any())


def shows_a_minimiser(problem: HeadProblem, reach: float, extent: float) -> bool:
    """Do two numbers from a refit rule out that the loss falls for ever?

    `reach` is how far the next Newton step would move a predictor, and `extent` the largest one.
    """
    coupled = not (problem.loss.elementwise or problem.l2)
    return reach <= _LONG_STEP and not (coupled and extent >= _FAR_OUT)
