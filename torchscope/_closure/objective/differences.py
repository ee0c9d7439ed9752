"""Products with the Hessian of an opaque closure, from differences of its gradient."""

from __future__ import annotations

import math
import statistics
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._solvers.common import Box
from ..._support.noise import irregular

#: The loss and the gradient, both at a point in all coordinates.
Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]

_MAX_TRIES = 8
# A long move has this many times the loss as its effect, which is far above any rounding.
_LONG = 16.0
# Across kinks, a step's effect is this share of the loss: enough to average over many of them.
_KINKED_EFFECT = 0.5
# A smooth gradient changes half as much over half a step, to within this share.
_LINEAR = 0.2
# A gradient that this many roundings of the point change by a tenth is itself only rounding.
_NUDGES, _NOISY = (37, 64, 101), 0.1


class _Regime(NamedTuple):
    #: The *effect* that a step should have: the step times the change of the slope along it.
    effect: float
    #: The factors by which it may fall short of that, or exceed it.
    below: float
    above: float


class Differences:
    """What holds for a closure at any point. A `Hessian` measures it at one."""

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
        #: Actual over expected changes of the loss, until they have been judged.
        self._ratios: list[float] | None = []

    def inside(self, point: Tensor, move: Tensor) -> Tensor:
        """The move, cut off at the bounds. The closure need not be defined beyond them."""
        return move if self.box is None else self.box.project(point + move) - point

    def _quadratic(self, evaluate: Evaluate, point: Tensor, move: Tensor, gradient: Tensor) -> bool:
        """Is the gradient linear along a move in all coordinates that is made long?"""
        effect = (move @ (evaluate(point + move)[1] - gradient)).abs()
        stretch = (
            (_LONG * self._scale / effect).sqrt().nan_to_num(1.0, 1.0).clamp(1.0, 1 / self.eps)
        )
        move = self.inside(point, move * stretch)
        middle, far = evaluate(point + move / 2)[1], evaluate(point + move)[1]
        bend = (far - 2 * middle + gradient).norm()
        return bool(bend < min(100 * self.eps, 0.02) * ((far - gradient).norm() + gradient.norm()))

    def _flat(self, evaluate: Evaluate, point: Tensor, move: Tensor, gradient: Tensor) -> Tensor:
        move = self.inside(point, move)
        loss, there = evaluate(point + move)
        nudged = [evaluate(point + move * (1 - min(k * self.eps, 1e-3)))[1] for k in _NUDGES]
        noise = (torch.stack(nudged) - there).abs().amax(0)
        flat = noise > _NOISY * torch.maximum(gradient.abs(), there.abs())
        if flat.any():
            shift = self.inside(point + move, flat * (1 + point.abs()) * irregular(point).sign())
            flat &= (evaluate(point + move + shift)[0] - loss).abs() < self.eps**0.75 * self._scale
        return flat

    def regime(self, kinked: bool, loss: float) -> _Regime:
        if self.quadratic:
            return _Regime(self._scale, 1e3, 1e6)
        if kinked:
            # What the fit has gained is a second scale, for a loss with a large constant in it.
            scales = [scale for scale in (abs(loss), abs(self._null_loss - loss)) if scale > 0]
            effect = _KINKED_EFFECT * min(scales, default=self._scale)
            return _Regime(max(effect, self._scale * self.eps**0.5), 8.0, 8.0)
        return _Regime(self._scale * self.eps ** (2 / 3), 1e3, 1e3)

    def compare(self, rise: float, expected: float) -> None:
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
    """The Hessian at one point. A call buys a whole row, with a step sized to its coordinate.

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
        self._regime = differences.regime(False, self.loss)
        self.kinked = self._known_smooth = False
        if not differences.quadratic and not self._smooth(movable & ~differences.flat):
            self._regime, self.kinked = differences.regime(True, self.loss), True
        self._known_smooth = not self.kinked
        self._latest = self._regime.effect if self.kinked else max(abs(self.loss), eps)
        self.known: dict[int, Tensor] = {}
        #: The relative error of the entries, at best.
        self.jitter = 100 * eps if differences.quadratic else eps**0.5

    def _smooth(self, movable: Tensor) -> bool:
        differences, direction = self._differences, irregular(self._point) * movable
        step = math.sqrt(self._regime.effect / differences.curvatures.get(-1, abs(self.loss) or 1))
        found = self._secant(lambda size: differences.inside(self._point, size * direction), step)
        if found is None:
            return False
        move, change, step = found
        differences.curvatures[-1] = abs(float(move @ change)) / step**2 or 1.0
        half = self._evaluate(self._point + move / 2)[1] - self._gradient
        return bool(((2 * half - change) * movable).norm() < _LINEAR * (change * movable).norm())

    def rows(self, coords: list[int]) -> list[Tensor]:
        missing = [coord for coord in coords if coord not in self.known]
        if missing:
            box, index = self._differences.box, self._point.new_tensor(missing, dtype=torch.long)
            values = self._point[index]
            walls = (values - math.inf, values + math.inf)
            low, high = walls if box is None else (box.low[index], box.high[index])
            facts = [values, low - values, high - values, self._differences.flat[index]]
            for coord, fact in zip(missing, torch.stack(facts, 1), strict=True):
                self.known[coord] = self._row(coord, *fact.tolist())
            if len(missing) > 1:
                self._differences.warn_if_inconsistent()
        return [self.known[coord] for coord in coords]

    def _row(self, coord: int, value: float, below: float, above: float, flat: float) -> Tensor:
        differences, shift = self._differences, 0.0

        def move_by(step: float) -> Tensor:
            nonlocal shift
            # A power of two, well above the weight's rounding, is added without much error.
            step = 2.0 ** round(math.log2(max(step, min(64 * differences.eps, 0.1) * abs(value))))
            shift = min(step, above) if above >= min(step, -below) else max(-step, below)
            move = torch.zeros_like(self._point)
            move[coord] = shift
            return move

        curvature = differences.curvatures.get(coord, self._latest)
        found = None if flat else self._secant(move_by, math.sqrt(self._regime.effect / curvature))
        if found is None:
            return torch.zeros_like(self._point)
        row = found[1].div_(found[0][coord])
        # Not from the ideal step, which tight bounds would let grow from row to row without end.
        self._latest = differences.curvatures[coord] = abs(float(row[coord]))
        return row.masked_fill_(differences.flat, 0.0)

    def _secant(
        self, move_by: Callable[[float], Tensor], step: float
    ) -> tuple[Tensor, Tensor, float] | None:
        """A move of about the right effect, the gradient's change, and the ideal step."""
        regime, found, still = self._regime, None, 0
        for _ in range(_MAX_TRIES):
            move = move_by(step)
            value, gradient = self._evaluate(self._point + move)
            change = gradient - self._gradient
            report = torch.stack([value - self._value, move @ self._gradient, move @ change])
            rise, slope, bend = report.tolist()
            if not math.isfinite(rise + bend):
                step *= 0.1 if self.kinked else 1e-3
                continue
            share = abs(bend) / regime.effect
            step *= min(max(share**-0.5, 1e-4), 1e4) if share else 1e3
            cramped = found is not None and torch.equal(move, found[0])
            found = (move, change, step) if share else found
            if 1 / regime.below < share < regime.above:
                # Across a kink even a true gradient disagrees with the loss. A slope of exactly
                # zero is what autograd gives at the kink of abs(w).
                if slope and self._known_smooth:
                    self._differences.compare(rise, slope + bend / 2)
                break
            still += not share
            if still > 1 or cramped:
                break
        return found

    def products(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Multiples of `directions` (k, p), shortened where bounds are tight, and their products.

        The first one sizes the step for all. Next to a wall they start from a point further in.
        """
        box, point, gradient = self._differences.box, self._point, self._gradient
        reach = directions.abs().amax(0)
        found = self._secant(
            lambda size: self._differences.inside(point, size * directions[0]),
            math.sqrt(self._regime.effect / (float(reach.count_nonzero()) or 1.0)),
        )
        if found is None:
            return directions, torch.zeros_like(directions)
        reach = reach * found[2]
        if box is not None:
            reach = reach.minimum((box.high - box.low) / 2)
            point = point.clamp(box.low + reach, box.high - reach)
            gradient = self._evaluate(point)[1]
        moves = directions.sign() * reach
        changes = torch.stack([self._evaluate(point + move)[1] for move in moves]) - gradient
        return moves, changes.nan_to_num_(0.0, 0.0, 0.0).masked_fill_(self._differences.flat, 0.0)
