"""Value, gradient and curvature of each loss in the linear predictor.

Predictors are (k, n), a row for each output. Elementwise losses and softmax also take (b, k, n).
Weights are already normalised, so a loss is a plain weighted sum and shards of rows add up.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

#: Values that sum to the loss (one for each row if the loss is elementwise), the gradient, and
#: the diagonal of the Hessian if it was asked for.
Derivatives = tuple[Tensor, Tensor, Tensor | None]


class Loss:
    #: Is the curvature the whole Hessian, so that Newton steps apply to a single output?
    exact_curvature = False
    quadratic = False
    #: Can the infimum lie at infinite weights?
    saturates = False
    non_negative = False
    #: Is it unchanged when a constant is added to all predictors?
    shift_invariant = False
    #: How criteria read it: "squared", "nll", "gamma" or "quasi". None if that is unknown.
    likelihood: str | None = None
    #: Is each output of a row an observation of its own?
    elementwise = False
    #: Do only the differences between a row's outputs matter, so that K weights have K - 1 degrees
    #: of freedom?
    relative_outputs = False

    def __init__(self, targets: Tensor, weights: Tensor) -> None:
        """`targets` is (k, n); `weights` is (1, n) or (k, n)."""
        self.targets, self.weights = targets, weights
        #: The relative rounding error of the values.
        self.eps = torch.finfo(weights.dtype).eps

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        raise NotImplementedError

    def value(self, predictor: Tensor) -> Tensor:
        return self.derivatives(predictor)[0].sum()

    def curvature(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the curvature, both of the predictor's shape."""
        _, gradient, curvature = self.derivatives(predictor, curved=True)
        assert curvature is not None
        return gradient, curvature.expand_as(gradient)

    def information(self, predictor: Tensor, total: Callable[[Tensor], Tensor]) -> Tensor:
        """The curvature by which a test statistic is scaled. `total` sums over ranks."""
        return self.curvature(predictor)[1]

    def least(self) -> Tensor:
        """The value of a perfect fit, where a criterion needs it."""
        return self.weights.new_zeros(())

    def averaged(self) -> bool:
        """Are the targets rates or shares, whose variance the loss cannot know?"""
        return False

    def _total(self, terms: Tensor) -> Tensor:
        return (terms * self.weights).sum(-1)


class Canonical(Loss):
    """A loss whose gradient is `weights * (mean(predictor) - targets)`."""

    likelihood = "nll"
    elementwise = True

    @staticmethod
    def mean(predictor: Tensor) -> Tensor:
        raise NotImplementedError

    def averaged(self) -> bool:
        return bool(((self.targets != self.targets.round()) & (self.weights > 0)).any())


class Squared(Canonical):
    """Half the squared error."""

    exact_curvature = quadratic = True
    likelihood = "squared"

    @staticmethod
    def mean(predictor: Tensor) -> Tensor:
        return predictor

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        residual = predictor - self.targets
        gradient = residual * self.weights
        return (gradient * residual).sum(-1) / 2, gradient, self.weights


class Logistic(Canonical):
    exact_curvature = saturates = non_negative = True

    @staticmethod
    def mean(predictor: Tensor) -> Tensor:
        return predictor.sigmoid()

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        chance = predictor.sigmoid()
        # Of the equal forms, this one neither overflows nor cancels for a well-fitted row.
        hinge = predictor.relu().addcmul_(predictor, self.targets, value=-1)
        value = self._total(hinge.add_(predictor.abs().neg_().exp_().log1p_()))
        curvature = None
        if curved:
            curvature = torch.addcmul(chance, chance, chance, value=-1).mul_(self.weights)
        return value, chance.sub_(self.targets).mul_(self.weights), curvature


class Multinomial(Canonical):
    """Targets are class probabilities. The curvature leaves out the coupling of the classes."""

    saturates = non_negative = relative_outputs = True
    elementwise = False

    @staticmethod
    def mean(predictor: Tensor) -> Tensor:
        return predictor.softmax(0)

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        logs = predictor.log_softmax(-2)
        value = -self._total((logs * self.targets).sum(-2, keepdim=True))
        # Chances below the square root of the least normal number only slow the products down.
        chance = logs.clamp_min_(math.log(torch.finfo(logs.dtype).tiny) / 2).exp_()
        curvature = chance * (1 - chance) * self.weights if curved else None
        return value, chance.sub_(self.targets).mul_(self.weights), curvature


class Poisson(Canonical):
    """`exp(z) - y z`, as `F.poisson_nll_loss`."""

    exact_curvature = saturates = True

    @staticmethod
    def mean(predictor: Tensor) -> Tensor:
        return predictor.exp()

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        rate = predictor.masked_fill(self.weights == 0, 0.0).exp_()
        value = self._total(torch.addcmul(rate, predictor, self.targets, value=-1))
        return value, (rate - self.targets) * self.weights, rate * self.weights


class Gamma(Loss):
    """`y exp(-z) + z`: the log link."""

    exact_curvature = elementwise = True
    likelihood = "gamma"

    def least(self) -> Tensor:
        return self.value(self.targets.log())

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        ratio = self.targets * (-predictor).masked_fill_(self.weights == 0, 0.0).exp_()
        return self._total(ratio + predictor), (1 - ratio) * self.weights, ratio * self.weights


class Huber(Loss):
    """As `F.huber_loss`, with delta 1."""

    elementwise = True
    likelihood = "quasi"

    def information(self, predictor: Tensor, total: Callable[[Tensor], Tensor]) -> Tensor:
        # The true curvature is 1 within delta. When the noise is far wider, the few residuals in
        # there are those that the fit interpolates, so their density is taken from a wider window.
        size = (predictor - self.targets).abs()
        window = total(self._total(size.clamp_min(1).log()).sum()).exp()
        return (size <= window) * self.weights / window

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        residual = predictor - self.targets
        slope = residual.clamp(-1, 1)
        # The true curvature is zero in the tails; the reweighting bound never is.
        curvature = self.weights / residual.abs().clamp_min(1) if curved else None
        return self._total(slope * (residual - slope / 2)), slope * self.weights, curvature


class Cox(Loss):
    """The negative log partial likelihood with Breslow's ties. Targets are (time, event)."""

    saturates = shift_invariant = True
    likelihood = "nll"

    def __init__(self, targets: Tensor, weights: Tensor) -> None:
        super().__init__(targets, weights)
        times, self._order = targets[0].sort(descending=True, stable=True)
        self._last_tie = torch.searchsorted(-times, -times, right=True) - 1
        self._first_tie = torch.searchsorted(-times, -times)
        ordered = weights[0, self._order]
        self._events = ordered * targets[1, self._order]
        # Relative to the mean positive weight, so that unit weights give the textbook value.
        self._log_weights = (ordered / ordered.sum() * (ordered > 0).sum()).log()

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        ordered = predictor[0, self._order]
        log_risk = ordered + self._log_weights
        log_at_risk = log_risk.logcumsumexp(0)[self._last_tie].masked_fill(self._events == 0, 0.0)

        def share(power: int) -> Tensor:
            terms = (self._events.log() - power * log_at_risk).flip(0).logcumsumexp(0).flip(0)
            return (power * log_risk + terms[self._first_tie]).exp()

        def restore(values: Tensor) -> Tensor:
            return torch.empty_like(predictor).index_copy_(1, self._order, values[None])

        expected = share(1)
        curvature = restore((expected - share(2)).clamp_min(0)) if curved else None
        value = (self._events @ (log_at_risk - ordered))[None]
        return value, restore(expected - self._events), curvature
