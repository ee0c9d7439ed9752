"""One step under `steps_per_epoch`: keep the parameters within the budget, and run the loop."""

from __future__ import annotations

import math
import zlib
from dataclasses import replace

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._budget.options import Group, digest
from .._closure.calls import Caller, Closure
from .._epochs import storage
from .._epochs.course import Course
from .._epochs.loop import Loop, State
from .._epochs.objective import Point
from .._search.settings import Settings
from .._support.ranks import Ranks
from .progress import Progress, Stage
from .start import cold_start, warm_start


class BatchStepper:
    def __init__(self, budget: Budget, ranks: Ranks, groups: list[Group], saved: str) -> None:
        """Goes on from `saved`, unless that is empty or was written under other options."""
        dtypes = repr([param.dtype for param in budget.layout.params]).encode()
        options = zlib.crc32(dtypes, digest(groups, without="sparsity"))
        state = storage.loads(saved, budget.layout.device) if saved else State(options)
        if state.options != options:
            state = State(options, steps=state.steps)
        self.budget, self._ranks, self._layout = budget, ranks, budget.layout
        self.caller = Caller(budget, ranks)
        self._loop = Loop(self.caller, state)
        #: The support, the checksum of the options and the flat weights that the last step left.
        self._left: tuple[Tensor, int, Tensor] | None = None

    def saved(self) -> str:
        return storage.dumps(self._loop.state)

    def step(
        self, closure: Closure, progress: Progress, units: Tensor, settings: Settings, length: int
    ) -> tuple[Progress, Tensor, Tensor | None]:
        """Returns the new progress, support and loss. On any error the parameters are put back."""
        layout, state = self._layout, self._loop.state
        saved = weights = layout.join(layout.params)
        before, left = units, self._left
        try:
            known = left is not None and left[0] is units and left[1] == progress.options
            if not (known and left is not None and torch.equal(left[2], saved)):
                units = self._adopt(progress, units, saved)
                weights = layout.join(layout.params)
            course = state.course
            loss, mean = self._loop.step(closure, weights, length, settings)
        except BaseException:
            layout.write(saved)
            self._left = None
            raise
        if state.window is None:
            # Every batch so far was skipped.
            layout.write(saved)
            return progress, before, None
        stage = max(progress.stage, Stage.SEARCHING)
        if state.course is not course:
            units, weights = self._pruned(self._loop.held.units), layout.join(layout.params)
            ended = Stage.SEPARABLE if state.course.separable else Stage.CONVERGED
            stage = ended if state.course.converged else Stage.SEARCHING
        self._left = units, progress.options, weights
        mean = mean if math.isfinite(mean) else progress.loss
        return replace(progress, stage=stage, steps=progress.steps + 1, loss=mean), units, loss

    def _adopt(self, progress: Progress, units: Tensor, weights: Tensor) -> Tensor:
        """At the start, or after somebody changed the weights or the options."""
        state, before = self._loop.state, units
        with self._ranks.together():
            if progress.stage == Stage.COLD:
                units, start = cold_start(self.budget, self._ranks, weights)
            else:
                units, start = warm_start(self.budget, units, weights)
        self.caller.place(start)
        if state.window is None or not torch.equal(units, before):
            state.course, state.window = Course([Point(units, start.coords, start.values)]), None
        return self._pruned(units)

    def _pruned(self, units: Tensor) -> Tensor:
        """After `sparsity` was lowered, the largest weights serve until the window ends."""
        budget, layout = self.budget, self._layout
        if (budget.room(units) >= 0).all():
            return units
        flat = layout.read()
        sizes = budget.by_unit(flat.square()).masked_fill(budget.kept, math.inf)
        units = budget.best(units, sizes[units], budget.quota)
        coords = budget.coords(units)
        layout.write(layout.spread(coords, flat[coords]))
        return units
