"""A batch of quadratic models, each minimised over a set of active positions.

With c a model's linear term, A the active set and L L' = H[A, A], the tableau holds

    W = inv(L) H[A, :],   u = inv(L) c[A].

The minimiser is w = inv(L)' u, the value there is -|u|^2 / 2, and the gradient is g = W'u - c. With

    C = inv(H[A, A]),   T = C H[A, :],   d = diag(H - W'W),

adding j gains g[j]^2 / 2 d[j]. Dropping i costs w[i]^2 / 2 C[i, i], and turns g into
g - T[i] w[i] / C[i, i] and d into d + T[i]^2 / C[i, i]. That prices every single exchange at once.

A tableau is built afresh for each support, so rounding never accumulates and any number of units
may move at once. All values and prices are kept doubled, which saves the halves.
"""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from .._solvers.common import Box, cholesky_apply, damped_cholesky, inverted
from .._support.ragged import marked, pick
from . import tuning
from .model import Model


class Tableau:
    """Tensors are (b, J, ...), or (b, 1, ...) where the blocks share their Hessian."""

    def __init__(self, model: Model, active: Tensor) -> None:
        self._model, self._linear, self.box = model, model.linear, model.box
        self.diagonal, self.floor = model.diagonal, model.floor
        if model.hessians is None:
            self._solve_diagonal(active)
        elif self.box is None:
            self._solve(active)
        else:
            self._solve_bounded(active, self.box)

    def _solve(self, active: Tensor) -> None:
        rows = self._model.rows(active)
        factor, failed = damped_cholesky(pick(rows, active[:, :, None]), self._model.jitter)
        self.active, self.inverse_factor = active, inverted(factor)
        self.whitened = self.inverse_factor @ rows
        self.fitted = self.inverse_factor @ pick(self._linear, active)[..., None]
        self.gradient = (self.fitted.mT @ self.whitened)[:, :, 0].sub_(self._linear)
        #: (b,): the least value, or inf where the active block cannot be factored.
        self.value = (
            self.fitted.square().sum((1, 2, 3)).neg_().masked_fill_(failed.any(1), math.inf)
        )

    def _solve_bounded(self, active: Tensor, box: Box) -> None:
        """Hold at zero the active positions whose sign is forbidden, by block pivoting."""
        own = Box(*(pick(side, active) for side in box.sides))
        assert self._model.held is not None
        held = pick(self._model.held, active)
        for turn in range(tuning.BOUND_PIVOTS):
            self._solve(active.masked_fill(held, self._model.pools.positions - 1))
            flips = own.blocks_zero(self.weights())
            # Freeing positions again can go in a circle, so the later turns only add held ones.
            if 2 * turn < tuning.BOUND_PIVOTS:
                gradient = pick(self.gradient, active)
                flips |= held & ~own.blocks_zero(-gradient) & (gradient != 0)
            if not flips.any():
                break
            held = held ^ flips

    def _solve_diagonal(self, active: Tensor) -> None:
        self.active, self.gradient = active, -self._linear
        self.value = -self.costs().sum((1, 2))

    def weights(self) -> Tensor:
        return (self.inverse_factor.mT @ self.fitted)[..., 0]

    @functools.cached_property
    def residual(self) -> Tensor:
        """d: what the active positions leave of each position's curvature."""
        if self._model.hessians is None:
            return self.diagonal
        return torch.maximum(self.diagonal - self.whitened.square().sum(2), self.floor)

    def usable(self, gradient: Tensor) -> Tensor:
        """The gradient (b, J, ..., m) without the entries that a bound keeps at zero."""
        if self.box is None:
            return gradient
        box = self.box if gradient.ndim == 3 else Box(*(s[:, :, None] for s in self.box.sides))
        return gradient.masked_fill(box.blocks_zero(-gradient), 0.0)

    def gains(self) -> Tensor:
        """Of adding each position, (b, J, m). Meaningless for the active ones."""
        return self.usable(self.gradient).square().div_(self.residual)

    @functools.cached_property
    def directions(self) -> tuple[Tensor, Tensor]:
        """The rows of inv(L)' scaled to length 1, and w[i] / sqrt(C[i, i])."""
        columns = self.inverse_factor / self.inverse_factor.square().sum(2, True).sqrt_()
        return columns.mT, columns.mT @ self.fitted

    def costs(self) -> Tensor:
        """Of dropping each active position, (b, J, d)."""
        if self._model.hessians is None:
            return pick(self._linear.square() / self.diagonal, self.active)
        return self.directions[1][..., 0].square()

    def exchange_gains(self, closed: Tensor | None = None) -> Tensor:
        """Of adding each position after dropping each active one, (b, J, d, m); 0 for the
        positions that are `closed` (b, m)."""
        residual = self.residual
        if closed is not None:
            residual = residual.masked_fill(closed[:, None], math.inf)
        directions, weights = self.directions
        shifts = directions @ self.whitened
        gradients = torch.addcmul(self.gradient[:, :, None], shifts, weights, value=-1)
        residuals = torch.addcmul(residual[:, :, None], shifts, shifts, out=shifts)
        return self.usable(gradients).square_().div_(residuals)

    def inflation(self) -> Tensor:
        """(b,): the largest variance inflation of any position, given the other active ones."""
        idle = (self.diagonal / self.residual).masked_fill(
            marked(self.active, self.floor.shape[2]), 0
        )
        live = self.inverse_factor.square().sum(2) * pick(self.diagonal, self.active)
        return torch.cat([idle, live], 2).amax((1, 2))


def minimisers(model: Model, active: Tensor) -> tuple[Tensor, Tensor]:
    """Each model's minimiser (b, J, m) over its active positions, bounds aside, and its Hessian."""
    hessians = pick(model.rows(active), active[:, :, None])
    factor, _ = damped_cholesky(hessians, model.jitter)
    weights = cholesky_apply(factor, pick(model.linear, active)).nan_to_num_(0.0, 0.0, 0.0)
    return torch.zeros_like(model.linear).scatter_(2, active.expand_as(weights), weights), hessians
