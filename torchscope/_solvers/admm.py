"""Sparse rows near given dense ones, in the metric of a Hessian H that all rows share.

The problem is to minimise the sum of (w - v)' H (w - v) over the rows w, whose supports a budget
restricts. ADMM keeps a copy Z of the weights that obeys the budget, and a scaled dual U:

    T = V + U + (Z - U - V) rho (H + rho I)^-1,    Z = the largest entries of T,    U = T - Z.

So a step is one matrix product and one selection for all rows together. The penalty rho grows from
stage to stage: supports change freely at first, and settle in the end.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .common import positive, robust_cholesky

#: From non-negative scores to a mask of the largest ones that the budget allows.
Select = Callable[[Tensor], Tensor]

# These numbers were chosen on layers of a small transformer and on synthetic inputs of nine kinds.
# The penalties of the first and the last stage, for columns of unit partial variance.
_FIRST_PENALTY, _LAST_PENALTY, _STAGES = 0.3, 2.5, 10
# Collinear columns need more steps, in the ratio by which their ridge lies below this one.
_EASY_RIDGE = 0.2
# The ridge leaves the share of weights that stay, to this power, of the degrees of freedom.
_FREEDOM_POWER = 0.75
# Newton's method for the ridge ends at this step in its logarithm, or after so many iterations.
_RIDGE_TOLERANCE, _RIDGE_ITERATIONS = 0.3, 6


def anneal(
    dense: Tensor,
    hessian: Tensor,
    select: Select,
    share: float,
    steps: tuple[int, int],
    expired: Callable[[], bool] = lambda: False,
) -> tuple[Tensor, Tensor]:
    """Sparse weights near `dense` (groups, r, p), and their mask. `hessian` is (groups, p, p).

    `share` is about the share of weights that `select` keeps, strictly between 0 and 1. `steps`
    are the least and the most in each stage. The stages end early once the time has `expired`. The
    weights are close to the best ones on their support, but are not refitted.
    """
    hessian, scales = unit_diagonal(hessian)
    variances, ridge = _partial_variances(hessian, share**_FREEDOM_POWER)
    count = min(round(steps[0] * max(_EASY_RIDGE / ridge, 1)), steps[1])
    partial = variances.sqrt_()
    hessian, scales = hessian.div_(partial).div_(partial.mT), scales * partial
    dense = dense * scales
    sparse, dual = dense.clone(), torch.zeros_like(dense)
    growth = (_LAST_PENALTY / _FIRST_PENALTY) ** (1 / (_STAGES - 1))
    for stage in range(_STAGES):
        penalty = _FIRST_PENALTY * growth**stage
        pull = _ridge_inverse(hessian, penalty).mul_(penalty)
        dual /= growth
        for _ in range(count):
            trial = dual.add_(dense)
            trial.baddbmm_(sparse.sub_(trial), pull)
            mask = select(torch.abs(trial, out=sparse))
            torch.mul(trial, mask, out=sparse)
            dual = trial.sub_(sparse)
        if expired():
            break
    return sparse.div_(scales), mask


def unit_diagonal(hessian: Tensor) -> tuple[Tensor, Tensor]:
    """The Hessian (..., p, p) for weights that are multiplied by the returned scales (..., 1, p).

    Its diagonal is 1, also where that of `hessian` is 0.
    """
    scales = positive(hessian.diagonal(dim1=-2, dim2=-1)).sqrt().unsqueeze(-2)
    scaled = (hessian / scales).div_(scales.mT)
    scaled.diagonal(dim1=-2, dim2=-1).fill_(1.0)
    return scaled, scales


def _partial_variances(hessian: Tensor, freedom: float) -> tuple[Tensor, float]:
    """The variance (groups, 1, p) of each column that a ridge regression on the others leaves, and
    the ridge.

    Times a squared weight, that is about the cost of dropping it. The fewer weights stay, the less
    the others can make up for it. So the ridge r is the one at which the degrees of freedom,
    trace(H (H + r I)^-1), are the share `freedom` of p. A fixed ridge gave up to four times the
    error on nearly collinear columns.
    """
    least = torch.finfo(hessian.dtype).eps ** 0.5
    following = (1 - freedom) / freedom / 2
    for _ in range(_RIDGE_ITERATIONS):
        ridge = max(following, least)
        inverse = _ridge_inverse(hessian, ridge)
        precisions = inverse.diagonal(dim1=1, dim2=2).clone()
        # The means of r / (eigenvalue + r), which is the share of freedom lost, and of its square.
        lost = min(max(ridge * float(precisions.mean()), least), 1 - least)
        squares = ridge**2 * float(inverse.square_().sum()) / precisions.numel()
        # The log odds of `lost` are nearly linear in log r, with a slope of at most 1.
        slope = max((lost - squares) / (lost * (1 - lost)), 0.2)
        step = math.log((1 - freedom) / freedom * (1 - lost) / lost) / slope
        if abs(step) < _RIDGE_TOLERANCE or (step < 0 and ridge == least):
            break
        following = ridge * math.exp(min(step, 3.0))
    # The floor is for a Hessian that rounding has made indefinite.
    return (1 / precisions - ridge).clamp_min_(least)[:, None], ridge


def _ridge_inverse(hessian: Tensor, ridge: float) -> Tensor:
    shifted = hessian.clone()
    shifted.diagonal(dim1=1, dim2=2).add_(ridge)
    return torch.cholesky_inverse(robust_cholesky(shifted, torch.finfo(hessian.dtype).eps)[0])
