"""A convex model from a measured Hessian that may not be convex."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._solvers.common import damped_cholesky, positive, robust_cholesky

# A measured Hessian counts as convex if it factors when damped by this many times its error, which
# its asymmetry shows, and by at most this share of its diagonal.
_ERRORS, _MAX_JITTER = 4.0, 0.05
# A direction with less than this curvature, relative to its coordinates' own, counts as flat.
_FLAT = 1e-2
# A Hessian is degenerate if more than this number and this share of its directions are flat or
# concave. A ratio such as w'Sw / w'w has one or two; a network has more the larger it is.
_FEW, _DEGENERATE_SHARE = 2, 0.3
# Given the live coordinates, any other keeps at least this share of its own curvature.
_LEAST_RESIDUAL = 1e-2


def is_convex(rows: Tensor, jitter: float) -> bool:
    """True if the measured square matrix `rows` is positive semi-definite, up to its error."""
    hessian, scale = (rows + rows.T) / 2, positive(rows.diagonal().abs()).rsqrt()
    asymmetry = ((rows - hessian) * scale * scale[:, None]).square().sum(1).mean().sqrt()
    # Rounding that the rows share, as from their common base, is symmetric and adds up.
    error = max(float(asymmetry), jitter * len(rows) ** 0.5)
    failed = damped_cholesky(hessian, min(_ERRORS * error, _MAX_JITTER))[1]
    return not failed and bool(hessian.diagonal().min() >= 0)


def is_degenerate(block: Tensor) -> bool:
    """True if so many directions are flat or concave that a quadratic model is of no use."""
    flat = int((_spectrum(block)[0] <= _FLAT).sum())
    return flat > max(_FEW, _DEGENERATE_SHARE * len(block))


def is_singular(block: Tensor) -> bool:
    return bool((_spectrum(block)[0] < _FLAT**2).any())


def convexified(hessian: Tensor, live: Tensor, jitter: float) -> Tensor:
    """A positive definite matrix near `hessian`, in which single exchanges cost much the same.

    The block of the mask `live` is made `positive_definite`. Its Schur complement, the curvature of
    the other coordinates given the live ones, is made so by shrinking its off-diagonal entries.
    """
    inside, outside = live.nonzero()[:, 0], (~live).nonzero()[:, 0]
    block = positive_definite(hessian[inside][:, inside])
    factor, _ = robust_cholesky(block, jitter)
    whitened = torch.linalg.solve_triangular(factor, hessian[inside][:, outside], upper=False)
    explained, sizes = whitened.T @ whitened, hessian.diagonal()[outside].abs()
    residual = hessian[outside][:, outside] - explained
    own = residual.diagonal().abs().clamp(_LEAST_RESIDUAL * sizes, sizes)
    residual.diagonal().copy_(own)
    residual /= 1 + robust_cholesky(residual, _MAX_JITTER)[1]
    residual.diagonal().copy_(own)
    result = hessian.index_put((inside[:, None], inside), block)
    return result.index_put_((outside[:, None], outside), residual + explained)


def positive_definite(block: Tensor) -> Tensor:
    """The block with an ordinary positive curvature in each of its flat and concave directions.

    A ratio such as w'Sw / w'w is flat along w itself. Left so, a model would shrink all weights at
    no cost, and could not tell the ones that matter from the others.
    """
    values, vectors = _spectrum(block)
    return vectors * values.where(values > _FLAT, values.abs().clamp_min(1.0)) @ vectors.T


def _spectrum(block: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of the block scaled to a unit diagonal, which do not depend on the weights'
    units, and a matrix V such that V diag(values) V' is the block's symmetric part."""
    scale = positive(block.diagonal().abs()).sqrt()[:, None]
    # Not every device has this decomposition.
    values, vectors = torch.linalg.eigh(((block + block.T) / (2 * scale * scale.T)).cpu())
    return values.to(block.device), vectors.to(block.device) * scale
