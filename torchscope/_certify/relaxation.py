"""The perspective relaxation of a node, and the bound from its dual.

**The bound.** For any vector a orthogonal to the intercept's row, Fenchel's inequality gives
`f(w Z) >= -f*(a) + w g` with `g = Z a`. Each weight has `g_j w_j + l2 / 2 w_j^2 >= -e_j`, where
`e_j = g_j^2 / (2 l2)` is its column's *gain*, and a weight of zero adds nothing. So no support of
the node has a loss below `-f*(a)` less the gains of the taken columns and the `room` largest of the
free ones. This holds at every a: how well the rest of this file works changes only the speed.

**Rounding.** The value of `-f*(a)` is rounded down and the gains up (see `dual_gains`), so the
inequality holds for the computed numbers. Their sum may cancel, so the bound is lowered by the
error of a sum of their sizes. That allowance also covers exchanging one gain for another in it, as
`perspective` does.

**The best a** is the gradient of f at the minimum of the relaxation, in which the free weights pay
`l2 / 2 sum_j w_j^2 / z_j` for the best z in [0, 1] with sum `room`. That z is `min(1, |w_j| / t)`.
With the h largest weights *saturated* (z = 1), the threshold t is the sum of the other |w_j| over
`room - h`, and the right h makes it least. The others then pay `l2 / 2 (sum |w_j|)^2 / (room - h)`.

**Newton's method.** While signs and saturation stay, that penalty is quadratic. A step minimises it
with the quadratic model of f, on the non-zero weights and a few whose gradient exceeds `l2 t`.
Weights that would change sign are held at zero. Unlike gradient steps, this does not depend on
the scales of the columns.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .limits import Clock
from .problem import Problem, dual_gains
from .rounding import EPS, sum_error
from .tree import FREE, TAKEN, Nodes

# Newton steps for a node, solves in a step, and the times that a step may be cut to a third.
_MAX_STEPS, _MAX_SOLVES, _MAX_CUTS = 30, 3, 3
# The least number of columns that may enter in one step.
_ENTERING = 8
# Levenberg's damping, as a share of the Hessian's diagonal: at first, and at least.
_DAMPING, _MIN_DAMPING = 1e-3, 1e-13
# Stop on a node once its duality gap is below this share of the distance from its bound to the
# cutoff, since further steps could not prune it.
_SLACK = 0.3


class Relaxed(NamedTuple):
    #: The highest bound of any step, and the (b, p) gains that gave it.
    bounds: Tensor
    gains: Tensor
    #: (b, p + 1): the weights after the last step.
    weights: Tensor


class _Unfinished(NamedTuple):
    """The nodes that are still being solved. `free` and `taken` are (b, p + 1) masks."""

    #: Their indices in the batch.
    members: Tensor
    free: Tensor
    taken: Tensor
    room: Tensor
    weights: Tensor
    predictor: Tensor
    #: The relaxation's objective at `weights`, and their threshold.
    value: Tensor
    threshold: Tensor
    damping: Tensor


class Relaxation:
    def __init__(self, problem: Problem, size: int, clock: Clock) -> None:
        self._problem, self._size, self._clock = problem, size, clock
        self._norms = problem.columns.norm(dim=1).clamp_min(torch.finfo(torch.float64).tiny)

    def solve(self, nodes: Nodes, cutoff: float) -> Relaxed:
        """Raise each node's bound until it reaches `cutoff`, or clearly cannot."""
        problem, state = self._problem, self._start(nodes)
        gains = torch.zeros_like(state.weights)
        best = Relaxed(torch.full_like(nodes.bounds, -math.inf), gains, state.weights.clone())
        for _ in range(_MAX_STEPS):
            self._clock.check()
            dual, bounds = problem.dual(state.predictor)
            gradient = dual @ problem.columns.T
            gains = dual_gains(problem, dual, gradient, problem.product_errors)
            top = (gains * state.free).topk(self._size).values.cumsum(1)
            gained = top.gather(1, state.room - 1)[:, 0] + (gains * state.taken).sum(1)
            bounds -= gained + 2 * sum_error(self._size) * (gained + bounds.abs())
            members = state.members
            better = (bounds > best.bounds[members]).nonzero()[:, 0]
            best.bounds[members[better]] = bounds[better]
            best.gains[members[better]] = gains[better]
            best.weights[members] = state.weights
            known = best.bounds.maximum(nodes.bounds)[members]
            unfinished = (known < cutoff) & (state.value - known > _SLACK * (cutoff - known))
            unfinished = unfinished.nonzero()[:, 0]
            if not len(unfinished):
                break
            if len(unfinished) < len(members):
                state, gradient = (
                    _Unfinished(*(part[unfinished] for part in state)),
                    gradient[unfinished],
                )
            state = self._step(state, gradient)
        return best._replace(gains=best.gains[:, :-1])

    def _start(self, nodes: Nodes) -> _Unfinished:
        marks = torch.nn.functional.pad(nodes.marks, (0, 1), value=-1)
        free, taken = marks == FREE, marks == TAKEN
        room = self._size - taken.sum(1, keepdim=True)
        weights = nodes.starts.double().nan_to_num_(0.0, 0.0, 0.0).masked_fill_(marks > FREE, 0.0)
        predictor = weights @ self._problem.columns
        value, threshold = self._objective(weights, predictor, free, taken, room)
        members = torch.arange(len(marks), device=marks.device)
        damping = torch.full_like(threshold, _DAMPING)
        return _Unfinished(
            members, free, taken, room, weights, predictor, value, threshold, damping
        )

    def _objective(
        self, weights: Tensor, predictor: Tensor, free: Tensor, taken: Tensor, room: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The relaxation's objective, and the (b, 1) threshold."""
        sizes = weights.abs() * free
        top = sizes.topk(min(self._size, sizes.shape[1])).values
        tails = (sizes.sum(1, keepdim=True) - top.cumsum(1)).clamp_min_(0).add_(top)
        left = room - torch.arange(top.shape[1], device=top.device)
        threshold = (tails / left).masked_fill_(left <= 0, math.inf).amin(1, keepdim=True)
        penalty = (sizes * sizes.maximum(threshold)).addcmul_(weights * taken, weights).sum(1)
        return self._problem.value(predictor) + self._problem.l2 / 2 * penalty, threshold

    def _step(self, state: _Unfinished, gradient: Tensor) -> _Unfinished:
        """One damped Newton step with backtracking. `gradient` is g, of shape (b, p + 1)."""
        problem = self._problem
        active = (state.weights != 0) | state.taken
        active[:, -1] = True
        excess = (gradient.abs() - problem.l2 * state.threshold).div_(self._norms).mul_(state.free)
        count = int(active.sum(1).max())
        count = min(count + max(_ENTERING, count // 4), active.shape[1])
        excess, working = excess.masked_fill_(active, math.inf).topk(count, sorted=False)
        weights, free, taken = (
            part.gather(1, working) for part in (state.weights, state.free, state.taken)
        )
        columns = problem.columns.index_select(0, working.flatten()).view(*working.shape, -1)
        step = self._model_minimum(state, columns, weights, free, taken, excess > 0) - weights
        change = (step[:, None] @ columns)[:, 0]
        length = torch.ones_like(state.damping)
        for cuts in range(_MAX_CUTS + 2):
            trial, predictor = weights + length * step, state.predictor + length * change
            value, threshold = self._objective(trial, predictor, free, taken, state.room)
            worse = ~(value <= state.value * (1 + 64 * EPS))[:, None]
            if not worse.any():
                break
            length = torch.where(worse, length * (1 / 3 if cuts < _MAX_CUTS else 0), length)
        raised = (state.damping * 10).clamp_min(_DAMPING)
        damping = torch.where(length == 1, (state.damping / 10).clamp_min(_MIN_DAMPING), raised)
        return state._replace(
            weights=state.weights.scatter(1, working, trial),
            predictor=predictor,
            value=value,
            threshold=threshold,
            damping=damping,
        )

    def _model_minimum(
        self,
        state: _Unfinished,
        columns: Tensor,
        weights: Tensor,
        free: Tensor,
        taken: Tensor,
        moving: Tensor,
    ) -> Tensor:
        """The minimum of the model on the working set, with only `moving` weights not zero."""
        l2 = self._problem.l2
        row_gradient, curvature = self._problem.derivatives(state.predictor)
        gradient = (row_gradient[:, None] @ columns.mT)[:, 0]
        if curvature.numel() == 1:
            hessian = (columns @ columns.mT).mul_(curvature)
        else:
            hessian = (columns * curvature[:, None]) @ columns.mT
        diagonal = hessian.diagonal(0, 1, 2)
        diagonal.mul_(1 + state.damping)
        moving = moving & (diagonal > 0)
        right = (weights[:, None] @ hessian)[:, 0] - gradient
        # The least of `room` non-zero weights equals the threshold, and is not saturated.
        saturated = free & (weights.abs() > state.threshold * (1 + math.sqrt(EPS)))
        left = (state.room - saturated.sum(1, keepdim=True)).clamp_min(1)
        signs = torch.where(weights == 0, -gradient, weights).sign_() * (free & ~saturated)
        diagonal.add_((saturated | taken).double(), alpha=l2)
        hessian.addcmul_((signs * l2 / left)[:, :, None], signs[:, None])
        # So large a penalty on the diagonal holds a weight at zero, and keeps the batch
        # rectangular.
        penalty = diagonal / EPS**2 + 1
        for _ in range(_MAX_SOLVES):
            system = hessian.clone()
            system.diagonal(0, 1, 2).addcmul_(penalty, ~moving)
            factor = torch.linalg.cholesky_ex(system).L
            target = torch.cholesky_solve(right[:, :, None], factor)[:, :, 0]
            crossing = moving & (target * signs < 0)
            moving = moving & ~crossing
            if not crossing.any():
                break
        return (target * moving).nan_to_num_(0.0, 0.0, 0.0)
