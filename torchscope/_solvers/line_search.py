"""A projected weak Wolfe line search, with one host read for each evaluation."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .common import ARMIJO, Box
from .secants import FullBfgs, LimitedBfgs, Precondition

#: From a point to the loss and the gradient there.
Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]

_MAX_TRIALS = 40
# A step is long enough once the directional derivative has shrunk to this share.
_WOLFE = 0.9
# After a failed step, the next one is at least this share of it.
_SHORTEST = 1e-4
# A step aims at this multiple of the distance to a kink, since only a secant across it shows it.
_BEYOND = 1.5
# A rise of the loss that is this many times what the gradients allow is put down to rounding.
_UNEXPLAINED = 8.0


class BfgsIterate(NamedTuple):
    point: Tensor
    gradient: Tensor
    loss: float
    curvature: LimitedBfgs | FullBfgs
    direction: Tensor
    #: The gain of a full step along `direction`, as the learnt curvature predicts it.
    model_gain: float
    #: The gain that the preconditioner alone predicts. It measures the size of the gradient, so
    #: unlike the other it does not vanish at a kink that is no minimum.
    gradient_gain: float


class LineSearch:
    def __init__(
        self, evaluate: Evaluate, box: Box | None, guess: Precondition, noise: float
    ) -> None:
        """`guess` is the preconditioner, and `noise` the relative rounding error of the loss."""
        self._evaluate, self._box, self._guess, self.noise = evaluate, box, guess, noise
        #: The largest rounding error seen in the loss, and the most that may count as one.
        self._error = self.max_error = 0.0
        #: The last search's nearest trial that was beyond a minimum along its direction, if any.
        self.overshoot: BfgsIterate | None = None

    def rounding(self, loss: float) -> float:
        """The absolute rounding error of `loss`. Cancellation can make it far exceed `noise`."""
        return max(self.noise * abs(loss), 2 * self._error)

    def begin(self, point: Tensor, curvature: LimitedBfgs | FullBfgs) -> BfgsIterate:
        value, gradient = self._evaluate(point)
        return self._iterate(point, value, gradient, curvature)[0]

    def with_curvature(self, at: BfgsIterate, curvature: LimitedBfgs | FullBfgs) -> BfgsIterate:
        """The same point, with the direction that another curvature gives."""
        return self._iterate(at.point, at.point.new_tensor(at.loss), at.gradient, curvature)[0]

    def step(self, start: BfgsIterate) -> BfgsIterate | None:
        """The iterate after a step that lowers the loss and, if possible, meets the Wolfe
        condition. None if no step lowers the loss."""
        self.overshoot = None
        if not start.model_gain > 0:
            return None
        low, high, length, best = 0.0, math.inf, 1.0, None
        # Full BFGS learns a kink only from a step across it, so it insists on the Wolfe condition.
        # L-BFGS takes the first step that gains after one that was too long.
        strict = isinstance(start.curvature, FullBfgs)
        for _ in range(_MAX_TRIALS):
            trial, before, after = self._try(start, length)
            if before == 0:
                break
            rise = trial.loss - start.loss
            usable = math.isfinite(rise) and math.isfinite(after) and before < 0
            if usable and _UNEXPLAINED * max(-before, after) < rise <= self.max_error:
                self._error = max(self._error, rise)
            if usable and after > 0:
                self.overshoot = trial
            noise = self.rounding(start.loss)
            flattened = _WOLFE * before <= after <= -_WOLFE * before
            if usable and (rise <= ARMIJO * before or (rise <= noise and flattened)):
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

    def _try(self, start: BfgsIterate, length: float) -> tuple[BfgsIterate, float, float]:
        """The iterate at `length`, and the derivatives along the move at its start and its end.

        The next direction is computed before the step is judged, so that one host read serves both.
        """
        point = torch.add(start.point, start.direction, alpha=length)
        if self._box is not None:
            point = self._box.project(point)
        value, gradient = self._evaluate(point)
        move, change = point - start.point, gradient - start.gradient
        if self._box is not None and isinstance(start.curvature, LimitedBfgs):
            change = change * (move != 0)
        curvature = start.curvature.updated(move, change)
        derivatives = start.gradient @ move, gradient @ move
        trial, (before, after) = self._iterate(point, value, gradient, curvature, *derivatives)
        if math.isfinite(trial.loss) and not (after > before and trial.model_gain > 0):
            # The loss is linear or concave along the move, so BFGS must not use this secant.
            trial = self.with_curvature(trial, start.curvature)
        return trial, before, after

    def _iterate(
        self,
        point: Tensor,
        value: Tensor,
        gradient: Tensor,
        curvature: LimitedBfgs | FullBfgs,
        *extra: Tensor,
    ) -> tuple[BfgsIterate, list[float]]:
        """The iterate at an evaluated point, and the `extra` scalars from the same host read."""
        box = self._box
        direction = curvature.direction(point, gradient, box)
        projected = (
            gradient if box is None else gradient.masked_fill(box.blocks(point, -gradient), 0.0)
        )
        report = [value, gradient @ direction, projected @ self._guess(projected), *extra]
        loss, derivative, decrement, *rest = torch.stack(report).tolist()
        return BfgsIterate(
            point, gradient, loss, curvature, direction, -derivative / 2, decrement / 2
        ), rest


def _backtrack(rise: float, before: float, after: float) -> float:
    """The share of a failed step to try next, from the loss's `rise` over it and the derivatives
    at its two ends.

    That is the minimum of a parabola, or just beyond where the two tangents meet if that is nearer.
    The tangents find a kink exactly, however far the step overshot it.
    """
    parabola = min(max(-before / (2 * (rise - before)), 0.1), 0.5)
    meeting = (after - rise) / (after - before) if after > max(rise, 0.0) else 1.0
    return min(parabola, max(_BEYOND * meeting, _SHORTEST))
