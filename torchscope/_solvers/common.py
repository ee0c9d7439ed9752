"""Bounds, stopping rules and the regularised factorisation that the solvers share."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

_Box = TypeVar("_Box", bound="Box")

#: A line search accepts a step that gains this share of what the gradient predicts.
ARMIJO = 1e-4


class Stop(enum.IntEnum):
    """Why a solver stopped."""

    MINIMUM = 0
    #: It could not have got below its cutoff, so its minimum was not needed.
    ABANDONED = 1
    ITERATIONS = 2
    #: No step lowered the loss, although the gradient says that one should.
    LINE_SEARCH = 3
    #: The loss falls without a limit.
    UNBOUNDED = 4


@dataclass(frozen=True)
class Tolerance:
    """The least change of a loss that counts as progress: `relative * |loss| + absolute`."""

    relative: float
    absolute: float
    #: A loss this low is as good as any lower one (separable data has no minimiser).
    floor: float = -math.inf

    def __call__(self, loss: float) -> float:
        return self.relative * abs(loss) + self.absolute

    def each(self, losses: Tensor) -> Tensor:
        """The tolerance at each of the `losses`."""
        return losses.abs().mul_(self.relative).add_(self.absolute)

    def share(self, parts: int) -> Tolerance:
        """The tolerance for one of `parts` losses that add up to this one."""
        return Tolerance(self.relative, self.absolute / parts, self.floor / parts)

    def tightened(self) -> Tolerance:
        """The tolerance for a last refit, whose weights must be accurate as well as its loss."""
        return Tolerance(self.relative * 1e-4, self.absolute * 1e-4, self.floor)


@dataclass(frozen=True)
class Box:
    """Elementwise bounds; infinite where there is none."""

    low: Tensor
    high: Tensor

    def map(self: _Box, function: Callable[[Tensor], Tensor]) -> _Box:
        """A copy with `function` applied to each field that has an entry for each coordinate."""
        return replace(self, low=function(self.low), high=function(self.high))

    def __getitem__(self: _Box, index: Tensor | slice) -> _Box:
        return self.map(lambda table: table[index])

    def at(self: _Box, coords: Tensor) -> _Box:
        """The bounds of `coords`. The padding coordinate, -1, gets the bounds (0, 0)."""
        return self.map(lambda table: table[coords].masked_fill_(coords < 0, 0))

    @property
    def sides(self) -> tuple[Tensor, Tensor]:
        return self.low, self.high

    def blocks_zero(self, direction: Tensor) -> Tensor:
        """Where a move from zero along `direction` would leave the box at once."""
        return torch.where(direction < 0, self.low == 0, (self.high == 0) & (direction > 0))

    def project(self, point: Tensor) -> Tensor:
        return point.clamp(self.low, self.high)

    def ray(self, direction: Tensor) -> Tensor:
        """The part of `direction` that can be followed for ever."""
        return direction * self.high.where(direction > 0, self.low).isinf()

    def blocks(self, point: Tensor, direction: Tensor) -> Tensor:
        """Where a move along `direction` would leave the box at once."""
        return ((point <= self.low) & (direction < 0)) | ((point >= self.high) & (direction > 0))

    def move_to_bound(self, point: Tensor, move: Tensor) -> tuple[Tensor, Tensor]:
        """Make the `move`, but stop at the first bound on the way. Returns the point reached, and
        the share (..., 1) of the move that was made."""
        bounds = torch.where(move > 0, self.high, self.low)
        reach = torch.where(move == 0, math.inf, (bounds - point) / move)
        length = reach.amin(-1, keepdim=True).clamp_max(1)
        point = torch.where(reach <= length, bounds, point + length * move)
        return point.clamp(self.low, self.high), length

    def shorten(self, point: Tensor, direction: Tensor, failed: Tensor, shorter: Tensor) -> Tensor:
        """The step length to try after the length `failed`. That is `shorter`, unless the first
        bound lies between the two: plain backtracking would approach it without ever reaching it.
        """
        room = torch.where(direction > 0, self.high - point, self.low - point)
        reach = torch.where(direction == 0, math.inf, room / direction).amin(-1)
        reach = reach * (1 + 8 * torch.finfo(point.dtype).eps)
        return torch.where(reach < failed, torch.maximum(reach, shorter), shorter)


def jitter_for(dtype: torch.dtype) -> float:
    """The relative ridge that covers the rounding of a Gram matrix accumulated in `dtype`."""
    return 1e-13 if dtype == torch.float64 else 1e-5


def positive(diagonal: Tensor) -> Tensor:
    """A Hessian's diagonal with 1 in place of each entry that is not positive, to divide by."""
    return torch.where(diagonal > 0, diagonal, 1.0)


def damped_cholesky(hessian: Tensor, jitter: float) -> tuple[Tensor, Tensor]:
    """Factor `hessian + jitter * diag(hessian)` without a host read. Returns the factor,
    and codes that are not zero where it failed."""
    damped = hessian.clone()
    # As `positive`, in place.
    torch.threshold_(damped.diagonal(dim1=-2, dim2=-1), 0.0, 1.0).mul_(1 + jitter)
    factor, codes = torch.linalg.cholesky_ex(damped)
    if not factor.is_cpu:
        # GPU kernels can report success on NaN.
        codes = codes + factor.diagonal(dim1=-2, dim2=-1).isnan().any(-1)
    return factor, codes


def robust_cholesky(hessian: Tensor, jitter: float) -> tuple[Tensor, float]:
    """Raise the jitter of each matrix until it factors. Returns (factors, the largest jitter)."""
    factor, failed = damped_cholesky(hessian, jitter)
    while failed.any():
        jitter *= 30
        if jitter < 1e3:
            again, still = damped_cholesky(hessian, jitter)
        else:
            diagonal = hessian.diagonal(dim1=-2, dim2=-1).nan_to_num(0.0, 0.0, 0.0)
            again, still = torch.diag_embed(positive(diagonal).sqrt()), torch.zeros_like(failed)
        factor, failed = again.where(failed[..., None, None] != 0, factor), still * (failed != 0)
    return factor, jitter


def inverted(factor: Tensor) -> Tensor:
    """The inverse of a Cholesky factor. A product with it is faster than a solve for many sides."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def cholesky_apply(factor: Tensor, vectors: Tensor) -> Tensor:
    """Solve `factor @ factor.mT @ x = vectors` for (..., d) vectors; unlike `cholesky_solve`,
    triangular solves exist on every backend and check nothing on the host."""
    half = torch.linalg.solve_triangular(factor, vectors.unsqueeze(-1), upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(-1)
