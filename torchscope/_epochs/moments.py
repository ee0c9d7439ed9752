"""The means and variances of all columns, by which gradients become scale-free scores."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._head.data.design import Design
from .batches import Sums


@dataclass
class Moments:
    """Rows are weighted by their curvature."""

    #: A point near the data.
    pivot: Tensor
    #: The sums of `X - pivot` and of its square, (2, p), and of the weights.
    sums: Tensor
    mass: Tensor

    def terms(self, design: Design, weights: Tensor) -> Sums:
        """What a batch adds, whose rows have these (n,) weights."""
        return {"moments": design.moments(weights, self.pivot), "mass": weights.sum()}

    def add(self, terms: Sums) -> None:
        self.sums += terms.pop("moments")
        self.mass += terms.pop("mass")

    def fade(self) -> None:
        """Halve the past, since the curvature changes and a backbone may drift."""
        self.sums, self.mass = self.sums / 2, self.mass / 2

    def means(self) -> Tensor:
        return self.pivot + (self.sums[0] / self.mass).nan_to_num(0.0)

    def scores(
        self, budget: Budget, grid: Tensor, gradient: Tensor, bias_gradient: Tensor,
        curvatures: Tensor, l2: Tensor,
    ) -> Tensor:  # fmt: skip
        """Each coordinate's gain from a Newton step of its own, with the bias free to follow.

        `gradient` is (k, p). The next two, both (k,), are the derivatives in the bias.
        """
        first, second = self.sums / self.mass
        spreads = (second - first.square()).clamp_min(0)
        if len(budget.free):
            gradient = gradient - bias_gradient[:, None] * self.means()
        else:
            spreads = spreads + self.means().square()
        scaled = (gradient / (curvatures[:, None] * spreads + l2).sqrt()).nan_to_num(0.0, 0.0, 0.0)
        flat = budget.layout.zeros()
        flat[grid[:, 1:]] = scaled.to(flat.dtype)
        return torch.square(budget.usable(flat))
