"""Hessian rows of an opaque closure, from differences of its gradient."""

from __future__ import annotations

import math
import statistics
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from .._solvers.common import Box
from .._support.noise import irregular

#: The loss and the gradient, both at a point in all coordinates.
Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]


def is_quadratic(evaluate: Evaluate, point: Tensor, box: Box | None, eps: float) -> bool:
    """Is the gradient linear along a long move in all coordinates?"""
    loss, gradient = evaluate(point)
    size = (loss.abs() / gradient.abs().sum()).nan_to_num(1.0, 1.0) + point.abs().max()
    move = 4 * size * irregular(point)
    if box is not None:
        move = box.project(point + move) - point
    middle, far = evaluate(point + move / 2)[1], evaluate(point + move)[1]
    bend = (far - 2 * middle + gradient).norm()
    return bool(bend < min(100 * eps, 0.02) * (far - gradient).norm())


class Differences:
    """One call buys a whole row. Each step is sized to its coordinate, whatever its units."""

    def __init__(self, box: Box | None, eps: float, quadratic: bool, scale: float) -> None:
        self._box, self._eps, self._quadratic, self._scale = box, eps, quadratic, scale
        # The change of the loss that a step should cause through curvature alone.
        self._target = scale * (1.0 if quadratic else eps ** (2 / 3))
        self._step = math.sqrt(self._target / scale)
        #: Actual over expected changes of the loss, until they have been judged.
        self._ratios: list[float] | None = []
        self.rows: dict[int, Tensor] = {}
        #: The relative error of the rows.
        self.jitter = 100 * eps if quadratic else eps**0.5

    def measure(self, evaluate: Evaluate, point: Tensor, coords: list[int]) -> None:
        missing = [coord for coord in coords if coord not in self.rows]
        if not missing:
            return
        loss, gradient = evaluate(point)
        for coord in missing:
            self.rows[coord] = self._row(evaluate, point, loss, gradient, coord)
        if self._ratios is not None and len(self._ratios) > 1:
            ratio, self._ratios = statistics.median(self._ratios), None
            if not 0.75 < ratio < 1.33:
                warnings.warn(
                    f"the closure's loss changes {ratio:.3g} times as fast as its gradient says. "
                    "Turn off loss scaling, gradient clipping and accumulation, and return the "
                    "very loss that backward() ran on.",
                    stacklevel=2,
                )

    def _row(
        self, evaluate: Evaluate, point: Tensor, loss: Tensor, gradient: Tensor, coord: int
    ) -> Tensor:
        step, row = self._step, torch.zeros_like(gradient)
        value = float(point[coord])
        sign = -1.0 if self._box is not None and self._box.high[coord] <= value else 1.0
        flat_tries = 0
        for _ in range(8):
            # A power of two, well above the weight's rounding, is added without much error.
            step = 2.0 ** round(math.log2(max(step, min(64 * self._eps, 0.1) * abs(value))))
            trial = point.clone()
            trial[coord] += sign * step
            new_loss, new_gradient = evaluate(trial)
            ends = gradient[coord], new_gradient[coord], new_loss - loss, new_gradient.sum()
            before, after, rise, checksum = torch.stack(ends).tolist()
            if not math.isfinite(rise + checksum):
                step *= 1e-3
                continue
            row = (new_gradient - gradient) / (sign * step)
            effect = abs(after - before) * step
            if 1e-3 < effect / self._target < (1e6 if self._quadratic else 1e3):
                self._step = step
                self._compare(rise, sign * step * (before + after) / 2)
                break
            flat_tries += effect == 0
            if flat_tries > 1:
                break
            step *= min(max(math.sqrt(self._target / effect), 1e-4), 1e4) if effect else 1e3
        return row

    def _compare(self, rise: float, expected: float) -> None:
        if self._ratios is not None and abs(expected) > 1e3 * self._eps * self._scale:
            self._ratios.append(rise / expected)
