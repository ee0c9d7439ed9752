"""What stands behind the optimizer's methods: its plan, its stored state and its stepper."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time
import warnings
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._budget import options
from .._budget.budget import Budget
from .._budget.layout import Layout
from .._closure.calls import Caller, Closure, Skipped
from .._search.settings import Settings
from .._support.modes import outside_inference_mode
from .._support.ranks import GroupHandle, Ranks
from . import agreement, checkpoint
from .batch_step import BatchStepper
from .progress import Progress
from .sources.readings import Change
from .step import Stepper

_BATCHES = (
    "the closure's data is another batch at each step, so the head will end as the fit to the last "
    "batch alone. For mini-batches, pass steps_per_epoch=len(loader) to SpliceOptimizer."
)
# One step with other data may be an honest change of the data set. This many in a row are a loader.
_BATCHES_IN_A_ROW = 2


class Plan(NamedTuple):
    """What the options mean, and their checksum."""

    digest: int
    budget: Budget
    settings: Settings


@dataclasses.dataclass
class Promise:
    """A running `solve` or path promises that nobody changes this closure's data."""

    closure: Closure
    #: Has a step read the data since the promise was made?
    read: bool = False
    #: Does a path go on from the present size to a larger one?
    intermediate: bool = False


def _glance(groups: list[options.Group]) -> str | None:
    """Tells apart any two sets of groups that hold no arrays, far faster than checking them."""
    values = [[value for key, value in group.items() if key != "params"] for group in groups]
    if any(hasattr(value, "shape") for each in values for value in each):
        return None
    params = [
        [(id(p), p.shape, p.dtype, p.device, p.requires_grad) for p in g["params"]] for g in groups
    ]
    return repr((values, params, [list(group) for group in groups]))


class Driver:
    """All that lasts is in `param_groups` and, once `flush` has run, in `state`."""

    def __init__(self, optimizer: torch.optim.Optimizer, process_group: GroupHandle) -> None:
        # Weak, so that an optimizer's caches go as soon as it does.
        self._optimizer, self._process_group = weakref.proxy(optimizer), process_group
        self._plan: Plan | None = None
        self._glance: str | None = None
        self._steps_per_epoch: int | None = None
        #: The budget and the support that were last stored, and each mask with its version.
        self._support: tuple[Budget, Tensor, list[tuple[Tensor, int]]] | None = None
        self._promise: Promise | None = None
        self.stepper: Stepper | None = None
        self._batch_stepper: BatchStepper | None = None
        self._batches_seen, self._warned = 0, False
        self.deadline = math.inf
        self.evaluations = 0

    def plan(self, groups: list[options.Group] | None = None) -> Plan:
        """Rebuilt only when something has changed."""
        glance = _glance(groups or self._optimizer.param_groups)
        if self._plan is not None and glance is not None and glance == self._glance:
            return self._plan
        self._glance = None
        groups = [options.normalised(group) for group in groups or self._optimizer.param_groups]
        digest, params, plan = options.digest(groups), options.trainable(groups), self._plan
        if plan is not None and not plan.budget.layout.describes(params):
            plan = None
        if plan is None or plan.digest != digest:
            settings = Settings(
                *(options.shared_option(groups, key) for key in ("search", "max_swap", "seed"))
            )
            length = options.shared_option(groups, "steps_per_epoch")
            if plan is not None and plan.budget.resize(groups):
                plan = Plan(digest, plan.budget, settings)
            else:
                plan = Plan(digest, Budget(groups, Layout(params)), settings)
            self._steps_per_epoch = length
        self._plan, self._glance = plan, glance
        return plan

    def ranks(self) -> Ranks:
        device = self._optimizer.param_groups[0]["params"][0].device
        return Ranks(self._process_group.get(), device)

    def stored(self, param: Tensor) -> dict[str, Any]:
        stored = self._optimizer.state.get(param)
        if not stored or stored["mask"].shape != param.shape:
            return checkpoint.blank_entry(param)
        return stored

    def progress(self, budget: Budget) -> Progress:
        """A tensor that has joined since the last step makes the search start again."""
        entries = [self.stored(param) for param in budget.params or budget.layout.params]
        return checkpoint.progress_of(max(entries, key=lambda stored: stored["steps"]))

    def units(self, budget: Budget) -> Tensor:
        if (units := self._stored_units(budget)) is not None:
            return units
        layout = budget.layout
        masks = [self.stored(param)["mask"].to(layout.device) for param in layout.params]
        return budget.units(layout.join(masks).nonzero()[:, 0])

    def store(self, budget: Budget, units: Tensor, progress: Progress) -> None:
        """This ends a mini-batch loop, whose sums are for other weights."""
        self._batch_stepper = None
        self._store(budget, units, progress)

    def flush(self) -> None:
        """Write the mini-batch loop's state, which is too large to be written at every step."""
        state, groups = self._optimizer.state, self._optimizer.param_groups
        if all(group.get("steps_per_epoch") is None for group in groups):
            checkpoint.set_epoch(state, None)
        elif self._batch_stepper is None:
            checkpoint.set_epoch(state, checkpoint.epoch_of(state))
        else:
            checkpoint.set_epoch(state, self._batch_stepper.saved())

    def _store(self, budget: Budget, units: Tensor, progress: Progress) -> None:
        params = budget.layout.params
        if self._stored_units(budget) is units:
            masks = [self.stored(param)["mask"] for param in params]
        else:
            with torch.inference_mode(False):
                masks = [m.clone() for m in budget.layout.masks(budget.coords(units)).values()]
        epoch = None if self._steps_per_epoch is None else ""
        for param, mask in zip(params, masks, strict=True):
            self._optimizer.state[param] = checkpoint.entry(mask, progress, epoch)
        self._support = budget, units, [(mask, mask._version) for mask in masks]

    def _stored_units(self, budget: Budget) -> Tensor | None:
        """What `store` was last given, unless the masks were touched since."""
        if self._support is None or self._support[0] is not budget:
            return None
        pairs = zip(budget.layout.params, self._support[2], strict=True)
        same = all(self.stored(p)["mask"] is mask and mask._version == v for p, (mask, v) in pairs)
        return self._support[1] if same else None

    def expired(self) -> bool:
        # By vote, since a rank that stopped on its own clock would leave the others waiting.
        return self.ranks().any(time.monotonic() >= self.deadline)

    @contextlib.contextmanager
    def fixed_data(self, closure: Closure) -> Iterator[Promise]:
        """Inside, nobody else touches the closure's data, so steps may share their caches."""
        outer = self._promise
        self._promise = outer if outer and outer.closure is closure else Promise(closure)
        try:
            yield self._promise
        finally:
            self._promise = outer

    def step(self, closure: Closure) -> Tensor | None:
        with outside_inference_mode(options.trainable(self._optimizer.param_groups)):
            self._require_agreement(closure)
            return self._step(closure)

    def _require_agreement(self, closure: Closure) -> None:
        """Ranks that differ in more than their rows would part ways inside some collective."""
        ranks, promise, optimizer = self.ranks(), self._promise, self._optimizer
        compared = promise is not None and promise.closure is closure and promise.read
        if ranks.size == 1:
            return
        with ranks.together():
            budget = self.plan().budget
            facts = agreement.option_facts(optimizer.param_groups, optimizer.defaults)
            if ranks.any(not compared):
                facts |= agreement.state_facts(budget, self.progress(budget), self.units(budget))
                facts |= agreement.closure_facts(closure)
            ranks.require_same(facts)

    def _step(self, closure: Closure) -> Tensor | None:
        digest, budget, settings = self.plan()
        progress = self.progress(budget)
        if progress.options != digest:
            progress = dataclasses.replace(progress.restarted(), options=digest)
        promise = self._promise
        if promise is None or promise.closure is not closure:
            if (length := self._steps_per_epoch) is not None:
                return self._batch_step(closure, progress, budget, settings, length)
            promise = Promise(closure)
        settings = dataclasses.replace(settings, intermediate=promise.intermediate)
        stepper = self._stepper_for(closure, budget)
        before = stepper.source.evaluations
        try:
            with _own_algebra(stepper.source.caller):
                progress, units, loss = stepper.step(
                    closure, progress, self.units(budget), settings, self.expired, promise.read
                )
        except Skipped:
            return None
        self.store(budget, units, progress)
        self.evaluations += stepper.source.evaluations - before
        promise.read = True
        self._notice_batches(stepper.change is Change.BATCH and promise is not self._promise)
        return loss

    def _notice_batches(self, another: bool) -> None:
        self._batches_seen = self._batches_seen + 1 if another else 0
        if self._batches_seen >= _BATCHES_IN_A_ROW and not self._warned:
            self._warned = True
            warnings.warn(_BATCHES, stacklevel=2)

    def _batch_step(
        self, closure: Closure, progress: Progress, budget: Budget, settings: Settings, length: int
    ) -> Tensor | None:
        stepper = self._batch_stepper
        if stepper is None or stepper.budget is not budget:
            self.flush()
            groups = [options.normalised(group) for group in self._optimizer.param_groups]
            stepper = BatchStepper(
                budget, self.ranks(), groups, checkpoint.epoch_of(self._optimizer.state)
            )
            self._batch_stepper, self.stepper = stepper, None
        with _own_algebra(stepper.caller):
            progress, units, loss = stepper.step(
                closure, progress, self.units(budget), settings, length
            )
        self._store(budget, units, progress)
        return loss

    def _stepper_for(self, closure: Closure, budget: Budget) -> Stepper:
        stepper = self.stepper
        if stepper is None or stepper.budget is not budget or not stepper.serves(closure):
            stepper = Stepper(budget, self.ranks(), closure)
        self.stepper = stepper
        return stepper


@contextlib.contextmanager
def _own_algebra(caller: Caller) -> Iterator[None]:
    """Turn autocast and gradients off, for all but the calls of the closure."""
    kind = caller.layout.device.type
    caller.autocast = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None
    with torch.no_grad(), torch.autocast(kind, enabled=False):
        yield
