"""Damped, projected Newton steps on a batch of small convex problems that compete."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .common import Box, Tolerance, cholesky_apply, damped_cholesky, robust_cholesky

_MAX_ITERATIONS = 200
# A quadratic falls by half the Newton decrement, an exponential tail by all of it.
_REACH = 1.25


class Batch(Protocol):
    def derivatives(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Losses (b,), gradients (b, d) and Hessians (b, d, d) at points (b, d)."""

    def narrow(self, members: Tensor) -> None:
        """Keep only these problems."""


class Winner(NamedTuple):
    member: int
    point: Tensor
    loss: float


class _Runner:
    """What the host knows of one problem."""

    def __init__(self, member: int, loss: float, decrement: float) -> None:
        self.member, self.decrement, self.length = member, decrement, 1.0
        self.loss = loss if math.isfinite(loss) else math.inf

    def goes_on(self, tolerance: Tolerance, rival: float) -> bool:
        worthwhile = self.decrement * self.length > tolerance(self.loss)
        hopeful = self.loss - _REACH * self.decrement < rival
        return worthwhile and hopeful and min(self.loss, rival) > tolerance.floor


def minimize(
    batch: Batch,
    points: Tensor,
    box: Box | None,
    tolerance: Tolerance,
    jitter: float,
    beat: float | None = None,
) -> Winner:
    """The best of the problems that start at `points` (b, d), with one host read an iteration.

    With `beat`, a problem is abandoned once it can reach neither that loss nor a rival's.
    """
    prober = _Prober(batch, box, jitter)
    steps, readings = prober.probe(points)
    runners = [_Runner(member, *reading) for member, reading in enumerate(readings)]
    best = Winner(0, points[0], math.inf)
    for iteration in range(_MAX_ITERATIONS + 1):
        rival = math.inf if beat is None else min(beat, best.loss, *(r.loss for r in runners))
        going = []
        for place, runner in enumerate(runners):
            if iteration < _MAX_ITERATIONS and runner.goes_on(tolerance, rival):
                going.append(place)
            elif runner.loss < best.loss:
                # The last step is too small to show in the loss, but it squares the error.
                solved = runner.decrement <= tolerance(runner.loss)
                final = prober.project(points - steps) if solved else points
                best = Winner(runner.member, final[place], runner.loss)
        if not going:
            break
        if len(going) < len(runners):
            runners, kept = [runners[place] for place in going], prober.narrow(going, points.device)
            points, steps = points.index_select(0, kept), steps.index_select(0, kept)
        points, steps = _advance(prober, runners, points, steps)
    return best


def _advance(
    prober: _Prober, runners: list[_Runner], points: Tensor, steps: Tensor
) -> tuple[Tensor, Tensor]:
    """Try each runner's step. Those whose loss does not fall stay, and shorten it."""
    lengths = [runner.length for runner in runners]
    moves = steps if min(lengths) == 1 else steps * points.new_tensor(lengths)[:, None]
    trials = prober.project(points - moves)
    new_steps, readings = prober.probe(trials)
    # A wall cuts a step short, so under bounds any fall has to do.
    armijo = 1e-4 if prober.box is None else 0.0
    accepted = [
        -math.inf < loss < runner.loss - armijo * runner.length * runner.decrement
        for runner, (loss, _) in zip(runners, readings, strict=True)
    ]
    shorter = [0.3 * length for length in lengths]
    if prober.box is not None and not all(accepted):
        ends = points.new_tensor([lengths, shorter])
        shorter = prober.box.shorten(points, -steps, ends[0], ends[1]).tolist()
    for runner, reading, taken, length in zip(runners, readings, accepted, shorter, strict=True):
        if taken:
            runner.loss, runner.decrement = reading
        runner.length = 1.0 if taken else length
    if all(accepted):
        return trials, new_steps
    moved = torch.tensor(accepted, device=points.device)[:, None]
    return (trials.where(moved, points), new_steps.where(moved, steps))


class _Prober:
    def __init__(self, batch: Batch, box: Box | None, jitter: float) -> None:
        self._batch, self.box, self._jitter = batch, box, jitter
        #: The last Hessians and their factors, which a quadratic loss can use again.
        self._factored: tuple[Tensor, Tensor] | None = None

    def project(self, points: Tensor) -> Tensor:
        return points if self.box is None else self.box.project(points)

    def narrow(self, places: list[int], device: torch.device) -> Tensor:
        kept = torch.tensor(places, device=device)
        self._batch.narrow(kept)
        self.box = None if self.box is None else self.box[kept]
        return kept

    def probe(self, points: Tensor) -> tuple[Tensor, list[tuple[float, float]]]:
        """The Newton steps (to be subtracted), and each loss and decrement."""
        losses, gradients, hessians = self._batch.derivatives(points)
        if self.box is not None:
            movable = ~self.box.blocks(points, -gradients)
            gradients = gradients * movable
            hessians = hessians * (movable[:, :, None] & movable[:, None, :])
        report = [losses]
        if self._factored is None or self._factored[0] is not hessians:
            factors, failed = damped_cholesky(hessians, self._jitter)
            self._factored = hessians, factors
            report.append(failed)
        steps, decrements = self._steps(points, gradients, self._factored[1])
        falls, values, *flags = torch.stack([decrements, *report]).tolist()
        if flags and any(flags[0]):
            # Each on its own, so that one overflow does not damp the steps of all.
            factors = torch.stack([robust_cholesky(each, self._jitter)[0] for each in hessians])
            self._factored = hessians, factors
            steps, decrements = self._steps(points, gradients, factors)
            falls = decrements.tolist()
        return steps, list(zip(values, falls, strict=True))

    def _steps(self, points: Tensor, gradients: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
        steps = cholesky_apply(factors, gradients)
        if self.box is not None:
            steps = steps.masked_fill(self.box.blocks(points, -steps), 0.0)
        return steps, torch.linalg.vecdot(gradients, steps)
