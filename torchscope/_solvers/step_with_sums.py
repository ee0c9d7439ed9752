"""The Newton step in a box with fixed sums: a batch of small quadratic programs.

A *face* is the set of points with certain coordinates on their walls. With A the sums' terms among
the other coordinates, the minimiser on a face is a move m with multipliers v:

    H m + A'v = -g,   A m = 0.

If m would leave the box, the step stops at the first wall, or goes to the projection of m if that
is lower, and a smaller face is solved. A sum cannot release one coordinate without another, so a
face is left by steepest descent, as in Moré and Toraldo's method. That lowers the value, so no face
recurs.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .box_with_sums import SUM_ULPS, BoxWithSums
from .common import cholesky_apply, positive, robust_cholesky

# Beyond a face for each coordinate and these, the caller's next iteration goes on.
_FACES_EXTRA = 10


def step_with_sums(
    hessians: Tensor, gradients: Tensor, points: Tensor, section: BoxWithSums, jitter: float
) -> Tensor:
    """As `bounded_step`, from points that meet the sums."""
    program = _Program(hessians, gradients, points, section, jitter)
    step = torch.zeros_like(points)
    for face in range(points.shape[-1] + _FACES_EXTRA):
        downhill = program.downhill(step)
        leaves = (downhill != 0) & ~program.free(step)
        if leaves.any():
            step = program.descend(step, downhill * leaves.any(-1, keepdim=True))
        elif face:
            break
        step = program.solve_face(step)
    return step


class _Program:
    def __init__(
        self,
        hessians: Tensor,
        gradients: Tensor,
        points: Tensor,
        section: BoxWithSums,
        jitter: float,
    ) -> None:
        self._room = replace(
            section,
            low=section.low - points,
            high=section.high - points,
            totals=torch.zeros_like(section.totals),
        )
        self._terms, self._jitter = section.terms.to(points.dtype), jitter
        diagonal = hessians.diagonal(dim1=-2, dim2=-1).expand_as(points)
        # A'A is nothing to a move that keeps the sums, but H may be singular without it.
        means = (section.sums(diagonal) / self._terms.sum(-1).clamp_min(1))[..., None]
        hessians = hessians + self._terms.mT @ (means * self._terms)
        damping = positive(hessians.diagonal(dim1=-2, dim2=-1)) * jitter
        self._hessians = hessians + torch.diag_embed(damping)
        self._gradients = gradients
        # Slopes below this are the rounding of the gradient or of the Hessian's products.
        noise = SUM_ULPS * torch.finfo(points.dtype).eps * gradients.abs() + damping * points.abs()
        self._noise = noise.amax(-1, keepdim=True)

    def _product(self, vector: Tensor) -> Tensor:
        return (self._hessians @ vector[..., None])[..., 0]

    def _value(self, step: Tensor) -> Tensor:
        return ((2 * self._gradients + self._product(step)) * step).sum(-1, keepdim=True)

    def free(self, step: Tensor) -> Tensor:
        return (step > self._room.low) & (step < self._room.high)

    def downhill(self, step: Tensor) -> Tensor:
        cone = self._room.cone(step > self._room.low, step < self._room.high)
        direction = cone.nearest(-self._gradients - self._product(step))
        return direction.where(direction.abs() > self._noise, 0.0)

    def descend(self, step: Tensor, direction: Tensor) -> Tensor:
        bend = (direction * self._product(direction)).sum(-1, keepdim=True)
        length = direction.square().sum(-1, keepdim=True) / bend
        return self._room.towards(step, direction * length.nan_to_num(0.0, 0.0, 0.0))[0]

    def solve_face(self, step: Tensor) -> Tensor:
        """Each turn that is cut short puts one more coordinate on a wall."""
        for _ in range(step.shape[-1] + 1):
            move = self._newton_move(step)
            stopped, length = self._room.towards(step, move)
            if not (short := length < 1).any():
                return stopped
            # A move along which the loss is straight is so long that one projection loses digits.
            face = self._room.only(self.free(step), step)
            projected = face.nearest(face.nearest(step + move))
            step = projected.where(short & (self._value(projected) < self._value(stopped)), stopped)
        return step

    def _newton_move(self, step: Tensor) -> Tensor:
        free = self.free(step)
        square = self._hessians * (free[..., None] & free[..., None, :])
        factor, _ = robust_cholesky(square, self._jitter)
        terms, slope = self._terms * free[..., None, :], self._gradients + self._product(step)
        # Left in, a sum's common slope would cancel only after division by the curvature.
        slope = slope - self._room.spread(
            self._room.sums(slope * free) / terms.sum(-1).clamp_min(1)
        )
        sides = torch.cat([(slope * free)[..., None, :], terms], -2)
        half = torch.linalg.solve_triangular(factor, sides.mT, upper=False)
        own, normals = half[..., :1], half[..., 1:]
        # The move also takes back what rounding has added to the sums.
        excess = self._room.sums(step) - (normals.mT @ own)[..., 0]
        schur, _ = robust_cholesky(normals.mT @ normals, torch.finfo(step.dtype).eps)
        half = own + normals @ cholesky_apply(schur, excess)[..., None]
        return -torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
