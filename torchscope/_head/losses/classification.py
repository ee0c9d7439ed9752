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

    def _occurs(self, rows: Tensor, ranks: Ranks) -> Tensor:
        """For each row of the (k, n) mask `rows`: does it mark a counted row on any rank?"""
        return ranks.sum((rows & (self.weights > 0)).sum(1)) > 0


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
        return Outcomes(rows, needed=len(self.targets) + 1)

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
        return cls(_class_probabilities(y, outputs), weights, **parameters)

    def require_signal(self, ranks: Ranks) -> None:
        seen = self._occurs(self.targets > 0, ranks)
        if seen.sum() < 2:
            _refuse_single_class(int(seen.nonzero()[0]))

    @staticmethod
    def mean(predictor: Tensor) -> Tensor:
        return predictor.softmax(0)

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        logs = predictor.log_softmax(-2)
        value = -self.weighted_sum((logs * self.targets).sum(-2, keepdim=True))
        # Products of smaller probabilities than this would be subnormal numbers, which are slow.
        chance = logs.clamp_min_(math.log(torch.finfo(logs.dtype).tiny) / 2).exp_()
        curvature = chance * (1 - chance) * self.weights if curved else None
        return value, chance.sub_(self.targets).mul_(self.weights), curvature

    def by_output(self, predictor: Tensor) -> tuple[Loss, Tensor]:
        """Each class against the rest: a logistic loss, offset by the others' log-sum-exp."""
        total = predictor.logsumexp(0, keepdim=True)
        others = total + (predictor - total).exp_().neg_().log1p_()
        # That subtraction cancels for the likeliest class, so its others are summed directly.
        top = predictor.argmax(0, keepdim=True)
        others.scatter_(0, top, predictor.scatter(0, top, -math.inf).logsumexp(0, keepdim=True))
        return Logistic(self.targets, self.weights), -others

    def outcomes(self) -> Outcomes:
        return Outcomes(self.targets > 0, needed=2)


def _signs_as_labels(y: Tensor) -> Tensor:
    """Labels -1 and 1 become 0 and 1. Any other y is returned as it is."""
    return (y + 1) / 2 if (y < 0).any() and (y.abs() == 1).all() else y


def _class_probabilities(y: Tensor, classes: int) -> Tensor:
    """Checked (classes, n) probabilities, from (n,) labels or (n, classes) probabilities."""
    if classes < 2:
        raise ValueError(
            "loss='multinomial' needs a head with an output for each class, but this one has 1; "
            "use loss='logistic'."
        )
    if y.shape == (len(y), classes):
        require("y", y, y >= 0, "class probabilities must not be negative")
        totals = y.sum(1)
        require("y.sum(1)", totals, (totals - 1).abs() < 1e-2, "class probabilities must sum to 1")
        return (y.T / totals).contiguous()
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
    return y.new_zeros(classes, len(y)).scatter_(0, y.long()[None], 1.0)


def _refuse_single_class(label: int) -> NoReturn:
    raise ValueError(
        f"y holds only one class ({label}) in its counted rows; pass rows of at least two."
    )
