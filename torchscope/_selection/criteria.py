"""Information criteria: minus twice the log-likelihood, plus a penalty for the model's size."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._budget.budget import Budget
from .._head.losses.named import LOSSES
from .._support import checks

NAMES = ("aic", "bic", "ebic", "sic")
LIKELIHOODS = ("squared", "nll", "quasi", "pseudo")
#: A fit is exact if its loss is below this share of the null loss, since the solvers themselves
#: leave relative residuals of 1e-10.
EXACT = 1e-20


@dataclass(frozen=True)
class Size:
    """What the criteria count of one fit."""

    #: The degrees of freedom of the selected weights. Free weights add the same to every model.
    weights: int
    #: The logarithm of the number of supports of this size.
    log_supports: float
    #: The number of units to choose from.
    units: int

    @classmethod
    def of(cls, budget: Budget, coords: Tensor, class_axes: Mapping[Tensor, int]) -> Size:
        """The size of the fit whose selected and free weights are `coords`.

        `class_axes` gives, for each matrix that feeds a softmax, the axis of its classes. A feature
        with a weight for every class has one degree of freedom less, and so has each fixed sum.
        """
        pools = len(budget.quota)
        kept = budget.pool_of[budget.kept].bincount(minlength=pools)
        offered = (budget.pool_of.bincount(minlength=pools) - kept).cpu().double()
        taken = (budget.quota - kept).cpu().double()
        ways = (offered + 1).lgamma() - (taken + 1).lgamma() - (offered - taken + 1).lgamma()
        weights = len(coords) - len(budget.free)
        if budget.box_with_sums is not None:
            weights -= int(budget.box_with_sums[coords].terms.any(1).sum())
        for param, axis in class_axes.items():
            weights -= int(budget.layout.masks(coords)[param].all(axis).sum())
        return cls(weights, float(ways.sum()), budget.count)

    def penalty(self, criterion: str, rows: float) -> float:
        """What `criterion` adds to the deviance, for a sample of so many rows."""
        checks.choice("criterion", criterion, NAMES)
        if criterion == "aic":
            return 2 * self.weights
        if criterion == "sic":
            return self.weights * math.log(max(self.units, 2)) * math.log(math.log(max(rows, 3)))
        return self.weights * math.log(rows) + (2 * self.log_supports if criterion == "ebic" else 0)


def trusted_size(rows: float, units: int) -> int:
    """Beyond this many weights, noise alone can be fitted well enough to fool a criterion."""
    return max(1, int(rows / max(2.0, 2 * math.log(max(units, 1)))))


class Noise(NamedTuple):
    """The sample size and the noise level, as estimated from the residuals of one fit."""

    #: How many rows of equal weight would hold as much information.
    rows: float
    #: The variance of the targets, as a multiple of what the loss assumes.
    dispersion: float
    #: Was a dispersion of 1 assumed, which the residuals clearly refute?
    overdispersed: bool


class Scale(NamedTuple):
    """How a mean loss becomes a deviance: -2 log L, up to a constant."""

    #: One of `LIKELIHOODS`, or the name of a loss that defines its own `deviance`.
    likelihood: str
    #: The sample size. None for a plain closure without `n_samples`.
    rows: float | None
    #: How many terms of the mean loss one row has.
    terms: int
    #: The loss without any budgeted weight, where it is needed to tell an exact fit.
    null_loss: float
    #: The loss that rounding alone would leave of an exact fit.
    rounding: float = 0.0

    def deviances(self, losses: Sequence[float], noises: Sequence[Noise | None]) -> list[float]:
        """The deviance of each fit, from the fits' mean losses and noises in order of rising size.

        It is summed from the differences between neighbours. As in an F test, each difference is
        scaled by the noise of the larger fit.
        """
        assert self.rows is not None
        values = [self._per_observation(loss) for loss in losses]
        steps = [0.0 if self.likelihood == "quasi" else self.rows * self.terms * values[0]]
        for before, after, noise in zip(values, values[1:], noises[1:], strict=False):
            observations = (self.rows if noise is None else noise.rows) * self.terms
            dispersion = noise.dispersion if noise and self.likelihood == "quasi" else 1.0
            steps.append(observations * (after - before) / dispersion)
        return list(itertools.accumulate(steps))

    @property
    def floor(self) -> float:
        """Lower losses count as this one, so that rounding cannot rank exact fits."""
        return max(EXACT * self.null_loss, self.rounding, 1e-300)

    def _per_observation(self, loss: float) -> float:
        if self.likelihood in ("nll", "quasi"):
            return 2 * loss
        if self.likelihood == "pseudo":
            # Each coupling is seen by two conditionals, so the evidence for it is counted twice.
            return loss
        return LOSSES[self.likelihood].deviance(max(loss, self.floor))
