"""A head's loss as a function of a batch of predictors, (b, J, n)."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._solvers.common import positive
from ..._support.ragged import rows_of
from ..._support.ranks import Ranks
from ..losses.named import Derivatives, Logistic, Loss, Multinomial, Squared


@dataclass(frozen=True)
class Terms:
    """This rank's terms of the loss."""

    loss: Loss
    ranks: Ranks
    #: The number of rows on all ranks. Every branch is taken by this, so that all ranks take it.
    rows: int
    #: Added to the predictors, (k or 1, n or 1).
    offset: Tensor | None
    #: Added to each problem's loss.
    constant: float
    #: Is each output a problem of its own?
    split: bool = False

    @property
    def softmax(self) -> bool:
        return isinstance(self.loss, Multinomial)

    def of(self, problems: Tensor) -> Terms:
        """For a batch whose members are points of these problems."""
        if not self.split:
            return self
        loss = copy.copy(self.loss)
        loss.targets = loss.targets.index_select(0, problems)[:, None]
        loss.weights = rows_of(loss.weights, problems)[:, None]
        offset = None if self.offset is None else rows_of(self.offset, problems)[:, None]
        return replace(self, loss=loss, offset=offset, split=False)

    def derivatives(self, products: Tensor, curved: bool = False) -> Derivatives:
        """Losses (b,), slopes (b, J, n), and curvatures that broadcast to those."""
        predictors = products if self.offset is None else products + self.offset
        if self.loss.elementwise or self.softmax:
            values, slopes, curvature = self.loss.derivatives(predictors, curved)
        else:
            each = zip(*(self.loss.derivatives(own, curved) for own in predictors), strict=True)
            stacked = [torch.stack(parts) for parts in each if parts[0] is not None]
            values, slopes, curvature = stacked[0], stacked[1], stacked[2] if curved else None
        return values.sum(1), slopes, curvature

    def by_output(self, products: Tensor) -> Terms:
        """A loss for each output of `products` (k, n), which changes as this one does while the
        other outputs hold still: exactly for named losses, and otherwise to second order."""
        if self.loss.elementwise:
            return replace(self, split=True, constant=self.constant / len(products))
        predictors = products if self.offset is None else products + self.offset
        if not self.softmax:
            slopes, curvature = self.loss.curvature(predictors)
            loss = Squared(predictors - slopes / positive(curvature), curvature)
            return replace(self, loss=loss, split=True, constant=0.0)
        # One class against the rest is a logistic loss, offset by the log of the others' odds.
        top = predictors.argmax(0, keepdim=True)
        total = predictors.logsumexp(0, keepdim=True)
        others = total + (predictors - total).exp_().neg_().log1p_()
        others.scatter_(0, top, predictors.scatter(0, top, -math.inf).logsumexp(0, keepdim=True))
        offset = -others if self.offset is None else self.offset - others
        binary = Logistic(self.loss.targets, self.loss.weights)
        return replace(self, loss=binary, offset=offset, split=True, constant=0.0)
