"""Which solver refits a head, and in what batches."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._solvers import lbfgs, newton
from ..._solvers.common import Box, Stop, Tolerance, jitter_for
from ..._solvers.newton import Minima
from .restricted import Restricted, hessian_fits
from .terms import Terms

# A softmax Hessian over all classes pays up to about this many multiplications.
_SOFTMAX_WORK = 1 << 25
# Softmax is blind to a shift of all classes, so its Hessian needs this much damping.
_SOFTMAX_JITTER = 1e-10
# The curvature changes along the way, so L-BFGS renews its preconditioner after these iterations.
_RENEWALS = (8, 16, 32, 32, 64, 64, 128, 128)


def newton_suits(terms: Terms, blocks: int, depth: int) -> bool:
    if terms.softmax:
        return terms.rows * (blocks * depth) ** 2 <= _SOFTMAX_WORK
    return terms.loss.elementwise and hessian_fits(depth, blocks)


def by_newton(
    restricted: Restricted,
    terms: Terms,
    points: Tensor,
    box: Box | None,
    tolerance: Tolerance,
    beat: Tensor | None,
    guess: Tensor | None,
) -> Minima:
    jitter = jitter_for(terms.loss.weights.dtype)
    if not terms.softmax:
        return newton.minimize(restricted, points, box, tolerance, jitter, beat)
    box = box and box.map(lambda table: table.flatten(1)[:, None])
    jitter = max(jitter, _SOFTMAX_JITTER)
    found = newton.minimize(restricted, points.flatten(1)[:, None], box, tolerance, jitter, beat)
    return found._replace(points=found.points.view_as(points))


def by_lbfgs(
    restricted: Restricted,
    terms: Terms,
    points: Tensor,
    box: Box | None,
    tolerance: Tolerance,
    beat: Tensor | None,
    guess: Tensor | None,
) -> Minima:
    """For a single member."""
    point, balance = points.view(-1), terms.softmax and box is None
    box = box and box.map(torch.flatten)
    rival = None if beat is None else float(beat)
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
            beat=rival,
            max_iterations=iterations,
        )
        guess = None
        if stop != Stop.ITERATIONS:
            break
    stops = torch.full((1,), int(stop), device=point.device)
    return Minima(point.view_as(points), point.new_full((1,), loss), stops)
