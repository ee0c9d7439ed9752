"""The Newton step under bounds and fixed sums: a batch of small quadratic programs.

The step x minimises g'x + x'Hx / 2 while `point + x` stays feasible. A *face* is the set of points
that have certain coordinates on their bounds; the other coordinates are *free*. This active-set
method is Lawson and Hanson's, with many coordinates moving at once. It alternates two phases:

1. Free the coordinates on a bound whose gradient points into the box.
2. Minimise on the present face by a Newton move. If the move would cross a bound, stop at the first
   bound, or go to the move's projection if that is lower, and repeat on the smaller face.

Each round lowers the value, so no face recurs. The method ends when phase 1 frees nothing.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .box_with_sums import SUM_ULPS, BoxWithSums
from .common import Box, cholesky_apply, positive, robust_cholesky

# At most one face for each coordinate is visited, and this many more. The step is then still a
# descent step, and the caller's next iteration goes on from it.
_EXTRA_FACES = 10


def bounded_step(
    hessians: Tensor, gradients: Tensor, points: Tensor, box: Box, jitter: float
) -> Tensor:
    """The steps (..., d) for Hessians (..., d, d), gradients (..., d) and feasible points (..., d).

    Each Hessian is damped by the share `jitter` of its diagonal.
    """
    program: _Program
    if isinstance(box, BoxWithSums):
        program = _ProgramWithSums(hessians, gradients, points, box, jitter)
    else:
        program = _Program(hessians, gradients, points, box, jitter)
    step = torch.zeros_like(points)
    for face in range(points.shape[-1] + _EXTRA_FACES):
        free = program.inside(step)
        if (enlarged := program.enlarge_face(step, free)) is not None:
            step, free = enlarged
        elif face:
            break
        step = program.minimize_on_face(step, free)
    return step


class _Program:
    """The two phases, for bounds alone. Methods take and return steps from the given points."""

    def __init__(
        self, hessians: Tensor, gradients: Tensor, points: Tensor, box: Box, jitter: float
    ) -> None:
        self._gradients, self._points, self._jitter = gradients, points, jitter
        #: The feasible steps.
        self._steps = Box(box.low - points, box.high - points)
        self._damping = positive(hessians.diagonal(dim1=-2, dim2=-1)) * jitter
        self._hessians = hessians + torch.diag_embed(self._damping)

    def inside(self, step: Tensor) -> Tensor:
        """A mask of the coordinates that are on neither bound."""
        return (step > self._steps.low) & (step < self._steps.high)

    def enlarge_face(self, step: Tensor, free: Tensor) -> tuple[Tensor, Tensor] | None:
        """Phase 1: the step and the free coordinates after it, or None if it frees none."""
        gradient = self._gradient(step)
        freed = ~(free | self._steps.blocks(step, -gradient))
        freed &= gradient.abs() > self._gradient_error(step)
        return (step, free | freed) if freed.any() else None

    def minimize_on_face(self, step: Tensor, free: Tensor) -> Tensor:
        """Phase 2. Each move that is cut short puts at least one more coordinate on a bound."""
        for _ in range(step.shape[-1] + 1):
            restricted = self._hessians * (free[..., None] & free[..., None, :])
            move = self._newton_move(step, free, robust_cholesky(restricted, self._jitter)[0])
            stopped, length = self._steps.move_to_bound(step, move)
            if not (short := length < 1).any():
                return stopped
            projected = self._project_on_face(step, free, move)
            step = projected.where(short & (self._value(projected) < self._value(stopped)), stopped)
            free = self._still_free(step, free, move)
        return step

    def _product(self, vector: Tensor) -> Tensor:
        return (self._hessians @ vector[..., None])[..., 0]

    def _gradient(self, step: Tensor) -> Tensor:
        return self._gradients + self._product(step)

    def _value(self, step: Tensor) -> Tensor:
        """Twice the quadratic's value, (..., 1)."""
        return ((self._gradients + self._gradient(step)) * step).sum(-1, keepdim=True)

    def _gradient_error(self, step: Tensor) -> Tensor:
        """(..., 1): the damping changes the gradient by this much, so less is no reason to move."""
        return (self._damping * (self._points + step).abs()).amax(-1, keepdim=True)

    def _newton_move(self, step: Tensor, free: Tensor, factor: Tensor) -> Tensor:
        """The move to the face's minimiser, given the Cholesky factor of its free block."""
        return -cholesky_apply(factor, self._gradient(step) * free)

    def _project_on_face(self, step: Tensor, free: Tensor, move: Tensor) -> Tensor:
        return self._steps.project(step + move)

    def _still_free(self, step: Tensor, free: Tensor, move: Tensor) -> Tensor:
        """The free coordinates once `move` has been cut short at `step`."""
        return free & ~self._steps.blocks(step, move)


class _ProgramWithSums(_Program):
    """With A the sums' terms among the free coordinates, a face's Newton move m and the multipliers
    v solve H m + A'v = -g and A m = 0."""

    _steps: BoxWithSums

    def __init__(
        self, hessians: Tensor, gradients: Tensor, points: Tensor, box: BoxWithSums, jitter: float
    ) -> None:
        self._terms = box.terms.to(points.dtype)
        diagonal = hessians.diagonal(dim1=-2, dim2=-1).expand_as(points)
        # Adding A'A changes no move that keeps the sums, but H may be singular without it.
        means = (box.sums(diagonal) / self._terms.sum(-1).clamp_min(1))[..., None]
        hessians = hessians + self._terms.mT @ (means * self._terms)
        super().__init__(hessians, gradients, points, box, jitter)
        low, high = self._steps.sides
        self._steps = replace(box, low=low, high=high, totals=torch.zeros_like(box.totals))
        largest = gradients.abs().amax(-1, keepdim=True)
        self._sum_error = SUM_ULPS * torch.finfo(points.dtype).eps * largest

    def enlarge_face(self, step: Tensor, free: Tensor) -> tuple[Tensor, Tensor] | None:
        """A sum cannot free one coordinate without another, so a face is left by a step along the
        projected gradient, as in Moré and Toraldo's method."""
        cone = self._steps.cone(step > self._steps.low, step < self._steps.high)
        direction = cone.nearest(-self._gradient(step))
        error = self._gradient_error(step) + self._sum_error
        direction = direction.where(direction.abs() > error, 0.0)
        leaves = ((direction != 0) & ~free).any(-1, keepdim=True)
        if not leaves.any():
            return None
        curvature = (direction * self._product(direction)).sum(-1, keepdim=True)
        length = (direction.square().sum(-1, keepdim=True) / curvature).nan_to_num(0.0, 0.0, 0.0)
        step = self._steps.move_to_bound(step, direction * length * leaves)[0]
        return step, self.inside(step)

    def _newton_move(self, step: Tensor, free: Tensor, factor: Tensor) -> Tensor:
        terms, gradient = self._terms * free[..., None, :], self._gradient(step)
        # Left in, the mean gradient of a sum would cancel only after division by the curvature.
        means = self._steps.sums(gradient * free) / terms.sum(-1).clamp_min(1)
        gradient = gradient - self._steps.spread(means)
        sides = torch.cat([(gradient * free)[..., None, :], terms], -2)
        half = torch.linalg.solve_triangular(factor, sides.mT, upper=False)
        unconstrained, normals = half[..., :1], half[..., 1:]
        # The move also takes back what rounding has added to the sums.
        excess = self._steps.sums(step) - (normals.mT @ unconstrained)[..., 0]
        schur, _ = robust_cholesky(normals.mT @ normals, torch.finfo(step.dtype).eps)
        half = unconstrained + normals @ cholesky_apply(schur, excess)[..., None]
        return -torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]

    def _project_on_face(self, step: Tensor, free: Tensor, move: Tensor) -> Tensor:
        face = self._steps.only(free, step)
        # A move along which the loss is linear is so long that one projection loses digits.
        return face.nearest(face.nearest(step + move))

    def _still_free(self, step: Tensor, free: Tensor, move: Tensor) -> Tensor:
        return self.inside(step)
