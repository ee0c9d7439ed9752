"""Every coordinate's curvature, from a few products of the Hessian with random signs.

With Z the probes and Y = Z H, the Nystrom approximation Y' inv(Z Y') Y is exact in the leading
directions of H, which would swamp any plain average. What it leaves of each probe, when that probe
is left out of it (as in Epperly, Tropp and Webber's XTrace), gives two estimates of the rest of the
diagonal. Hutchinson's is unbiased, but noisy where columns are correlated. The squared norm of the
row is steady there, and right up to a common factor. Each is weighted by its precision.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._solvers.common import cholesky_apply, positive, robust_cholesky
from ..._support.noise import irregular
from .differences import Hessian

# The relative error of an estimate is at most about sqrt(2 / probes). Many coordinates get fewer.
_PROBES, _MIN_PROBES, _MAX_ENTRIES = 24, 6, 1 << 23
# Balancing takes at most this many rounds of this many probes. It ends once the coordinates'
# responses are within this factor of their median. Each round halves the logarithm of that factor.
_ROUNDS, _ROUND_PROBES, _SPREAD = 5, 4, 8.0
# The squared relative error of the estimate from a row's norm, and the least share of that
# estimate that the result may be.
_ROW_VARIANCE, _LEAST_SHARE = 0.25, 0.2


def balanced(hessian: Hessian, scales: Tensor, whitened: Tensor) -> Tensor:
    """The size that each coordinate should have in a probe, so that all contribute about equally
    whatever their units. `scales` is the first guess; coordinates with a zero stay out of probes.

    The part `whitened' whitened` of the Hessian is known, and is left out of the comparison.
    """
    for turn in range(_ROUNDS):
        moves, changes = hessian.products(scales * _signs(scales, _ROUND_PROBES, _PROBES + turn))
        # A copy of a live column has no residual, so without a floor its scale would only grow.
        least = changes.square().sum(0) * hessian.jitter**0.5
        sizes = _residual(moves, changes, whitened).square_().sum(0).maximum(least).sqrt_() * scales
        sizes = sizes.where(sizes > 0, torch.nan)
        ratios = (sizes / sizes.nanmedian()).nan_to_num_(1.0)
        # With so few probes, up to one response in a thousand is too small just by chance.
        few_small = 1000 * (ratios < 1 / _SPREAD).sum() <= len(ratios)
        if few_small & ((ratios < _SPREAD) & (ratios > _SPREAD**-2)).all():
            break
        scales = scales * ratios.rsqrt()
    return scales


class Sketch:
    def __init__(self, hessian: Hessian, scales: Tensor) -> None:
        count = min(_PROBES, max(_MIN_PROBES, _MAX_ENTRIES // len(scales)))
        self._moves, self._changes = hessian.products(scales * _signs(scales, count, 0))
        self._jitter = hessian.jitter

    def diagonal(self, whitened: Tensor, convex: bool) -> Tensor:
        """The diagonal of H - whitened' whitened. Only a `convex` one has a Nystrom part."""
        moves, captured = self._moves, self._moves.new_zeros(())
        left = _residual(moves, self._changes, whitened)
        if convex:
            core = moves @ left.T
            floor = torch.linalg.vecdot(moves, self._changes).abs() * self._jitter
            factor, _ = robust_cholesky((core + core.T) / 2 + floor.diag(), self._jitter)
            inverse = cholesky_apply(factor, torch.ones_like(floor).diag())
            solved = inverse @ left
            captured, left = (solved * left).sum(0), solved / inverse.diagonal()[:, None]
        squared_moves = positive(moves[0].square())
        samples, sizes = left * moves, left.square().mean(0) * squared_moves
        prior = sizes * (samples.sum(1).abs().mean() / positive(sizes.sum()))
        prior_variance = _ROW_VARIANCE * prior.square()
        sample_weight = prior_variance / positive(prior_variance + samples.var(0) / len(samples))
        rest = prior.lerp(samples.mean(0).abs(), sample_weight).maximum(_LEAST_SHARE * prior)
        return captured + rest / squared_moves


def _residual(moves: Tensor, changes: Tensor, whitened: Tensor) -> Tensor:
    """The products of `moves` with H - whitened' whitened, from their products with H."""
    return torch.addmm(changes, moves @ whitened.T, whitened, alpha=-1)


def _signs(like: Tensor, count: int, first: int) -> Tensor:
    """`count` rows of signs as long as `like`. Each value of `first` gives other rows."""
    pattern = irregular(like.new_empty(count * len(like) + first))
    return pattern[first:].view(count, -1).sign_()
