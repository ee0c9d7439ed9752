"""Losses for targets that are classes or their probabilities."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from ..._support.checks import require
from ..._support.ranks import Ranks
from .base import Canonical, Derivatives, Loss, Outcomes


class _CrossEntropy(Canonical):
    """What the two losses share. Their targets are probabilities."""

    saturates = non_negative = takes_labels = True
    target_range = (0.0, 1.0)

    def strata(self) -> Tensor:
        targets = self.targets
        return (targets[-1].round() if len(targets) <= 2 else targets.argmax(0)).long()


class Logistic(_CrossEntropy):
    """As `F.binary_cross_entropy_with_logits`: each output has two classes of its own."""

    name = "logistic"
    exact_curvature = True

    @classmethod
    def checked_y(cls, y: Tensor) -> Tensor:
        y = _signs_as_labels(y)
        require("y", y, (y >= 0) & (y <= 1), "logistic labels must be 0/1, -1/1 or probabilities")
        return y

    def require_signal(self, ranks: Ranks) -> None:
        ones, zeros = self._occurs(self.targets > 0, ranks), self._occurs(self.targets < 1, ranks)
        if not (ones & zeros).any():
            _refuse_single_class(int(ones[0]))

    def _occurs(self, rows: Tensor, ranks: Ranks) -> Tensor:
        """For each row of the (k, n) mask `rows`: does it mark a counted row on any rank?"""
        return ranks.sum((rows & (self.weights > 0)).sum(1)) > 0

    @staticmethod
    def mean(predictor: Tensor) -> Tensor:
        return predictor.sigmoid()

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        chance = predictor.sigmoid()
        # Of the equivalent formulas, this one neither overflows nor cancels for a well-fitted row.
        hinge = predictor.relu().addcmul_(predictor, self.targets, value=-1)
        value = self.weighted_sum(hinge.add_(predictor.abs().neg_().exp_().log1p_()))
        curvature = None
        if curved:
            curvature = torch.addcmul(chance, chance, chance, value=-1).mul_(self.weights)
        return value, chance.sub_(self.targets).mul_(self.weights), curvature

    def outcomes(self) -> Outcomes:
        """Classes 0 and 1 of each output in turn. At least one output needs both."""
        rows = torch.stack([self.targets < 1, self.targets > 0], 1).flatten(0, 1)
        return Outcomes.of_mask(rows, needed=len(self.targets) + 1)

    def outcome_name(self, index: int, classes: Sequence[Any] | None) -> str:
        if len(self.targets) > 1:
            return f"row of class {index % 2} in output {index // 2}"
        return super().outcome_name(index, classes)


class Multinomial(_CrossEntropy):
    """As `F.cross_entropy`. The curvature leaves out the coupling of the classes."""

    name = "multinomial"
    softmax = True
    elementwise = False

    @classmethod
    def y_columns(cls, outputs: int) -> int:
        return 1

    @classmethod
    def from_y(cls, y: Tensor, weights: Tensor, outputs: int, **parameters: float) -> Loss:
        if outputs < 2:
            raise ValueError(
                "loss='multinomial' needs a head with an output for each class, but this one has "
                "1; use loss='logistic'."
            )
        if y.shape == (len(y), outputs):
            return cls(_checked_probabilities(y), weights, **parameters)
        return LabelledMultinomial(_checked_labels(y, outputs), outputs, weights)

    def compacted(self) -> Canonical:
        largest, labels = self.targets.max(0)
        one_hot = (largest == 1) & (self.targets.sum(0) == 1)
        if len(self.weights) > 1 or not (one_hot | (self.weights == 0)).all():
            return self
        return LabelledMultinomial(labels, len(self.targets), self.weights)

    def require_signal(self, ranks: Ranks) -> None:
        seen = self.outcomes().occurring(self.weights[0], ranks)
        if seen.sum() < 2:
            _refuse_single_class(int(seen.nonzero()[0]))

    @staticmethod
    def mean(predictor: Tensor) -> Tensor:
        return predictor.softmax(0)

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        logs = predictor.log_softmax(-2)
        value = -self.weighted_sum(self._at_targets(logs))
        # Products of smaller probabilities than this would be subnormal numbers, which are slow.
        chance = logs.clamp_min_(math.log(torch.finfo(logs.dtype).tiny) / 2).exp_()
        curvature = (1 - chance).mul_(chance).mul_(self.weights) if curved else None
        return value, self._subtract_targets(chance).mul_(self.weights), curvature

    def _at_targets(self, table: Tensor) -> Tensor:
        """The mean of a (..., k, n) `table` under each row's class probabilities: (..., 1, n)."""
        return (table * self.targets).sum(-2, keepdim=True)

    def _subtract_targets(self, table: Tensor) -> Tensor:
        """`table - targets`, in place."""
        return table.sub_(self.targets)

    def by_output(self, predictor: Tensor) -> tuple[Loss, Tensor]:
        """Each class against the rest: a logistic loss, offset by the others' log-sum-exp."""
        total = predictor.logsumexp(0, keepdim=True)
        others = total + (predictor - total).exp_().neg_().log1p_()
        # That subtraction cancels for the likeliest class, so its others are summed directly.
        top = predictor.argmax(0, keepdim=True)
        others.scatter_(0, top, predictor.scatter(0, top, -math.inf).logsumexp(0, keepdim=True))
        return Logistic(self.targets, self.weights), -others

    def outcomes(self) -> Outcomes:
        return Outcomes.of_mask(self.targets > 0, needed=2)


class LabelledMultinomial(Multinomial):
    """For one class a row. It holds the (n,) labels, and no table of classes by rows."""

    def __init__(self, labels: Tensor, classes: int, weights: Tensor) -> None:
        self.labels, self.classes, self.weights = labels, classes, weights
        self.eps = torch.finfo(weights.dtype).eps

    @property
    def targets(self) -> Tensor:  # type: ignore[override]
        """The labels as a one-hot (k, n) table, which is built anew each time."""
        table = self.weights.new_zeros(self.classes, len(self.labels))
        return table.scatter_(0, self.labels[None], 1.0)

    def compacted(self) -> Canonical:
        return self

    def in_float64(self) -> Loss:
        return LabelledMultinomial(self.labels, self.classes, self.weights.double())

    def _at_targets(self, table: Tensor) -> Tensor:
        return table.gather(-2, self._index_into(table))

    def _subtract_targets(self, table: Tensor) -> Tensor:
        index = self._index_into(table)
        return table.scatter_(-2, index, table.gather(-2, index).sub_(1))

    def _index_into(self, table: Tensor) -> Tensor:
        return self.labels.expand(*table.shape[:-2], 1, -1)

    def has_averaged_targets(self) -> bool:
        return False

    def strata(self) -> Tensor:
        return self.labels

    def outcomes(self) -> Outcomes:
        rows = torch.arange(len(self.labels), device=self.labels.device)
        return Outcomes(self.labels, rows, self.classes, needed=2)


def _signs_as_labels(y: Tensor) -> Tensor:
    """Labels -1 and 1 become 0 and 1. Any other y is returned as it is."""
    return (y + 1) / 2 if (y < 0).any() and (y.abs() == 1).all() else y


def _checked_probabilities(y: Tensor) -> Tensor:
    """(n, classes) probabilities as (classes, n), scaled so that those of a row sum to 1."""
    require("y", y, y >= 0, "class probabilities must not be negative")
    totals = y.sum(1)
    require("y.sum(1)", totals, (totals - 1).abs() < 1e-2, "class probabilities must sum to 1")
    return (y.T / totals).contiguous()


def _checked_labels(y: Tensor, classes: int) -> Tensor:
    """One label for each row, as (n,) integers."""
    if y.numel() != len(y):
        raise ValueError(
            f"y has shape {tuple(y.shape)}; pass class labels of shape ({len(y)},) or "
            f"probabilities of shape ({len(y)}, {classes})."
        )
    y = y.reshape(-1)
    if classes == 2:
        y = _signs_as_labels(y)
    valid = (y >= 0) & (y < classes) & (y == y.round())
    require("y", y, valid, f"with {classes} outputs, labels must be integers 0 to {classes - 1}")
    return y.long()


def _refuse_single_class(label: int) -> NoReturn:
    raise ValueError(
        f"y holds only one class ({label}) in its counted rows; pass rows of at least two."
    )
