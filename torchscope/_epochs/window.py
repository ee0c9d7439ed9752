"""The sums over a run of batches: a quadratic model on a working set, and the losses of two points.

A *window* is an epoch, or a part of the first one. A known loss is evaluated at both points on the
same rows, so that they can be compared however the loader shuffles, drops or augments them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._head.losses.named import Loss
from .batches import Batch, Sums
from .families import Measured
from .slots import WorkingSet

# Under a log or logit link, Newton's curvature holds only for small steps, so two floors are put
# under it. A row may ask to move its output by at most this much; one of a rare class would ask for
# the reciprocal of its chance. And each row gains this share of the mean curvature, or exchanges
# would scramble the well-fitted ones. Both were chosen on probes of a language model's neurons.
_MAX_RESPONSE, _SHARE_OF_MEAN = 2.5, 0.15
# The most entries in a temporary table of outputs by slots by rows.
_MAX_TABLE = 1 << 24


@dataclass
class Window:
    slots: WorkingSet
    #: The (c, k, m) values of the trust region's points. The curvature is that of the first.
    points: Tensor
    #: What is subtracted from the slots' columns, so that an offset in them costs no digits.
    #: Products of columns are computed in its dtype.
    centres: Tensor
    #: Is the support still changing, so that all rows should have some curvature?
    flattened: bool
    #: The optimizer's `weight_decay`.
    decay: float
    sums: Sums = field(default_factory=dict)
    steps: int = 0
    #: Do the losses of a step's batches add up to the step's loss? Otherwise it is their mean.
    additive: bool = False

    def mean(self, name: str) -> Tensor:
        return self.sums[name] / self.sums["size"]

    def add(self, terms: Sums) -> None:
        """Add `terms` to the sums. They may be overwritten."""
        if "hessian" not in self.sums and len(terms["hessian"]) == 1:
            terms["hessian"] = terms["hessian"].to(self.points.dtype)
        accumulate(self.sums, terms)

    def scale(self) -> Tensor:
        """The factor from the mean of the batches' losses to the user's loss."""
        batches = self.sums["batches"] / self.sums["steps"] if self.additive else 1
        # The mean of the divisors, since that of their reciprocals would follow one short batch.
        return batches / self.mean("divisor")

    def ridges(self) -> Tensor:
        """The ridges on the weight and on the bias, with `weight_decay`."""
        ridges = self.mean("ridges")
        ridges[0] += self.decay / self.scale()
        return ridges

    def value(self) -> float:
        """The mean loss that was computed, with `weight_decay` at the first point."""
        penalty = self.decay / 2 * self.points[0, :, 1:].square().sum()
        return float(self.mean("value") * self.scale() + penalty)

    def losses(self) -> Tensor:
        """The points' losses with their ridges, up to one constant, if the loss is a known one."""
        squares = self.points.square()
        norms = torch.stack([squares[:, :, 1:].sum((1, 2)), squares[:, :, 0].sum(1)])
        return (self.mean("losses") + self.ridges() @ norms / 2).nan_to_num(math.inf, math.inf)

    def is_finite(self) -> bool:
        names = ("losses", "gradients", "hessian", "screening")
        return bool(sum(self.sums[name][0].sum() for name in names).isfinite())  # type: ignore[union-attr]

    def centred(self, values: Tensor, sign: int = 1) -> Tensor:
        """The (..., k, m) values that give the same outputs on the centred columns, or with
        `sign` -1 the other way round."""
        values = values.clone()
        values[..., 0].add_((values * self.centres).sum(-1), alpha=sign)
        return values

    def terms(self, batch: Batch, gathered: Tensor, held: Tensor) -> Sums:
        """What `batch` adds to the sums, but for the screening.

        `gathered` has its columns of the working set, and is overwritten. Its outputs are those of
        the (k, m) values `held`.
        """
        loss, columns = batch.loss, self.slots.centred(gathered, self.centres)
        shifts = self.centred(self.points - held).to(columns.dtype)
        outputs = batch.outputs + _products(shifts, columns)
        losses, gradients, curvature = _derivatives(loss, outputs)
        curvature = floored(batch, gradients[0], curvature)
        if self.flattened and loss.saturates and loss.non_negative:
            parts, weights = batch.split(curvature), batch.split(loss.weights)
            means = (parts.sum(2, True) / weights.sum(2, True)).nan_to_num_(0.0)
            curvature = torch.addcmul(parts, means, weights, value=_SHARE_OF_MEAN).flatten(1)
        terms = {
            "losses": losses,
            # Half of Pearson's statistic: of the loss's size, but free of any constant in it.
            "pearson": (gradients[0].square() / curvature).nan_to_num_(0.0, 0.0).sum() / 2,
            "gradients": _products(gradients.to(columns.dtype), columns.mT),
            "curvatures": curvature.sum(1),
        }
        terms = {name: term.to(self.points.dtype) for name, term in terms.items()}
        # Widening those of many outputs would cost as much as computing them.
        terms["hessian"] = self._hessian(loss, columns, curvature.to(columns.dtype), outputs[0])
        if isinstance(batch.multiplier, Tensor):
            terms = {name: term * batch.multiplier for name, term in terms.items()}
        return terms | batch.sums | {"targets": _target_moments(loss, gradients[0]).to(held.dtype)}

    def _hessian(self, loss: Loss, columns: Tensor, curvature: Tensor, outputs: Tensor) -> Tensor:
        if self.slots.shared:
            curvature = curvature.mean(0, keepdim=True)
        columns = columns.expand(len(curvature), -1, -1)
        step = max(1, _MAX_TABLE // columns[0].numel())
        parts = zip(columns.split(step), curvature.split(step), strict=True)
        products = [(part * weights[:, None]) @ part.mT for part, weights in parts]
        blocks = products[0] if len(products) == 1 else torch.cat(products)
        if not self.slots.coupled:
            return blocks
        classes, slots, _ = blocks.shape
        hessian = blocks.new_empty(classes, slots, classes, slots)
        couplings = _row_hessians(loss, outputs).to(columns.dtype)
        for first in range(classes - 1):
            later = slice(first + 1, None)
            block = columns[first] @ (columns[later] * couplings[first, later, None]).mT
            hessian[first, :, later], hessian[later, :, first] = block.transpose(0, 1), block.mT
        hessian.diagonal(dim1=0, dim2=2).copy_(blocks.permute(1, 2, 0))
        return hessian.view(1, classes * slots, -1)


def accumulate(sums: Sums, terms: Sums) -> None:
    """Add `terms` to `sums`, which may keep and later overwrite those of several dimensions."""
    for name, term in terms.items():
        if name not in sums:
            sums[name] = term
        elif term.ndim > 1:
            sums[name] += term
        else:
            sums[name] = sums[name] + term


def floored(batch: Batch, gradient: Tensor, curvature: Tensor) -> Tensor:
    """The (k, n) `curvature`, raised where Newton's step for one term would be far too long."""
    loss, size = batch.loss, gradient.abs()
    if loss.saturates and loss.non_negative:
        return curvature.maximum(size / _MAX_RESPONSE)
    if loss.name and not loss.of_residuals:
        # Under a log link, a term is at its own minimum after a step of about this length.
        longest = (size / curvature).log1p_().clamp_(1, -math.log(torch.finfo(size.dtype).tiny))
        return curvature.maximum((size / longest).nan_to_num_(0.0))
    if loss.name:
        return curvature
    # The user's loss may be straight in places, or everywhere. This is its typical residual.
    value = batch.sums["value"].abs() / batch.multiplier / batch.count
    sizes, curvatures = (batch.split(it).sum((0, 2))[:, None] for it in (size, curvature))
    typical = torch.where(curvatures > 0, sizes / curvatures, value / sizes)
    floor = (batch.split(size) / (_MAX_RESPONSE * typical)).flatten(1)
    return curvature.maximum(floor.nan_to_num_(0.0, 0.0))


def _derivatives(loss: Loss, outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The losses (c,) and gradients (c, k, n) at all outputs, and the curvature at the first."""
    if loss.elementwise or loss.softmax:
        values, gradients, curvature = loss.derivatives(outputs, curved=True)
    else:
        found = [loss.derivatives(each, curved=not at) for at, each in enumerate(outputs)]
        values, gradients = (torch.stack(parts) for parts in [*zip(*found, strict=True)][:2])
        curvature = found[0][2]
    assert curvature is not None
    return values.sum(1), gradients, curvature.expand_as(gradients)[0]


def _row_hessians(loss: Loss, outputs: Tensor) -> Tensor:
    """Each row's Hessian in its (k, n) outputs, as (k, k, n). The diagonal is not used."""
    if isinstance(loss, Measured):
        return loss.row_hessians()
    # Products of smaller chances would be subnormal, which is slow.
    chances = torch.threshold(loss.mean(outputs), torch.finfo(torch.float32).tiny ** 0.25, 0.0)
    return -(chances * loss.weights)[:, None] * chances


def _target_moments(loss: Loss, gradient: Tensor) -> Tensor:
    """For each output, the number of counted targets, their sum and the sum of their squares.

    Where the targets are unknown, the `gradient` stands for them.
    """
    targets = loss.targets if loss.name else gradient
    counted = (loss.weights > 0).expand_as(targets)
    targets = targets * counted
    return torch.stack([counted, targets, targets.square()]).sum(2)


def _products(vectors: Tensor, matrices: Tensor) -> Tensor:
    """(c, k, a) vectors times (k, a, b) matrices, or one for all outputs, as (c, k, b)."""
    if len(matrices) == 1:
        return vectors @ matrices[0]
    return (vectors.transpose(0, 1) @ matrices).transpose(0, 1)
