"""Losses that are known only through the user's code."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..._support.checks import require_finite
from ..._support.modes import outside_inference_mode
from ..._support.noise import irregular
from .base import Derivatives, Loss

LossFunction = Callable[[Tensor, Tensor], Tensor]

# A loss is concave if some curvature is below minus this share of their mean size. Rounding does
# not get that far.
_CONCAVE = 0.1
# A loss is piecewise linear if this share of its terms has no curvature. Too few are then left for
# a quadratic model.
_LINEAR = 0.8


class Differentiated(Loss):
    """A loss known only through `evaluate(predictor)`, which returns its value and gradient.

    The curvature is a finite difference of gradients, made positive. `eps` is the relative rounding
    error of `evaluate`. It has no targets of its own, so `targets` repeats `weights`.
    """

    def __init__(
        self, evaluate: Callable[[Tensor], tuple[Tensor, Tensor]], weights: Tensor, eps: float
    ) -> None:
        super().__init__(weights, weights)
        self._evaluate, self.eps = evaluate, eps
        #: Has any call found it concave somewhere?
        self.non_convex = weights.new_zeros((), dtype=torch.bool)

    def in_float64(self) -> Loss:
        # The user's code keeps its own precision.
        return Differentiated(self._evaluate, self.weights.double(), self.eps)

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        value, gradient = self._evaluate(predictor)
        if not curved:
            return value[None], gradient, None
        # Shift all outputs at once, with pseudo-random signs. The change of the gradient gives the
        # Hessian's diagonal for an elementwise loss, and otherwise an unbiased estimate of it.
        size = predictor.abs().mean()
        step = self.eps ** (1 / 3) * torch.where(size > 1e-3, size, 1.0)
        shift = step * irregular(predictor).sign()
        curvature = ((self._evaluate(predictor + shift)[1] - gradient) / shift).nan_to_num(0, 0, 0)
        typical = curvature.abs().mean()
        self.non_convex = self.non_convex | (curvature < -_CONCAVE * typical).any()
        # Models need a positive curvature, so add a small share of the typical one.
        measured = curvature.abs() + 1e-3 * typical
        # In a quantile or hinge loss, only the few rows that happen to cross a kink show any
        # curvature. All rows then get that of a squared loss with this value and gradient.
        kinked = ((curvature == 0) & (gradient != 0)).sum() > _LINEAR * gradient.count_nonzero()
        smoothed = gradient.square().sum() / (2 * value.abs()) * self.weights / self.weights.mean()
        return value[None], gradient, smoothed.nan_to_num(0, 0, 0).where(kinked, measured)


def custom_loss(
    function: LossFunction,
    y: Tensor,
    weights: Tensor,
    outputs: int,
    weighted: bool,
    dtype: torch.dtype,
) -> Loss:
    """Wrap `function(outputs, y)`, which returns a mean or a loss for each row.

    Args:
        weights: the (n,) weights of the rows, in the dtype that the returned loss works in.
        outputs: the number of the head's outputs.
        weighted: did the user give weights? Then a mean has to be split into its rows' losses.
        dtype: the head's, in which `function` is given its outputs. If that fails, say because its
            own constants are float64, it is given the dtype of `weights`.
    """
    require_finite("y", y)
    with torch.inference_mode(False):
        # Autograd cannot save tensors that were made in inference mode.
        y, weights = (part.clone() if part.is_inference() else part for part in (y, weights))
    dtypes = [dtype] if dtype == weights.dtype else [dtype, weights.dtype]

    def total(values: Tensor) -> Tensor:
        targets = y.to(values.dtype) if y.is_floating_point() else y
        result = function(values, targets)
        if not isinstance(result, Tensor) or not result.requires_grad:
            raise TypeError(
                f"loss={function!r} returned {result!r:.60}, which does not depend on the outputs; "
                "compute a tensor from them with torch operations."
            )
        if result.numel() == 1 and not weighted:
            return result.sum() * weights.sum()
        if result.numel() == 1:
            result = _row_losses(function, values, targets, result)
        if result.shape[:1] != weights.shape or result.numel() > values.numel():
            raise ValueError(
                f"loss={function!r} returned shape {tuple(result.shape)} for outputs of shape "
                f"{tuple(values.shape)}; return a scalar, or a loss for each row or output."
            )
        return result.reshape(len(weights), -1).mean(1).to(weights.dtype) @ weights

    def differentiate(predictor: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        with outside_inference_mode(), torch.enable_grad():
            leaf = predictor.detach().to(dtype, copy=True).requires_grad_()
            value = total(leaf[0] if outputs == 1 and y.ndim == 1 else leaf.T)
            (gradient,) = torch.autograd.grad(value, leaf, materialize_grads=True)
        return value.detach().to(predictor.dtype), gradient.to(predictor.dtype)

    def evaluate(predictor: Tensor) -> tuple[Tensor, Tensor]:
        try:
            result = differentiate(predictor, dtypes[0])
        except RuntimeError:
            if len(dtypes) == 1:
                raise
            result = differentiate(predictor, dtypes[1])
            del dtypes[0]
        # The first call that works settles the dtype.
        del dtypes[1:]
        return result

    eps = max(torch.finfo(each).eps for each in dtypes)
    return Differentiated(evaluate, weights[None], eps)


def _row_losses(function: LossFunction, values: Tensor, targets: Tensor, mean: Tensor) -> Tensor:
    """The loss of each row, from a call on that row alone. Their mean must be `mean`."""
    refusal = ValueError(
        f"loss={function!r} returns one number that cannot be split by row, so the rows cannot be "
        "weighted; return a loss for each row (reduction='none')."
    )
    try:
        rows = torch.vmap(function)(values[:, None], targets[:, None])
    except RuntimeError as error:
        raise refusal from error
    tolerance = max(1e-4, 4 * torch.finfo(values.dtype).eps)
    if mean.isfinite() and (rows.mean() - mean).abs() > tolerance * rows.abs().mean():
        raise refusal
    return rows
