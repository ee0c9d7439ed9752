"""The logistic loss `f(z) = sum_i v_i (softplus(z_i + o_i) - y_i (z_i + o_i))`, with a ridge.

Its conjugate is finite at `a = v (q - y)` for probabilities q, where `-f*(a) = v H(q) + a o` and H
is the binary entropy. By Fenchel's inequality, weights on the columns T cannot have a loss below
`-f*(a) - |Z_T a|^2 / (2 l2)`, provided that a sums to zero if there is a free bias.

That bound divides the rounding error of `Z_T a` by the ridge, so it is weak for large columns. A
fit whose Newton steps have stalled gets a second bound, which does not depend on their scale. The
curvature of a row falls by at most the factor `exp(-d)` when its logit moves by d (Bach, 2010). Let
g and H be the gradient and Hessian, k the norm of g under `H^-1`, and M the largest such norm of a
row of the data. Along any line, at a distance t under H, the loss has then risen by at least
`(exp(-M t) + M t - 1) / M^2 - k t`. If `k M <= 1`, that is never below `-k^2`.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._solvers.common import inverted
from .limits import Clock
from .problem import DenseData, SupportFits, dual_gains
from .rounding import EPS, sum_error

# Newton steps on a support, and the times that one step may be cut to a quarter.
_MAX_STEPS, _MAX_CUTS = 60, 20
# A fit is finished once its bound is this close to its loss. It has stalled if a step gains less,
# and is then finished at the second distance.
_PRECISION, _SETTLED = 1e-12, 1e-9
# Moving a probability by d changes its entropy by at most this many times `d + EPS`: the slope of
# the entropy is below `1 - log(EPS)`, except within EPS of 0 and 1.
_ENTROPY_SLOPE = 40


def row_losses(logits: Tensor, targets: Tensor) -> Tensor:
    """The loss of each logit. It overwrites `logits`."""
    # Neither term of the hinge is negative, so nothing cancels where the loss is small.
    hinge = torch.where(logits > 0, 1 - targets, -targets).mul_(logits)
    return hinge.add_(logits.abs_().neg_().exp_().log1p_())


class LogisticProblem:
    """Implements `Problem`."""

    def __init__(self, data: DenseData, l2: float, clock: Clock) -> None:
        self.columns, self.means, self.l2 = data.columns, data.means, l2
        self.columns[-1] = float(data.free_bias)
        self._data, self._clock = data._replace(offset=data.offset + data.frozen_bias), clock
        rows = len(data.targets)
        # The sums that balance a dual point are rounded. So the point that is exactly feasible
        # differs from the computed one by up to this share of each entry.
        imbalance = 2 * sum_error(rows)
        self._error = imbalance + sum_error(rows)
        self.product_errors = self._error * torch.linalg.vector_norm(self.columns, dim=1)
        # The most that this moves `-f*(a)`, for a of norm 1.
        offset = float(self._data.offset.norm())
        self._value_error = self._error * (_ENTROPY_SLOPE * math.sqrt(rows) + offset)

    def value(self, predictor: Tensor) -> Tensor:
        return row_losses(predictor + self._data.offset, self._data.targets) @ self._data.weights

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
        value = (entropy @ data.weights) * (1 - self._error) + dual @ data.offset
        value.sub_(torch.linalg.vector_norm(dual, dim=1), alpha=self._value_error)
        # The probabilities are themselves rounded, by up to EPS.
        return dual, value.sub_(2 * _ENTROPY_SLOPE * EPS)

    def redundant(self, kept: Tensor) -> Tensor:
        return ~self.columns[:-1].any(1)

    def fit(self, supports: Tensor, cutoff: float, start: Tensor | None) -> SupportFits:
        """Newton's method, until a fit's bound reaches its own loss or `cutoff`."""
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
            before = losses
            weights, predictor, losses = self._step(columns, ridge, weights, predictor, losses)
            dual, bounds = self.dual(predictor)
            products = (dual[:, None] @ columns.mT)[:, 0, :-1]
            gained = dual_gains(self, dual, products, self.product_errors[supports[members]]).sum(1)
            bounds -= gained + sum_error(len(ridge)) * (gained + bounds.abs())
            bounds = bounds.fmax(fits.bounds[members])
            unfinished = bounds < (losses * (1 - _PRECISION)).clamp_max(cutoff)
            if (stalled := unfinished & ~(losses < before * (1 - _PRECISION))).any():
                second = self._curvature_bounds(columns[stalled], ridge, weights[stalled])
                bounds[stalled] = bounds[stalled].fmax(second)
                unfinished[stalled] = ~(second > losses[stalled] * (1 - _SETTLED))
            fits.losses[members], fits.weights[members] = losses, weights
            fits.bounds[members] = bounds
            unfinished = unfinished.nonzero()[:, 0]
            if not len(unfinished):
                break
            members, columns, weights, predictor, losses = (
                part[unfinished] for part in (members, columns, weights, predictor, losses)
            )
        return fits

    def _curvature_bounds(self, columns: Tensor, ridge: Tensor, weights: Tensor) -> Tensor:
        """The second bound for each of b fits, or 0 where it does not apply.

        `columns` is (b, t + 1, n) and `weights` is (b, t + 1), with the intercept last.
        """
        data, count, error = self._data, len(ridge), self._error + sum_error(len(ridge))
        sizes = columns.abs()
        logits = (weights[:, None] @ columns)[:, 0] + data.offset
        logit_errors = sum_error(count) * (
            (weights.abs()[:, None] @ sizes)[:, 0] + data.offset.abs()
        )
        yes, no = logits.sigmoid(), logits.neg().sigmoid_()
        slopes = (yes * (1 - data.targets) - no * data.targets) * data.weights
        curvature = yes * no * data.weights
        # Rows whose loss underflows are left out, which can only lower the bound.
        ignored = (slopes == 0) & (curvature == 0)
        logit_errors.masked_fill_(ignored, 0.0)
        # The logits' errors must be below 1/2, so that the exact curvature is within a factor of 2.
        slope_errors = error * (yes * (1 - data.targets) + no * data.targets) * data.weights
        slope_errors += 2 * curvature * logit_errors
        losses = row_losses(logits, data.targets) @ data.weights + weights.square() @ ridge / 2
        losses = losses * (1 - error) - ((slopes.abs() + slope_errors) * logit_errors).sum(1)

        gradient = columns @ slopes[:, :, None] + (ridge * weights)[:, :, None]
        gradient_errors = sizes @ slope_errors[:, :, None]
        gradient_errors += error * (ridge * weights.abs())[:, :, None]
        hessian = (columns * curvature[:, None]) @ columns.mT
        # As in `superset`, a smaller diagonal keeps the matrix below the exact one.
        hessian.diagonal(0, 1, 2).add_(ridge).mul_(1 - count * error)
        if not data.free_bias:
            hessian[:, -1, -1] = 1
        factor, failures = torch.linalg.cholesky_ex(hessian)
        inverse = inverted(factor)
        decrement = ((inverse @ gradient).abs() + inverse.abs() @ gradient_errors).norm(dim=(1, 2))
        reach = (inverse @ columns).norm(dim=1).masked_fill_(ignored, 0.0).amax(1)
        # k^2 and k M may be twice what is computed, for the curvature. Another factor of 2 is for
        # the inverse, whose relative error the shift keeps far smaller.
        applies = (failures == 0) & (4 * decrement * reach <= 1) & (logit_errors.amax(1) < 0.5)
        return (losses - 4 * decrement.square()).where(applies, 0.0)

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
