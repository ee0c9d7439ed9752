"""Whether a loss of unknown form has no minimiser on a support, as with separable classes."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .common import Box, Tolerance

# How far and how finely a line is followed, in multiples of its first stretch.
_AHEAD, _BEHIND, _RESOLUTION = 2.0, 0.9, 1e-5
# The lowest level, in tolerances, and the factor between levels.
_LOWEST, _LEVEL_FACTOR = 16.0, 8.0
# The lower of two gaps between levels is the wider one on a power's tail, and as wide on an
# exponential's. Before a hinge of power k it is 8^(-1/k) of the upper one: 0.59 for k = 4.
_TAIL = 0.75


def has_recession_direction(
    loss_at: Callable[[Tensor], float],
    refit: Callable[[Tensor], Tensor],
    point: Tensor,
    box: Box | None,
    tolerance: Tolerance,
) -> bool:
    """Does `point` lie on a *tail*, a line along which the loss falls for ever?

    A refit from twice the point comes back, except along a line on which the loss is level. That
    may be a tail that rounding has flattened, an attained minimum as behind a hinge, or a direction
    that the loss ignores. The way down to it tells them apart: a tail flattens ever more slowly.
    """
    project = torch.clone if box is None else box.project
    stretch = refit(project(2 * point)) - point
    if box is not None:
        stretch = box.ray(stretch)

    def along(length: float) -> float:
        return loss_at(project(point + length * stretch))

    loss, limit = along(0.0), along(_AHEAD)
    lowest = max(_LOWEST * tolerance(loss), loss - limit)
    levels = [min(loss, limit) + lowest * _LEVEL_FACTOR**power for power in range(3)]
    if not limit < levels[0]:
        return False
    # Near the origin a ratio such as w'Sw / w'w magnifies any error of the line, like a tail.
    behind = -_BEHIND * float((point @ stretch / (stretch @ stretch)).nan_to_num(0.0).clamp(0, 1))
    if along(behind) <= levels[2]:
        return False
    near, middle, far = (_crossing(along, level, behind, _AHEAD) for level in levels)
    return near - middle > _TAIL * (middle - far) > _RESOLUTION


def _crossing(along: Callable[[float], float], level: float, above: float, below: float) -> float:
    while below - above > _RESOLUTION / 16:
        middle = (above + below) / 2
        above, below = (above, middle) if along(middle) <= level else (middle, below)
    return below
