"""Preconditioned, projected L-BFGS with a weak Wolfe line search."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .common import Box, Stop, Tolerance

Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]
Precondition = Callable[[Tensor], Tensor]

_MEMORY = 20
_MAX_TRIALS = 40
_ARMIJO, _WOLFE = 1e-4, 0.9
# A candidate is abandoned when this many times its present progress would not save it.
_HOPE = 6.0


class Outcome(NamedTuple):
    point: Tensor
    loss: float
    stop: Stop


class _Iterate(NamedTuple):
    point: Tensor
    gradient: Tensor
    direction: Tensor
    #: The remembered moves and gradient changes, (pairs, d) each.
    moves: Tensor
    changes: Tensor
    loss: float
    slope: float


def minimize(
    evaluate: Evaluate,
    point: Tensor,
    box: Box | None,
    tolerance: Tolerance,
    *,
    noise: float,
    precondition: Precondition | None = None,
    beat: float | None = None,
    max_iterations: int = 200,
) -> Outcome:
    """Minimise from `point`, with one host read for each evaluation.

    `noise` is the relative rounding error of the loss; below it the gradient alone judges a step.
    `precondition` applies a guess of the inverse Hessian. With `beat`, the run is abandoned once
    it has no hope of getting below that loss.
    """
    solver = _Solver(evaluate, box, precondition, noise)
    current = solver.begin(point)
    if not math.isfinite(current.loss):
        return Outcome(point, math.inf, Stop.LINE_SEARCH)
    progress, stop = math.inf, Stop.ITERATIONS
    for iteration in range(max_iterations):
        expected = -current.slope / 2
        # Without curvature the expected gain is a poor guide, so the last gain must agree.
        outlook = expected if precondition else max(expected, progress)
        if not expected > 0 or outlook <= tolerance(current.loss) or current.loss < tolerance.floor:
            stop = Stop.MINIMUM
            break
        hope = current.loss - _HOPE * (expected if precondition else 2 * outlook)
        if beat is not None and iteration >= (1 if precondition else 5) and hope > beat:
            stop = Stop.ABANDONED
            break
        following = solver.line_search(current)
        if following is None and len(current.moves):
            # Stale curvature can spoil a direction: try once more without it.
            following = solver.line_search(solver.forget(current))
        if following is None:
            hidden = expected <= 16 * noise * abs(current.loss) + tolerance.absolute
            stop = Stop.MINIMUM if hidden else Stop.LINE_SEARCH
            break
        progress, current = current.loss - following.loss, following
    return Outcome(current.point, current.loss, stop)


class _Solver:
    def __init__(
        self, evaluate: Evaluate, box: Box | None, precondition: Precondition | None, noise: float
    ) -> None:
        self.evaluate, self.box, self.precondition, self.noise = evaluate, box, precondition, noise

    def begin(self, point: Tensor) -> _Iterate:
        value, gradient = self.evaluate(point)
        empty = point.new_empty(0, len(point))
        direction = self._direction(point, gradient, empty, empty)
        loss, slope = torch.stack([value, gradient @ direction]).tolist()
        return _Iterate(point, gradient, direction, empty, empty, loss, slope)

    def forget(self, at: _Iterate) -> _Iterate:
        empty = at.moves[:0]
        direction = self._direction(at.point, at.gradient, empty, empty)
        slope = float(at.gradient @ direction)
        return at._replace(direction=direction, moves=empty, changes=empty, slope=slope)

    def line_search(self, start: _Iterate) -> _Iterate | None:
        """Bracket a step that lowers the loss and flattens the slope; None if there is none."""
        if not start.slope < 0:
            return None
        length = 1.0
        if self.precondition is None and not len(start.moves):
            length = (0.5 * abs(start.loss) or math.sqrt(-start.slope)) / -start.slope
        low, high, best = 0.0, math.inf, None
        noise = self.noise * abs(start.loss)
        for _ in range(_MAX_TRIALS):
            trial, before, after = self._try(start, length)
            if before == 0:
                break
            rise = trial.loss - start.loss
            usable = math.isfinite(rise) and math.isfinite(after) and before < 0
            flattened = _WOLFE * before <= after <= -_WOLFE * before
            if usable and (rise <= _ARMIJO * before or (rise <= noise and flattened)):
                if after >= _WOLFE * before or high < math.inf:
                    return trial
                if best is not None and trial.loss >= best.loss:
                    break
                low, best, length = length, trial, length * 4
                continue
            if best is not None or (usable and -before <= noise and rise <= noise):
                break
            high = length
            parabola = -before / (2 * (rise - before)) if usable else 0.0
            length = self._shorten(start, high, low + (high - low) * min(max(parabola, 0.1), 0.5))
        return best

    def _shorten(self, start: _Iterate, failed: float, shorter: float) -> float:
        if self.box is None:
            return shorter
        lengths = start.point.new_tensor([failed, shorter])
        return float(self.box.shorten(start.point, start.direction, lengths[0], lengths[1]))

    def _try(self, start: _Iterate, length: float) -> tuple[_Iterate, float, float]:
        """The iterate at `length`, and the slopes along the move at its two ends.

        The next direction is computed before the verdict, so that one host read serves both.
        """
        point = torch.add(start.point, start.direction, alpha=length)
        if self.box is not None:
            point = self.box.project(point)
        value, gradient = self.evaluate(point)
        move, change = point - start.point, gradient - start.gradient
        if self.box is not None:
            change = change * (move != 0)
        moves = torch.cat([start.moves[1 - _MEMORY :], move[None]])
        changes = torch.cat([start.changes[1 - _MEMORY :], change[None]])
        direction = self._direction(point, gradient, moves, changes)
        loss, slope, before, after = torch.stack(
            [value, gradient @ direction, start.gradient @ move, gradient @ move]
        ).tolist()
        trial = _Iterate(point, gradient, direction, moves, changes, loss, slope)
        if math.isfinite(loss) and not (after > before and slope < 0):
            trial = self.forget(trial)
        return trial, before, after

    def _direction(self, point: Tensor, gradient: Tensor, moves: Tensor, changes: Tensor) -> Tensor:
        if self.box is None:
            return -self._inverse_hessian(gradient, moves, changes)
        held = self.box.blocks(point, -gradient)
        direction = -self._inverse_hessian(gradient.masked_fill(held, 0.0), moves, changes)
        return direction.masked_fill(held | self.box.blocks(point, direction), 0.0)

    def _inverse_hessian(self, vector: Tensor, moves: Tensor, changes: Tensor) -> Tensor:
        """The two-loop recursion, with each loop written as one triangular solve."""
        guess = self.precondition or torch.clone
        if not len(moves):
            return guess(vector)
        products = moves @ changes.T
        first = torch.linalg.solve_triangular(products, (moves @ vector)[:, None], upper=True)[:, 0]
        scale = products[-1, -1] / (changes[-1] @ guess(changes[-1]))
        result = guess(vector - first @ changes) * scale
        excess = (products.diagonal() * first - changes @ result)[:, None]
        return result + torch.linalg.solve_triangular(products.T, excess, upper=False)[:, 0] @ moves
