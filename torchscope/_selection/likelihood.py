"""The likelihood behind a loss: declared by a `HeadLoss`, or found by probing a closure.

Let the rows have weights w that sum to 1, and the loss gradients g and curvatures h in the outputs.
A useless weight lowers twice the mean loss by c times a chi-squared variable (Rao and Scott), with

    c = sum(w^2 g^2) / sum(w h) = dispersion / effective rows,
    effective rows = sum(w g^2) / sum(w^2 g^2),    dispersion = sum(w g^2) / sum(w h).

The effective rows are n for equal weights, about n for exposures and inverse variances, and Kish's
1 / sum(w^2) for survey weights, so nobody has to say which kind the weights are. A row that stands
for m repeated ones has w^2 / m in place of w^2.
"""

from __future__ import annotations

import dataclasses
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._head.head_loss import HeadLoss, problem_of, row_weights
from .._head.losses.base import LOSS_ULPS
from .._optimizer.series import Series, Snapshot
from .criteria import Noise, Scale

# Counts are clearly overdispersed above this dispersion, the usual rule of thumb, if it also lies
# this many standard errors above 1.
_OVERDISPERSED, _STANDARD_ERRORS = 1.5, 4
# Weights sum to zero, to a refit's accuracy, if the sum is below this share of their total size.
_BALANCED = 1e-3


class HeadLikelihood:
    """The likelihood that a `HeadLoss` stands for. The ridge is no part of it.

    `counts` (n,) says how many repeated rows each row stands for; by default, one.
    """

    def __init__(
        self, series: Series, closure: HeadLoss, likelihood: str | None, counts: Tensor | None
    ) -> None:
        self._ranks = ranks = series.ranks
        self._problem = problem = problem_of(closure, ranks)
        loss, weights = problem.loss, row_weights(closure, ranks)
        repeats = (weights > 0 if counts is None else counts * (weights > 0)).to(weights)
        # An empty shard's loss has one row of weight zero.
        padding = (0, loss.weights.shape[-1] - len(weights))
        self._weights, self._counts = F.pad(weights, padding), F.pad(repeats, padding)
        self.rows = float(ranks.sum(self._counts.sum()))
        self._unequal = ranks.any(not torch.allclose(self._weights * self.rows, self._counts))
        kind = likelihood or loss.likelihood
        if (
            likelihood is None
            and kind == "nll"
            and counts is None
            and ranks.any(loss.has_averaged_targets())
        ):
            kind = "quasi"
        #: As `Scale.likelihood`. None for a user's function, unless `likelihood` is given.
        self.kind = kind
        self._checks_dispersion = likelihood is None and kind == "nll" and loss.may_be_overdispersed
        budgeted = any(param is problem.weight for param in series.budget.params)
        self.class_axes = {problem.weight: 0} if loss.softmax and budgeted else {}
        self._perfect_value = float(ranks.sum(loss.perfect_value()))
        null_loss, rounding = self._exact_fit(max(series.budget.layout.eps, loss.eps))
        terms = problem.outputs if loss.elementwise else 1
        self.scale = Scale(kind or "nll", self.rows, terms, null_loss, rounding)

    def _exact_fit(self, eps: float) -> tuple[float, float]:
        """The loss of the null model, and what rounding leaves of an exact fit's."""
        loss, offset, total = self._problem.loss, self._problem.offset, self._ranks.sum
        if not loss.of_residuals:
            return 0.0, loss.rounding_error(self._perfect_value)
        weights = self._weights / self._problem.outputs
        targets = loss.targets if offset is None else loss.targets - offset
        centred = targets - total((targets * self._weights).sum(1, keepdim=True))
        spread, size = (total((y.square() * weights).sum()) for y in (centred, loss.targets))
        return float(spread), _rounding(float(size), eps)

    @torch.no_grad()
    def data_loss(self, objective: float) -> float:
        """The mean loss for `scale`: `objective` less its ridge and the loss of a perfect fit."""
        problem = self._problem
        squares = float(problem.weight.to(problem.dtype).square().sum()) if problem.l2 else 0.0
        excess = objective - problem.l2 / 2 * squares - self._perfect_value
        return excess / problem.loss.dispersion if self.kind == "nll" else excess

    @torch.no_grad()
    def noise(self, objective: float, freedom: int) -> Noise | None:
        """The noise of the fit now in the model, which has this loss and degrees of `freedom`.

        None if nothing needs estimating: the rows have equal weights and the dispersion is known.
        """
        if not (self._unequal or self._checks_dispersion or self.kind == "quasi"):
            return None
        problem, total, terms = self._problem, self._ranks.sum, self.scale.terms
        tiny = torch.finfo(self._weights.dtype).tiny
        weights, counts = self._weights.clamp_min(tiny), self._counts.clamp_min(tiny)
        predictor = problem.predictor()
        squares = problem.loss.derivatives(predictor)[1].to(weights).square().sum(0)
        curvatures = problem.loss.information(predictor, self._ranks).to(weights).sum(0)
        curvature = total(curvatures.sum()).clamp_min(tiny)
        # A fit follows its heavy rows closely, so their residuals understate the noise. Inflate
        # each by its leverage, which for columns in general position follows from the row's share
        # of the curvature. Equal rows get the usual n / (n - k).
        fitted = freedom / problem.outputs + (problem.bias is not None)
        inflation = (
            1 + fitted * self.rows / max(self.rows - fitted, 1) * curvatures / curvature / counts
        )
        squares = squares * inflation
        sums = [
            squares / weights,
            squares * inflation / weights,
            squares * inflation / counts,
            # A Poisson count's squared residual has the variance mean + 2 mean^2.
            (curvatures * weights / terms + 2 * curvatures.square()) / counts,
        ]
        ratios = total(torch.stack(sums).sum(1)) / curvature
        spread, rows_numerator, rows_denominator, variance = ratios.tolist()
        rows = self.rows
        if self._unequal and rows_denominator > 0:
            rows = rows_numerator / rows_denominator
        dispersion, error = terms * spread, (variance / float(curvature)) ** 0.5
        refuted = dispersion > max(_OVERDISPERSED, 1 + _STANDARD_ERRORS * error)
        # A change of the loss within its rounding error must not look like evidence.
        resolution = self.scale.floor + LOSS_ULPS * problem.loss.eps * abs(objective)
        dispersion = max(dispersion, 2 * rows * terms * resolution)
        return Noise(rows, dispersion, self._checks_dispersion and refuted)


def _rounding(mean_square: float, eps: float) -> float:
    """The squared error that rounding leaves in an exact fit of targets with this mean square."""
    # Half precision rounds so coarsely that its error is better treated as noise in the data.
    return (2 * min(eps, torch.finfo(torch.float32).eps)) ** 2 * mean_square


def probed_scale(
    series: Series, fit: Snapshot, likelihood: str | None, rows: float | None
) -> Scale:
    """The scale of a loss without a name, from its values at 0, 1, 2 and 3 times `fit`.

    Unless `likelihood` is given, it is "squared" if those lie on a parabola, and otherwise "nll".
    """
    (a, b, c, d), eps = series.losses_along(fit, (0.0, 1.0, 2.0, 3.0))
    # The third difference of a parabola is zero.
    quadratic = abs(d - 3 * c + 3 * b - a) <= min(100 * eps, 0.05) * (abs(a) + abs(d)) < math.inf
    biases = fit.values * (series.budget.unit_of[fit.coords] < 0)
    null_loss = min(abs(a), abs(_loss_at(series, fit, biases)[0]))
    likelihood = likelihood or ("squared" if quadratic else "nll")
    rounding = _rounding(abs(a), max(eps, series.budget.layout.eps))
    return Scale(likelihood, rows, 1, null_loss, rounding)


def probed_class_axes(series: Series, fit: Snapshot) -> dict[Tensor, int]:
    """The matrices that feed a softmax, each with the axis of its classes.

    An axis qualifies if adding one number to all weights of a feature along it leaves the loss as
    it is. With a ridge the loss does change, but then those weights sum to zero, which counts too.
    """
    layout, axes = series.budget.layout, {}
    flat, masks = layout.spread(fit.coords, fit.values), layout.masks(fit.coords)
    for param in series.budget.params:
        for axis in (0, 1) if param.ndim == 2 and min(param.shape) > 1 else ():
            weights = flat[layout.span(param)].view(param.shape)
            weights = weights * masks[param].all(axis, keepdim=True)
            sizes = weights.abs().sum(axis, keepdim=True)
            if not sizes.any():
                continue
            shifted = flat.clone()
            shifted[layout.span(param)].view(param.shape).add_(sizes)
            loss, eps = _loss_at(series, fit, fit.values)
            change = abs(_loss_at(series, fit, shifted[fit.coords])[0] - loss)
            balanced = (weights.sum(axis, keepdim=True).abs() <= _BALANCED * sizes).all()
            if balanced or change <= min(100 * eps, 0.01) * abs(loss):
                axes[param] = axis
                break
    return axes


def _loss_at(series: Series, fit: Snapshot, values: Tensor) -> tuple[float, float]:
    """The loss with `values` at the coordinates of `fit`, and its relative rounding error."""
    (loss,), eps = series.losses_along(dataclasses.replace(fit, values=values), (1.0,))
    return loss, eps
