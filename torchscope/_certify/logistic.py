"""The logistic loss `f(z) = sum_i v_i (softplus(z_i + o_i) - y_i (z_i + o_i))`, with a ridge.

Its conjugate is finite at `a = v (q - y)` for probabilities q, where `-f*(a) = v H(q) + a o` and H
is the binary entropy. By Fenchel's inequality, weights on the columns T cannot have a loss below
`-f*(a) - |Z_T a|^2 / (2 l2)`, provided that a sums to zero if there is a free bias.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .limits import Clock
from .problem import EPS, DenseData, SupportFits

# Newton steps on a support, and the times that one step may be cut to a quarter.
_MAX_STEPS, _MAX_CUTS = 60, 20
# A fit is finished once its bound is this close to its loss.
_PRECISION = 1e-12


class LogisticProblem:
    """Implements `Problem`."""

    def __init__(self, data: DenseData, l2: float, clock: Clock) -> None:
        self.columns, self.means, self.l2 = data.columns, data.means, l2
        self.columns[-1] = float(data.free_bias)
        self._data, self._clock = data, clock

    def value(self, predictor: Tensor) -> Tensor:
        logits = predictor + self._data.offset
        hinge = logits.relu().addcmul_(logits, self._data.targets, value=-1)
        return hinge.add_(logits.abs_().neg_().exp_().log1p_()) @ self._data.weights

    def derivatives(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        probabilities, weights = (predictor + self._data.offset).sigmoid_(), self._data.weights
        curvature = torch.addcmul(probabilities, probabilities, probabilities, value=-1).mul_(
            weights
        )
        return probabilities.sub_(self._data.targets).mul_(weights), curvature

    def dual(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        data = self._data
        residual = (predictor + data.offset).sigmoid_().sub_(data.targets)
        if data.free_bias:
            # The weighted residuals must sum to zero, so scale down those of the sign that has the
            # larger sum. That moves q toward y, so it stays a probability.
            above, below = residual.relu(), residual.clamp_max(0)
            up, down = above @ data.weights, -(below @ data.weights)
            common = up.minimum(down)
            residual = above.mul_((common / up).nan_to_num_()[:, None])
            residual.addcmul_(below, (common / down).nan_to_num_()[:, None])
        tiny = torch.finfo(residual.dtype).tiny
        yes, no = (data.targets + residual).clamp_min_(tiny), (1 - data.targets - residual)
        entropy = yes.log().mul_(yes).addcmul_(no.clamp_min_(tiny), no.log()).neg_()
        dual = residual.mul_(data.weights)
        return dual, entropy @ data.weights + dual @ data.offset

    def redundant(self, kept: Tensor) -> Tensor:
        return ~self.columns[:-1].any(1)

    def fit(self, supports: Tensor, cutoff: float, start: Tensor | None) -> SupportFits:
        """Newton's method. A fit stops once its bound reaches its own loss or `cutoff`."""
        intercept = supports.new_full((len(supports), 1), len(self.columns) - 1)
        columns = self.columns[torch.cat([supports, intercept], 1)]
        ridge = torch.full_like(columns[0, :, 0], self.l2)
        ridge[-1] = 0
        weights = torch.zeros_like(columns[:, :, 0]) if start is None else start
        predictor = (weights[:, None] @ columns)[:, 0]
        losses = self.value(predictor) + weights.square() @ ridge / 2
        fits = SupportFits(losses.clone(), torch.zeros_like(losses), weights.clone())
        members = torch.arange(len(supports), device=supports.device)
        for _ in range(_MAX_STEPS):
            self._clock.check()
            weights, predictor, losses = self._step(columns, ridge, weights, predictor, losses)
            dual, bounds = self.dual(predictor)
            bounds -= (dual[:, None] @ columns.mT)[:, 0, :-1].square().sum(1) / (2 * self.l2)
            fits.losses[members], fits.weights[members] = losses, weights
            fits.bounds[members] = bounds = bounds.fmax(fits.bounds[members])
            unfinished = (bounds < (losses * (1 - _PRECISION)).clamp_max(cutoff)).nonzero()[:, 0]
            if not len(unfinished):
                break
            members, columns, weights, predictor, losses = (
                part[unfinished] for part in (members, columns, weights, predictor, losses)
            )
        return fits

    def _step(
        self, columns: Tensor, ridge: Tensor, weights: Tensor, predictor: Tensor, losses: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """One Newton step with backtracking. Returns the new weights, predictor and losses."""
        row_gradient, curvature = self.derivatives(predictor)
        gradient = (row_gradient[:, None] @ columns.mT)[:, 0] + ridge * weights
        hessian = (columns * curvature[:, None]) @ columns.mT
        # The intercept has no ridge. EPS keeps the Hessian invertible if its curvature is zero.
        hessian.diagonal(0, 1, 2).mul_(1 + 16 * EPS).add_(ridge.where(ridge > 0, EPS))
        step = torch.linalg.solve_ex(hessian, gradient).result.nan_to_num_(0.0, 0.0, 0.0)
        for _ in range(_MAX_CUTS):
            trial = weights - step
            predictor = (trial[:, None] @ columns)[:, 0]
            reached = self.value(predictor) + trial.square() @ ridge / 2
            worse = ~(reached <= losses * (1 + _PRECISION))
            if not worse.any():
                break
            step = torch.where(worse[:, None], step / 4, step)
        return trial, predictor, reached
