"""Products with the Hessian of an opaque closure, from differences of its gradient.

A step's *effect* is the step times the change of the gradient over it. That is twice the part of
the loss's change that is due to curvature, and it does not depend on the weights' units. So steps
are sized by their effect: large enough to show above rounding, and small enough to be local.
"""

from __future__ import annotations

import math
import statistics
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._solvers.common import Box
from ..._solvers.line_search import Evaluate
from ..._support.noise import irregular

_MAX_TRIES = 8
# The test for a quadratic loss moves with an effect of this many times the loss.
_LONG = 16.0
# Across kinks, a step's effect is this share of the loss: enough to average over many of them.
_KINKED_EFFECT = 0.5
# A smooth gradient changes half as much over half a step, to within this share.
_LINEAR = 0.2
# A gradient is only rounding if it changes by `_NOISY` of its size when the point moves by these
# numbers of units in the last place.
_NUDGES, _NOISY = (37, 64, 101), 0.1


class _StepTarget(NamedTuple):
    #: The effect that a step should have.
    effect: float
    #: The factors by which it may fall short of that, or exceed it.
    below: float
    above: float


class Differences:
    """The properties of a closure that size its finite differences and that hold at every point.

    They are found by a few calls near `point`. Each `Hessian` of the closure shares them.
    """

    def __init__(
        self, evaluate: Evaluate, point: Tensor, null_loss: float, box: Box | None, eps: float
    ) -> None:
        self.box, self.eps, self._null_loss = box, eps, null_loss
        value, gradient = evaluate(point)
        self._scale = max(abs(float(value)), abs(null_loss)) or 1.0
        size = (self._scale / gradient.abs().sum()).nan_to_num(1.0, 1.0)
        long = 4 * (size + point.abs().max()) * irregular(point)
        self.quadratic = self._quadratic(evaluate, point, self.inside(point, long), gradient)
        #: The coordinates that the loss ignores, although rounding gives them a gradient.
        self.flat = self._flat(evaluate, point, size * irregular(point) / 4, gradient)
        #: The latest curvature along each coordinate, or under -1 along all, to size steps by.
        self.curvatures: dict[int, float] = {}
        #: Actual over predicted changes of the loss. None once they have been checked.
        self._ratios: list[float] | None = []

    def inside(self, point: Tensor, move: Tensor) -> Tensor:
        """The move, cut off at the bounds. The closure need not be defined beyond them."""
        return move if self.box is None else self.box.project(point + move) - point

    def _quadratic(self, evaluate: Evaluate, point: Tensor, move: Tensor, gradient: Tensor) -> bool:
        """True if the gradient changes linearly along `move`, after that has been made long."""
        effect = (move @ (evaluate(point + move)[1] - gradient)).abs()
        stretch = (
            (_LONG * self._scale / effect).sqrt().nan_to_num(1.0, 1.0).clamp(1.0, 1 / self.eps)
        )
        move = self.inside(point, move * stretch)
        middle, far = evaluate(point + move / 2)[1], evaluate(point + move)[1]
        rounding = min(100 * self.eps, 0.02) * ((far - gradient).norm() + gradient.norm())
        return bool((far - 2 * middle + gradient).norm() < rounding)

    def _flat(self, evaluate: Evaluate, point: Tensor, move: Tensor, gradient: Tensor) -> Tensor:
        """A mask of the coordinates whose gradient is only rounding, and that do not change the
        loss. It is measured at `point + move`."""
        move = self.inside(point, move)
        loss, there = evaluate(point + move)
        nudged = [evaluate(point + move * (1 - min(k * self.eps, 1e-3)))[1] for k in _NUDGES]
        noise = (torch.stack(nudged) - there).abs().amax(0)
        flat = noise > _NOISY * torch.maximum(gradient.abs(), there.abs())
        if flat.any():
            shift = self.inside(point + move, flat * (1 + point.abs()) * irregular(point).sign())
            flat &= (evaluate(point + move + shift)[0] - loss).abs() < self.eps**0.75 * self._scale
        return flat

    def target(self, kinked: bool, loss: float) -> _StepTarget:
        """The effect that steps should have at a point with this loss, with or without kinks."""
        if self.quadratic:
            return _StepTarget(self._scale, 1e3, 1e6)
        if kinked:
            # What the fit has gained is a second scale, for a loss with a large constant in it.
            scales = [scale for scale in (abs(loss), abs(self._null_loss - loss)) if scale > 0]
            effect = _KINKED_EFFECT * min(scales, default=self._scale)
            return _StepTarget(max(effect, self._scale * self.eps**0.5), 8.0, 8.0)
        return _StepTarget(self._scale * self.eps ** (2 / 3), 1e3, 1e3)

    def compare(self, rise: float, expected: float) -> None:
        """Record a step's change of the loss, and the change that the gradients predicted."""
        if self._ratios is not None and abs(expected) > 1e3 * self.eps * self._scale:
            self._ratios.append(rise / expected)

    def warn_if_inconsistent(self) -> None:
        if self._ratios is not None and len(self._ratios) > 1:
            ratio, self._ratios = statistics.median(self._ratios), None
            if not 0.75 < ratio < 1.33:
                warnings.warn(
                    f"the closure's loss changes {ratio:.3g} times as fast as its gradient says. "
                    "Turn off loss scaling, gradient clipping and accumulation, and return the "
                    "very loss that backward() ran on; or, if it has kinks (abs, max), smooth it.",
                    stacklevel=2,
                )


class Hessian:
    """The Hessian at one point. A row takes one call, or more if its step has to be resized.

    Over short steps a loss with kinks, such as an absolute value, shows either no curvature or
    an infinite one. Long steps then measure the curvature of its smoothed form.
    """

    def __init__(
        self, differences: Differences, evaluate: Evaluate, point: Tensor, movable: Tensor
    ) -> None:
        """`movable` marks the coordinates in which `evaluate` is valid."""
        self._differences, self._evaluate, self._point = differences, evaluate, point
        self._value, self._gradient = evaluate(point)
        self.loss, eps = float(self._value), differences.eps
        self._target = differences.target(False, self.loss)
        self.kinked = self._known_smooth = False
        if not differences.quadratic and not self._smooth(movable & ~differences.flat):
            self._target, self.kinked = differences.target(True, self.loss), True
        self._known_smooth = not self.kinked
        self._latest = self._target.effect if self.kinked else max(abs(self.loss), eps)
        self.known: dict[int, Tensor] = {}
        #: The relative error of the entries, at best.
        self.jitter = 100 * eps if differences.quadratic else eps**0.5

    def _smooth(self, movable: Tensor) -> bool:
        """True if the gradient changes linearly over a short step in the `movable` coordinates."""
        differences, direction = self._differences, irregular(self._point) * movable
        step = math.sqrt(self._target.effect / differences.curvatures.get(-1, abs(self.loss) or 1))
        found = self._secant(lambda size: differences.inside(self._point, size * direction), step)
        if found is None:
            return False
        move, change, step = found
        differences.curvatures[-1] = abs(float(move @ change)) / step**2 or 1.0
        half = self._evaluate(self._point + move / 2)[1] - self._gradient
        return bool(((2 * half - change) * movable).norm() < _LINEAR * (change * movable).norm())

    def rows(self, coords: list[int]) -> list[Tensor]:
        """The rows of `coords`. Those that are not `known` yet are measured."""
        missing = [coord for coord in coords if coord not in self.known]
        if missing:
            box, index = self._differences.box, self._point.new_tensor(missing, dtype=torch.long)
            values = self._point[index]
            low, high = (values - math.inf, values + math.inf) if box is None else box[index].sides
            facts = [values, low - values, high - values, self._differences.flat[index]]
            for coord, fact in zip(missing, torch.stack(facts, 1), strict=True):
                self.known[coord] = self._row(coord, *fact.tolist())
            if len(missing) > 1:
                self._differences.warn_if_inconsistent()
        return [self.known[coord] for coord in coords]

    def _row(self, coord: int, value: float, below: float, above: float, flat: float) -> Tensor:
        """The row of a weight that has `value`, and may move by between `below` and `above`."""
        differences = self._differences

        def move_by(step: float) -> Tensor:
            # A power of two, well above the weight's rounding, is added without much error.
            step = 2.0 ** round(math.log2(max(step, min(64 * differences.eps, 0.1) * abs(value))))
            move = torch.zeros_like(self._point)
            move[coord] = min(step, above) if above >= min(step, -below) else max(-step, below)
            return move

        curvature = differences.curvatures.get(coord, self._latest)
        found = None if flat else self._secant(move_by, math.sqrt(self._target.effect / curvature))
        if found is None:
            return torch.zeros_like(self._point)
        row = found[1].div_(found[0][coord])
        # The next step is sized from this curvature. The ideal step would not do for that: under
        # tight bounds it would grow from row to row without limit.
        self._latest = differences.curvatures[coord] = abs(float(row[coord]))
        return row.masked_fill_(differences.flat, 0.0)

    def _secant(
        self, move_by: Callable[[float], Tensor], step: float
    ) -> tuple[Tensor, Tensor, float] | None:
        """Resize `step` until the move `move_by(step)` has about the right effect.

        Returns that move, the gradient's change over it, and the step that would have had exactly
        the right effect. Returns None if no move changes the gradient.
        """
        target, found, unchanged = self._target, None, 0
        for _ in range(_MAX_TRIES):
            move = move_by(step)
            value, gradient = self._evaluate(self._point + move)
            change = gradient - self._gradient
            report = torch.stack([value - self._value, move @ self._gradient, move @ change])
            rise, derivative, effect = report.tolist()
            if not math.isfinite(rise + effect):
                step *= 0.1 if self.kinked else 1e-3
                continue
            share = abs(effect) / target.effect
            step *= min(max(share**-0.5, 1e-4), 1e4) if share else 1e3
            at_bound = found is not None and torch.equal(move, found[0])
            found = (move, change, step) if share else found
            if 1 / target.below < share < target.above:
                # Across a kink even a true gradient disagrees with the loss. A derivative of
                # exactly zero is what autograd gives at the kink of abs(w).
                if derivative and self._known_smooth:
                    self._differences.compare(rise, derivative + effect / 2)
                break
            unchanged += not share
            if unchanged > 1 or at_bound:
                break
        return found

    def products(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Moves along `directions` (k, p), and the Hessian's products with those moves.

        The directions must differ only in their signs, since the first sizes the step for all.
        Under bounds the moves are shortened to fit, and start from a point further inside.
        """
        box, point, gradient = self._differences.box, self._point, self._gradient
        lengths = directions.abs().amax(0)
        found = self._secant(
            lambda size: self._differences.inside(point, size * directions[0]),
            math.sqrt(self._target.effect / (float(lengths.count_nonzero()) or 1.0)),
        )
        if found is None:
            return directions, torch.zeros_like(directions)
        lengths = lengths * found[2]
        if box is not None:
            lengths = lengths.minimum((box.high - box.low) / 2)
            point = point.clamp(box.low + lengths, box.high - lengths)
            gradient = self._evaluate(point)[1]
        moves = directions.sign() * lengths
        changes = torch.stack([self._evaluate(point + move)[1] for move in moves]) - gradient
        return moves, changes.nan_to_num_(0.0, 0.0, 0.0).masked_fill_(self._differences.flat, 0.0)
