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
from .._epochs import storage
from .._epochs.batches import Batch, Sums, declared, is_ridge, moved
from .._epochs.families import FAMILIES
from .._epochs.loop import Loop, State
from .._epochs.objective import Point
from .._epochs.readings import Reading, refuse
from .._epochs.watcher import Seen, Watcher
from .._head.data.design import Design, design_of
from .._head.head_loss import is_declared
from .._search.settings import Settings
from .._support.ranks import Ranks
from .progress import Progress, Stage
from .start import cold_start, warm_start

# Only an output beyond this can make an exponential overflow.
_OVERFLOW = 40.0

_USE_A_CLOSURE = "Pass a closure that returns the loss, as in optimizer.step(closure)"
_UNSEEN = (
    "a gradient reached the head's weight from a backward pass that step() did not see. Without a "
    "closure, call the head as an nn.Linear module, after the optimizer was built, and not under "
    "fullgraph=True; and give a penalty as weight_decay, or add it to the loss before backward(). "
    f"{_USE_A_CLOSURE}, to have any other form served."
)


_NO_GRADIENT = (
    "the loss had no gradient in the head's outputs for a whole epoch, so nothing was fitted. If "
    "it is flat at zero weights, as after a ReLU, pass start='weights'."
)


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
    refuse(f"params has shapes {shapes!s:.200}, not one budgeted weight and at most a free bias")


class BatchStepper:
    def __init__(
        self, budget: Budget, ranks: Ranks, groups: list[Group], saved: str, watcher: Watcher
    ) -> None:
        """Goes on from `saved`, unless that is empty or was written under other options."""
        dtypes = repr([param.dtype for param in budget.layout.params]).encode()
        options = zlib.crc32(dtypes, digest(groups, without="sparsity"))
        state = storage.loads(saved, budget.layout.device) if saved else State(options)
        if state.options != options:
            state = State(options, steps=state.steps)
        self.budget, self._ranks, self._layout = budget, ranks, budget.layout
        self.caller, self.watcher = Caller(budget, ranks), watcher
        self._state, self._loop = state, Loop(budget, ranks, state)
        #: The support and the checksum of the options that the last step left, and copies of the
        #: parameters then with their version counters.
        self._left: tuple[Tensor, int] | None = None
        self._copies: list[tuple[Tensor, int]] = []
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

    def step(
        self, closure: Closure | None, progress: Progress, units: Tensor, settings: Settings,
        length: int,
    ) -> tuple[Progress, Tensor, Tensor | None]:  # fmt: skip
        """Returns the new progress and support, and the closure's loss. On any error the parameters
        are put back."""
        state, loop, seen = self._state, self._loop, self.watcher.take()
        if not (same_weights := self._has_same_weights()):
            self._remember()
            if loop.intake is not None:
                # It is not known at which weights they were computed.
                loop.intake.discard()
        left = self._left
        unchanged = same_weights and left and left[0] is units and left[1] == progress.options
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
                warnings.warn(_NO_GRADIENT, stacklevel=2)
            self._restore()
            return progress, units, loss
        if loop.values is not values or not unchanged:
            self._remember()
        self._left, stage = (loop.units, progress.options), max(progress.stage, Stage.SEARCHING)
        if state.region is not region:
            ended = Stage.SEPARABLE if state.region.separable else Stage.CONVERGED
            stage = ended if state.region.converged else Stage.SEARCHING
        mean = loop.loss if math.isfinite(loop.loss) else progress.loss
        return replace(progress, stage=stage, steps=progress.steps + 1, loss=mean), loop.units, loss

    # The parameters between steps.

    def _remember(self) -> None:
        self._copies = [(it.detach().clone(), it._version) for it in self._layout.params]

    def _restore(self) -> None:
        self._layout.write(self._layout.join([copy for copy, _ in self._copies]))
        self._left = None
        if self._loop.intake is not None:
            self._loop.intake.discard()

    def _is_untouched(self) -> bool:
        """Has nobody written to the parameters since the last step, as far as torch knows?"""
        pairs = zip(self._layout.params, self._copies, strict=True)
        return self._left is not None and all(it._version == old for it, (_, old) in pairs)

    def _has_same_weights(self) -> bool:
        """Are the weights those that the last step left?"""
        if self._left is None:
            return False
        # A write through `.data` is seen only in the values, and on a device that would be a wait.
        if self._layout.device.type != "cpu" and self._is_untouched():
            return True
        pairs = zip(self._layout.params, self._copies, strict=True)
        if not all(torch.equal(param, copy) for param, (copy, _) in pairs):
            return False
        pairs = zip(self._layout.params, self._copies, strict=True)
        self._copies = [(copy, param._version) for param, (copy, _) in pairs]
        return True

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
        with torch.no_grad():
            return self._is_untouched() and self._staged(reading)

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
            raise ValueError(_UNSEEN)
        if seen.stray is not None:
            warnings.warn(_UNSEEN, stacklevel=2)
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
            self._refuse_general(readings[0][0] if readings else None)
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
            _refuse_non_finite(design, reading.value)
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
            if batch.sums["value"].isfinite():
                _require_ridge(batch.sums)
            elif len(self._state.region.points) > 1 and batch.outputs.abs().max() > _OVERFLOW:
                design.require_finite()
                overflows = True
            else:
                _refuse_non_finite(design, batch.sums["value"])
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
            self._refuse_general(None)
        elif window.sums["mismatch"]:
            # Go on with the loss as a general one.
            loop.hold(len(state.region.points) - 1)
            loop.start(state.region.points[-1])
            state.form, state.general = None, True
        elif not window.is_finite() or window.sums["penalties"]:
            loop.retreat()
            if window.is_finite():
                _require_ridge(window.sums)
            if not tried:
                _refuse_non_finite(None, window.mean("value"))
        else:
            loop.close(length, settings)
            if state.held and self.watcher.accumulates and self._is_general():
                # The next batches come before the next step, and must measure the trial.
                loop.hold(0)

    def _refuse_general(self, reading: Reading | None) -> NoReturn:
        seen = "On some rows, its gradient and curvature in the outputs fit none of them"
        if reading is not None:
            seen += f"; the first row has {reading.describe()}"
        if self._state.window is None:
            self._state.form = None
        raise ValueError(
            "step() without a closure takes a squared, logistic, cross-entropy or Poisson loss of "
            f"the head's own outputs, but this loss could not be identified. {seen}. That is so "
            f"with a temperature, an offset, or a Huber or focal loss. {_USE_A_CLOSURE}, which "
            "serves any smooth loss."
        )


def _require_ridge(sums: Sums) -> None:
    if sums["penalties"]:
        refuse(
            "the weight enters the loss in another way than by the layer and a ridge, unlike what "
            "it seemed at the first step (use weight_decay for a penalty)"
        )


def _refuse_non_finite(design: Design | None, value: Tensor) -> NoReturn:
    if design is not None:
        design.require_finite()
    raise ValueError(
        f"a batch's loss ({float(value)}) or its gradient is not finite; remove NaN and infinity "
        "from its features and targets."
    )
