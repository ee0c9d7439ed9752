"""The sums over a run of batches: a quadratic model on a working set, and its rivals' losses.

A *window* is an epoch, or a part of the first one. Its rivals are points that are all evaluated on
the same rows, so that they can be compared however the loader shuffles, drops or augments them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._head.losses.custom import Differentiated
from .._head.losses.named import Gamma, Loss, Multinomial
from .batches import Batch
from .slots import WorkingSet

#: By name, the sums over a window, or one batch's terms of them.
Sums = dict[str, Tensor]

# Under a log or logit link, Newton's curvature holds only for small steps, so two floors are put
# under it. A row may ask to move its output by at most this much; one of a rare class would ask for
# the reciprocal of its chance. And each row gains this share of the mean curvature, or exchanges
# would scramble the well-fitted ones. Both were chosen on probes of a language model's neurons.
_MAX_RESPONSE, _SHARE_OF_MEAN = 4.0, 0.15


@dataclass
class Window:
    slots: WorkingSet
    #: The (c, k, m) values of the c rivals. Curvature and screening are those of the first.
    points: Tensor
    #: What is subtracted from the slots' columns, so that an offset in them costs no digits.
    centres: Tensor
    #: Is the support still changing, so that all rows should have some curvature?
    flattened: bool
    sums: Sums = field(default_factory=dict)
    steps: int = 0

    def mean(self, name: str) -> Tensor:
        return self.sums[name] / self.sums["size"]

    def add(self, terms: Sums) -> None:
        self.steps += 1
        for name, term in terms.items():
            if name in self.sums:
                self.sums[name] += term
            else:
                # Widening these would cost as much as computing them, and they only propose.
                rough = name == "screening" or (name == "hessian" and len(term) > 1)
                self.sums[name] = term.to(term.dtype if rough else self.points.dtype, copy=True)

    def losses(self) -> Tensor:
        """The rivals' losses with their ridges, up to one constant."""
        squares = self.points.square()
        norms = torch.stack([squares[:, :, 1:].sum((1, 2)), squares[:, :, 0].sum(1)])
        return (self.mean("losses") + self.mean("ridges") @ norms / 2).nan_to_num(math.inf)

    def centred(self, values: Tensor, sign: int = 1) -> Tensor:
        """The (..., k, m) values that give the same outputs on the centred columns, or with
        `sign` -1 the other way round."""
        values = values.clone()
        values[..., 0].add_((values * self.centres).sum(-1), alpha=sign)
        return values

    def terms(self, batch: Batch, held: Tensor) -> tuple[Sums, Tensor]:
        """What `batch` adds to the sums, and the (k, n) curvature of its rows.

        The parameters hold the (k, m) values `held`.
        """
        loss, design, size = batch.loss, batch.design, batch.size
        columns = self.slots.gather(design, self.centres)
        shifts = self.centred(self.points - held).to(columns.dtype)
        rivals = batch.outputs + _products(shifts, columns)
        losses, slopes, curvature = (part * size for part in _derivatives(loss, rivals))
        if loss.saturates or isinstance(loss, Gamma):
            curvature = curvature.maximum(slopes[0].abs() / _MAX_RESPONSE)
        elif isinstance(loss, Differentiated):
            # The user's loss may be straight in places. Its typical residual is loss / slope.
            typical = losses[0].abs() / slopes[0].abs().sum()
            floor = slopes[0].abs() / (_MAX_RESPONSE * typical)
            curvature = curvature.maximum(floor.nan_to_num_(0.0, 0.0))
        if self.flattened and loss.saturates and loss.non_negative:
            means = (curvature.sum(1, True) / loss.weights.sum(1, True)).nan_to_num_(0.0)
            curvature = torch.addcmul(curvature, means, loss.weights, value=_SHARE_OF_MEAN)
        terms = {
            "size": size,
            "rows": size.new_full((), design.rows),
            "value": (batch.value.to(size) * size).masked_fill_(size == 0, 0.0),
            "ridges": batch.ridges * size,
            "losses": losses,
            # Pearson's statistic: of the loss's size, but free of any constant in it.
            "misfit": (slopes[0].square() / curvature).nan_to_num_(0.0, 0.0).sum() / 2,
            "gradients": _products(slopes.to(columns.dtype), columns.mT),
            "hessian": self._hessian(batch, columns, curvature.to(columns.dtype), rivals[0]),
            "screening": design.correlate(slopes[0].to(design.dtype)),
            "curvatures": curvature.sum(1),
        }
        return terms, curvature

    def _hessian(self, batch: Batch, columns: Tensor, curvature: Tensor, outputs: Tensor) -> Tensor:
        if self.slots.shared:
            curvature = curvature.mean(0, keepdim=True)
        blocks = (columns * curvature[:, None]) @ columns.mT
        if not self.slots.coupled:
            return blocks
        chances = Multinomial.mean(outputs) * (batch.loss.weights * batch.size).sqrt()
        # Products of smaller chances would be subnormal, which is slow.
        chances = torch.threshold(chances, torch.finfo(columns.dtype).tiny ** 0.25, 0.0)
        scaled = (columns * chances[:, None].to(columns.dtype)).flatten(0, 1)
        hessian, (classes, slots, _) = -scaled @ scaled.T, blocks.shape
        own = hessian.view(classes, slots, classes, slots).diagonal(dim1=0, dim2=2)
        own.copy_(blocks.permute(1, 2, 0))
        return hessian[None]


def _derivatives(loss: Loss, rivals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The losses (c,) and slopes (c, k, n) of all rivals, and the curvature (k, n) of the first."""
    if loss.elementwise:
        values, slopes, curvature = loss.derivatives(rivals, curved=True)
    else:
        found = [loss.derivatives(outputs, curved=not at) for at, outputs in enumerate(rivals)]
        values, slopes = torch.stack([it[0] for it in found]), torch.stack([it[1] for it in found])
        curvature = found[0][2]
    assert curvature is not None
    return values.sum(1), slopes, curvature.expand_as(slopes)[0]


def _products(vectors: Tensor, matrices: Tensor) -> Tensor:
    """(c, k, a) vectors times (k, a, b) matrices, or one for all outputs, as (c, k, b)."""
    if len(matrices) == 1:
        return vectors @ matrices[0]
    return (vectors.transpose(0, 1) @ matrices).transpose(0, 1)
