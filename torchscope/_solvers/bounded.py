"""The Newton step under bounds and fixed sums: a batch of small quadratic programs.

The step x minimises g'x + x'Hx / 2 while `point + x` stays feasible. A *face* is the set of points
that have certain coordinates on their bounds; the other coordinates are *free*. The active-set
method of Moré and Toraldo alternates two phases:

1. If the projected gradient moves some coordinates off their bounds, follow it. That frees them.
2. Minimise on the present face by a Newton move. If the move would cross a bound, stop at the first
   bound, or go to the move's projection if that is lower, and repeat on the smaller face.

Both phases lower the value, so no face recurs. The method ends when phase 1 frees nothing.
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
        freeing = program.free_from_bounds(step)
        if freeing is None and face:
            break
        step = program.minimize_on_face(step if freeing is None else freeing)
    return step


class _Program:
    """The two phases, for bounds alone. Methods take and return steps from the given points."""

    def __init__(
        self, hessians: Tensor, gradients: Tensor, points: Tensor, box: Box, jitter: float
    ) -> None:
        self._gradients, self._points, self._jitter = gradients, points, jitter
        #: The feasible steps.
        self._steps = Box(box.low - points, box.high - points)
        self._diagonal = positive(hessians.diagonal(dim1=-2, dim2=-1))
        self._damping = self._diagonal * jitter
        self._hessians = hessians + torch.diag_embed(self._damping)

    def free_from_bounds(self, step: Tensor) -> Tensor | None:
        """Phase 1. Returns None if no member has a coordinate to free."""
        gradient = self._gradient(step)
        direction = self._freeing_direction(step, gradient)
        if not direction.any():
            return None
        curvature = (direction * self._product(direction)).sum(-1, keepdim=True)
        length = self._decrease(direction, gradient).sum(-1, keepdim=True) / curvature
        return self._steps.move_to_bound(step, direction * length.nan_to_num(0.0, 0.0, 0.0))[0]

    def minimize_on_face(self, step: Tensor) -> Tensor:
        """Phase 2. Each move that is cut short puts at least one more coordinate on a bound."""
        for _ in range(step.shape[-1] + 1):
            free = self._free(step)
            restricted = self._hessians * (free[..., None] & free[..., None, :])
            move = self._newton_move(step, free, robust_cholesky(restricted, self._jitter)[0])
            stopped, length = self._steps.move_to_bound(step, move)
            if not (short := length < 1).any():
                return stopped
            projected = self._project_on_face(step, free, move)
            step = projected.where(short & (self._value(projected) < self._value(stopped)), stopped)
        return step

    def _product(self, vector: Tensor) -> Tensor:
        return (self._hessians @ vector[..., None])[..., 0]

    def _gradient(self, step: Tensor) -> Tensor:
        return self._gradients + self._product(step)

    def _value(self, step: Tensor) -> Tensor:
        """Twice the quadratic's value, (..., 1)."""
        return ((self._gradients + self._gradient(step)) * step).sum(-1, keepdim=True)

    def _free(self, step: Tensor) -> Tensor:
        return (step > self._steps.low) & (step < self._steps.high)

    def _gradient_error(self, step: Tensor) -> Tensor:
        """(..., 1): the damping changes the gradient by this much, so less is no reason to move."""
        return (self._damping * (self._points + step).abs()).amax(-1, keepdim=True)

    def _freeing_direction(self, step: Tensor, gradient: Tensor) -> Tensor:
        """A descent direction that moves coordinates off their bounds, or zero if there is none."""
        error = self._gradient_error(step)
        rises = (step <= self._steps.low) & (gradient < -error)
        falls = (step >= self._steps.high) & (gradient > error)
        # A coordinate whose two bounds are equal is on both, and cannot move.
        movable = (rises | falls) & (self._steps.low < self._steps.high)
        return torch.where(movable, -gradient / self._diagonal, 0.0)

    def _decrease(self, direction: Tensor, gradient: Tensor) -> Tensor:
        """Terms that add up to the rate at which the value falls along a freeing direction."""
        return -gradient * direction

    def _newton_move(self, step: Tensor, free: Tensor, factor: Tensor) -> Tensor:
        """The move to the face's minimiser, given the Cholesky factor of its free block."""
        return -cholesky_apply(factor, self._gradient(step) * free)

    def _project_on_face(self, step: Tensor, free: Tensor, move: Tensor) -> Tensor:
        return self._steps.project(step + move)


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

    def _freeing_direction(self, step: Tensor, gradient: Tensor) -> Tensor:
        cone = self._steps.cone(step > self._steps.low, step < self._steps.high)
        direction = cone.nearest(-gradient)
        error = self._gradient_error(step) + self._sum_error
        direction = direction.where(direction.abs() > error, 0.0)
        return direction * ((direction != 0) & ~self._free(step)).any(-1, keepdim=True)

    def _decrease(self, direction: Tensor, gradient: Tensor) -> Tensor:
        # Equal for a projected gradient, and free of the cancellation of a sum's multiplier.
        return direction.square()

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
