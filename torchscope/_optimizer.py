"""`SpliceOptimizer`: the torch contract. The search itself is elsewhere."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from . import _checkpoint as checkpoint
from . import _checks as checks
from . import _options as options
from . import _result as report
from ._budget import Budget
from ._layout import Layout
from ._objectives.calls import Closure, Skipped
from ._progress import Progress, Stage
from ._progress_bar import progress_bar
from ._ranks import GroupHandle, Ranks
from ._result import Result
from ._search.loop import Settings
from ._stepper import Stepper

_CLOSURE_FORM = """SpliceOptimizer needs a closure, but got {!r:.60}. Write

    def closure():
        optimizer.zero_grad()
        loss = loss_fn(model(X), y)
        loss.backward()
        return loss

    optimizer.step(closure)

fp16 gradient scaling (GradScaler) calls step() without one; use bfloat16 or float32 instead."""


class SpliceOptimizer(torch.optim.Optimizer):
    """Minimises a closure's loss with at most `sparsity` non-zero units, by splicing.

    Memory: a few vectors as long as the parameters and, for a linear head on n rows, about
    `max(3 * sparsity, 300)` gathered columns of n numbers. Nothing grows with p squared.

    Args:
        params: a module, a tensor, an iterable of tensors or named tensors, or param groups. Each
            group has its own budget. Biases (vectors beside a matrix, a lone scalar beside a
            vector) are refitted and never counted; the group key `free` overrides that rule.
        sparsity: how many units may be non-zero. Read afresh from `param_groups` at each step.
        search: "swap" (scale-free splicing and exchanges), "thorough" (the same with many seeded
            restarts) or "paper" (Algorithm 1 of the SCOPE paper).
        max_swap: the most units of a budget that one splice exchanges. By default, no limit.
        start: "zero" (ignore the present weights), "weights" (prune them), or unit indices.
        unit: what is selected whole: "entry", "column", "row", or integer labels that broadcast
            to the weight.
        per: who has a budget of `sparsity`: the "group", each "row", each run of M entries along
            a row (an int), or integer labels.
        keep: units that are always selected. They count toward the budget.
        bounds: `(low, high)` for the selected weights; either may be None. They must admit zero.
        process_group: the `torch.distributed` ranks that the rows are spread over.
        seed: seeds the search's own random choices. No global generator is used.
        lr: accepted because schedulers and skorch need the key. It changes nothing.
    """

    def __init__(
        self,
        params: Any,
        sparsity: int | None = None,
        *,
        search: str = "swap",
        max_swap: int | None = None,
        start: Any = "zero",
        unit: Any = "entry",
        per: Any = "group",
        keep: Any = None,
        bounds: tuple[float | None, float | None] | None = None,
        process_group: Any = None,
        seed: int = 0,
        lr: float = 1.0,
    ) -> None:
        if isinstance(params, nn.Module):
            params = params.parameters()
        elif isinstance(params, Tensor):
            params = [params]
        defaults = {
            "sparsity": sparsity, "search": search, "max_swap": max_swap, "start": start,
            "unit": unit, "per": per, "keep": keep, "bounds": bounds, "seed": seed, "lr": lr,
        }  # fmt: skip
        self._process_group = GroupHandle(process_group)
        self._reset_caches()
        self._constructed = False
        super().__init__(params, options.normalised(defaults | {"free": True}) | {"free": None})
        self._constructed = True
        self._plan()[1].require_room("start")

    def _reset_caches(self) -> None:
        self._planned: tuple[int, Budget, Settings] | None = None
        self._stepper: Stepper | None = None
        #: The closure that a running `solve` or path promises not to change.
        self._held: Closure | None = None
        self._same_data = False
        #: Is a path only passing through the present size?
        self._passing = False
        self._deadline = math.inf
        self._evaluations = 0

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group with its own budget. A bad one is refused and leaves no trace."""
        super().add_param_group(dict(param_group) if isinstance(param_group, dict) else param_group)
        group = self.param_groups[-1]
        try:
            options.check_tensors(group["params"])
            group.update(options.normalised(group))
            if self._constructed:
                self._plan()
        except BaseException:
            self.param_groups.pop()
            raise
        for param in group["params"]:
            self.state[param] = checkpoint.blank_entry(param)

    def _plan(self, groups: list[options.Group] | None = None) -> tuple[int, Budget, Settings]:
        """The options' checksum and what they mean, rebuilt only when something has changed."""
        groups = [options.normalised(group) for group in groups or self.param_groups]
        digest, params = options.digest(groups), options.trainable(groups)
        planned = self._planned
        if planned is not None and not planned[1].layout.describes(params):
            planned = None
        if planned is None or planned[0] != digest:
            settings = Settings(
                *(options.shared_option(groups, key) for key in ("search", "max_swap", "seed"))
            )
            if planned is not None and planned[1].resize(groups):
                self._planned = digest, planned[1], settings
            else:
                self._planned = digest, Budget(groups, Layout(params)), settings
        assert self._planned is not None
        return self._planned

    def _stored(self, param: Tensor) -> dict[str, Any]:
        stored = self.state.get(param)
        if not stored or stored["mask"].shape != param.shape:
            return checkpoint.blank_entry(param)
        return stored

    def _progress(self, budget: Budget) -> Progress:
        """A tensor that has joined since the last step makes the search start again."""
        entries = [self._stored(param) for param in budget.params or budget.layout.params]
        return checkpoint.progress_of(max(entries, key=lambda stored: stored["steps"]))

    def _units(self, budget: Budget) -> Tensor:
        layout = budget.layout
        masks = [self._stored(param)["mask"].to(layout.device) for param in layout.params]
        return budget.units(layout.join(masks).nonzero()[:, 0])

    @property
    def converged(self) -> bool:
        """Has the search ended under the present options? Only a step can notice new data."""
        digest, budget, _ = self._plan()
        progress = self._progress(budget)
        return progress.finished and progress.options == digest

    @property
    def support(self) -> Tensor:
        """The sorted indices of the selected units, numbered through the groups in order."""
        budget = self._plan()[1]
        return budget.names[self._units(budget)]

    @property
    def masks(self) -> dict[Tensor, Tensor]:
        """For each budgeted parameter, a boolean tensor that marks its selected entries."""
        params = self._plan()[1].params
        return {p: self._stored(p)["mask"].to(p.device, torch.bool, copy=True) for p in params}

    def step(self, closure: Closure | None = None) -> Any:
        """Run one search iteration, and return the loss at the point it leaves in the parameters.

        If the closure returns None, so does this, and nothing changes. If it raises, the last
        accepted point is put back.
        """
        if not callable(closure):
            raise TypeError(_CLOSURE_FORM.format(closure))
        digest, budget, settings = self._plan()
        progress = self._progress(budget)
        if progress.options != digest:
            progress = dataclasses.replace(progress.restarted(), options=digest)
        settings = dataclasses.replace(settings, passing=self._passing)
        same_data = self._same_data and closure is self._held
        stepper = self._stepper_for(closure, budget)
        kind, before = budget.layout.device.type, stepper.source.evaluations
        autocast = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None
        stepper.source.caller.autocast = autocast

        def expired() -> bool:
            return self._expired(stepper.ranks)

        try:
            with torch.no_grad(), torch.autocast(kind, enabled=False):
                progress, units, loss = stepper.step(
                    closure, progress, self._units(budget), settings, expired, same_data
                )
        except Skipped:
            return None
        self._store(budget, units, progress)
        self._evaluations += stepper.source.evaluations - before
        self._same_data = closure is self._held
        return loss

    def _stepper_for(self, closure: Closure, budget: Budget) -> Stepper:
        stepper = self._stepper
        if stepper is None or stepper.budget is not budget or not stepper.serves(closure):
            stepper = Stepper(budget, self._ranks(), closure)
        self._stepper = stepper
        return stepper

    def _ranks(self) -> Ranks:
        return Ranks(self._process_group.get(), self.param_groups[0]["params"][0].device)

    def _store(self, budget: Budget, units: Tensor, progress: Progress) -> None:
        for param, mask in budget.layout.masks(budget.coords(units)).items():
            self.state[param] = checkpoint.entry(mask.clone(), progress)

    def _expired(self, ranks: Ranks) -> bool:
        # By vote, since a rank that stopped on its own clock would leave the others waiting.
        return ranks.any(time.monotonic() >= self._deadline)

    @contextlib.contextmanager
    def _holding(self, closure: Closure) -> Iterator[None]:
        """Inside, nobody else touches the closure's data, so steps may share their caches."""
        if self._held is closure:
            yield
            return
        self._held, self._same_data = closure, False
        try:
            yield
        finally:
            self._held, self._same_data, self._passing = None, False, False

    def solve(
        self,
        closure: Closure,
        *,
        max_steps: int | None = None,
        max_time: float | None = None,
        progress: bool | None = None,
    ) -> Result:
        """Step until the search ends. A search that is cut short keeps its best point so far.

        Args:
            closure: a plain closure or a `HeadLoss`.
            max_steps: the most steps to take.
            max_time: seconds after which no further refit is begun. The first step always runs
                until the budget is filled.
            progress: show a bar? By default only on long runs at a terminal or in a notebook.
        """
        steps = math.inf if max_steps is None else checks.count("max_steps", max_steps, 1)
        seconds = (
            math.inf if max_time in (None, math.inf) else checks.non_negative("max_time", max_time)
        )
        history: list[float] = []
        self._deadline, before = time.monotonic() + seconds, self._evaluations
        try:
            with (
                self._holding(closure),
                progress_bar(progress, total=max_steps, unit="step") as bar,
            ):
                status = None
                while status is None:
                    status = self._solve_step(closure, history, steps)
                    bar.set_postfix(loss=history[-1] if history else None, refresh=False)
                    bar.update()
        finally:
            self._deadline = math.inf
        loss, sparsity = history[-1] if history else math.nan, self._plan()[1].sparsity
        evaluations = self._evaluations - before
        return Result(loss, sparsity, self.support, status, len(history), evaluations, (*history,))

    def _solve_step(self, closure: Closure, history: list[float], max_steps: float) -> str | None:
        """Take a step, and return the status if it is the last."""
        # A hook may change the data between any two steps.
        self._same_data &= not (self._optimizer_step_pre_hooks or self._optimizer_step_post_hooks)
        if self.step(closure) is None:
            return report.SKIPPED
        assert self._stepper is not None
        progress = self._progress(self._stepper.budget)
        history.append(progress.loss)
        if progress.finished:
            return report.SEPARABLE if progress.stage == Stage.SEPARABLE else report.CONVERGED
        if len(history) >= max_steps:
            return report.STEP_LIMIT
        return report.TIME_LIMIT if self._expired(self._stepper.ranks) else None

    def state_dict(self) -> dict[str, Any]:
        """As for any optimizer. It loads with `torch.load(..., weights_only=True)`."""
        for group in self.param_groups:
            group.update(options.normalised(group))
        return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of `state_dict`, or refuse it and leave the optimizer as it was."""
        # As the last pre-hook, so that the user's own hooks can adapt a state before the check.
        with self.register_load_state_dict_pre_hook(SpliceOptimizer._checked):
            super().load_state_dict(state_dict)
        for stored in self.state.values():
            stored["mask"] = stored["mask"].bool()

    def _checked(self: Any, state_dict: dict[str, Any]) -> dict[str, Any]:
        state_dict = checkpoint.checked_copy(state_dict, self.param_groups)
        pairs = zip(state_dict["param_groups"], self.param_groups, strict=True)
        self._plan([saved | {"params": group["params"]} for saved, group in pairs])
        return state_dict

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_process_group": self._process_group}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for stored in state["state"].values():
            checkpoint.require_known_format(stored)
        super().__setstate__(state)
        self._constructed = True
        self._reset_caches()
