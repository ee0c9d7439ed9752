"""The source of a closure that declares its structure."""

from __future__ import annotations

import math

import torch

from ..._budget.budget import Budget
from ..._budget.layout import Layout
from ..._closure.calls import Closure
from ..._head.data.problem import TABLES_TO_FIT, HeadProblem
from ..._head.head_loss import HeadLoss, declares, feature_names, problem_of
from ..._search.protocol import Fit
from ..._support.ranks import Ranks
from .base import Source
from .readings import Reading


class DeclaredSource(Source):
    """A `HeadLoss` whose head's trainable tensors are exactly the optimizer's parameters."""

    def __init__(self, budget: Budget, ranks: Ranks) -> None:
        super().__init__(budget, ranks)
        #: The evaluations of objectives that have been dropped.
        self._past_evaluations = 0
        self._names: list[str] | None = None

    @staticmethod
    def accepts(closure: Closure, layout: Layout) -> bool:
        return declares(closure, layout.params)

    def cold_start(self, closure: Closure, point: Fit) -> Fit:
        # If all weights are zero, a named loss starts with a zero bias too. A user's own loss keeps
        # the bias that it was given, because it may not be defined at zero.
        assert isinstance(closure, HeadLoss)
        if callable(closure.loss):
            return point
        trained = (point.values * (self.caller.budget.unit_of[point.coords] >= 0)).any()
        return Fit(point.coords, torch.where(trained, point.values, 0.0), point.loss)

    def open(self, closure: Closure, cold: bool) -> Reading:
        assert isinstance(closure, HeadLoss)
        caller, ranks = self.caller, self.caller.ranks
        problem = self._in_precision(problem_of(closure, ranks))
        self.forget()
        problem.require_tables(TABLES_TO_FIT)
        self._problem, caller.eps = problem, max(caller.eps, problem.eps)
        self._names = feature_names(closure)
        caller.closure = lambda: self._problem.evaluate(ranks.size)
        # The gradient is not needed before the biases are fitted, and costs a pass over X.
        custom = callable(closure.loss)
        reading = self.read(gradient=custom or not cold)
        if custom or not math.isfinite(reading.loss):
            self._require_finite(reading)
        return reading

    def _require_finite(self, reading: Reading) -> None:
        if not math.isfinite(reading.loss):
            what = f"loss is {reading.loss}"
        elif reading.gradient is not None and not reading.gradient.isfinite().all():
            what = "gradient is not finite"
        else:
            return
        self._problem.design.require_finite()
        raise ValueError(
            f"the {what} at the starting weights; both loss and gradient must be finite. Use "
            "start='zero' or rescale the data. A loss of your own starts from the head's bias, so "
            "set that to a value at which the loss is defined."
        )

    def read(self, gradient: bool = True) -> Reading:
        caller = self.caller
        caller.calls += 1
        loss, flat = self._problem.evaluate(caller.ranks.size, gradient), None
        if gradient:
            loss, flat = caller.total(loss.to(caller.layout.dtype))
            caller.layout.clear_gradients()
        else:
            loss = caller.ranks.sum(loss)
            if caller.budget.weight_decays:
                loss = loss + caller.budget.decay_penalty(caller.layout.read())[0]
        dtype = torch.promote_types(self._problem.weight.dtype, torch.float32)
        return Reading(float(loss), loss.to(dtype), flat, caller.calls)

    def column_name(self, column: int) -> str:
        number = super().column_name(column)
        return number if self._names is None else f"{number} ({self._names[column]!r})"

    def _describe(self) -> list[HeadProblem]:
        return [self._problem]

    def _change_to_float64(self) -> None:
        self.forget()
        self._problem = self._problem.in_float64()

    def forget(self) -> None:
        self._past_evaluations = self.evaluations - self.caller.calls
        super().forget()

    @property
    def evaluations(self) -> int:
        # An objective of ordinary calls is counted by the caller.
        current = getattr(self._objective, "evaluations", 0) if self._problems else 0
        return self.caller.calls + self._past_evaluations + current

    @property
    def structure(self) -> str:
        return "opaque" if self._problems == [] else "head"
