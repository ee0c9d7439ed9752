"""Which solver refits a head, and in what batches."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._solvers import lbfgs, newton
from ..._solvers.common import Box, Stop, Tolerance, jitter_for
from ..._solvers.newton import Minima
from .restricted import Restricted, hessian_fits
from .terms import Terms

# A softmax Hessian over all classes is worth forming up to about this many multiplications.
_SOFTMAX_WORK = 1 << 25
# Softmax ignores a shift of all classes, so its Hessian is singular and needs this much damping.
_SOFTMAX_JITTER = 1e-10
# The curvature changes along the way, so L-BFGS renews its preconditioner after these iterations.
_RENEWALS = (8, 16, 32, 32, 64, 64, 128, 128)


def newton_suits(terms: Terms, blocks: int, depth: int) -> bool:
    """Is Newton's method the faster solver for `blocks` outputs of `depth` live weights each?"""
    if terms.softmax:
        return terms.rows * (blocks * depth) ** 2 <= _SOFTMAX_WORK
    return terms.loss.elementwise and hessian_fits(depth, blocks)


def by_newton(
    restricted: Restricted,
    terms: Terms,
    points: Tensor,
    box: Box | None,
    tolerance: Tolerance,
    cutoffs: Tensor | None,
    guess: Tensor | None,
) -> Minima:
    """Refit a batch from `points` (b, J, d). Exact Hessians leave no use for a `guess` of them."""
    jitter = jitter_for(terms.loss.weights.dtype)
    if not terms.softmax:
        return newton.minimize(restricted, points, box, tolerance, jitter, cutoffs)
    box = box and box.map(lambda table: table.flatten(1)[:, None])
    jitter = max(jitter, _SOFTMAX_JITTER)
    found = newton.minimize(restricted, points.flatten(1)[:, None], box, tolerance, jitter, cutoffs)
    return found._replace(points=found.points.view_as(points))


def by_lbfgs(
    restricted: Restricted,
    terms: Terms,
    points: Tensor,
    box: Box | None,
    tolerance: Tolerance,
    cutoffs: Tensor | None,
    guess: Tensor | None,
) -> Minima:
    """Refit one member from `points` (1, J, d). `guess` is its Hessian (1, J, d, d), if known."""
    point, balance = points.view(-1), terms.softmax and box is None
    box = box and box.map(torch.flatten)
    cutoff = None if cutoffs is None else float(cutoffs)
    if balance:
        point = restricted.balanced(point)
    for iterations in _RENEWALS:
        point, loss, stop = lbfgs.minimize(
            restricted.evaluate,
            point,
            box,
            tolerance,
            noise=4 * terms.loss.eps,
            precondition=restricted.preconditioner(point, balance, guess),
            cutoff=cutoff,
            max_iterations=iterations,
        )
        guess = None
        if stop != Stop.ITERATIONS:
            break
    stops = torch.full((1,), int(stop), device=point.device)
    return Minima(point.view_as(points), point.new_full((1,), loss), stops)
