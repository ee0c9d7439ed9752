"""The implementation behind `SpliceOptimizer`'s methods.

The `Driver` turns the param groups into a `Plan`, runs each step through a stepper, and writes the
support and the progress to the optimizer's `state`.
"""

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
from torch import Tensor, nn

from .._budget import options
from .._budget.budget import Budget
from .._budget.layout import Layout
from .._closure.calls import Caller, Closure, Skipped
from .._epochs.watcher import Watcher
from .._search.settings import Settings
from .._support.compiler import never_compiled
from .._support.modes import outside_inference_mode
from .._support.ranks import GroupHandle, Ranks, several_processes
from . import agreement, checkpoint
from .batch_step import BatchStepper, layer_of, refuse_network
from .progress import Progress
from .sources.readings import Change
from .step import Stepper

_BATCHES_WARNING = (
    "the closure's data is another batch at each step, so the head will end as the fit to the last "
    "batch alone. For mini-batches, pass steps_per_epoch=len(loader) to SpliceOptimizer."
)
_NO_GROUP_WARNING = (
    "torch.distributed runs several processes, but process_group=None, so each fits its own rows "
    "and may end with other weights. To fit one head to the rows of all, as under "
    "DistributedDataParallel or FSDP, pass process_group=torch.distributed.group.WORLD. If "
    "separate fits are meant, pass a group of this rank alone, or filter this warning."
)
# One step with new data may be a deliberate change of the data set. This many in a row suggest that
# the closure draws mini-batches.
_BATCHES_IN_A_ROW = 2


class Plan(NamedTuple):
    """The budget and the search's settings that the param groups ask for, and their checksum."""

    digest: int
    budget: Budget
    settings: Settings


@dataclasses.dataclass
class FixedData:
    """A running `solve` or path, during which the data of `closure` is taken not to change."""

    closure: Closure
    #: Has a step read the data yet? Later steps may then rely on what it cached.
    read: bool = False
    #: Is this a size of a path that a larger size will follow?
    intermediate: bool = False


def _fingerprint(groups: list[options.Group]) -> object:
    """A value that changes whenever the groups do, and is far faster than validating them.

    None if an option is an array, whose repr does not show all its entries.
    """
    # Schedulers change the last two at every step, to no effect.
    ignored = ("params", "lr", "momentum")
    values = [[value for key, value in group.items() if key not in ignored] for group in groups]
    if any(hasattr(value, "shape") for each in values for value in each):
        return None
    pairs = [group["bounds"] for group in groups if isinstance(group["bounds"], list | tuple)]
    if pairs and any(hasattr(side, "shape") for pair in pairs for side in pair):
        return None
    params = [
        [(id(p), p.shape, p.dtype, p.device, p.requires_grad) for p in g["params"]] for g in groups
    ]
    return repr(values), params, [list(group) for group in groups]


class Driver:
    """Runs one optimizer's steps, and holds its caches.

    Nothing here has to be saved: after `flush`, the optimizer's `param_groups` and `state` hold all
    that a checkpoint needs.
    """

    def __init__(self, optimizer: torch.optim.Optimizer, process_group: GroupHandle) -> None:
        # A weak reference avoids a cycle, so the caches are freed as soon as the optimizer is.
        self._optimizer, self._process_group = weakref.proxy(optimizer), process_group
        self._plan: Plan | None = None
        self._fingerprint: object = None
        self._steps_per_epoch: int | None = None
        #: The budget and the support that were last stored, and each mask with its version counter.
        #: This saves computing the support from the masks at every step.
        self._support: tuple[Budget, Tensor, list[tuple[Tensor, int]]] | None = None
        self._fixed: FixedData | None = None
        self.stepper: Stepper | None = None
        self._batch_stepper: BatchStepper | None = None
        #: Under `steps_per_epoch`, what sees the batches. Its hooks are removed when it is freed.
        self.watcher: Watcher | None = None
        self._batches_seen, self._warned = 0, False
        #: Should the next step check that no process group was forgotten?
        self.checks_group = True
        self.deadline = math.inf
        self.evaluations = 0

    def plan(self, groups: list[options.Group] | None = None) -> Plan:
        """The plan for `groups`, by default the optimizer's own. Raises for invalid options.

        It is cached, and keeps its budget if only `sparsity` has changed.
        """
        fingerprint = _fingerprint(groups or self._optimizer.param_groups)
        if self._plan is not None and fingerprint is not None and fingerprint == self._fingerprint:
            return self._plan
        self._fingerprint = None
        groups = [options.normalised(group) for group in groups or self._optimizer.param_groups]
        digest, params, plan = options.digest(groups), options.trainable(groups), self._plan
        if plan is not None and not plan.budget.layout.describes(params):
            plan = None
        if plan is None or plan.digest != digest:
            settings = Settings(
                *(
                    options.shared_option(groups, key)
                    for key in ("search", "max_swap", "seed", "fused")
                )
            )
            length = options.shared_option(groups, "steps_per_epoch")
            if plan is not None and plan.budget.resize(groups):
                plan = Plan(digest, plan.budget, settings)
            else:
                plan = Plan(digest, Budget(groups, Layout(params)), settings)
            self._steps_per_epoch = length
        self._plan, self._fingerprint = plan, fingerprint
        return plan

    def watch(self, module: nn.Module | None = None) -> Watcher | None:
        """Hook the head if `steps_per_epoch` is set and the params are one layer, or else unhook.

        `module` holds the head. Without it, the head is looked for among all modules.
        """
        budget = self.plan().budget
        layer = None if self._steps_per_epoch is None else layer_of(budget)
        if layer is None:
            self.watcher = None
        elif self.watcher is None or [*map(id, self.watcher.layer)] != [*map(id, layer)]:
            self.watcher = Watcher(layer, module)
        return self.watcher

    def ranks(self) -> Ranks:
        device = self._optimizer.param_groups[0]["params"][0].device
        return Ranks(self._process_group.get(), device)

    def stored(self, param: Tensor) -> dict[str, Any]:
        """The state of `param`, or a blank one if it has none or its shape has changed."""
        stored = self._optimizer.state.get(param)
        if not stored or stored["mask"].shape != param.shape:
            return checkpoint.blank_entry(param)
        return stored

    def progress(self, budget: Budget) -> Progress:
        """The stored progress.

        Tensors added since the last step have none, so this takes that of the tensor with the most
        steps. Adding a tensor changes the options' checksum, which then restarts the search.
        """
        entries = [self.stored(param) for param in budget.params or budget.layout.params]
        return checkpoint.progress_of(max(entries, key=lambda stored: stored["steps"]))

    def units(self, budget: Budget) -> Tensor:
        """The stored support, as sorted units of `budget`."""
        if (units := self._cached_units(budget)) is not None:
            return units
        layout = budget.layout
        masks = [self.stored(param)["mask"].to(layout.device) for param in layout.params]
        return budget.units(layout.join(masks).nonzero()[:, 0])

    def store(self, budget: Budget, units: Tensor, progress: Progress) -> None:
        """Write the support `units` and `progress` to the optimizer's state.

        This also discards a running mini-batch loop, whose sums belong to the earlier weights.
        """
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
        if self._cached_units(budget) is units:
            masks = [self.stored(param)["mask"] for param in params]
        else:
            with torch.inference_mode(False):
                masks = [m.clone() for m in budget.layout.masks(budget.coords(units)).values()]
        epoch = None if self._steps_per_epoch is None else ""
        for param, mask in zip(params, masks, strict=True):
            self._optimizer.state[param] = checkpoint.entry(mask, progress, epoch)
        self._support = budget, units, [(mask, mask._version) for mask in masks]

    def _cached_units(self, budget: Budget) -> Tensor | None:
        """The support that was last stored, or None if the budget or a mask has changed since."""
        if self._support is None or self._support[0] is not budget:
            return None
        pairs = zip(budget.layout.params, self._support[2], strict=True)
        same = all(self.stored(p)["mask"] is mask and mask._version == v for p, (mask, v) in pairs)
        return self._support[1] if same else None

    def expired(self) -> bool:
        """Has the deadline passed on any rank?"""
        # A rank that stopped by its own clock would leave the others waiting.
        return self.ranks().any(time.monotonic() >= self.deadline)

    @contextlib.contextmanager
    def fixed_data(self, closure: Closure) -> Iterator[FixedData]:
        """A block in which the closure's data must not change, so that steps share their caches."""
        outer = self._fixed
        self._fixed = outer if outer and outer.closure is closure else FixedData(closure)
        try:
            with self.watcher.pause() if self.watcher else contextlib.nullcontext():
                yield self._fixed
        finally:
            self._fixed = outer

    @never_compiled
    def step(self, closure: Closure | None) -> Tensor | None:
        """Take one step. Returns the loss, or None if there is no closure or it returned None."""
        if self.checks_group:
            self.checks_group = False
            if self._process_group.get() is None and several_processes():
                warnings.warn(_NO_GROUP_WARNING, stacklevel=2)
        with outside_inference_mode(options.trainable(self._optimizer.param_groups)):
            self._require_agreement(closure)
            return self._step(closure)

    def _require_agreement(self, closure: Closure | None) -> None:
        """Raise on every rank if the ranks differ in anything but their rows.

        Otherwise they would make different collective calls, and hang.
        """
        ranks, fixed, optimizer = self.ranks(), self._fixed, self._optimizer
        compared = fixed is not None and fixed.closure is closure and fixed.read
        if ranks.size == 1:
            return
        with ranks.together():
            budget = self.plan().budget
            facts = agreement.option_facts(optimizer.param_groups, optimizer.defaults)
            if ranks.any(not compared):
                facts |= agreement.state_facts(budget, self.progress(budget), self.units(budget))
                facts |= agreement.closure_facts(closure)
            ranks.require_same(facts)

    def _step(self, closure: Closure | None) -> Tensor | None:
        digest, budget, settings = self.plan()
        progress = self.progress(budget)
        if progress.options != digest:
            progress = dataclasses.replace(progress.restarted(), options=digest)
        fixed = self._fixed
        if fixed is None or fixed.closure is not closure:
            if (length := self._steps_per_epoch) is not None:
                return self._batch_step(closure, progress, budget, settings, length)
            assert closure is not None
            fixed, self.watcher = FixedData(closure), None
        closure = fixed.closure
        settings = dataclasses.replace(settings, intermediate=fixed.intermediate)
        stepper = self.stepper
        if not (fixed.read and stepper is not None and stepper.has_served(closure, budget)):
            stepper = self._stepper_for(closure, budget)
        before = stepper.source.evaluations
        try:
            with _without_autocast_or_grad(stepper.source.caller):
                progress, units, loss = stepper.step(
                    closure, progress, self.units(budget), settings, self.expired, fixed.read
                )
        except Skipped:
            return None
        self.store(budget, units, progress)
        self.evaluations += stepper.source.evaluations - before
        fixed.read = True
        self._warn_of_batches(stepper.change is Change.BATCH and fixed is not self._fixed)
        return loss

    def _warn_of_batches(self, new_batch: bool) -> None:
        """Count consecutive steps that saw a `new_batch`, and warn once when there are too many."""
        self._batches_seen = self._batches_seen + 1 if new_batch else 0
        if self._batches_seen >= _BATCHES_IN_A_ROW and not self._warned:
            self._warned = True
            warnings.warn(_BATCHES_WARNING, stacklevel=2)

    def _batch_step(
        self, closure: Closure | None, progress: Progress, budget: Budget, settings: Settings,
        length: int,
    ) -> Tensor | None:  # fmt: skip
        """One step of the mini-batch loop, whose epochs have `length` steps."""
        stepper = self._batch_stepper
        if stepper is None or stepper.budget is not budget:
            if stepper is not None:
                stepper.hand_over()
            self.flush()
            groups = [options.normalised(group) for group in self._optimizer.param_groups]
            saved = checkpoint.epoch_of(self._optimizer.state)
            watcher = self.watch() or refuse_network(budget)
            stepper = BatchStepper(budget, self.ranks(), groups, saved, watcher)
            self._batch_stepper, self.stepper = stepper, None
        with _without_autocast_or_grad(stepper.caller):
            progress, units, loss = stepper.step(
                closure, progress, self.units(budget), settings, length
            )
        self._store(budget, units, progress)
        return loss

    def _stepper_for(self, closure: Closure, budget: Budget) -> Stepper:
        """The last stepper, with its caches, if it suits the closure and budget; else a new one."""
        stepper = self.stepper
        if stepper is None or stepper.budget is not budget or not stepper.serves(closure):
            stepper = Stepper(budget, self.ranks(), closure)
        self.stepper = stepper
        return stepper


@contextlib.contextmanager
def _without_autocast_or_grad(caller: Caller) -> Iterator[None]:
    """Turn off autocast and gradients. `caller` turns them on again while it calls the closure."""
    kind = caller.layout.device.type
    caller.autocast = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None
    with torch.no_grad(), torch.autocast(kind, enabled=False):
        yield
