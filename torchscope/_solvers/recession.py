"""Whether a loss of unknown form has no minimiser on a support.

There are two ways to have none. The loss may be *unbounded below*. Or it may approach a finite
limit along a *direction of recession*, as a logistic loss does on separable classes.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .common import Box, Tolerance

# The line is searched from at most `_BEHIND` before the point to `_AHEAD` beyond it, to within
# `_RESOLUTION`. All three are multiples of the candidate direction.
_AHEAD, _BEHIND, _RESOLUTION = 2.0, 0.9, 1e-5
# The loss is compared at three levels above its limit. The lowest is this many tolerances up, and
# each further one is this many times as far up.
_LOWEST_LEVEL, _LEVEL_FACTOR = 16.0, 8.0
# Divide the distance between the two lower levels' crossings by that between the two upper ones.
# That gives 1 on an exponential tail and more on a power's tail. Before a hinge of power k, whose
# minimum is attained, it gives 8^(-1/k), which is 0.59 for k = 4.
_TAIL_RATIO = 0.75


def has_recession_direction(
    loss_at: Callable[[Tensor], float],
    refit: Callable[[Tensor], Tensor],
    point: Tensor,
    box: Box | None,
    tolerance: Tolerance,
) -> bool:
    """True if the fitted `point` lies on a line along which the loss falls for ever.

    `refit` minimises from a given start. From twice the point it returns to the point, except along
    a line on which the loss looks constant, so the difference is the candidate direction. The loss
    may really be constant there, as beyond a hinge, or fall by less than its rounding. The part of
    the line before the point tells which: only a loss that falls for ever flattens more and more
    slowly.
    """
    project = torch.clone if box is None else box.project
    direction = refit(project(2 * point)) - point
    if box is not None:
        direction = box.ray(direction)

    def along(length: float) -> float:
        return loss_at(project(point + length * direction))

    loss, limit = along(0.0), along(_AHEAD)
    # Rounding distorts the shape of a loss that has nearly vanished. But if it is far lower, and
    # still not zero, at much larger weights, then it is on its way to zero without attaining it.
    vanishing = loss > tolerance(loss) and 0 < limit < loss / _LEVEL_FACTOR**2
    if vanishing and direction.norm() > point.norm() / 2:
        return True
    lowest = max(_LOWEST_LEVEL * tolerance(loss), loss - limit)
    levels = [min(loss, limit) + lowest * _LEVEL_FACTOR**power for power in range(3)]
    if not limit < levels[0]:
        return False
    # Stay away from the origin, where a ratio such as w'Sw / w'w magnifies any error in the
    # direction, and so would look like a tail.
    to_origin = (point @ direction / (direction @ direction)).nan_to_num(0.0).clamp(0, 1)
    behind = -_BEHIND * float(to_origin)
    if along(behind) <= levels[2]:
        return False
    low, middle, high = (_crossing(along, level, behind, _AHEAD) for level in levels)
    return low - middle > _TAIL_RATIO * (middle - high) > _RESOLUTION


def _crossing(along: Callable[[float], float], level: float, above: float, below: float) -> float:
    """The length at which the loss falls to `level`, by bisection between two lengths at which it
    is above and below that."""
    while below - above > _RESOLUTION / 16:
        middle = (above + below) / 2
        above, below = (above, middle) if along(middle) <= level else (middle, below)
    return below
