"""A head's loss as a function of a batch of predictors: (b members, J outputs, n rows)."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._solvers.common import positive
from ..._support.ragged import rows_of
from ..._support.ranks import Ranks
from ..losses.named import Derivatives, Loss, Squared


@dataclass(frozen=True)
class Terms:
    """This rank's part of the loss, with its offset, as a function of the products `W X'`."""

    loss: Loss
    ranks: Ranks
    #: The number of rows on all ranks. Decisions by size use it, so that all ranks decide alike.
    rows: int
    #: Added to the predictors, (k or 1, n or 1).
    offset: Tensor | None
    #: Added to each problem's loss.
    constant: float
    #: Is each output a problem of its own?
    split: bool = False

    @property
    def softmax(self) -> bool:
        return self.loss.softmax

    def of(self, problems: Tensor) -> Terms:
        """The terms for a batch whose member i belongs to the problem `problems[i]`."""
        if not self.split:
            return self
        loss = copy.copy(self.loss)
        loss.targets = loss.targets.index_select(0, problems)[:, None]
        loss.weights = rows_of(loss.weights, problems)[:, None]
        offset = None if self.offset is None else rows_of(self.offset, problems)[:, None]
        return replace(self, loss=loss, offset=offset, split=False)

    def derivatives(self, products: Tensor, curved: bool = False) -> Derivatives:
        """Losses (b,), gradients (b, J, n), and if `curved` curvatures that broadcast to those."""
        predictors = products if self.offset is None else products + self.offset
        if self.loss.elementwise or self.softmax:
            values, gradients, curvature = self.loss.derivatives(predictors, curved)
        else:
            each = zip(*(self.loss.derivatives(own, curved) for own in predictors), strict=True)
            stacked = [torch.stack(parts) for parts in each if parts[0] is not None]
            values, gradients, curvature = stacked[0], stacked[1], stacked[2] if curved else None
        return values.sum(1), gradients, curvature

    def by_output(self, products: Tensor) -> Terms:
        """Split into one problem for each output, around the (k, n) `products`.

        Each problem's loss changes as the whole loss does when only that output moves. That is
        exact if the loss is elementwise or knows its own split, and otherwise to second order.
        """
        if self.loss.elementwise:
            return replace(self, split=True, constant=self.constant / len(products))
        predictors = products if self.offset is None else products + self.offset
        if (exact := self.loss.by_output(predictors)) is not None:
            loss, shift = exact
            offset = shift if self.offset is None else self.offset + shift
            return replace(self, loss=loss, offset=offset, split=True, constant=0.0)
        gradient, curvature = self.loss.curvature(predictors)
        loss = Squared(predictors - gradient / positive(curvature), curvature)
        return replace(self, loss=loss, split=True, constant=0.0)
