"""One step under `steps_per_epoch`: check the batches that were seen, and run the loop on them."""

from __future__ import annotations

import contextlib
import math
import warnings
import weakref
import zlib
from dataclasses import replace
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._budget.options import Group, digest
from .._closure.calls import Caller, Closure, Skipped
from .._epochs import errors, storage
from .._epochs.batches import Batch, declared, is_ridge, moved
from .._epochs.families import FAMILIES
from .._epochs.loop import Loop, State
from .._epochs.objective import Point
from .._epochs.readings import Reading
from .._epochs.snapshot import Snapshot
from .._epochs.watcher import Seen, Watcher
from .._head.data.design import Design, design_of
from .._head.head_loss import is_declared
from .._search.settings import Settings
from .._support.ranks import Ranks
from .progress import Progress, Stage
from .start import cold_start, warm_start

# Only an output beyond this can make an exponential overflow.
_OVERFLOW = 40.0


class _Whole(NamedTuple):
    """A batch with all its features."""

    design: Design
    batch: Batch
    transposed: bool


def layer_of(budget: Budget) -> list[Tensor] | None:
    """The one budgeted weight and perhaps a free bias. None if the params are anything else."""
    params = budget.layout.params
    if len(budget.params) != 1 or len(params) > 2:
        return None
    return sorted(params, key=lambda param: param is not budget.params[0])


def refuse_network(budget: Budget) -> NoReturn:
    shapes = [tuple(param.shape) for param in budget.layout.params]
    errors.refuse(
        f"params has shapes {shapes!s:.200}, not one budgeted weight and at most a free bias"
    )


class BatchStepper:
    def __init__(
        self, budget: Budget, ranks: Ranks, groups: list[Group], saved: str, watcher: Watcher
    ) -> None:
        """Goes on from `saved`, unless that is empty or was written under other options."""
        # The sums hold no `weight_decay`, so they outlive a change of it.
        groups = [{k: v for k, v in group.items() if k != "weight_decay"} for group in groups]
        dtypes = repr([param.dtype for param in budget.layout.params]).encode()
        options = zlib.crc32(dtypes, digest(groups, without="sparsity"))
        state = storage.loads(saved, budget.layout.device) if saved else State(options)
        if state.options != options:
            state = State(options, steps=state.steps)
        self.budget, self._ranks, self._layout = budget, ranks, budget.layout
        self.caller, self.watcher = Caller(budget, ranks), watcher
        self._state, self._loop = state, Loop(budget, ranks, state)
        #: The support and the checksum of the options that the last step left.
        self._left: tuple[Tensor, int] | None = None
        self._snapshot = Snapshot(self._layout)
        self._saw_blank = False
        if not watcher.hooked:
            # The module may have been unpickled after the optimizer. One batch is then lost.
            watcher.attach()
            if watcher.hooked:
                watcher.take()
                watcher.layer[0].grad = None
        watcher.sink = weakref.WeakMethod(self._stage)

    def saved(self) -> str:
        if self._loop.intake is not None and self._ranks.size == 1:
            self._loop.intake.flush(self._state.form)
        return storage.dumps(self._state)

    def hand_over(self) -> None:
        """Accept the batches of the step to come, which another stepper is to take."""
        if (intake := self._loop.intake) is not None:
            if not self._snapshot.is_untouched():
                intake.discard()
            intake.drop_overflows()
            intake.end_step(self._state.form)

    def step(
        self, closure: Closure | None, progress: Progress, units: Tensor, settings: Settings,
        length: int,
    ) -> tuple[Progress, Tensor, Tensor | None]:  # fmt: skip
        """Returns the new progress and support, and the closure's loss. On any error the parameters
        are put back."""
        state, loop, seen = self._state, self._loop, self.watcher.take()
        if self._left is None or not self._snapshot.has_same_values():
            self._snapshot, self._left = Snapshot(self._layout), None
            if loop.intake is not None:
                # It is not known at which weights they were computed.
                loop.intake.discard()
        left = self._left
        unchanged = left is not None and left[0] is units and left[1] == progress.options
        region, values = state.region, loop.values
        try:
            with self._ranks.together():
                if skipped := max(self._ranks.gather(int(seen.skipped))):
                    self._drop_overflows(seen)
                if not unchanged:
                    self._adopt(progress, units)
                loss = self._take_batches(closure, seen)
                if loop.end_step(length, 1 + skipped):
                    self._close(closure, length, settings)
                elif state.held:
                    loop.hold(0)
        except BaseException:
            self._restore()
            raise
        finally:
            self._inform_watcher()
        if state.window is None and progress.stage == Stage.COLD:
            # Every batch so far was skipped, or had nothing to add.
            if self._saw_blank and not state.steps % length:
                warnings.warn(errors.NO_GRADIENT, stacklevel=2)
            self._restore()
            return progress, units, loss
        if loop.values is not values or not unchanged:
            self._snapshot = Snapshot(self._layout)
        self._left, stage = (loop.units, progress.options), max(progress.stage, Stage.SEARCHING)
        if state.region is not region:
            ended = Stage.SEPARABLE if state.region.separable else Stage.CONVERGED
            stage = ended if state.region.converged else Stage.SEARCHING
        mean = loop.loss if math.isfinite(loop.loss) else progress.loss
        return replace(progress, stage=stage, steps=progress.steps + 1, loss=mean), loop.units, loss

    def _restore(self) -> None:
        self._snapshot.restore()
        self._left = None
        if self._loop.intake is not None:
            self._loop.intake.discard()

    def _adopt(self, progress: Progress, before: Tensor) -> None:
        """At the start, or after somebody changed the weights or the options."""
        state, weights = self._state, self._layout.join(self._layout.params)
        if progress.stage == Stage.COLD:
            units, start = cold_start(self.budget, self._ranks, weights)
        else:
            units, start = warm_start(self.budget, before, weights)
        point = Point(units, start.coords, start.values)
        self._loop.place(point)
        if state.window is None or not torch.equal(units, before):
            self._loop.start(point)
        elif self._is_general() and not self._loop.values.equal(state.window.points[state.held]):
            # Such a loss is known only where it was measured.
            self._loop.start(point)

    def _is_general(self) -> bool:
        """Is the loss none of the known ones?"""
        return self._state.form is not None and self._state.form.family is None

    def _inform_watcher(self) -> None:
        self.watcher.form = self._state.form
        self.watcher.families = [] if self._state.general else [*FAMILIES.values()]

    # The batches.

    def _stage(self, reading: Reading) -> bool:
        """Take in a batch during its backward pass, unless the step has to look at it first."""
        if self._left is None:
            return False
        with torch.no_grad():
            return self._snapshot.is_untouched() and self._staged(reading)

    def _staged(self, reading: Reading) -> bool:
        loop, form = self._loop, self._state.form
        if loop.intake is None or form is None or reading.form is not None:
            return False
        # On a device these checks would wait, so there they are left to the window's end.
        if reading.value.is_cpu and not (math.isfinite(reading.value) or reading.is_blank()):
            return False
        if reading.penalty is not None and reading.value.is_cpu:
            norm = float(torch.linalg.vector_norm(loop.values[:, 1:]))
            overlap, size = reading.penalty.tolist()
            if not is_ridge(overlap, size, norm):
                return False
        loop.intake.stage(reading, form, loop.values)
        return True

    def _drop_overflows(self, seen: Seen) -> None:
        """Forget the batches for which a GradScaler has skipped a step."""
        seen.kept = [each for each in seen.kept if each[0].is_finite()]
        if self._loop.intake is not None:
            self._loop.intake.drop_overflows()

    def _take_batches(self, closure: Closure | None, seen: Seen) -> Tensor | None:
        """Give the loop the batches that it does not have yet, and return the closure's loss."""
        state, loop, loss = self._state, self._loop, None
        if seen.error is not None:
            raise seen.error
        gradient = self.watcher.layer[0].grad
        # A loop that sets `.grad` itself would otherwise never begin.
        unseen = not (state.window or seen.passes) and gradient is not None and gradient.any()
        if closure is None and (seen.stray is not None or unseen):
            raise ValueError(errors.UNSEEN)
        if seen.stray is not None:
            warnings.warn(errors.UNSEEN, stacklevel=2)
        readings, batches = [*seen.kept], []
        if closure is not None and state.held:
            loop.hold(0)
        if is_declared(closure):
            design, batch, loss = declared(closure, self.watcher.layer, self._layout.dtype)
            batches.append(_Whole(design, batch, False))
        elif closure is not None:
            if not readings:
                self._inform_watcher()
            with contextlib.suppress(Skipped):
                reading, loss = self.watcher.call(self.caller, closure, seen), self.caller.last
                if reading is not None and not self._staged(reading):
                    readings.append((reading, self._layout.join(self.watcher.layer)))
        batches += filter(None, (self._whole(reading, weights) for reading, weights in readings))
        if closure is None and self._is_general():
            if state.window is None:
                # Another loss may be tried next.
                state.form = None
            errors.refuse_general_loss(readings[0][0] if readings else None)
        self._add(batches)
        if seen.forgotten and state.window is not None:
            # The window lacks some batches, so it must not count as a whole epoch.
            state.window.steps -= 1
        return loss

    def _whole(self, reading: Reading, weights: Tensor) -> _Whole | None:
        """The batch of a reading at the flat `weights`. None if it has nothing to add."""
        state, layer = self._state, self.watcher.layer
        design = design_of(reading.features, layer[0].dtype)
        if reading.is_blank():
            self._saw_blank = True
            return None
        state.form = form = state.form or reading.form
        if form is None and not reading.is_finite():
            design.require_finite()
            errors.refuse_non_finite(reading.value)
        # After a checkpoint was loaded, the watcher may have taken the loss for another kind.
        seen_as = reading.form or self.watcher.form
        if form is None or seen_as is None or form.kind != seen_as.kind:
            return None
        batch = moved(form, reading, design, weights.to(self._layout.dtype), layer)
        if batch is not None and not reading.is_finite():
            batch.sums["value"] = batch.sums["value"] * math.nan
        return None if batch is None else _Whole(design, batch, reading.transposed)

    def _add(self, batches: list[_Whole]) -> None:
        """Add whole batches to the window, which the first one opens."""
        loop, overflows = self._loop, False
        for design, batch, _ in batches:
            if not batch.sums["value"].isfinite():
                design.require_finite()
                at_trial = len(self._state.region.points) > 1
                if not (at_trial and batch.outputs.abs().max() > _OVERFLOW):
                    errors.refuse_non_finite(batch.sums["value"])
                overflows = True
            elif batch.sums["penalties"]:
                errors.refuse_later_penalty()
        if self._ranks.any(overflows):
            loop.retreat()
            return
        if loop.intake is None:
            counted = [each for each in batches if each.batch.sums["size"] > 0]
            if self._ranks.all(bool(counted)):
                loop.begin(*counted[0])
        if loop.intake is not None:
            for design, batch, _ in batches:
                loop.intake.add(design, batch, loop.values)

    def _close(self, closure: Closure | None, length: int, settings: Settings) -> None:
        """End the window, unless its sums show that something is wrong."""
        state, loop, window = self._state, self._loop, self._state.window
        assert window is not None
        tried = len(state.region.points) > 1
        if window.sums["mismatch"] and closure is None:
            loop.retreat()
            errors.refuse_general_loss(None)
        elif window.sums["mismatch"]:
            # Go on with the loss as a general one.
            loop.hold(len(state.region.points) - 1)
            loop.start(state.region.points[-1])
            state.form, state.general = None, True
        elif not window.is_finite():
            loop.retreat()
            if not tried:
                errors.refuse_non_finite(window.mean("value"))
        elif window.sums["penalties"]:
            loop.retreat()
            errors.refuse_later_penalty()
        else:
            loop.close(length, settings)
            if state.held and self.watcher.accumulates and self._is_general():
                # The next batches come before the next step, and must measure the trial.
                loop.hold(0)
