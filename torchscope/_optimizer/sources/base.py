"""Where a step reads the true loss, and gets an objective to search on."""

from __future__ import annotations

import abc
import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._budget.budget import Budget
from ..._budget.layout import Layout
from ..._closure.calls import Caller, Closure
from ..._closure.objective.objective import ClosureObjective
from ..._head.data.design import HeldDesign
from ..._head.data.problem import TABLES_TO_FIT, HeadProblem
from ..._head.objective.fused import fused_engine
from ..._head.objective.objective import HeadObjective
from ..._search.loop import Search
from ..._search.protocol import Fit
from ..._support.devices import widest_dtype
from ..._support.memory import free_bytes
from ..._support.ranks import Ranks
from .held_search import WorkingSetSearch
from .readings import Reading

AnyObjective = HeadObjective | ClosureObjective

# Gathered columns may take this many bytes, or twice as many as X. A head that would need more is
# fitted by ordinary calls.
_MAX_GATHERED = 1 << 31


class Source(abc.ABC):
    """Reads the loss of one kind of closure, and supplies the fastest objective that matches it.

    `_describe` lists the linear heads that the closure may be. The search uses the first until an
    ordinary call contradicts it, and then the next. When none is left, it uses ordinary calls.
    """

    def __init__(self, budget: Budget, ranks: Ranks) -> None:
        self.caller = Caller(budget, ranks)
        self._objective: AnyObjective | None = None
        self._problems: list[HeadProblem] | None = None
        #: The dtype that was settled on when the columns turned out to be collinear, if they did.
        self._collinear_dtype: torch.dtype | None = None

    @staticmethod
    @abc.abstractmethod
    def accepts(closure: Closure, layout: Layout) -> bool:
        """Can this kind of source serve the closure?"""

    @abc.abstractmethod
    def open(self, closure: Closure, cold: bool) -> Reading:
        """Check the closure and read its loss, when its data may have changed.

        `cold` is true at the first step of a fit.
        """

    @abc.abstractmethod
    def read(self, gradient: bool = True) -> Reading:
        """The loss at the parameters. With `gradient=False`, the gradient may be left out."""

    @abc.abstractmethod
    def _describe(self) -> list[HeadProblem]:
        """The linear heads that the closure may be, the fastest first."""

    @property
    def evaluations(self) -> int:
        return self.caller.calls

    @property
    def structure(self) -> str:
        return "head" if self._problems else "opaque"

    @property
    def problem(self) -> HeadProblem | None:
        """The linear head that the search is using, if any."""
        return self._problems[0] if self._problems else None

    @property
    def in_batches(self) -> bool:
        """True if only some columns of X are in memory, and a reading is a pass over batches."""
        return False

    def column_name(self, column: int) -> str:
        return f"column {column}"

    def write(self, fit: Fit) -> Fit:
        """Put the fit into the parameters, and return it as they have rounded it."""
        layout = self.caller.layout
        self.caller.place(fit)
        if all(param.dtype == layout.params[0].dtype for param in layout.params):
            # This saves reading all the parameters back.
            rounded = fit.values.to(layout.params[0].dtype, copy=True)
            return Fit(fit.coords, rounded.to(layout.dtype), math.nan)
        return Fit(fit.coords, layout.read()[fit.coords], math.nan)

    def cold_start(self, closure: Closure, point: Fit) -> Fit:
        """The starting point of a new fit, given the `point` that the options ask for."""
        return point

    def objective(self, point: Fit, reading: Reading) -> AnyObjective:
        """The fastest objective that no call has contradicted. May overwrite the parameters."""
        caller = self.caller
        self._prepare(point)
        if self.problem and not caller.ranks.all(_fits_in_memory(self.problem, caller.budget)):
            self._problems, self._objective = [], None
        if self._objective is None and self._problems:
            self._objective = HeadObjective(self._problems[0], caller.budget, caller.ranks)
        elif self._objective is None:
            flat = caller.layout.spread(point.coords, point.values)
            caller.layout.write(flat)
            self._objective = self._closure_objective(flat, reading)
        return self._objective

    def _prepare(self, point: Fit) -> None:
        """Bring the list of linear heads up to date for a search from `point`."""
        self.caller.accepted = point
        if self._problems is None:
            self._problems = self._heads()

    def _heads(self) -> list[HeadProblem]:
        """The heads from `_describe` with the weight decay, or none if a total rules them out.

        A total couples the outputs, which a head's objective models one by one. And columns that
        are not held read as zero, so they could take a share of the total at no cost.
        """
        problems = [self._in_precision(problem) for problem in self._describe()]
        if decays := self.caller.budget.weight_decays:
            problems = [_with_weight_decay(problem, decays) for problem in problems]
        if self.caller.budget.box_with_sums is None:
            return problems
        unfit = any(each.outputs > 1 or isinstance(each.design, HeldDesign) for each in problems)
        return [] if self.caller.ranks.any(unfit) else problems

    def _closure_objective(self, flat: Tensor, reading: Reading) -> ClosureObjective:
        return ClosureObjective(self.caller, flat, False, False)

    def search(self, objective: AnyObjective) -> Search:
        budget, fused, annealer = self.caller.budget, None, None
        if isinstance(objective, HeadObjective):
            fused, annealer = fused_engine(objective, budget), objective.annealer()
        if self.in_batches:
            return WorkingSetSearch(objective, budget, fused)
        return Search(objective, budget, fused, annealer)

    def raises_precision(
        self, objective: AnyObjective, fit: Fit, expired: Callable[[], bool]
    ) -> bool:
        """Change to float64 if the columns around `fit` are too collinear for float32.

        Returns True if it did, and the search should then be made again. It warns if it cannot,
        and leaves the change to a later step if the time has `expired`.
        """
        if self._collinear_dtype or not isinstance(objective, HeadObjective):
            return False
        if not objective.lacks_precision(fit) or expired():
            return False
        assert self._problems
        obstacle = _obstacle_to_float64(self._problems[0], self.caller.ranks)
        self._collinear_dtype = torch.float32 if obstacle else torch.float64
        if obstacle:
            warnings.warn(
                f"some columns are too nearly collinear to be told apart in float32, and {obstacle}"
                ", so the fit may be poor. Add a ridge or drop near copies of columns, or fit "
                "where float64 can be used.",
                stacklevel=2,
            )
            return False
        self._change_to_float64()
        return True

    def _change_to_float64(self) -> None:
        self._problems = [problem.in_float64() for problem in self._problems or []]
        self._objective = None

    def _in_precision(self, problem: HeadProblem) -> HeadProblem:
        """`problem` in float64 if this source has changed to that, and otherwise as it is."""
        return problem.in_float64() if self._collinear_dtype == torch.float64 else problem

    def confirms(self, objective: AnyObjective, true: Fit) -> bool:
        """Does the objective give the loss that an ordinary call gave at this point?"""
        return True

    def distrust(self) -> None:
        """Drop the present objective for the next slower one, after `confirms` returned False."""
        self._objective, self._problems = None, (self._problems or [])[1:]

    def forget(self) -> None:
        """Drop all that was learnt about the data."""
        self._objective = self._problems = None

    def finish(self, point: Fit, reading: Reading) -> Reading:
        """End a step with `point` in the parameters. `reading` is an earlier one there."""
        self.caller.place(point)
        return reading


def _with_weight_decay(problem: HeadProblem, decays: dict[Tensor, float]) -> HeadProblem:
    """`problem` with the decay of its weight, and of a budgeted bias, added to its ridges."""
    on_bias = 0.0 if problem.bias is None else decays.get(problem.bias, 0.0)
    on_weight = decays.get(problem.weight, 0.0)
    return replace(problem, l2=problem.l2 + on_weight, bias_l2=problem.bias_l2 + on_bias)


def _obstacle_to_float64(problem: HeadProblem, ranks: Ranks) -> str:
    """Why `problem` cannot be fitted in float64, or an empty string if it can."""
    device = problem.weight.device
    if widest_dtype(device) != torch.float64:
        return f"the device {device} has no float64"
    needed = TABLES_TO_FIT * problem.design.rows * problem.outputs * torch.float64.itemsize
    return "float64 would not fit in memory" if ranks.any(needed > free_bytes(device)) else ""


def _fits_in_memory(problem: HeadProblem, budget: Budget) -> bool:
    """Is there room for two working sets, each of about five times the live columns?"""
    design = problem.design
    columns = min(design.width, 5 * (budget.size * budget.width + len(budget.free)))
    if problem.outputs > 1 and budget.width >= problem.outputs:
        columns = min(columns, 5 * budget.size * budget.width / problem.outputs + 64)
    needed = 2 * columns * design.rows * problem.dtype.itemsize
    return needed <= max(_MAX_GATHERED, 2 * design.entries * design.dtype.itemsize)
