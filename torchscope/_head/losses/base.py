"""`Loss`: everything that the rest of the package knows about a loss.

A loss is a function of the *predictor*, the (k, n) outputs of a head with k outputs on n rows. It
holds its targets and its row weights. The weights are already normalised, so the value is a plain
weighted sum, and the values of the ranks of a process group add up.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._support.checks import as_tensor
from ..._support.ranks import Ranks

#: Values that sum to the loss (one for each output if the loss is elementwise), the gradient in the
#: predictor, and the diagonal of the Hessian, which may be None unless it was asked for.
Derivatives = tuple[Tensor, Tensor, Tensor | None]

#: The relative error of one evaluation of a loss, in units of its dtype's eps.
LOSS_ULPS = 8


class Outcomes(NamedTuple):
    """The classes or events among a loss's targets, as (outcome, row) pairs."""

    #: Row `rows[i]` has the outcome `kinds[i]`. A row may have several, or none.
    kinds: Tensor
    rows: Tensor
    #: How many different outcomes there are, and how many of them a fit needs to see.
    possible: int
    needed: int

    @classmethod
    def of_mask(cls, mask: Tensor, needed: int) -> Outcomes:
        """From an (outcomes, n) mask of the rows that have each outcome."""
        kinds, rows = mask.nonzero().T
        return cls(kinds, rows, len(mask), needed)

    def occurring(self, weights: Tensor, ranks: Ranks) -> Tensor:
        """Marks the outcomes that a row of positive weight has, on any rank."""
        counts = self.kinds.new_zeros(self.possible)
        # An empty shard has no weights, although its loss has a placeholder for a row.
        if len(weights):
            counts.index_add_(0, self.kinds, (weights > 0)[self.rows].long())
        return ranks.sum(counts) > 0


class Loss:
    """A subclass defines `derivatives`, and overrides the rest where the default does not fit."""

    #: What users pass as `loss`.
    name = ""

    # What the search and the solvers may assume.

    #: Does each output of each row have a term of its own? Then `derivatives` must also take a
    #: batch of predictors, (b, k, n).
    elementwise = False
    #: Is it a cross-entropy over the outputs, so that only their differences within a row matter?
    #: Then `derivatives` must take a batch too.
    softmax = False
    #: Is it a sum of one term for each row? Only then can rows be streamed or spread over ranks.
    sums_over_rows = True
    #: Is the curvature that `derivatives` returns the whole, exact Hessian?
    exact_curvature = False
    quadratic = False
    #: Can the infimum lie at infinite weights, as on separable classes?
    saturates = False
    #: For a loss that saturates: is zero a lower bound, which separated data approaches?
    non_negative = False
    #: Is it unchanged when one constant is added to the predictors of all rows?
    shift_invariant = False

    # What the targets are.

    #: Can y be class labels? Then rows with the label -100 are ignored.
    takes_labels = False
    #: Is y a quantity, so that `SparseRegressor` offers this loss?
    regression = False
    #: Does it depend on `predictor - targets` alone?
    of_residuals = False
    #: The least and the greatest possible target.
    target_range = (-math.inf, math.inf)

    # How information criteria read it.

    #: "nll" for a negative log-likelihood, "quasi" for one over a dispersion that the residuals
    #: give, or the loss's own name if it defines `deviance`. None if that is unknown.
    likelihood: str | None = None
    #: Read as "nll", the loss is this multiple of the negative log-likelihood.
    dispersion = 1.0
    #: Are the targets counts, which may vary more than the likelihood allows?
    may_be_overdispersed = False

    def __init__(self, targets: Tensor, weights: Tensor) -> None:
        """`targets` is (k, n); `weights` is (1, n) or (k, n)."""
        self.targets, self.weights = targets, weights
        #: The relative rounding error of the values.
        self.eps = torch.finfo(weights.dtype).eps

    # From the user's y to a loss.

    @classmethod
    def y_as_tensor(cls, y: Any, device: torch.device) -> Tensor:
        """The user's y, which may be an array or a data frame, as a dense tensor."""
        return as_tensor("y", y, device).to_dense()

    @classmethod
    def y_columns(cls, outputs: int) -> int:
        """How many columns y has, in its simplest form, for a head with so many outputs."""
        return outputs

    @classmethod
    def from_y(cls, y: Tensor, weights: Tensor, outputs: int, **parameters: float) -> Loss:
        """The mean over the outputs, summed over the rows with the (1, n) `weights`.

        `y` is finite and has the dtype of `weights`. `parameters` go to the constructor.
        """
        if y.ndim > 2 or y.numel() != len(y) * outputs:
            hint = "; for class labels use loss='multinomial'" if cls.takes_labels else ""
            raise ValueError(
                f"y has shape {tuple(y.shape)} but the head has {outputs} output(s); pass one "
                f"target for each output, shape ({len(y)}, {outputs}){hint}."
            )
        targets = cls.checked_y(y).reshape(len(y), outputs).T.contiguous()
        return cls(targets, weights / outputs, **parameters)

    @classmethod
    def checked_y(cls, y: Tensor) -> Tensor:
        """`y` in the coding that the loss uses. Raises ValueError for an impossible value."""
        return y

    def require_signal(self, ranks: Ranks) -> None:
        """Raise ValueError if nothing can be learnt from the targets of all ranks together."""

    def in_float64(self) -> Loss:
        """The same loss, for predictors in float64."""
        other = copy.copy(self)
        other.targets, other.weights = self.targets.double(), self.weights.double()
        other.eps = torch.finfo(torch.float64).eps
        return other

    # Values and derivatives.

    def derivatives(self, predictor: Tensor, curved: bool = False) -> Derivatives:
        """The weighted value and gradient at `predictor`, and the curvature if `curved`."""
        raise NotImplementedError

    def value(self, predictor: Tensor) -> Tensor:
        return self.derivatives(predictor)[0].sum()

    def curvature(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the curvature, both of the predictor's shape."""
        _, gradient, curvature = self.derivatives(predictor, curved=True)
        assert curvature is not None
        return gradient, curvature.expand_as(gradient)

    def weighted_sum(self, terms: Tensor) -> Tensor:
        """The sum of (..., k, n) `terms` over the rows, with the rows' weights: (..., k)."""
        return (terms * self.weights).sum(-1)

    @staticmethod
    def mean(predictor: Tensor) -> Tensor:
        """The targets that a (k, n) predictor predicts: the inverse of the link function."""
        return predictor

    def by_output(self, predictor: Tensor) -> tuple[Loss, Tensor] | None:
        """For a loss that couples its outputs: an elementwise loss and a (k, n) offset for it.

        It changes exactly as this loss does when one output moves away from `predictor` and the
        others stay. None if there is no such loss.
        """
        return None

    # For information criteria.

    @staticmethod
    def deviance(mean_loss: float) -> float:
        """-2 log L per observation, up to a constant, with the noise level at its likeliest.

        `mean_loss` is positive, and has `perfect_value` taken off.
        """
        raise NotImplementedError

    def perfect_value(self) -> Tensor:
        """This rank's value at a perfect fit. Only a loss that defines `deviance` needs it."""
        return self.weights.new_zeros(())

    def rounding_error(self, perfect_value: float) -> float:
        """How far rounding may leave a perfect fit from the `perfect_value` of all ranks."""
        return 0.0

    def information(self, predictor: Tensor, ranks: Ranks) -> Tensor:
        """Each term's expected curvature, (k, n), by which a test statistic is scaled."""
        return self.curvature(predictor)[1]

    def has_averaged_targets(self) -> bool:
        """Are the targets rates or shares, whose variance the likelihood cannot know?"""
        return False

    # For cross-validation.

    def strata(self) -> Tensor | None:
        """An integer for each row, such as its class, that folds should share out evenly."""
        return None

    def outcomes(self) -> Outcomes | None:
        """The classes or events that a fold must train on in order to score them."""
        return None

    def outcome_name(self, index: int, classes: Sequence[Any] | None) -> str:
        """Words for a row with this outcome. `classes` are the user's labels, if any."""
        return f"row of class {index if classes is None else classes[index]!r}"


class Canonical(Loss):
    """A likelihood with its canonical link: the gradient is `weights * (mean - targets)`.

    That equation gives the targets and the weights from gradients alone, so these are the losses
    that can be recognised in a plain closure.
    """

    likelihood = "nll"
    elementwise = True

    def compacted(self) -> Canonical:
        """The same loss, with its targets in the form that takes the least memory."""
        return self

    def has_averaged_targets(self) -> bool:
        return bool(((self.targets != self.targets.round()) & (self.weights > 0)).any())
