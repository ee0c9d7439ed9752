"""The Newton step under bounds: a batch of small quadratic programs, by active sets.

The step x minimises g'x + x'Hx / 2 while point + x stays in the box. Some coordinates are *held*
on a wall, and the others take the Newton step of their own rows of H. If that would leave the box,
x goes as far as the first wall, or to the projection of the whole step if that is lower, and the
coordinates that have met a wall are held too. Otherwise x is the minimiser for this held set, and
those held coordinates whose gradient points inward are released. The value falls at every turn, so
no held set recurs: this is Lawson and Hanson's method, with many coordinates moving at once.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .box_with_sums import BoxWithSums
from .common import Box, cholesky_apply, positive, robust_cholesky
from .step_with_sums import step_with_sums

# Lawson and Hanson allow three turns a coordinate. The caller's next iteration goes on from here.
_TURNS_EACH, _TURNS_EXTRA = 3, 10


def bounded_step(
    hessians: Tensor, gradients: Tensor, points: Tensor, box: Box, jitter: float
) -> Tensor:
    """For Hessians (..., d, d), and gradients and points (..., d)."""
    if isinstance(box, BoxWithSums):
        return step_with_sums(hessians, gradients, points, box, jitter)
    room = Box(box.low - points, box.high - points)
    damping = positive(hessians.diagonal(dim1=-2, dim2=-1)) * jitter
    hessians = hessians + torch.diag_embed(damping)

    def slope_at(step: Tensor) -> Tensor:
        return gradients + (hessians @ step[..., None])[..., 0]

    def value_at(step: Tensor) -> Tensor:
        return ((gradients + slope_at(step)) * step).sum(-1, keepdim=True)

    step, slope = torch.zeros_like(points), gradients
    held = room.blocks(step, -slope)
    for _ in range(_TURNS_EACH * points.shape[-1] + _TURNS_EXTRA):
        free = ~held
        factors, _ = robust_cholesky(hessians * (free[..., None] & free[..., None, :]), jitter)
        move = -cholesky_apply(factors, slope * free)
        stopped, length = room.towards(step, move)
        projected = room.project(step + move)
        step = torch.where(value_at(projected) < value_at(stopped), projected, stopped)
        slope = slope_at(step)
        # The damping bounds the rounding of a slope, so a smaller one releases nothing.
        noise = (damping * (points + step).abs()).amax(-1, keepdim=True)
        released = held & ~room.blocks(step, -slope) & (slope.abs() > noise) & (length >= 1)
        held = (held | room.blocks(step, move)) & ~released
        if not (released | (length < 1)).any():
            break
    return step
