"""A convex model from a measured Hessian that may not be convex."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._solvers.common import damped_cholesky, positive, robust_cholesky

# The asymmetry of a measured Hessian shows its error. Up to this multiple, damping is for that.
_ERRORS, _MAX_JITTER = 4.0, 0.05
# A direction with less than this curvature, relative to its coordinates' own, counts as flat.
_FLAT = 1e-2
# A ratio has one flat direction, and perhaps a concave one. A network has them in proportion.
_FEW, _DEGENERATE_SHARE = 2, 0.3
# An idle coordinate keeps at least this share of its own curvature.
_LEAST_RESIDUAL = 1e-2


def is_convex(rows: Tensor, jitter: float) -> bool:
    """Are these square rows those of a convex loss, up to their error?"""
    hessian, scale = (rows + rows.T) / 2, positive(rows.diagonal().abs()).rsqrt()
    asymmetry = ((rows - hessian) * scale * scale[:, None]).square().sum(1).mean().sqrt()
    # Rounding that the rows share, as from their common base, is symmetric and adds up.
    error = max(float(asymmetry), jitter * len(rows) ** 0.5)
    failed = damped_cholesky(hessian, min(_ERRORS * error, _MAX_JITTER))[1]
    return not failed and bool(hessian.diagonal().min() >= 0)


def is_degenerate(block: Tensor) -> bool:
    """Are so many directions flat or concave that no quadratic says where to go?"""
    flat = int((_spectrum(block)[0] <= _FLAT).sum())
    return flat > max(_FEW, _DEGENERATE_SHARE * len(block))


def is_singular(block: Tensor) -> bool:
    return bool((_spectrum(block)[0] < _FLAT**2).any())


def convexified(hessian: Tensor, live: Tensor, jitter: float) -> Tensor:
    """The live block is stiffened, and what it leaves of the other coordinates is made convex by
    shrinking their correlations. Single exchanges are then still priced much as measured."""
    inside, outside = live.nonzero()[:, 0], (~live).nonzero()[:, 0]
    block = stiffened(hessian[inside][:, inside])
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


def stiffened(block: Tensor) -> Tensor:
    """The block with its flat and concave directions made as stiff as an ordinary one.

    A ratio such as w'Sw / w'w is flat along w itself. Left so, a model would shrink all weights at
    no cost, and could not tell the ones that matter from the others.
    """
    values, vectors = _spectrum(block)
    return vectors * values.where(values > _FLAT, values.abs().clamp_min(1.0)) @ vectors.T


def _spectrum(block: Tensor) -> tuple[Tensor, Tensor]:
    """Values that do not depend on the units, and V, with V diag(values) V' the symmetric part."""
    scale = positive(block.diagonal().abs()).sqrt()[:, None]
    # Not every device has this decomposition.
    values, vectors = torch.linalg.eigh(((block + block.T) / (2 * scale * scale.T)).cpu())
    return values.to(block.device), vectors.to(block.device) * scale
