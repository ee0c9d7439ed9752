"""The compiled kernel as an engine of the search. `_search/engine.py` says what its methods return.

The kernel reads dense X on the CPU in place. Of any other X it gets the working set's columns.
"""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
import zlib

import numpy as np
import torch
from torch import Tensor

from ..._budget.budget import Budget
from ..._kernel import binding
from ..._kernel.binding import Step
from ..._search import effort
from ..._search.descent import Limits
from ..._search.engine import Costs, EngineError, Kicked, Position
from ..._search.kicks import Allowance
from ..._search.protocol import Fit
from ..._search.settings import Settings
from ..._solvers.common import Stop
from .conditioning import COLLINEAR
from .fused_costs import Shape
from .fused_head import FusedHead
from .objective import HeadObjective
from .separation import shows_a_minimiser

# From this estimated effort on, a step is worth further threads. From the second on, it runs on a
# thread of its own, so that the time limit and Ctrl-C can end it.
_PARALLEL_MS, _INTERRUPTIBLE_MS = 1.0, 20.0
# Kicks are so cheap here that a round waits for this many times the returns of one in torch.
_RETURNS_FACTOR = 3


def fused_engine(objective: HeadObjective, budget: Budget) -> FusedEngine | None:
    """None if the kernel is not built, or does not serve this loss and budget."""
    if binding.library() is None or not FusedHead.describes(objective, budget):
        return None
    return FusedEngine(objective, budget)


class FusedEngine:
    def __init__(self, objective: HeadObjective, budget: Budget) -> None:
        self.objective, self.budget = objective, budget
        self._whole: _WorkingSet | None = None
        #: The budget's size, and the shape of the working sets that are chosen at it.
        self._planned: tuple[int, Shape] | None = None

    @functools.cached_property
    def head(self) -> FusedHead:
        return FusedHead(self.objective, self.budget)

    def suits(self, settings: Settings) -> bool:
        if settings.fused is False or settings.search == "paper" or settings.max_swap is not None:
            return False
        return self._shape.suits_the_kernel(self.budget.layout.device.type == "cpu")

    def capacity(self, live: int) -> int:
        return self.budget.layout.size if self._shape.is_whole else self.objective.capacity(live)

    def polish(self, fit: Fit) -> Fit:
        return fit if fit.stop is Stop.MINIMUM else self.objective.polish(fit)

    def enter(self, fit: Fit, coords: Tensor, limits: Limits, last: Position | None) -> Position:
        last = last if isinstance(last, FusedPosition) else None
        if self._shape.is_whole or len(coords) == self.budget.layout.size:
            working_set = self._whole or _WorkingSet(self, None)
            self._whole = working_set if self._shape.is_whole else None
        elif last is not None and last.working_set.has(coords):
            working_set = last.working_set
        else:
            working_set = _WorkingSet(self, coords)
        if last is not None and last.working_set is working_set and last.fit is fit:
            return last.entered_again(limits)
        return FusedPosition(working_set, limits, fit)

    @property
    def _shape(self) -> Shape:
        budget = self.budget
        if self._planned is None or self._planned[0] != budget.size:
            shape = self.head.shape(budget.layout.size)
            if not (self.head.reads_in_place and shape.needs_no_screening()):
                live = budget.live_coords
                shape = self.head.shape(
                    min(live + self.objective.capacity(live), budget.layout.size)
                )
            self._planned = budget.size, shape
        return self._planned[1]


class _WorkingSet:
    def __init__(self, engine: FusedEngine, coords: Tensor | None) -> None:
        """`coords` is None for all."""
        self.head, self._coords = engine.head, coords
        self.size = engine.budget.layout.size if coords is None else len(coords)
        self._session: binding.Session | None = None

    def has(self, coords: Tensor) -> bool:
        own = self._coords
        return own is not None and (own is coords or torch.equal(own, coords))

    def run(self, task: binding.Task, arrays: object, limits: Limits, estimate: float) -> None:
        """Run `task`, whose effort is about `estimate`. `arrays` owns what it points to."""
        task.threads = torch.get_num_threads() if estimate > _PARALLEL_MS else 1
        task.tries, task.interrupted = limits.tries, limits.expired()
        self.head.update_quotas()
        # A session that has failed is not kept.
        session, self._session = self._session, None
        try:
            session = session or self.head.open(self._coords)
            if estimate < _INTERRUPTIBLE_MS:
                session.run(task)
            else:
                session.run_interruptibly(task, arrays, limits.expired)
        except binding.KernelError as error:
            self.head.problem.design.require_finite()
            raise EngineError from error
        self._session = session


class FusedPosition:
    def __init__(self, working_set: _WorkingSet, limits: Limits, fit: Fit) -> None:
        self.working_set, self._head, self._limits = working_set, working_set.head, limits
        self.fit, self.moved, self.at_local_minimum = fit, False, False
        self.has_current_hessian = True
        #: The fit as the kernel last returned it, and what it reported.
        self._arrays = fit.coords.cpu().numpy(), fit.values.cpu().numpy()
        self._report = binding.Task(inflation=math.inf)

    def entered_again(self, limits: Limits) -> FusedPosition:
        other = copy.copy(self)
        other._limits, other.moved = limits, False
        other.at_local_minimum = self.at_local_minimum and limits.tries == self._limits.tries
        return other

    @property
    def is_easy(self) -> bool:
        shape = self._shape
        many_rows = effort.has_many_rows(shape.rows, shape.selected, shape.units)
        return effort.shows_easy(self._report.inflation, self._report.gap, many_rows)

    @property
    def is_improvable(self) -> bool:
        return bool(self._report.improvable)

    @property
    def costs(self) -> Costs:
        shape = self._shape
        if self._report.inflation <= COLLINEAR:
            return shape.costs
        # Collinear columns have many local minima, so the problems do not share one allowance.
        escape = shape.problems * shape.costs.hard_escape
        return shape.costs._replace(hard_escape=escape)

    def refitted(self) -> Fit:
        if not len(self._arrays[0]) and math.isfinite(self.fit.loss):
            return self.fit
        return self._after(binding.Task(Step.REFIT), self._shape.refit_cost).fit

    def filled(self) -> FusedPosition:
        return self._after(binding.Task(Step.FILL), self._shape.descent_cost)

    def exchanged(self) -> FusedPosition:
        if self.at_local_minimum:
            return self
        return self._after(binding.Task(Step.EXCHANGE), self._shape.descent_cost)

    def eliminated(self) -> FusedPosition | None:
        reached = self._after(binding.Task(Step.ELIMINATE), self.costs.elimination)
        return reached if reached._report.moved else None

    def kicked(self, allowance: Allowance, seed: list[int], far: bool) -> Kicked:
        task = binding.Task(
            Step.KICK_FAR if far else Step.KICK,
            allowance=allowance.total / self._shape.problems,
            returns=round(_RETURNS_FACTOR * allowance.returns * self._shape.scarcity**2),
            seed=zlib.crc32(repr(seed).encode()) << 32,
        )
        reached = self._after(task, allowance.total)
        return Kicked(reached if task.moved else None, task.effort)

    @property
    def _shape(self) -> Shape:
        return self._head.shape(self.working_set.size)

    def _after(self, task: binding.Task, estimate: float) -> FusedPosition:
        """The position that the kernel reaches by `task`."""
        head, count = self._head, len(self._arrays[0])
        if count > head.most_live:
            # The support is to be cut down, which costs as much as its present size.
            shape = dataclasses.replace(self._shape, live=count / self._shape.problems)
            if not shape.suits_the_kernel(on_cpu=True):
                raise EngineError
            estimate = shape.descent_cost
        task.count, task.capacity = count, count + head.most_live
        coords, values = np.empty(task.capacity, np.int64), np.empty(task.capacity)
        coords[:count], values[:count] = self._arrays
        task.coords, task.values = coords.ctypes.data, values.ctypes.data
        self.working_set.run(task, (coords, values), self._limits, estimate)
        other = copy.copy(self)
        other._arrays, other._report = (coords[: task.count], values[: task.count]), task
        other.moved = self.moved or bool(task.moved)
        other.at_local_minimum = bool(task.at_local_minimum)
        if task.moved or task.step == Step.REFIT:
            shown = shows_a_minimiser(head.problem, task.reach, task.extent)
            other.fit = Fit(
                torch.from_numpy(other._arrays[0]).to(self.fit.coords.device),
                torch.from_numpy(other._arrays[1])
                .to(self.fit.values.dtype)
                .to(self.fit.values.device),
                task.loss,
                stop=Stop(task.stop),
                is_minimiser=False if task.falls_for_ever else shown or None,
            )
        return other
