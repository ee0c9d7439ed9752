"""A batch's loss as an object, from its gradient and curvature in the outputs.

For a known loss with mean function m, the gradient is `weight * (m(z) - target)` and the curvature
`weight * m'(z)`. Once both are solved for, the loss can be computed at any weights. Any other loss
is known only at the outputs where it was measured.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._head.losses.named import LOSSES, Canonical, Derivatives, Loss

FAMILIES = {name: loss for name, loss in LOSSES.items() if issubclass(loss, Canonical)}
# The largest variance of a label that may count as saturated, even in half precision.
_MAX_SATURATED = 0.1


@dataclass(frozen=True)
class Form:
    """What the first batch showed of the loss."""

    #: A key of `FAMILIES`, or None for a general loss.
    family: str | None
    #: How many products with the Hessian a batch needs.
    products: int
    #: The precision in which the loss is computed.
    eps: float
    #: The ridges on the weight and on the bias.
    l2: float
    bias_l2: float
    #: The batch's counted rows, and the sum of their weights.
    rows: float = 0.0
    mass: float = 0.0
    #: Is it a mean over the rows, once its constant factors are taken off?
    is_mean: bool = False
    #: Is it `(w * losses).sum() / w.sum()`? That division is then none of those factors.
    divides_by_weights: bool = False

    @property
    def kind(self) -> tuple[str | None, int]:
        """What decides how a batch is differentiated."""
        return self.family, self.products

    def divided(self, scale: float) -> Form:
        """The form of the loss over `scale`."""
        l2, bias_l2, mass = (it / scale for it in (self.l2, self.bias_l2, self.mass))
        return replace(self, l2=l2, bias_l2=bias_l2, mass=mass)


def slack(eps: float) -> float:
    """How far two computations of one derivative may differ, relative to its size."""
    return min(3 * max(eps, torch.finfo(torch.float32).eps) ** 0.5, 0.05)


def directions(form: Form, outputs: Tensor) -> list[Tensor]:
    """The (n, k) directions whose products with the Hessian give the curvature."""
    if form.family is not None and FAMILIES[form.family].softmax:
        return [torch.zeros_like(outputs).scatter_(1, outputs.argmax(1, keepdim=True), 1.0)]
    if form.products == 1:
        return [torch.ones_like(outputs)]
    turns = torch.arange(outputs.shape[1], device=outputs.device) % form.products
    return [(turns == turn).to(outputs.dtype).expand_as(outputs) for turn in range(form.products)]


class Measured(Loss):
    """A general loss at one predictor: its (k, n) gradient and (d, k, n) Hessian products.

    Its value is not part of it. The rows' `weights` scale the derivatives.
    """

    def __init__(self, gradient: Tensor, products: Tensor) -> None:
        outputs = torch.arange(len(gradient), device=gradient.device)
        self._gradient, self._products = gradient, products
        self._curvature = products[outputs % len(products), outputs].abs()
        super().__init__(gradient, torch.ones_like(gradient[:1]))

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        gradient = self._gradient * self.weights
        return gradient.new_zeros(1), gradient, self._curvature * self.weights

    def row_hessians(self) -> Tensor:
        """Each row's (k, k) Hessian with its eigenvalues made positive, as (k, k, n)."""
        values, vectors = torch.linalg.eigh(self._products.permute(2, 0, 1).nan_to_num(0, 0, 0))
        return ((vectors * values.abs()[:, None]) @ vectors.mT).permute(1, 2, 0) * self.weights


class Inferred(NamedTuple):
    loss: Loss
    #: Each term's weight in the loss, and whether it is too well fitted for that to be known.
    weights: Tensor
    saturated: Tensor
    #: How many terms contradict the form's family.
    mismatch: Tensor


def inferred(form: Form, outputs: Tensor, gradient: Tensor, products: Tensor) -> Inferred:
    """The loss that has this (k, n) gradient and these (d, k, n) Hessian products at `outputs`."""
    if form.family is None:
        # Nothing tells an ignored row from one that is fitted, or a sum from a mean.
        loss = Measured(gradient, products)
        return Inferred(loss, loss.weights, loss.weights < 0, gradient.new_zeros(()))
    family, product = FAMILIES[form.family], products[0]
    means = family.mean(outputs)
    if family.takes_labels:
        weights, saturated = _class_weights(family, means, gradient, product, form.eps)
    else:
        variances = family(means, torch.ones_like(means)).curvature(outputs)[1]
        saturated = variances < torch.finfo(torch.float32).tiny ** 0.5
        weights = (product / variances).masked_fill_(saturated, 0.0)
    weights = weights.clamp_min(0)
    residuals = (gradient / weights).masked_fill_(weights == 0, 0.0)
    targets = (means - residuals).clamp_(*family.target_range)
    # Targets outside their range, or a gradient without curvature, are not of this family.
    errors = (weights * (means - targets) - gradient).abs_()
    if family.softmax:
        top = means.argmax(0, keepdim=True)
        expected = means.neg().scatter_add_(0, top, torch.ones_like(weights))
        errors += expected.mul_(weights * means.gather(0, top)).sub_(product).abs_()
    allowed = gradient.abs().addcmul_(weights, means.abs().clamp_min_(1)).mul_(slack(form.eps))
    mismatch = ((errors > allowed) & ~saturated).sum().to(weights.dtype)
    return Inferred(family(targets, weights), weights, saturated, mismatch)


def extent(found: Inferred, batches: int) -> tuple[Tensor, Tensor]:
    """For each of these equally long batches: the rows that count, which are those without an
    ignored label, and the sum of their weights."""
    known = (found.weights > 0) & ~found.saturated
    parts = torch.stack([known, found.saturated, found.weights * known])
    known, saturated, weights = parts.unflatten(2, (batches, -1)).sum((1, 3))
    return (known + saturated) / parts.shape[1], weights / known * (known + saturated)


def _class_weights(
    family: type[Canonical], means: Tensor, gradient: Tensor, product: Tensor, eps: float
) -> tuple[Tensor, Tensor]:
    """Where a class is all but certain the curvature is lost in rounding. There the label is
    taken to be a hard one, which leaves the gradient exact whatever it is."""
    if family.softmax:
        gradient, labels = gradient.min(0, keepdim=True)
        errors = 1 - means.gather(0, labels)
        means, product = means.amax(0, keepdim=True), product.amax(0, keepdim=True)
    else:
        errors = torch.where(gradient < 0, 1 - means, means)
    variances = means * (1 - means)
    saturated = variances < min(eps ** (1 / 3), _MAX_SATURATED)
    hard = gradient.abs() / errors.clamp_min(min(eps, torch.finfo(torch.float32).eps))
    return torch.where(saturated, hard, product / variances), saturated
