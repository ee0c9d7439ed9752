"""The gain of adding a column to a fit, by which all columns of X are ranked.

Adding column j to an output and refitting lowers the quadratic model of the loss by

    g^2 / (2 (c r + l2)).

Here g is the gradient in that weight, c is the sum of the output's row curvatures, and r is the
column's residual variance: what a regression on the output's live columns leaves unexplained. No
exchange of a live column for j gains more. With the plain variance in place of r, a near copy of a
live column would be ranked last even if it is the better of the two.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._solvers.common import inverted, jitter_for, robust_cholesky


def whitening(gram: Tensor, dtype: torch.dtype) -> Tensor:
    """The (..., d, d) matrices that make d columns orthonormal, from their Gram matrices.

    `dtype` is the one in which `gram` was summed. Callers multiply by the result, because a
    triangular solve with one right-hand side for each column of a wide X can crash on CUDA.
    """
    return inverted(robust_cholesky(gram, jitter_for(dtype))[0])


def residual_variances(variances: Tensor, explained: Tensor, dtype: torch.dtype) -> Tensor:
    """`variances - explained`, but no less than rounding in `dtype` could account for."""
    return torch.maximum(variances - explained, variances * torch.finfo(dtype).eps ** 0.5)
