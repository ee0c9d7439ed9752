"""The sparse weights of one layer, from its dense weights and the Gram matrix of its inputs."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._solvers import admm
from .._solvers.common import jitter_for, positive
from .._solvers.conjugate import newton_steps

# The default damping is the first, plus the second times (inputs / calibration rows)^2, up to the
# third. With few rows, a fixed 0.01 gave held-out errors of up to three times that of magnitudes.
_DAMPING, _FEW_ROWS_DAMPING, _MOST_DAMPING = 0.005, 0.25, 2.0
# One input in this many may be an outlier without raising the damping of the others.
_OUTLIER_RARITY = 16
# The least and the most steps in a stage of ADMM. Three times as many gain about 1%.
_ADMM_STEPS = (5, 5)
# The refit ends when each row's squared gradient is this share of its error, or after these steps.
_REFIT_TOLERANCE, _REFIT_STEPS = 1e-6, 12


def default_damping(inputs: int, rows: int) -> float:
    return min(_DAMPING + _FEW_ROWS_DAMPING * (inputs / rows) ** 2, _MOST_DAMPING)


def sparse_weights(
    dense: Tensor, gram: Tensor, select: admm.Select, damping: float
) -> tuple[Tensor, Tensor]:
    """Weights whose outputs are close to those of `dense` (groups, rows, p), and their mask."""
    mask = select(dense.abs())
    if not mask.any() or not dense.masked_fill(mask, 0.0).any():
        # Nothing stays, or nothing but zeros has to go.
        return dense.masked_fill(~mask, 0.0), mask
    hessian, scales = admm.unit_diagonal(_damped(gram, damping))
    scales = scales / dense.abs().max()
    dense = dense * scales
    share = int(mask.count_nonzero()) / mask.numel()
    sparse, mask = admm.anneal(dense, hessian, select, share, _ADMM_STEPS)
    gradient = (sparse - dense) @ hessian
    small = _REFIT_TOLERANCE * ((sparse - dense) * gradient).sum(2, keepdim=True)
    sparse += newton_steps(hessian, gradient, mask, small, _REFIT_STEPS)[0]
    return sparse.div_(scales).masked_fill_(~mask, 0.0), mask


def relative_error(sparse: Tensor, dense: Tensor, gram: Tensor) -> float:
    """The squared change of the outputs, over the squared outputs. The bias is in neither."""
    scale = positive(dense.abs().max())
    change, size = (
        float((weights @ gram).mul_(weights).sum().clamp_min(0.0))
        for weights in ((sparse - dense) / scale, dense / scale)
    )
    return change / size if size else math.inf if change else 0.0


def _damped(gram: Tensor, damping: float) -> Tensor:
    """`gram` with a multiple of the identity added, which pulls toward the dense weights.

    The multiple is a share of the inputs' mean square. A share of each input's own would not hold
    the weights of inputs that are dead or seldom active.
    """
    hessian = gram.clone()
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    outliers = math.ceil(diagonal.shape[1] / _OUTLIER_RARITY)
    cap = diagonal.topk(min(outliers + 1, diagonal.shape[1])).values[:, -1:]
    jitter = jitter_for(torch.float32)
    level = diagonal.minimum(cap).mean(1, keepdim=True).maximum(jitter * diagonal.mean(1, True))
    # In a group whose inputs are all dead any level will do, and magnitudes decide.
    diagonal.mul_(1 + jitter).add_(positive(level), alpha=max(damping, jitter))
    return hessian
