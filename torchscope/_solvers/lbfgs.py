"""Preconditioned, projected L-BFGS, which hands kinks over to full BFGS and says why it stopped.

At a kink the learnt curvature grows without end, so the gain that it expects vanishes whether or
not the point is a minimum. `Stop.MINIMUM` therefore rests on the gradient under the preconditioner
alone: it is small, or a weighted mean of the gradients nearby is.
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
from .line_search import Evaluate, Iterate, LineSearch
from .secants import Dense, Limited, Precondition

__all__ = ["Evaluate", "Outcome", "Precondition", "minimize"]

# A candidate is abandoned when this many times its present progress would not save it.
_HOPE = 6.0
# The factor by which a stale preconditioner may overrate the gain that is left.
_STALE = 100.0
# A kink shows when the learnt curvature is this many times the guess, and the gradient has kept
# this share of its promise over so many iterations.
_KINK_CURVATURE, _KINK_PROMISE, _KINK_ITERATIONS = 1e3, 0.1, 4
# Full BFGS factorises a matrix in each iteration, and needs some 30 of them for each coordinate.
_MAX_DENSE, _DENSE_ITERATIONS = 256, 3000
# A point this many times as far out as the first step is on its way to infinity.
_RUNAWAY = 1e12


class Outcome(NamedTuple):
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
    beat: float | None = None,
    slack: float = 0.0,
    max_iterations: int = 200,
) -> Outcome:
    """Minimise from `point`; a smooth loss costs one host read for each evaluation.

    `noise` is the relative rounding error of the loss; below it the gradient alone judges a step.
    `precondition` applies a guess of the inverse Hessian. Given that `hessian` too, steps in a box
    are exact, at the price of further host reads. With `beat`, the run is abandoned once it has no
    hope of getting below that loss, and may leave the share `slack` of its lead over it ungained.
    Kinks take more than `max_iterations`.
    """
    if isinstance(box, BoxWithSums):
        evaluate, point = _less_multipliers(evaluate, box), box.project(point)
    guess = precondition or torch.clone
    empty = point.new_empty(0, len(point))
    fresh = Limited(guess, empty, empty) if box is None or hessian is None else Dense(hessian)
    search = LineSearch(evaluate, box, guess, noise)
    first = search.begin(point, fresh)
    if not math.isfinite(first.loss + first.promised):
        return Outcome(point, math.inf, Stop.LINE_SEARCH)
    search.max_blur = noise**0.5 * abs(first.loss) + tolerance.absolute / noise
    goal = _Goal(tolerance, -math.inf if beat is None else beat, slack)
    run = _Run(search, first, box, guess, goal)
    stop = run.smooth(max_iterations)
    if stop is Stop.LINE_SEARCH and len(point) <= _MAX_DENSE:
        stop = run.kinked(_inverse(guess, point) if hessian is None else hessian)
    return Outcome(run.current.point, run.current.loss, stop)


def _less_multipliers(evaluate: Evaluate, section: BoxWithSums) -> Evaluate:
    """Moves that keep the sums keep their slopes, and a minimum looks as it does in a box."""

    def reduced(point: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = evaluate(point)
        return value, gradient - section.spread(section.multipliers(point, gradient))

    return reduced


class _Goal(NamedTuple):
    tolerance: Tolerance
    beat: float
    slack: float

    def least(self, loss: float) -> float:
        """The least gain that is worth going on for."""
        lead = self.beat - loss
        return self.tolerance(loss) + (self.slack * lead if 0 < lead < math.inf else 0.0)

    def hopeless(self, loss: float, gain: float) -> bool:
        return loss - _HOPE * gain > self.beat > -math.inf


class _Run:
    def __init__(
        self, search: LineSearch, first: Iterate, box: Box | None, guess: Precondition, goal: _Goal
    ) -> None:
        self._search, self._box, self._guess, self._goal = search, box, guess, goal
        self._first = self.current = first

    def smooth(self, max_iterations: int) -> Stop:
        """Iterate until there is a verdict. `Stop.LINE_SEARCH` means a kink."""
        search, goal = self._search, self._goal
        promises = collections.deque([math.inf] * _KINK_ITERATIONS, _KINK_ITERATIONS)
        for iteration in range(max_iterations):
            at = self.current
            outlook = max(at.expected, at.promised / _STALE)
            if at.loss < goal.tolerance.floor or outlook <= goal.least(at.loss):
                return Stop.MINIMUM
            if iteration and goal.hopeless(at.loss, max(at.expected, at.promised / _HOPE)):
                return Stop.ABANDONED
            stuck = at.promised > max(_KINK_CURVATURE * at.expected, _KINK_PROMISE * promises[0])
            if stuck and len(at.point) <= _MAX_DENSE:
                return self._failure()
            promises.append(at.promised)
            following = search.step(at)
            if following is None:
                # Stale curvature or unknown rounding can spoil a search: try once more, afresh.
                following = search.step(search.under(at, self._first.curvature))
            if following is None:
                return self._failure()
            self.current = following
            if self._runs_away(at.loss - following.loss, iteration + 1):
                return Stop.UNBOUNDED
        return Stop.ITERATIONS

    def kinked(self, hessian: Tensor) -> Stop:
        """Full BFGS converges only linearly here, so half of the tolerance's digits have to do."""
        search, goal, window = self._search, self._goal, len(hessian) + 5
        self.current = mark = search.under(self.current, Dense(hessian))
        bundle = collections.deque([mark], 3 * window)
        for iteration in range(1, _DENSE_ITERATIONS):
            following = search.step(self.current)
            if following is not None:
                self.current = following
                bundle.append(following)
                if iteration % window:
                    continue
            loss = self.current.loss
            gain, least = mark.loss - loss, goal.tolerance(loss)
            coarse = max(goal.least(loss), math.sqrt(least * abs(loss)))
            if (gain <= coarse or following is None) and self._gap(list(bundle)) <= coarse:
                return Stop.MINIMUM
            if gain <= least:
                return self._failure()
            if goal.hopeless(loss, gain):
                return Stop.ABANDONED
            if following is None:
                self.current = search.under(self.current, Dense(hessian))
            mark = self.current
        return Stop.ITERATIONS

    def _failure(self) -> Stop:
        """No step helps: a minimum, if rounding of the loss or the point hides the gain."""
        at = self.current
        hidden = self._search.rounding(at.loss) + self._goal.tolerance(at.loss)
        hidden += self._search.noise * float(at.gradient.abs() @ at.point.abs())
        return Stop.MINIMUM if at.promised <= _STALE * hidden else Stop.LINE_SEARCH

    def _runs_away(self, gain: float, iterations: int) -> bool:
        """Far out and far down, and still falling as fast as ever?"""
        first, at = self._first, self.current
        fall = first.loss - at.loss
        if at.loss >= -abs(first.loss) or fall < 8 * first.expected or 4 * iterations * gain < fall:
            return False
        if fall > _RUNAWAY**2 * (abs(first.loss) + first.expected):
            return True
        reach = first.point.abs().max() + first.direction.abs().max()
        return bool(at.point.abs().max() > _RUNAWAY * reach)

    def _gap(self, bundle: list[Iterate]) -> float:
        """The gain that is left, by the bound of proximal bundle methods.

        Each iterate's tangent lies some error e below the loss at the present point, so a mean of
        the tangents leaves at most its mean error, and what its mean gradient promises.
        """
        at, box = self.current, self._box
        gradients = torch.stack([each.gradient for each in bundle])
        moves = at.point - torch.stack([each.point for each in bundle])
        falls = at.point.new_tensor([at.loss - each.loss for each in bundle])
        errors = (falls - torch.linalg.vecdot(gradients, moves)).abs()
        if box is not None:
            gradients = gradients.masked_fill(box.blocks(at.point, -gradients), 0.0)
        gram = gradients @ torch.stack([self._guess(gradient) for gradient in gradients]).T
        # A penalty stands in for the weights' sum of one, which is then enforced.
        penalty = gram[-1, -1] + errors[-1]
        zeros, jitter = torch.zeros_like(errors), jitter_for(gram.dtype)
        room = Box(zeros, zeros + math.inf)
        weights = bounded_step(gram + penalty, errors - penalty, zeros, room, jitter)
        weights = weights / weights.sum()
        return float(weights @ (errors + gram @ weights / 2))


def _inverse(guess: Precondition, like: Tensor) -> Tensor:
    identity = torch.eye(len(like), dtype=like.dtype, device=like.device)
    matrix = torch.stack([guess(column) for column in identity])
    factor, _ = robust_cholesky((matrix + matrix.T) / 2, jitter_for(like.dtype))
    return cholesky_apply(factor, identity)
