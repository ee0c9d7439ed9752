"""The targets, weights and offsets of some rows, and the checked loss that they make."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support import checks
from ..._support.devices import widest_dtype
from ..._support.ranks import Ranks
from .custom import LossFunction, custom_loss
from .named import LOSSES, Loss, loss_class

#: The class label of a row that does not count, as in `F.cross_entropy`.
IGNORED = -100


class Rows(NamedTuple):
    """What a user gives for some rows, apart from X. Nothing is checked until it is used."""

    loss: str | LossFunction
    y: Tensor
    weights: Tensor | None = None
    offset: Tensor | None = None
    #: Arguments for the class of a named loss, such as Huber's `delta`.
    parameters: Mapping[str, float] = {}

    def require_shape(self, shape: tuple[int, ...], width: int, may_be_empty: bool) -> None:
        """Refuse an X of this `shape` unless it fits these rows and a head of this `width`."""
        if len(shape) != 2 or shape[1] != width:
            raise ValueError(
                f"X has shape {shape} but the head takes {width} features; pass a matrix of "
                f"shape (n, {width})."
            )
        if not shape[0] and not may_be_empty:
            raise ValueError(f"X has shape {shape}, which has no rows; pass at least one.")
        if self.y.shape[:1] != shape[:1]:
            raise ValueError(
                f"y has shape {tuple(self.y.shape)} but X has {shape[0]} rows; pass a target "
                "for each row."
            )
        given = self.weights
        if given is not None and given.shape not in (shape[:1], (shape[0], 1)):
            raise ValueError(
                f"sample_weight has shape {tuple(given.shape)} but X has {shape[0]} rows; pass a "
                "weight for each row."
            )

    def _ignored(self) -> Tensor | None:
        """Marks the rows with the label `IGNORED`. None if y does not hold labels."""
        y = self.y
        labels = loss_class(self.loss).takes_labels and y.numel() == len(y)
        return y.reshape(-1) == IGNORED if labels and y.dtype.is_signed else None

    def counts(self) -> Tensor:
        """How much each row counts: its checked weight, or zero if it is ignored."""
        dtype = widest_dtype(self.y.device)
        if self.weights is None:
            weights = self.y.new_ones(len(self.y), dtype=dtype)
        else:
            weights = self.weights.detach().reshape(-1).to(dtype)
            checks.require_weights(weights)
        ignored = self._ignored()
        return weights if ignored is None else weights.masked_fill(ignored, 0.0)

    def shares(self, ranks: Ranks, whole: bool) -> Tensor:
        """The counts, scaled to sum to 1 over all ranks. `whole` is as in `checked`."""
        weights = self.counts()
        total = ranks.sum(weights.sum())
        if whole and total == 0:
            raise ValueError(
                "no row counts: there is none, or in each sample_weight is zero or y is "
                f"{IGNORED}; give some row a label and a positive weight."
            )
        return weights / total.clamp_min(torch.finfo(weights.dtype).tiny)

    def weighted(self, weights: Tensor, head_weight: Tensor) -> Loss:
        """The loss that sums these rows with the (n,) `weights`, in the dtype of those."""
        y, outputs = self.y, len(head_weight)
        if callable(self.loss):
            uneven = self.weights is not None
            return custom_loss(self.loss, y, weights, outputs, uneven, head_weight.dtype)
        if (ignored := self._ignored()) is not None:
            # Their weight is zero, so any label will do, and 1 is valid in every coding.
            y = y.masked_fill(ignored.view(y.shape), 1)
        checks.require_finite("y", y)
        y = y.to(weights.dtype)
        return LOSSES[self.loss].from_y(y, weights[None], outputs, **self.parameters)

    def checked(
        self, head_weight: Tensor, dtype: torch.dtype, ranks: Ranks, whole: bool
    ) -> tuple[Loss, Tensor | None]:
        """This rank's share of the mean loss, and its (1, n) or (k, n) offset.

        `whole` says that these rows, with those of the other ranks, are all that a fit will use.
        Only then is it an error if no row counts, or if all are of one class.
        """
        if ranks.size > 1 and not loss_class(self.loss).sums_over_rows:
            raise ValueError(
                f"loss={self.loss!r} cannot be spread over a process_group, because each of its "
                "terms spans many rows; give each rank all the rows and leave process_group out."
            )
        rows = self if len(self.y) else self._placeholder(len(head_weight))
        weights = rows.shares(ranks, whole).to(dtype)
        loss = rows.weighted(weights, head_weight)
        if whole:
            loss.require_signal(ranks)
        if rows.offset is None:
            return loss, None
        return loss, _checked_offset(rows.offset, weights, len(head_weight))

    def _placeholder(self, outputs: int) -> Rows:
        """One row of weight zero, so that an empty shard takes the same steps as the others."""
        y = self.y.new_ones(1, loss_class(self.loss).y_columns(outputs), dtype=torch.float32)
        zero = y.new_zeros(1)
        loss = _zero_loss if callable(self.loss) else self.loss
        return Rows(loss, y, zero, None if self.offset is None else zero, self.parameters)


def _zero_loss(outputs: Tensor, y: Tensor) -> Tensor:
    """Stands in for a user's function, which might not accept the placeholder's target."""
    return outputs * 0


def _checked_offset(offset: Tensor, weights: Tensor, outputs: int) -> Tensor:
    """The user's offset as (1, n) or (k, n), with the dtype and device of the (n,) `weights`."""
    rows = len(weights)
    if offset.shape not in ((rows,), (rows, 1), (rows, outputs)):
        raise ValueError(
            f"offset has shape {tuple(offset.shape)}; pass shape ({rows},) or ({rows}, {outputs})."
        )
    checks.require_finite("offset", offset)
    return (offset[None] if offset.ndim == 1 else offset.T).to(weights).contiguous()
