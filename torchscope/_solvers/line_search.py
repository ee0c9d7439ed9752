"""A projected weak Wolfe line search, with one host read for each evaluation."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .common import Box
from .secants import Dense, Limited, Precondition

Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]

_MAX_TRIALS = 40
_ARMIJO, _WOLFE = 1e-4, 0.9
# The least share of a failed step that the next one has, and how far beyond a kink it aims: on the
# kink itself it would learn nothing.
_SHORTEST, _BEYOND = 1e-4, 1.5
# A rise of the loss that is this many times what the slopes allow is put down to rounding.
_UNEXPLAINED = 8.0


class Iterate(NamedTuple):
    point: Tensor
    gradient: Tensor
    loss: float
    curvature: Limited | Dense
    direction: Tensor
    #: The gain that a full step along `direction` should bring.
    expected: float
    #: The same under the guess of the curvature alone. No kink can make this one small.
    promised: float


class LineSearch:
    def __init__(
        self, evaluate: Evaluate, box: Box | None, guess: Precondition, noise: float
    ) -> None:
        self._evaluate, self._box, self._guess, self.noise = evaluate, box, guess, noise
        #: The largest rounding error of the loss that has shown itself, and the largest credible.
        self._blur = self.max_blur = 0.0

    def rounding(self, loss: float) -> float:
        """A change of the loss that means nothing. Cancellation can make it far exceed `noise`."""
        return max(self.noise * abs(loss), 2 * self._blur)

    def begin(self, point: Tensor, curvature: Limited | Dense) -> Iterate:
        value, gradient = self._evaluate(point)
        return self._iterate(point, value, gradient, curvature)[0]

    def under(self, at: Iterate, curvature: Limited | Dense) -> Iterate:
        """The same point with another curvature."""
        return self._iterate(at.point, at.point.new_tensor(at.loss), at.gradient, curvature)[0]

    def step(self, start: Iterate) -> Iterate | None:
        """Bracket a step that lowers the loss and flattens the slope; None if there is none."""
        if not start.expected > 0:
            return None
        low, high, length, best = 0.0, math.inf, 1.0, None
        # Only a step across a kink teaches it. A smooth loss makes do with any that is not long.
        strict = isinstance(start.curvature, Dense)
        for _ in range(_MAX_TRIALS):
            trial, before, after = self._try(start, length)
            if before == 0:
                break
            rise = trial.loss - start.loss
            usable = math.isfinite(rise) and math.isfinite(after) and before < 0
            if usable and _UNEXPLAINED * max(-before, after) < rise <= self.max_blur:
                self._blur = max(self._blur, rise)
            noise = self.rounding(start.loss)
            flattened = _WOLFE * before <= after <= -_WOLFE * before
            if usable and (rise <= _ARMIJO * before or (rise <= noise and flattened)):
                if after >= _WOLFE * before or (high < math.inf and not strict):
                    return trial
                if best is not None and trial.loss >= best.loss:
                    break
                low, best = length, trial
                length = 4 * length if high == math.inf else (low + high) / 2
                continue
            if (best is not None and not strict) or (usable and max(-before, rise) <= noise):
                break
            high = length
            share = 0.5 if best is not None else _backtrack(rise, before, after) if usable else 0.1
            length = low + (high - low) * share
            if self._box is not None and best is None:
                ends = start.point.new_tensor([high, length])
                length = float(self._box.shorten(start.point, start.direction, ends[0], ends[1]))
        return best

    def _try(self, start: Iterate, length: float) -> tuple[Iterate, float, float]:
        """The iterate at `length`, and the slopes along the move at its two ends.

        The next direction is computed before the verdict, so that one host read serves both.
        """
        point = torch.add(start.point, start.direction, alpha=length)
        if self._box is not None:
            point = self._box.project(point)
        value, gradient = self._evaluate(point)
        move, change = point - start.point, gradient - start.gradient
        if self._box is not None and isinstance(start.curvature, Limited):
            change = change * (move != 0)
        curvature = start.curvature.updated(move, change)
        slopes = start.gradient @ move, gradient @ move
        trial, (before, after) = self._iterate(point, value, gradient, curvature, *slopes)
        if math.isfinite(trial.loss) and not (after > before and trial.expected > 0):
            # The loss is straight or concave here, which no convex model can learn.
            trial = self.under(trial, start.curvature)
        return trial, before, after

    def _iterate(
        self,
        point: Tensor,
        value: Tensor,
        gradient: Tensor,
        curvature: Limited | Dense,
        *extra: Tensor,
    ) -> tuple[Iterate, list[float]]:
        """Also reads the `extra` numbers."""
        box = self._box
        direction = curvature.direction(point, gradient, box)
        pull = gradient if box is None else gradient.masked_fill(box.blocks(point, -gradient), 0.0)
        report = [value, gradient @ direction, pull @ self._guess(pull), *extra]
        loss, slope, decrement, *rest = torch.stack(report).tolist()
        return Iterate(point, gradient, loss, curvature, direction, -slope / 2, decrement / 2), rest


def _backtrack(rise: float, before: float, after: float) -> float:
    """The share of a failed step to try next: a parabola's minimum, or where the tangents meet.
    The latter is exact for a loss that is straight on both sides, however far the step overshot."""
    parabola = min(max(-before / (2 * (rise - before)), 0.1), 0.5)
    meeting = (after - rise) / (after - before) if after > max(rise, 0.0) else 1.0
    return min(parabola, max(_BEYOND * meeting, _SHORTEST))
