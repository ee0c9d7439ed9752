"""Least squares as `|w Z - y|^2 + l2 / 2 |w|^2`, with row weights and bias folded into Z and y.

Fits here use Gram-Schmidt on the columns and never their Gram matrix, which would square the
condition number: two columns that differ by 1e-8 look equal in it, though their difference may be
what explains y.

Each orthogonalised vector is stored with its coefficients c, so that it equals `c Z` at every step.
The coefficients give its ridge term, and its rounding error of about `EPS * |c * sizes|`, where
`sizes` are the norms of the uncentred columns. A vector whose norm is within that error counts as
*dependent* on the earlier ones, and is skipped.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.devices import chunk_length
from .limits import Clock
from .problem import EPS, DenseData, SupportFits, centre

# Both in multiples of EPS: the expected rounding error, and the relative norm up to which a vector
# counts as dependent. Exactly dependent dummy columns left norms of up to 16, plus 1/40 for each
# term of an inner product.
_ROUNDING, _DEPENDENT = 4, 64
# The fewest rows in a block of the QR factorisation, and the entries that are factorised between
# two checks of the time limit.
_BLOCK, _CHUNK = 256, 1 << 20


class Sweep(NamedTuple):
    """The fits on every prefix of b sequences of t columns."""

    #: (b, t): is the column independent of those before it?
    independent: Tensor
    #: (b, t + 1): the least loss on the first 0, 1, ... t columns.
    losses: Tensor
    #: (b, t): the weights on all of them.
    weights: Tensor


class LeastSquares:
    """Implements `Problem`."""

    def __init__(self, data: DenseData, l2: float, clock: Clock) -> None:
        self.l2, self.means, self._eps, self._clock = l2, data.means, data.eps, clock
        target = (data.targets - data.offset)[None]
        self._bias = float(centre(target, data.weights)) if data.free_bias else 0.0
        # The row weights of a squared loss carry a factor of 2, which is taken out below.
        vectors = data.columns
        vectors[-1] = target[0]
        vectors *= (data.weights / 2).sqrt()
        #: The number of rows of the data, which bounds the rank of its columns.
        self.rows = vectors.shape[1]
        self.columns = self._compressed(vectors)
        self.target = self.columns[-1].clone()
        self.columns[-1] = 0
        self.norms = torch.linalg.vector_norm(self.columns, dim=1)
        self._errors = (_DEPENDENT + len(self.target) / 8) * EPS * self.norms.hypot(self.means)

    def _compressed(self, vectors: Tensor) -> Tensor:
        """Shorter vectors with the same inner products, from a QR factorisation if the data is
        tall.
        """
        width = len(vectors)
        # Factorise blocks of rows, then blocks of their factors, and so on. One long factorisation
        # would accumulate more rounding error.
        block, matrix = max(_BLOCK, 2 * width), vectors.T
        while len(matrix) > 2 * width:
            factors = []
            for part in matrix.split(block * chunk_length(matrix, block * width, _CHUNK)):
                self._clock.check()
                blocks = F.pad(part, (0, 0, 0, -len(part) % block)).reshape(-1, block, width)
                factors.append(torch.linalg.qr(blocks, mode="r").R.flatten(0, 1))
            matrix = torch.cat(factors)
        return matrix.T.contiguous()

    def value(self, predictor: Tensor) -> Tensor:
        return (predictor - self.target).square_().sum(1)

    def derivatives(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        return (predictor - self.target).mul_(2), predictor.new_full((1, 1), 2.0)

    def dual(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        # f*(a) = a y + |a|^2 / 4.
        residual = predictor - self.target
        return 2 * residual, -(residual * (predictor + self.target)).sum(1)

    def fit(self, supports: Tensor, cutoff: float, start: Tensor | None) -> SupportFits:
        _, losses, weights = self.sweep(supports)
        # Rounding moves each centred column, and so the residual, by a share of its own norm.
        size = (weights * self.norms[supports]).norm(dim=1) + self.target.norm()
        bounds = (losses[:, -1].sqrt() - _ROUNDING * EPS * size).clamp_min(0).square()
        bias = weights.new_full((len(weights), 1), self._bias)
        # Add the expected loss from rounding the weights to the head's dtype. It matters when large
        # weights cancel each other.
        stored = losses[:, -1] + (self._eps * size).square() / 12
        return SupportFits(stored, bounds, torch.cat([weights, bias], 1))

    def sweep(self, order: Tensor) -> Sweep:
        """Modified Gram-Schmidt along each row of `order`, with the target as the last vector."""
        (batch, count), rows = order.shape, len(self.target)
        vectors = self.target.new_zeros(batch, count + 1, rows + count)
        vectors[:, :count, :rows], vectors[:, count, :rows] = self.columns[order], self.target
        vectors[:, :count, rows:].diagonal(0, 1, 2).fill_(1)
        metric = torch.ones_like(vectors[0, 0])
        metric[rows:] = self.l2 / 2
        errors = self._errors[order]
        independent = torch.empty_like(order, dtype=torch.bool)
        losses = [vectors[:, -1].square() @ metric]
        for step in range(count):
            self._clock.check()
            pivot = vectors[:, step, None]
            products = vectors[:, step:] @ (pivot * metric).mT
            error = (pivot[:, 0, rows:] * errors).square_().sum(1)
            independent[:, step] = products[:, 0, 0] > error
            length = products[:, :1].where(independent[:, step, None, None], math.inf)
            vectors[:, step + 1 :].addcmul_(products[:, 1:] / length, pivot, value=-1)
            losses.append(vectors[:, -1].square() @ metric)
        return Sweep(independent, torch.stack(losses, 1), -vectors[:, -1, rows:])

    def redundant(self, kept: Tensor) -> Tensor:
        """Mark columns that no support needs: constants, copies, and dependent ones of `kept`."""
        marked = self.norms <= self._errors
        if not self.l2:
            # Parallel columns have the same absolute cosine with any vector, so sorting by it makes
            # them neighbours.
            probe = torch.arange(len(self.target), device=kept.device).double().square_().cos_()
            cosines, order = ((self.columns @ probe).abs() / (self.norms * probe.norm())).sort()
            pairs = torch.stack([order[:-1], order[1:]], 1)[cosines.diff() < math.sqrt(EPS)]
            if len(pairs):
                marked[pairs[:, 1]] |= ~self.sweep(pairs).independent[:, 1]
        if len(kept):
            marked[kept] = ~self.sweep(kept[None]).independent[0]
        return marked[:-1]
