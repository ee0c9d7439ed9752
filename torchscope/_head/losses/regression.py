"""Losses for targets that are quantities."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._support.checks import require
from ..._support.ranks import Ranks
from .base import LOSS_ULPS, Canonical, Derivatives, Loss


class Squared(Canonical):
    """Half the squared error."""

    name = likelihood = "squared"
    exact_curvature = quadratic = regression = of_residuals = True

    @classmethod
    def from_y(cls, y: Tensor, weights: Tensor, outputs: int, **parameters: float) -> Loss:
        # Users get the mean squared error, as from `F.mse_loss`, and not half of it.
        return super().from_y(y, 2 * weights, outputs, **parameters)

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        residual = predictor - self.targets
        gradient = residual * self.weights
        return (gradient * residual).sum(-1) / 2, gradient, self.weights

    @staticmethod
    def deviance(mean_loss: float) -> float:
        return math.log(mean_loss)


class Poisson(Canonical):
    """`exp(z) - y z`, as `F.poisson_nll_loss`."""

    name = "poisson"
    exact_curvature = saturates = regression = may_be_overdispersed = True
    target_range = (0.0, math.inf)

    @classmethod
    def checked_y(cls, y: Tensor) -> Tensor:
        require("y", y, y >= 0, "poisson counts must not be negative")
        return y

    @staticmethod
    def mean(predictor: Tensor) -> Tensor:
        return predictor.exp()

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        # A row of weight zero must not overflow, since zero times infinity is NaN.
        rate = predictor.masked_fill(self.weights == 0, 0.0).exp_()
        value = self.weighted_sum(torch.addcmul(rate, predictor, self.targets, value=-1))
        return value, (rate - self.targets) * self.weights, rate * self.weights


class Gamma(Loss):
    """`y exp(-z) + z`: the gamma likelihood with the log link."""

    name = likelihood = "gamma"
    exact_curvature = elementwise = regression = True
    target_range = (0.0, math.inf)

    @classmethod
    def checked_y(cls, y: Tensor) -> Tensor:
        require("y", y, y > 0, "gamma targets must be positive")
        return y

    @staticmethod
    def mean(predictor: Tensor) -> Tensor:
        return predictor.exp()

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        ratio = self.targets * (-predictor).masked_fill_(self.weights == 0, 0.0).exp_()
        value = self.weighted_sum(ratio + predictor)
        return value, (1 - ratio) * self.weights, ratio * self.weights

    def perfect_value(self) -> Tensor:
        return self.value(self.targets.log())

    def rounding_error(self, perfect_value: float) -> float:
        return LOSS_ULPS * self.eps * (1 + abs(perfect_value))

    @staticmethod
    def deviance(mean_loss: float) -> float:
        # Minka's approximation of the likeliest shape parameter.
        root = math.sqrt((mean_loss - 3) ** 2 + 24 * mean_loss)
        shape = (3 - mean_loss + root) / (12 * mean_loss)
        if shape > 1e6:
            # Stirling's formula, since the terms below would cancel.
            return 1 + math.log(2 * math.pi / shape)
        return 2 * (shape * (mean_loss + 1 - math.log(shape)) + math.lgamma(shape))


class Huber(Loss):
    """As `F.huber_loss`: half the squared residual up to `delta`, and linear beyond."""

    name = "huber"
    elementwise = regression = of_residuals = True
    likelihood = "quasi"

    def __init__(self, targets: Tensor, weights: Tensor, delta: float = 1.0) -> None:
        super().__init__(targets, weights)
        self.delta = delta
        # As a likelihood, its quadratic part is a normal density with standard deviation delta.
        self.dispersion = delta**2

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        residual = predictor - self.targets
        clipped = residual.clamp(-self.delta, self.delta)
        # The true curvature is zero beyond delta. This upper bound, that of iteratively reweighted
        # least squares, never is.
        curvature = self.weights / self._in_deltas(residual).clamp_min_(1) if curved else None
        value = self.weighted_sum(clipped * (residual - clipped / 2))
        return value, clipped * self.weights, curvature

    def information(self, predictor: Tensor, ranks: Ranks) -> Tensor:
        # The expected curvature is the chance of a residual within delta. If the noise is far wider
        # than delta, the few residuals in there are those that the fit interpolates. So the chance
        # is estimated from a wider window, the geometric mean of the residuals' sizes.
        size = self._in_deltas(predictor - self.targets)
        window = ranks.sum(self.weighted_sum(size.clamp_min(1).log()).sum()).exp()
        return (size <= window) * self.weights / window

    def _in_deltas(self, residual: Tensor) -> Tensor:
        return residual.abs().div_(self.delta)
