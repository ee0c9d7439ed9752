"""Preconditioned, projected L-BFGS, which hands kinks over to full BFGS and says why it stopped.

At a kink the learnt curvature grows without limit, so the gain that it predicts vanishes whether or
not the point is a minimum. `Stop.MINIMUM` therefore needs a small gradient, as the preconditioner
measures it. At a kink, a small weighted mean of the gradients nearby will do.
"""

from __future__ import annotations

import collections
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .bounded import bounded_step
from .box_with_sums import BoxWithSums
from .common import Box, Stop, Tolerance, cholesky_apply, jitter_for, robust_cholesky
from .line_search import BfgsIterate, Evaluate, LineSearch
from .secants import FullBfgs, LimitedBfgs, Precondition

__all__ = ["Evaluate", "Precondition", "Solution", "minimize"]

# A run is abandoned if this many times its predicted gain would not take it below its cutoff.
_GAIN_MARGIN = 6.0
# The factor by which a stale preconditioner may overrate the gain that is left.
_STALE = 100.0
# The run is at a kink if the learnt curvature is this many times the preconditioner's, while the
# squared gradient is still this share of what it was this many iterations ago.
_KINK_CURVATURE, _KINK_GRADIENT, _KINK_ITERATIONS = 1e3, 0.1, 4
# The most coordinates and iterations for full BFGS. It factorises a matrix in each iteration, and
# needs about 30 iterations for each coordinate.
_MAX_DENSE, _DENSE_ITERATIONS = 256, 3000
# A point this many times as far out as the first step is on its way to infinity.
_RUNAWAY = 1e12


class Solution(NamedTuple):
    point: Tensor
    loss: float
    stop: Stop


def minimize(
    evaluate: Evaluate,
    point: Tensor,
    box: Box | None,
    tolerance: Tolerance,
    *,
    noise: float,
    precondition: Precondition | None = None,
    hessian: Tensor | None = None,
    cutoff: float | None = None,
    slack: float = 0.0,
    max_iterations: int = 200,
) -> Solution:
    """Minimise from `point`; a smooth loss costs one host read for each evaluation.

    `noise` is the relative rounding error of the loss; below it the gradient alone judges a step.
    `precondition` applies a guess of the inverse Hessian. Given that `hessian` too, steps in a box
    are exact, at the price of further host reads. A run that cannot get below the loss `cutoff` is
    abandoned. One that is below it stops once the gain left is the share `slack` of its lead.
    `max_iterations` limits L-BFGS only, and not the full BFGS that takes over at a kink.
    """
    if isinstance(box, BoxWithSums):
        evaluate, point = _less_multipliers(evaluate, box), box.project(point)
    guess = precondition or torch.clone
    empty = point.new_empty(0, len(point))
    fresh = (
        LimitedBfgs(guess, empty, empty) if box is None or hessian is None else FullBfgs(hessian)
    )
    search = LineSearch(evaluate, box, guess, noise)
    first = search.begin(point, fresh)
    if not math.isfinite(first.loss + first.gradient_gain):
        return Solution(point, math.inf, Stop.LINE_SEARCH)
    search.max_error = noise**0.5 * abs(first.loss) + tolerance.absolute / noise
    goal = _Goal(tolerance, -math.inf if cutoff is None else cutoff, slack)
    run = _Run(search, first, box, guess, goal)
    stop = run.smooth(max_iterations)
    if stop is Stop.LINE_SEARCH and len(point) <= _MAX_DENSE:
        stop = run.kinked(_hessian_of(guess, point) if hessian is None else hessian)
    return Solution(run.current.point, run.current.loss, stop)


def _less_multipliers(evaluate: Evaluate, box: BoxWithSums) -> Evaluate:
    """`evaluate`, with the sums' Lagrange multipliers subtracted from the gradient.

    That changes no derivative along a feasible move, and the gradient of the free coordinates then
    vanishes at a minimum, as it does without sums.
    """

    def reduced(point: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = evaluate(point)
        return value, gradient - box.spread(box.multipliers(point, gradient))

    return reduced


class _Goal(NamedTuple):
    """When a run may stop; `minimize` describes the fields."""

    tolerance: Tolerance
    cutoff: float
    slack: float

    def least(self, loss: float) -> float:
        """The least gain that is worth going on for."""
        lead = self.cutoff - loss
        return self.tolerance(loss) + (self.slack * lead if 0 < lead < math.inf else 0.0)

    def hopeless(self, loss: float, gain: float) -> bool:
        """Is the cutoff out of reach, if `gain` estimates what is left to gain?"""
        return loss - _GAIN_MARGIN * gain > self.cutoff > -math.inf


class _Run:
    def __init__(
        self,
        search: LineSearch,
        first: BfgsIterate,
        box: Box | None,
        guess: Precondition,
        goal: _Goal,
    ) -> None:
        self._search, self._box, self._guess, self._goal = search, box, guess, goal
        self._first = self.current = first

    def smooth(self, max_iterations: int) -> Stop:
        """Run L-BFGS and say why it stopped. `Stop.LINE_SEARCH` suggests a kink."""
        search, goal = self._search, self._goal
        recent = collections.deque([math.inf] * _KINK_ITERATIONS, _KINK_ITERATIONS)
        for iteration in range(max_iterations):
            at = self.current
            gain_left = max(at.model_gain, at.gradient_gain / _STALE)
            if at.loss < goal.tolerance.floor or gain_left <= goal.least(at.loss):
                return Stop.MINIMUM
            if iteration and goal.hopeless(
                at.loss, max(at.model_gain, at.gradient_gain / _GAIN_MARGIN)
            ):
                return Stop.ABANDONED
            stuck = at.gradient_gain > max(
                _KINK_CURVATURE * at.model_gain, _KINK_GRADIENT * recent[0]
            )
            if stuck and len(at.point) <= _MAX_DENSE:
                return self._failure()
            recent.append(at.gradient_gain)
            following = search.step(at)
            if following is None:
                # Stale curvature or unknown rounding can spoil a search: try the first curvature.
                following = search.step(search.with_curvature(at, self._first.curvature))
            if following is None:
                return self._failure()
            self.current = following
            if self._looks_unbounded(at.loss - following.loss, iteration + 1):
                return Stop.UNBOUNDED
        return Stop.ITERATIONS

    def kinked(self, hessian: Tensor) -> Stop:
        """Go on by full BFGS from `hessian`, and say why it stopped.

        It converges only linearly at a kink, so it settles for half of the tolerance's digits.
        Progress is judged once in each window of iterations.
        """
        search, goal, window = self._search, self._goal, len(hessian) + 5
        self.current = window_start = search.with_curvature(self.current, FullBfgs(hessian))
        bundle = collections.deque([window_start], 3 * window)
        for iteration in range(1, _DENSE_ITERATIONS):
            following = search.step(self.current)
            if following is not None:
                self.current = following
                bundle.append(following)
            elif search.overshoot is not None:
                # A null step: the point stays on its kink, and learns the gradient beyond it.
                bundle.append(search.overshoot)
                following = search.with_curvature(self.current, search.overshoot.curvature)
                self.current = following
            if following is not None and iteration % window:
                continue
            loss = self.current.loss
            gain, least = window_start.loss - loss, goal.tolerance(loss)
            coarse = max(goal.least(loss), math.sqrt(least * abs(loss)))
            if (gain <= coarse or following is None) and self._gain_left(list(bundle)) <= coarse:
                return Stop.MINIMUM
            if gain <= least:
                return self._failure()
            if goal.hopeless(loss, gain):
                return Stop.ABANDONED
            if following is None:
                self.current = search.with_curvature(self.current, FullBfgs(hessian))
            window_start = self.current
        return Stop.ITERATIONS

    def _failure(self) -> Stop:
        """The reason to give when no step lowers the loss. The point counts as a minimum if the
        gain left is within the rounding of the loss or of the point."""
        at = self.current
        hidden = self._search.rounding(at.loss) + self._goal.tolerance(at.loss)
        hidden += self._search.noise * float(at.gradient.abs() @ at.point.abs())
        return Stop.MINIMUM if at.gradient_gain <= _STALE * hidden else Stop.LINE_SEARCH

    def _looks_unbounded(self, gain: float, iterations: int) -> bool:
        """True if the loss looks unbounded below: it is negative, the last iteration's `gain` was
        not far below the average, and the point or the loss has grown enormously."""
        first, at = self._first, self.current
        fall = first.loss - at.loss
        if (
            at.loss >= -abs(first.loss)
            or fall < 8 * first.model_gain
            or 4 * iterations * gain < fall
        ):
            return False
        if fall > _RUNAWAY**2 * (abs(first.loss) + first.model_gain):
            return True
        reach = first.point.abs().max() + first.direction.abs().max()
        return bool(at.point.abs().max() > _RUNAWAY * reach)

    def _gain_left(self, bundle: list[BfgsIterate]) -> float:
        """An estimate of the gain that is left, from the recent iterates, as in bundle methods.

        At the present point, each iterate's tangent lies below the loss by some error. A weighted
        mean of the tangents is a lower bound too. So the gain is at most its mean error, plus the
        gain that its mean gradient predicts. The weights are chosen to make that least.
        """
        at, box = self.current, self._box
        gradients = torch.stack([each.gradient for each in bundle])
        moves = at.point - torch.stack([each.point for each in bundle])
        falls = at.point.new_tensor([at.loss - each.loss for each in bundle])
        errors = (falls - torch.linalg.vecdot(gradients, moves)).abs()
        if box is not None:
            gradients = gradients.masked_fill(box.blocks(at.point, -gradients), 0.0)
        gram = gradients @ torch.stack([self._guess(gradient) for gradient in gradients]).T
        # A penalty keeps the weights' sum near one, and costs less than a constraint would.
        penalty = gram[-1, -1] + errors[-1]
        zeros, jitter = torch.zeros_like(errors), jitter_for(gram.dtype)
        room = Box(zeros, zeros + math.inf)
        weights = bounded_step(gram + penalty, errors - penalty, zeros, room, jitter)
        weights = weights / weights.sum()
        return float(weights @ (errors + gram @ weights / 2))


def _hessian_of(guess: Precondition, like: Tensor) -> Tensor:
    """The Hessian whose inverse `guess` applies, for vectors such as `like`."""
    identity = torch.eye(len(like), dtype=like.dtype, device=like.device)
    matrix = torch.stack([guess(column) for column in identity])
    factor, _ = robust_cholesky((matrix + matrix.T) / 2, jitter_for(like.dtype))
    return cholesky_apply(factor, identity)
