"""Least squares as `|w Z - y|^2 + l2 / 2 |w|^2`, with row weights and bias folded into Z and y.

Fits here use Gram-Schmidt on the columns and never their Gram matrix, which would square the
condition number: two columns that differ by 1e-8 look equal in it, though their difference may be
what explains y.

Each orthogonalised vector q is stored with its coefficients c, so that it equals `c Z` at every
step. The coefficients give its ridge term and its rounding error.

**Rounding.** QR and modified Gram-Schmidt are backward stable: the weights v and the residual norm
r that they compute are exact for columns and a y that are each off by a share `error` of their
norm. That moves the residual at any weights w by at most `error (|w|_1 + |y|)`, where `|w|_1` sums
the sizes of the weights times the norms of their columns. If w moves the fit by a length d from v,
then `error |w - v|_1 <= d t`, where `t^2` sums `(error |c|_1 / |q|)^2` over the vectors q. So the
exact residual norm is at least `sqrt(r^2 + d^2) - d t - error (|v|_1 + |y|)`, and for every d
that is at least

    r sqrt(1 - t^2) - error (|v|_1 + |y|).

A vector q that is mostly rounding error is skipped. If `Dependence` confirms that its column is a
combination of the earlier ones, nothing is lost. Otherwise it may point anywhere, and the bound
from there on is 0.

`error` is a worst case, and grows with the rows. Where it keeps a leaf from being settled, the
residual of that fit is computed again from the rows of the data, without cancellation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.devices import chunk_length
from .dependence import Dependence
from .limits import MAX_NORM, Clock, RangeLimit
from .problem import DenseData, SupportFits, centre
from .rounding import EPS, combination, sum_error

# The fewest rows in a block of the QR factorisation, and the entries that are factorised between
# two checks of the time limit.
_BLOCK, _CHUNK = 256, 1 << 20
# A leaf is settled if its bound is within this share of the best loss.
_SETTLED = 5e-12


class Sweep(NamedTuple):
    """The fits on every prefix of b sequences of t columns."""

    #: (b, t): is the column known to add nothing to those before it?
    dependent: Tensor
    #: (b, t + 1): no weights on the first 0, 1, ... t columns have a lower loss.
    bounds: Tensor
    #: (b,) and (b, t): the loss and the weights on all of them.
    losses: Tensor
    weights: Tensor
    #: (b, t, t): each `c / |q|`, or zeros if q is skipped. It is an inverse Cholesky factor.
    inverse: Tensor


class LeastSquares:
    """Implements `Problem`."""

    def __init__(self, data: DenseData, l2: float, clock: Clock) -> None:
        self.l2, self.means, self._eps, self._clock = l2, data.means, data.eps, clock
        vectors = data.columns
        vectors[-1], self._bias = _centred_target(data)
        nonzero = vectors.any(1)
        # The row weights of a squared loss carry a factor of 2, which is taken out below.
        vectors *= (data.weights / 2).sqrt()
        #: The number of rows of the data, which bounds the rank of its columns.
        self.rows = vectors.shape[1]
        self._uncompressed = vectors
        self.dependence = Dependence(vectors, data.means, clock)
        # Each column, and y, may differ from the exact one by the share `error` of its norm.
        self.columns, self.error = self._compressed(vectors)
        self.target = self.columns[-1].clone()
        self.columns[-1] = 0
        #: The norms of the columns, with the ridge included.
        self.norms = (self.columns.square().sum(1) + l2 / 2).sqrt()
        self._target_norm = self.target.norm()
        norms = torch.cat([self.norms[:-1], self._target_norm[None]])[nonzero]
        if not ((norms > 1 / MAX_NORM) & (norms < MAX_NORM)).all():
            raise RangeLimit
        self._nonzero = nonzero[:-1]
        self._product_error = self.error + sum_error(len(self.target))
        self.product_errors = self._product_error * self.norms

    def _compressed(self, vectors: Tensor) -> tuple[Tensor, float]:
        """New vectors with the same inner products, and their relative error.

        They are shorter, from a QR factorisation, if the data is tall.
        """
        width = len(vectors)
        # Factorise blocks of rows, then blocks of their factors, and so on. One long factorisation
        # would accumulate more rounding error.
        block, matrix = max(_BLOCK, 2 * width), vectors.T
        # Centring and weighting round each entry a few times.
        error = sum_error(0)
        while len(matrix) > 2 * width:
            error += sum_error(min(block, len(matrix)) + width)
            factors = []
            for part in matrix.split(block * chunk_length(matrix, block * width, _CHUNK)):
                self._clock.check()
                blocks = F.pad(part, (0, 0, 0, -len(part) % block)).reshape(-1, block, width)
                factors.append(torch.linalg.qr(blocks, mode="r").R.flatten(0, 1))
            matrix = torch.cat(factors)
        return matrix.T.clone(memory_format=torch.contiguous_format), error

    def value(self, predictor: Tensor) -> Tensor:
        return (predictor - self.target).square_().sum(1)

    def derivatives(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        return (predictor - self.target).mul_(2), predictor.new_full((1, 1), 2.0)

    def dual(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        # f*(a) = a y + |a|^2 / 4. The errors of y and of the sum scale with |a| |y| and |a|^2.
        residual = predictor - self.target
        length = torch.linalg.vector_norm(residual, dim=1)
        value = -2 * (residual @ self.target) - length.square()
        return 2 * residual, value - 2 * self._product_error * length * (self._target_norm + length)

    def fit(self, supports: Tensor, cutoff: float, start: Tensor | None) -> SupportFits:
        _, prefixes, losses, weights, inverse = self.sweep(supports)
        bias = weights.new_full((len(weights), 1), self._bias)
        # Where large weights cancel each other, the computed loss may be too low, and rounding the
        # weights and the bias to the head's dtype adds to it.
        size = (weights * self.norms[supports]).norm(dim=1) + self._target_norm
        shift = (weights * self.means[supports]).sum(1) - self._bias
        stored = (losses.sqrt() + EPS * size).square() + (self._eps * size.hypot(shift)) ** 2 / 12
        bounds = prefixes[:, -1]
        wanted = losses.clamp_max(stored.min().clamp_max(cutoff)) * (1 - _SETTLED)
        for leaf in ((bounds > 0) & (bounds < wanted)).nonzero()[:, 0].tolist():
            closer = self._bound_from_residual(supports[leaf], weights[leaf], inverse[leaf])
            bounds[leaf] = bounds[leaf].fmax(closer)
        return SupportFits(stored, bounds, torch.cat([weights, bias], 1))

    def _bound_from_residual(self, support: Tensor, weights: Tensor, inverse: Tensor) -> Tensor:
        """A bound for one support: the loss at `weights`, less the most that a Newton step gains.

        That gain is `|inverse g|^2`, where g is half the gradient. Only the rounding of centring
        and weighting the data enters in the first order.
        """
        self._clock.check()
        columns, norms, error = self._uncompressed[support], self.norms[support], sum_error(0)
        residual = combination(
            F.pad(weights, (0, 1), value=-1.0), torch.cat([columns, self._uncompressed[-1:]])
        )
        length = (residual.square().sum() + self.l2 / 2 * weights.square().sum()).sqrt()
        gradient = combination(residual, columns.T) + self.l2 / 2 * weights
        moved = error * (weights.abs() @ norms + self._target_norm)
        # The factor 2 allows for the error of `inverse`, which is enough while t is below 1/4.
        spread = (inverse.abs() @ norms).norm()
        step = 2 * ((inverse @ gradient).norm() + error * length * spread) + moved
        least = (length * (1 - sum_error(self.rows)) - moved).clamp_min(0).square() - step.square()
        return least.where(self._sweep_error(len(support)) * spread < 1 / 4, 0.0)

    def _sweep_error(self, count: int) -> float:
        """`error` after a sweep over `count` columns, whose vectors are longer by that many."""
        return self.error + sum_error(len(self.target) + 2 * count)

    def sweep(self, order: Tensor) -> Sweep:
        """Modified Gram-Schmidt along each row of `order`, with the target as the last vector."""
        (batch, count), rows = order.shape, len(self.target)
        vectors = self.target.new_zeros(batch, count + 1, rows + count)
        vectors[:, :count, :rows], vectors[:, count, :rows] = self.columns[order], self.target
        vectors[:, :count, rows:].diagonal(0, 1, 2).fill_(1)
        metric = torch.ones_like(vectors[0, 0])
        metric[rows:] = self.l2 / 2
        error = self._sweep_error(count)
        errors = error * self.norms[order]
        noise = 2 * errors if self.l2 else 2 * errors + self.dependence.tolerances[order]
        # The squared norm of each q, or infinity if it is skipped; and y after each step.
        squares, fits = torch.empty_like(errors), vectors[:, -1:].repeat(1, count + 1, 1)
        for step in range(count):
            self._clock.check()
            pivot = vectors[:, step, None]
            products = vectors[:, step:] @ (pivot * metric).mT
            square, floor = products[:, 0, 0], (pivot[:, 0, rows:].abs() * noise).sum(1).square_()
            squares[:, step] = square.where(square > floor, math.inf)
            shares = products[:, 1:] / squares[:, step, None, None]
            vectors[:, step + 1 :].addcmul_(shares, pivot, value=-1)
            fits[:, step + 1] = vectors[:, -1]
        coefficients, weights = vectors[:, :count, rows:], -fits[:, :, rows:]
        losses, inverse = fits.square_() @ metric, coefficients * squares.rsqrt()[:, :, None]
        # These are t^2 and the bound of the formula above, for each prefix.
        tilts = F.pad((inverse.abs() @ errors[:, :, None])[:, :, 0].square_().cumsum(1), (1, 0))
        moved = (weights.abs() @ errors[:, :, None])[:, :, 0] + error * self._target_norm
        bounds = ((losses * (1 - tilts)).sqrt() - moved).nan_to_num_(0.0).clamp_min_(0).square_()
        skipped = squares.isinf()
        dependent = self._dependent(order, coefficients, skipped, bounds[:, 1:] > 0)
        bounds[:, 1:].masked_fill_((skipped & ~dependent).cumsum(1) > 0, 0.0)
        return Sweep(dependent, bounds, losses[:, -1], weights[:, -1], inverse)

    def _dependent(
        self, order: Tensor, coefficients: Tensor, skipped: Tensor, bounded: Tensor
    ) -> Tensor:
        """Which `skipped` columns add nothing. Only those that keep a positive bound are tested."""
        dependent = self.norms[order] == 0
        # Under a ridge even a copy lowers the loss, by sharing a weight.
        if not self.l2 and (doubtful := skipped & bounded & ~dependent).any():
            node, place = doubtful.nonzero().unbind(1)
            dependent[node, place] = self.dependence.holds(
                order[node, place], order[node], coefficients[node, place]
            )
        return dependent

    def redundant(self, kept: Tensor) -> Tensor:
        """Mark columns that no support needs: constants, copies, and dependent ones of `kept`."""
        marked = ~self._nonzero
        if self.l2:
            return marked
        # Parallel columns have the same absolute cosine with any vector, so sorting by it makes
        # them neighbours. Columns of zeros give NaN, and so are in no pair.
        probe = torch.arange(len(self.target), device=kept.device).double().square_().cos_()
        cosines, order = ((self.columns @ probe).abs() / (self.norms * probe.norm())).sort()
        pairs = torch.stack([order[:-1], order[1:]], 1)[cosines.diff() < math.sqrt(EPS)]
        if len(pairs):
            marked[pairs[:, 1]] = self.sweep(pairs).dependent[:, 1]
        if len(kept):
            marked[kept] = self.sweep(kept[None]).dependent[0]
        return marked


def _centred_target(data: DenseData) -> tuple[Tensor, float]:
    """y less the offset and the bias of the empty support, and that bias if it is free.

    The three are subtracted without cancellation, so the error is a share of what remains.
    """
    terms = torch.stack([data.targets, data.offset, torch.ones_like(data.targets)])
    if not data.free_bias:
        return combination(terms.new_tensor([1, -1, -data.frozen_bias]), terms), 0.0
    mean = float(centre((data.targets - data.offset)[None], data.weights))
    target = combination(terms.new_tensor([1, -1, -mean]), terms)
    return target, mean + float(centre(target[None], data.weights))
