"""What stands behind the optimizer's methods: its plan, its stored state and its stepper."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._budget import options
from .._budget.budget import Budget
from .._budget.layout import Layout
from .._closure.calls import Closure, Skipped
from .._search.loop import Settings
from .._support.modes import outside_inference_mode
from .._support.ranks import GroupHandle, Ranks
from . import agreement, checkpoint
from .progress import Progress
from .step import Stepper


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


class Driver:
    """Holds only what can be rebuilt; all that lasts is in `param_groups` and `state`."""

    def __init__(self, optimizer: torch.optim.Optimizer, process_group: GroupHandle) -> None:
        # Weak, so that an optimizer's caches go as soon as it does.
        self._optimizer, self._process_group = weakref.proxy(optimizer), process_group
        self._plan: Plan | None = None
        self._promise: Promise | None = None
        self.stepper: Stepper | None = None
        self.deadline = math.inf
        self.evaluations = 0

    def plan(self, groups: list[options.Group] | None = None) -> Plan:
        """Rebuilt only when something has changed."""
        groups = [options.normalised(group) for group in groups or self._optimizer.param_groups]
        digest, params, plan = options.digest(groups), options.trainable(groups), self._plan
        if plan is not None and not plan.budget.layout.describes(params):
            plan = None
        if plan is None or plan.digest != digest:
            settings = Settings(
                *(options.shared_option(groups, key) for key in ("search", "max_swap", "seed"))
            )
            if plan is not None and plan.budget.resize(groups):
                plan = Plan(digest, plan.budget, settings)
            else:
                plan = Plan(digest, Budget(groups, Layout(params)), settings)
        self._plan = plan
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
        layout = budget.layout
        masks = [self.stored(param)["mask"].to(layout.device) for param in layout.params]
        return budget.units(layout.join(masks).nonzero()[:, 0])

    def store(self, budget: Budget, units: Tensor, progress: Progress) -> None:
        for param, mask in budget.layout.masks(budget.coords(units)).items():
            self._optimizer.state[param] = checkpoint.entry(mask.clone(), progress)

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
            promise = Promise(closure)
        settings = dataclasses.replace(settings, intermediate=promise.intermediate)
        stepper = self._stepper_for(closure, budget)
        kind, before = budget.layout.device.type, stepper.source.evaluations
        autocast = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None
        stepper.source.caller.autocast = autocast
        try:
            with torch.no_grad(), torch.autocast(kind, enabled=False):
                progress, units, loss = stepper.step(
                    closure, progress, self.units(budget), settings, self.expired, promise.read
                )
        except Skipped:
            return None
        self.store(budget, units, progress)
        self.evaluations += stepper.source.evaluations - before
        promise.read = True
        return loss

    def _stepper_for(self, closure: Closure, budget: Budget) -> Stepper:
        stepper = self.stepper
        if stepper is None or stepper.budget is not budget or not stepper.serves(closure):
            stepper = Stepper(budget, self.ranks(), closure)
        self.stepper = stepper
        return stepper
