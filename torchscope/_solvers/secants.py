"""Two ways to learn curvature from secants: a move, and the change of the gradient along it.

Both are immutable, so that a line search can try an update and discard it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .bounded import bounded_step
from .box_with_sums import BoxWithSums
from .common import Box, cholesky_apply, damped_cholesky, jitter_for

#: Multiplies a vector by a guess of the inverse Hessian.
Precondition = Callable[[Tensor], Tensor]

_MEMORY = 20


class LimitedBfgs(NamedTuple):
    """L-BFGS: the latest secants, (pairs, d) each, which correct a guess of the inverse Hessian."""

    guess: Precondition
    moves: Tensor
    changes: Tensor

    def updated(self, move: Tensor, change: Tensor) -> LimitedBfgs:
        moves = torch.cat([self.moves[1 - _MEMORY :], move[None]])
        return LimitedBfgs(
            self.guess, moves, torch.cat([self.changes[1 - _MEMORY :], change[None]])
        )

    def direction(self, point: Tensor, gradient: Tensor, box: Box | None) -> Tensor:
        if box is None:
            return -self._solve(gradient)
        held = box.blocks(point, -gradient)
        direction = -self._solve(gradient.masked_fill(held, 0.0))
        if isinstance(box, BoxWithSums):
            cone = box.cone((point > box.low) & ~held, (point < box.high) & ~held)
            return cone.nearest(direction)
        return direction.masked_fill(held | box.blocks(point, direction), 0.0)

    def _solve(self, vector: Tensor) -> Tensor:
        """The two-loop recursion, with each loop written as one triangular solve."""
        guess, moves, changes = self
        if not len(moves):
            return guess(vector)
        products = moves @ changes.T
        first = torch.linalg.solve_triangular(products, (moves @ vector)[:, None], upper=True)[:, 0]
        scale = products[-1, -1] / (changes[-1] @ guess(changes[-1]))
        result = guess(vector - first @ changes) * scale
        excess = (products.diagonal() * first - changes @ result)[:, None]
        return result + torch.linalg.solve_triangular(products.T, excess, upper=False)[:, 0] @ moves


class FullBfgs(NamedTuple):
    """BFGS on the whole Hessian. Its steps are exact under bounds. It keeps every secant, so it
    also works at a kink, which it models as a very large curvature (Lewis and Overton)."""

    hessian: Tensor

    def updated(self, move: Tensor, change: Tensor) -> FullBfgs:
        expected = self.hessian @ move
        hessian = torch.addr(self.hessian, change, change / (change @ move))
        return FullBfgs(hessian.addr_(expected, expected / (expected @ move), alpha=-1))

    def direction(self, point: Tensor, gradient: Tensor, box: Box | None) -> Tensor:
        jitter = jitter_for(point.dtype)
        if box is not None:
            return bounded_step(self.hessian, gradient, point, box, jitter)
        factor, failed = damped_cholesky(self.hessian, jitter)
        return cholesky_apply(factor, -gradient).masked_fill_(failed != 0, 0.0)
