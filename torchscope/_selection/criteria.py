"""Information criteria: minus twice the log-likelihood, plus a price for the model's size."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._head.head_loss import HeadLoss, problem_of
from .._support import checks
from .._support.ranks import Ranks

NAMES = ("aic", "bic", "ebic", "sic")
LIKELIHOODS = ("squared", "nll", "pseudo")


@dataclass(frozen=True)
class Size:
    #: The live budgeted weights. Free ones would add the same to every model.
    weights: int
    #: The logarithm of the number of supports of this size.
    log_supports: float
    units: int

    @classmethod
    def of(cls, budget: Budget, coords: Tensor) -> Size:
        pools = len(budget.quota)
        kept = budget.pool_of[budget.kept].bincount(minlength=pools)
        offered = (budget.pool_of.bincount(minlength=pools) - kept).cpu().double()
        taken = (budget.quota - kept).cpu().double()
        ways = (offered + 1).lgamma() - (taken + 1).lgamma() - (offered - taken + 1).lgamma()
        return cls(len(coords) - len(budget.free), float(ways.sum()), len(budget.names))

    def price(self, criterion: str, rows: float) -> float:
        checks.choice("criterion", criterion, NAMES)
        if criterion == "aic":
            return 2 * self.weights
        if criterion == "sic":
            return self.weights * math.log(max(self.units, 2)) * math.log(math.log(max(rows, 3)))
        return self.weights * math.log(rows) + (2 * self.log_supports if criterion == "ebic" else 0)


def trusted_size(rows: float, units: int) -> int:
    """Beyond this many weights, noise alone can be fitted well enough to fool a criterion."""
    return max(1, int(rows / max(2.0, 2 * math.log(max(units, 1)))))


def deviance(likelihood: str, loss: float, null_loss: float, observations: float) -> float:
    """-2 log L up to a constant, for a mean loss over `observations` numbers."""
    if likelihood == "nll":
        return 2 * observations * loss
    if likelihood == "pseudo":
        # Each coupling is seen by two conditionals, so the evidence for it is counted twice.
        return observations * loss
    # All exact fits are equally good, whatever their rounding errors.
    loss = max(loss, 1e-20 * null_loss, 1e-300)
    if likelihood == "squared":
        return observations * math.log(loss)
    # Gamma: `loss` is half the mean unit deviance, and the shape is at its likeliest (Minka).
    shape = (3 - loss + math.sqrt((loss - 3) ** 2 + 24 * loss)) / (12 * loss)
    if shape > 1e6:
        return observations * (1 + math.log(2 * math.pi / shape))
    return 2 * observations * (shape * (loss + 1 - math.log(shape)) + math.lgamma(shape))


class HeadLikelihood:
    """The likelihood that a `HeadLoss` stands for. The ridge is no part of it."""

    def __init__(self, closure: HeadLoss, ranks: Ranks) -> None:
        problem = problem_of(closure, ranks)
        self._closure, self._ranks, loss = closure, ranks, problem.loss
        self.rows = float(ranks.sum((loss.weights > 0).sum()))
        elementwise = isinstance(closure.loss, str) and closure.loss != "multinomial"
        #: How many terms of the mean loss one row has.
        self.terms = problem.outputs if elementwise else 1
        kinds = {"squared": "squared", "huber": "squared", "gamma": "gamma"}
        self.kind = kinds.get(closure.loss, "nll") if isinstance(closure.loss, str) else None
        self._least, self._dtype = 0.0, problem.dtype
        if self.kind == "gamma":
            self._least = float(ranks.sum(loss.value(loss.targets.log())))

    @torch.no_grad()
    def data_loss(self, objective: float) -> float:
        """The part of the present `objective` that a perfect fit would remove."""
        squares = (
            float(self._closure.head.weight.to(self._dtype).square().sum())
            if self._closure.l2
            else 0
        )
        return objective - self._closure.l2 / 2 * squares - self._least
