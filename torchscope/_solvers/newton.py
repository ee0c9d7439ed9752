"""Newton's method with backtracking, on a batch of small convex problems.

A member's point is (blocks, d), and its Hessian is block-diagonal. Under bounds the step is the
exact minimiser of the quadratic model within them (see `bounded`).

Points and steps stay on their device. The few numbers that steer each member come to the host in
one read an iteration, because NumPy handles them several times faster than torch does.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .bounded import bounded_step
from .common import ARMIJO, Box, Stop, Tolerance, cholesky_apply, damped_cholesky, robust_cholesky

_MAX_ITERATIONS = 200
# A member can gain at most about this many Newton decrements: a quadratic loss falls by half of
# one, and an exponential tail by a whole one.
_MAX_GAIN = 1.25
# The factor by which a step that failed is shortened.
_BACKTRACK = 0.3
# A decrement of this many tolerances cannot be put down to rounding.
_CLEAR_GAIN = 1e3


class Problems(Protocol):
    def derivatives(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Losses (b,), gradients (b, j, d) and Hessians (b, j or 1, d, d) at points (b, j, d)."""

    def narrow(self, members: Tensor) -> None:
        """Keep only these problems."""


class Minima(NamedTuple):
    points: Tensor
    losses: Tensor
    #: A `Stop` for each member.
    stops: Tensor


class _Iterates(NamedTuple):
    """Each member's best point so far, and the Newton step from there."""

    points: Tensor
    steps: Tensor
    losses: NDArray[np.float64]
    #: Minus the gradient times the step.
    decrements: NDArray[np.float64]
    #: The share of the step to try next.
    lengths: NDArray[np.float64]

    def take(self, members: NDArray[np.intp]) -> _Iterates:
        index = torch.as_tensor(members, device=self.points.device)
        return _Iterates(
            self.points[index],
            self.steps[index],
            self.losses[members],
            self.decrements[members],
            self.lengths[members],
        )


# Infinite losses are expected, and their arithmetic should not warn.
@np.errstate(all="ignore")
def minimize(
    problems: Problems,
    points: Tensor,
    box: Box | None,
    tolerance: Tolerance,
    jitter: float,
    cutoffs: Tensor | None = None,
) -> Minima:
    """Minimise each member from its row of `points`. Hessians are damped by the share `jitter`.

    A member that cannot get below its entry of `cutoffs` (b,) is left unfinished.
    """
    solver = _Newton(problems, box, tolerance, jitter)
    limits = np.full(len(points), math.inf) if cutoffs is None else np.array(cutoffs.tolist())
    current, members = solver.evaluate(points), np.arange(len(points))
    # The results of the members that have left the batch, and their numbers.
    results, numbers = [], []
    for _ in range(_MAX_ITERATIONS):
        going = solver.unfinished(current, limits[members])
        if not going.any():
            break
        # Narrowing copies the data, so it waits until a quarter of the members have finished.
        if going.sum() <= len(members) * 3 // 4:
            kept, finished = going.nonzero()[0], (~going).nonzero()[0]
            index = torch.as_tensor(finished, device=points.device)
            results.append(Minima(*(part[index] for part in solver.result(current))))
            numbers.append(members[finished])
            current, members = current.take(kept), members[kept]
            solver.narrow(torch.as_tensor(kept, device=points.device))
        current = solver.iterate(current)
    if not results:
        return solver.result(current)
    order = torch.as_tensor(np.concatenate([*numbers, members]).argsort(), device=points.device)
    fields = zip(*results, solver.result(current), strict=True)
    return Minima(*(torch.cat(parts)[order] for parts in fields))


class _Newton:
    def __init__(
        self, problems: Problems, box: Box | None, tolerance: Tolerance, jitter: float
    ) -> None:
        self._problems, self._box = problems, box
        self._tolerance, self._jitter = tolerance, jitter
        #: The last Hessians and their factors, which a quadratic loss can use again.
        self._factored: tuple[Tensor, Tensor] | None = None

    def narrow(self, kept: Tensor) -> None:
        self._problems.narrow(kept)
        self._box = None if self._box is None else self._box[kept]

    def evaluate(self, points: Tensor) -> _Iterates:
        """The losses and the Newton steps at `points`, which are first moved into the box."""
        points = self._project(points)
        losses, gradients, hessians = self._problems.derivatives(points)
        failed = None
        if self._box is not None:
            steps = bounded_step(hessians, gradients, points, self._box, self._jitter)
        else:
            if self._factored is None or self._factored[0] is not hessians:
                factors, failed = damped_cholesky(hessians, self._jitter)
                self._factored = hessians, factors
            steps = cholesky_apply(self._factored[1], -gradients)
        report = [losses, (gradients * steps).sum((1, 2))]
        if failed is not None:
            report.append(failed.view(-1))
        numbers, count = _read(report), len(points)
        values, derivatives = numbers[:count], numbers[count : 2 * count]
        if numbers[2 * count :].any():
            self._factored = hessians, robust_cholesky(hessians, self._jitter)[0]
            steps = cholesky_apply(self._factored[1], -gradients)
            derivatives = _read([(gradients * steps).sum((1, 2))])
        values[~np.isfinite(values)] = math.inf
        return _Iterates(points, steps, values, -derivatives, np.ones(len(points)))

    def iterate(self, last: _Iterates) -> _Iterates:
        """Try each member's step. A member whose loss does not fall stays, with a shorter step."""
        steps = last.steps
        if (last.lengths < 1).any():
            steps = steps * steps.new_tensor(last.lengths)[:, None, None]
        trial = self.evaluate(last.points + steps)
        accepted = trial.losses < last.losses - ARMIJO * last.lengths * last.decrements
        if accepted.all():
            return trial
        mask = torch.as_tensor(accepted, device=steps.device)[:, None, None]
        return _Iterates(
            trial.points.where(mask, last.points),
            trial.steps.where(mask, last.steps),
            np.where(accepted, trial.losses, last.losses),
            np.where(accepted, trial.decrements, last.decrements),
            np.where(accepted, 1.0, last.lengths * _BACKTRACK),
        )

    def unfinished(self, at: _Iterates, cutoffs: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which members can still gain more than the tolerance, and get below their cutoff?"""
        going = at.decrements * at.lengths > self._least_gains(at)
        going &= at.losses > self._tolerance.floor
        return going & (at.losses - _MAX_GAIN * at.decrements < cutoffs)

    def result(self, at: _Iterates) -> Minima:
        least, device = self._least_gains(at), at.points.device
        # The last step is too small to show in the loss, but it squares the weights' error.
        solved = (at.decrements <= least) & (at.losses < math.inf)
        points = self._project(at.points + at.steps)
        if not solved.all():
            points = points.where(torch.as_tensor(solved, device=device)[:, None, None], at.points)
        short = (at.decrements > _CLEAR_GAIN * least) & (at.losses > self._tolerance.floor)
        reasons = np.where(at.decrements * at.lengths > least, Stop.ITERATIONS, Stop.LINE_SEARCH)
        stops = points.new_tensor(np.where(short, reasons, Stop.MINIMUM), dtype=torch.long)
        return Minima(points, points.new_tensor(at.losses), stops)

    def _least_gains(self, at: _Iterates) -> NDArray[np.float64]:
        return self._tolerance.relative * np.abs(at.losses) + self._tolerance.absolute

    def _project(self, points: Tensor) -> Tensor:
        return points if self._box is None else self._box.project(points)


def _read(vectors: list[Tensor]) -> NDArray[np.float64]:
    """The vectors end to end, in one read from their device."""
    return np.array(torch.cat(vectors).tolist(), dtype=np.float64)
