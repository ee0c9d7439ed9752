"""What one backward pass showed of a batch's loss."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .families import Form


@dataclass
class Reading:
    """No tensor in it has a graph."""

    #: (n, p), or only the working set's columns once the loop has taken it in.
    features: Tensor
    transposed: bool
    #: The (n, k) outputs, the gradient in them, and the (d, n, k) products of the Hessian with the
    #: form's `directions`.
    outputs: Tensor
    gradient: Tensor
    products: Tensor
    value: Tensor
    #: See `penalty_of`. None if the weight enters the loss through the outputs alone.
    penalty: Tensor | None
    #: The constants that the loss was last multiplied by, as in `Graph.factors`.
    factors: list[Tensor | float]
    #: What a sum was divided by. That is the part of the factors that belongs to the loss.
    divisor: Tensor | float = 1.0
    #: The loss's form, if it was identified on this batch.
    form: Form | None = None

    def is_finite(self) -> bool:
        return bool((self.value + self.gradient.sum() + self.products.sum()).isfinite())

    def is_blank(self) -> bool:
        """Are all derivatives zero, as when every label is ignored?"""
        return not (self.gradient.any() or self.products.any())

    def divided(self, scale: Tensor | float) -> Reading:
        """The reading of the loss over `scale`."""
        if not isinstance(scale, Tensor) and scale == 1:
            return self
        return replace(
            self,
            gradient=self.gradient / scale,
            products=self.products / scale,
            value=self.value / scale,
            penalty=None if self.penalty is None else self.penalty / scale,
            form=self.form and self.form.divided(float(scale)),
        )

    def unscaled(self, form: Form) -> Reading:
        """The reading without its `factors`, for a loss that no closure has returned.

        On a mean they are a loss scale, or the divisor of gradient accumulation. On a sum, those
        below one make it a mean, so they are noted in `divisor`.
        """
        small = (it.clamp_max(1) if isinstance(it, Tensor) else min(it, 1) for it in self.factors)
        divisor = 1.0 if form.is_mean else 1 / math.prod(small)
        return replace(self.divided(math.prod(self.factors)), divisor=divisor)


def penalty_of(gradient: Tensor, weight: Tensor) -> Tensor:
    """A penalty's `gradient` times the `weight`, and its norm. Those tell a ridge and its size."""
    dtype = torch.promote_types(weight.dtype, torch.float32)
    gradient, weight = (it.detach().to_dense().reshape(-1).to(dtype) for it in (gradient, weight))
    return torch.stack([gradient @ weight, torch.linalg.vector_norm(gradient)])


def joined(readings: list[Reading]) -> Reading:
    """The reading of the sum of these losses, each on rows of its own."""
    if len(readings) == 1:
        return readings[0]
    penalties = [it.penalty for it in readings if it.penalty is not None]
    form = next((it.form for it in readings if it.form), None)
    if form is not None:
        # It was identified on one part, and is to describe the whole batch.
        parts = sum(len(it.outputs) for it in readings) / form.rows
        form = replace(form, rows=form.rows * parts, mass=form.mass * parts)
    return replace(
        readings[0],
        features=torch.cat([it.features for it in readings]),
        outputs=torch.cat([it.outputs for it in readings]),
        gradient=torch.cat([it.gradient for it in readings]),
        products=torch.cat([it.products for it in readings], 1),
        value=torch.stack([it.value for it in readings]).sum(),
        penalty=torch.stack(penalties).sum(0) if penalties else None,
        form=form,
    )
