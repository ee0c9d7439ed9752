"""Damped Newton steps on a batch of small convex problems.

A member's point is (blocks, d), and its Hessian is block-diagonal. Under bounds the step is the
exact minimiser of the quadratic model within them (see `bounded`).
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .bounded import bounded_step
from .common import Box, Stop, Tolerance, cholesky_apply, damped_cholesky, robust_cholesky

_MAX_ITERATIONS = 200
# A quadratic falls by half the Newton decrement, an exponential tail by all of it.
_REACH = 1.25
# The usual constants of a backtracking line search.
_ARMIJO, _BACKTRACK = 1e-4, 0.3
# A promised gain this far above the tolerance cannot be put down to rounding.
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
    points: Tensor
    losses: Tensor
    steps: Tensor
    decrements: Tensor
    lengths: Tensor


def minimize(
    problems: Problems,
    points: Tensor,
    box: Box | None,
    tolerance: Tolerance,
    jitter: float,
    beat: Tensor | None = None,
) -> Minima:
    """Minimise every member, with one host read an iteration unless there are bounds.

    With `beat` (b,), a member is abandoned once it has no hope of getting below its entry.
    """
    solver = _Solver(problems, box, tolerance, jitter, beat)
    current, going, count = solver.advance(solver.project(points), None)
    members, done = torch.arange(len(points), device=points.device), []
    for _ in range(_MAX_ITERATIONS):
        if not count:
            break
        if count <= len(members) * 3 // 4:
            kept, left = going.argsort(descending=True, stable=True).tensor_split([count])
            done.append((members[left], *(part[left] for part in solver.conclude(current))))
            members, current = members[kept], _Iterates(*(part[kept] for part in current))
            solver.narrow(kept)
        trials = torch.addcmul(current.points, current.steps, current.lengths[:, None, None])
        current, going, count = solver.advance(solver.project(trials), current)
    if not done:
        return solver.conclude(current)
    members, *parts = map(torch.cat, zip(*done, (members, *solver.conclude(current)), strict=True))
    order = members.argsort()
    return Minima(*(part[order] for part in parts))


class _Solver:
    def __init__(
        self,
        problems: Problems,
        box: Box | None,
        tolerance: Tolerance,
        jitter: float,
        beat: Tensor | None,
    ) -> None:
        self._problems, self._box, self._beat = problems, box, beat
        self._tolerance, self._jitter = tolerance, jitter
        #: The last Hessians and their factors, which a quadratic loss can use again.
        self._factored: tuple[Tensor, Tensor] | None = None

    def project(self, points: Tensor) -> Tensor:
        return points if self._box is None else self._box.project(points)

    def narrow(self, kept: Tensor) -> None:
        self._problems.narrow(kept)
        self._box = None if self._box is None else self._box[kept]
        self._beat = None if self._beat is None else self._beat[kept]

    def advance(self, trials: Tensor, last: _Iterates | None) -> tuple[_Iterates, Tensor, int]:
        """Move to the trials that lower the loss. Also says which members go on, and how many."""
        losses, gradients, hessians = self._problems.derivatives(trials)
        losses = losses.nan_to_num(math.inf, math.inf, math.inf)
        factor, failed = damped_cholesky, None
        while True:
            if self._box is not None:
                steps = bounded_step(hessians, gradients, trials, self._box, self._jitter)
            else:
                if self._factored is None or self._factored[0] is not hessians:
                    factors, failed = factor(hessians, self._jitter)
                    self._factored = hessians, factors
                steps = cholesky_apply(self._factored[1], gradients).neg_()
            decrements = (gradients * steps).sum((1, 2)).neg_()
            current = self._accepted(last, trials, losses, steps, decrements)
            going = self._goes_on(current)
            if failed is None:
                return current, going, int(going.sum())
            count, failures = torch.stack([going.sum(), failed.count_nonzero()]).tolist()
            if not failures:
                return current, going, count
            factor, self._factored = _each_robustly, None  # type: ignore[assignment]

    @staticmethod
    def _accepted(
        last: _Iterates | None, trials: Tensor, losses: Tensor, steps: Tensor, decrements: Tensor
    ) -> _Iterates:
        if last is None:
            return _Iterates(trials, losses, steps, decrements, torch.ones_like(losses))
        taken = losses < torch.addcmul(last.losses, last.lengths, last.decrements, value=-_ARMIJO)
        wide = taken[:, None, None]
        return _Iterates(
            trials.where(wide, last.points),
            losses.where(taken, last.losses),
            steps.where(wide, last.steps),
            decrements.where(taken, last.decrements),
            (last.lengths * _BACKTRACK).masked_fill_(taken, 1.0),
        )

    def _goes_on(self, at: _Iterates) -> Tensor:
        going = at.decrements * at.lengths > self._tolerance.each(at.losses)
        if self._tolerance.floor > -math.inf:
            going &= at.losses > self._tolerance.floor
        if self._beat is not None:
            going &= at.losses.sub(at.decrements, alpha=_REACH) < self._beat
        return going

    def conclude(self, at: _Iterates) -> Minima:
        least = self._tolerance.each(at.losses)
        # The last step is too small to show in the loss, but it squares the error.
        solved = (at.decrements <= least) & (at.losses < math.inf)
        points = self.project(at.points + at.steps).where(solved[:, None, None], at.points)
        short = (at.decrements > _CLEAR_GAIN * least) & (at.losses > self._tolerance.floor)
        reason = torch.where(at.decrements * at.lengths > least, Stop.ITERATIONS, Stop.LINE_SEARCH)
        return Minima(points, at.losses, reason * short)


def _each_robustly(hessians: Tensor, jitter: float) -> tuple[Tensor, None]:
    return robust_cholesky(hessians, jitter)[0], None
