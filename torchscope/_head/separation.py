"""Telling a minimiser from a point on the way to infinity.

A convex loss has no minimiser exactly when it falls along some ray for ever. On the way out along
an exponential tail each Newton step moves the predictors by about one, however little the loss
changes, while at a minimiser the step vanishes. So the Newton step is the candidate for that ray,
and the loss far along it decides.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._solvers.common import Box, Tolerance
from .restricted import Restricted

# A Newton step that moves some predictor this far is not that of a minimiser.
_LONG_STEP = 0.3
# How far the predictors are moved along the ray. Beyond 36, exp(-z) is lost beside 1.
_DISTANCES = (4.0, 40.0)


def recedes(restricted: Restricted, point: Tensor, box: Box | None, tolerance: Tolerance) -> bool:
    """Does the loss of any member of the batch, at `point` (b, J, d), fall for ever?"""
    direction = restricted.newton_step(point, box)
    if box is not None:
        direction *= torch.where(direction > 0, box.high, box.low).isinf()
    reach = restricted.reach(direction)
    long = (reach > _LONG_STEP) & (reach < math.inf)
    if not long.any():
        return False
    direction = (direction / reach[:, None, None]).nan_to_num_(0.0, 0.0, 0.0)
    start = restricted.losses(point)
    for distance in _DISTANCES:
        far = restricted.losses(torch.add(point, direction, alpha=distance))
        long &= far <= start + distance * tolerance.each(start)
    return bool(long.any())
