"""`SpliceOptimizer`: the torch contract. The search itself is elsewhere."""

from __future__ import annotations

import math
import time
from typing import Any

import torch
from torch import Tensor, nn

from .._budget import options
from .._closure.calls import Closure
from .._kernel import binding
from .._support import checks
from .._support.compiler import never_compiled
from .._support.progress_bar import progress_bar
from .._support.ranks import GroupHandle
from . import checkpoint
from . import result as report
from .driver import Driver
from .result import Result

_CLOSURE_FORM = """SpliceOptimizer needs a closure, but got {!r:.60}. Write

    def closure():
        optimizer.zero_grad()
        loss = loss_fn(model(X), y)
        loss.backward()
        return loss

    optimizer.step(closure)

For mini-batches, pass steps_per_epoch=len(loader); step() then needs no closure. Without that,
fp16 gradient scaling (GradScaler) cannot work; use bfloat16 or float32 instead."""

# OneCycleLR and CyclicLR refuse an optimizer without this default. It changes nothing, and is kept
# out of the groups because torch.distributed.checkpoint would miss it in older checkpoints.
_SCHEDULER_DEFAULTS = {"momentum": 0.0}


class SpliceOptimizer(torch.optim.Optimizer):
    """Minimises a closure's loss with at most `sparsity` non-zero units, by splicing.

    Memory: a few vectors as long as the parameters and, for a linear head on n rows, about
    `max(3 * sparsity, 300)` copied columns and a few tables of n by outputs numbers. With more rows
    than its p columns, backward elimination holds p by p matrices where it is cheap enough to run,
    and so does the start for many outputs that each keep many weights.

    Args:
        params: a module, a tensor, an iterable of tensors or named tensors, or param groups. Each
            group has its own budget. Biases (vectors beside a matrix, a lone scalar beside a
            vector, or a group of nothing but the other groups' biases) are refitted and never
            counted; the group key `free` overrides that rule.
        sparsity: how many units may be non-zero; with `per`, also a list with a count for each
            budget. Read afresh from `param_groups` at each step.
        search: "swap" (scale-free splicing and exchanges), "thorough" (the same with many seeded
            perturbations) or "paper" (Algorithm 1 of the SCOPE paper).
        max_swap: the most units of a budget that one splice exchanges. By default, no limit.
        start: "zero" (ignore the present weights), "weights" (prune them), or unit indices.
        unit: what is selected whole: "entry", "column", "row", or integer labels that broadcast
            to the weight.
        per: who has a budget of `sparsity`: the "group", each "row", each run of M entries along
            a row (an int), or integer labels.
        keep: units that are always selected. They count toward the budget.
        bounds: `(low, high)` for the selected weights. Each is None, a number, or a tensor that
            broadcasts to the weight. They must admit zero.
        total: what the budgeted weights of a group sum to. With `bounds=(0, None)`, a simplex.
        weight_decay: a ridge. Half of it times the squared budgeted weights is added to the loss.
        steps_per_epoch: for mini-batches. This many steps cover the data, and they need no closure.
            The weights move at the end of each epoch, and a few times within the first.
        process_group: the `torch.distributed` ranks that the rows are spread over.
        seed: seeds the search's own random choices. No global generator is used.
        lr: accepted because schedulers and skorch need the key. It changes nothing.
        fused: None uses the compiled kernel where it is built and applies, and False never does.
            True is as None, but raises if the kernel is not built.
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
        bounds: tuple[Any, Any] | None = None,
        total: float | None = None,
        weight_decay: float = 0.0,
        steps_per_epoch: int | None = None,
        process_group: Any = None,
        seed: int = 0,
        lr: float = 1.0,
        fused: bool | None = None,
    ) -> None:
        module = params if isinstance(params, nn.Module) else None
        if module is not None:
            params = module.parameters()
        elif isinstance(params, Tensor):
            params = [params]
        defaults = {
            "sparsity": sparsity, "search": search, "max_swap": max_swap, "start": start,
            "unit": unit, "per": per, "keep": keep, "bounds": bounds, "seed": seed, "lr": lr,
        }  # fmt: skip
        optional = {"steps_per_epoch": steps_per_epoch, "total": total, "fused": fused}
        defaults |= {key: value for key, value in optional.items() if value is not None}
        if checks.non_negative("weight_decay", weight_decay):
            defaults["weight_decay"] = weight_decay
        if fused is True and binding.library() is None:
            raise RuntimeError(
                "fused=True needs the compiled kernel, which was not built; install torchscope "
                "again with a C++17 compiler (g++ or clang++) on the path, or pass fused=None."
            )
        self._process_group = GroupHandle(process_group)
        self._driver = Driver(self, self._process_group)
        # Biases may come before their weights, so the groups are checked once all are there.
        self._unchecked: list[set[str]] | None = []
        super().__init__(params, options.normalised(defaults | {"free": True}) | {"free": None})
        for group, own_keys in zip(self.param_groups, self._unchecked, strict=True):
            self._check_group(group, own_keys)
        self._unchecked = None
        self.defaults |= _SCHEDULER_DEFAULTS
        self.state.update(
            {p: checkpoint.blank_entry(p) for g in self.param_groups for p in g["params"]}
        )
        self._driver.plan().budget.require_room("start")
        self._driver.watch(module)
        self._driver.flush()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group with its own budget. A bad one is refused and leaves no trace."""
        super().add_param_group(dict(param_group) if isinstance(param_group, dict) else param_group)
        group = self.param_groups[-1]
        if self._unchecked is not None:
            self._unchecked.append(set(param_group))
            return
        try:
            self._check_group(group, set(param_group))
            self._driver.plan()
        except BaseException:
            self.param_groups.pop()
            raise
        for param in group["params"]:
            self.state[param] = checkpoint.blank_entry(param)
        self._driver.watch()
        self._driver.flush()

    def _check_group(self, group: options.Group, own_keys: set[str]) -> None:
        """Validate and normalise a new group in place. The user gave it the keys `own_keys`."""
        options.check_tensors(group["params"])
        for key in _SCHEDULER_DEFAULTS.keys() - own_keys:
            group.pop(key, None)
        if options.holds_biases(group, own_keys, self.param_groups):
            group["free"] = True
        group.update(options.normalised(group))

    @property
    def converged(self) -> bool:
        """Has the search ended under the present options? Only a step can notice new data."""
        digest, budget, _ = self._driver.plan()
        progress = self._driver.progress(budget)
        return progress.finished and progress.options == digest

    @property
    def support(self) -> Tensor:
        """The sorted indices of the selected units, numbered through the groups in order."""
        budget = self._driver.plan().budget
        return budget.named(self._driver.units(budget)).clone()

    @property
    def masks(self) -> dict[Tensor, Tensor]:
        """For each budgeted parameter, a boolean tensor that marks its selected entries."""
        params = self._driver.plan().budget.params
        stored = self._driver.stored
        return {p: stored(p)["mask"].to(p.device, torch.bool, copy=True) for p in params}

    def step(self, closure: Closure | None = None) -> Any:
        """Run one search iteration, and return the loss at the point it leaves in the parameters.

        If the closure returns None, so does this, and nothing changes. If it raises, the last
        accepted point is put back.

        Under `steps_per_epoch`, a step takes every batch that was backpropagated through the head
        since the last one. A closure is optional; it is called once, and its loss is returned.
        """
        on_batches = any(group.get("steps_per_epoch") for group in self.param_groups)
        if not callable(closure) and not (closure is None and on_batches):
            raise TypeError(_CLOSURE_FORM.format(closure))
        return self._driver.step(closure)

    @never_compiled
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
            closure: a plain closure or a `HeadLoss`, on all rows whatever `steps_per_epoch` says.
            max_steps: the most steps to take.
            max_time: seconds after which no further refit is begun. The first step always runs
                until the budget is filled.
            progress: show a bar? By default only on long runs at a terminal or in a notebook.
        """
        steps = math.inf if max_steps is None else checks.count("max_steps", max_steps, 1)
        seconds = checks.seconds("max_time", max_time)
        driver = self._driver
        history: list[float] = []
        driver.deadline, before = time.monotonic() + seconds, driver.evaluations
        try:
            with (
                driver.fixed_data(closure) as fixed,
                progress_bar(progress, total=max_steps, unit="step") as bar,
            ):
                status = None
                while status is None:
                    # A hook may change the data between any two steps.
                    if self._optimizer_step_pre_hooks or self._optimizer_step_post_hooks:
                        fixed.read = False
                    status = self._solve_step(closure, history, steps)
                    bar.set_postfix(loss=history[-1] if history else None, refresh=False)
                    bar.update()
        finally:
            driver.deadline = math.inf
        assert driver.stepper is not None
        return Result(
            history[-1] if history else math.nan,
            driver.plan().budget.sparsity,
            self.support,
            status,
            len(history),
            driver.evaluations - before,
            (*history,),
            driver.stepper.source.structure,
        )

    def _solve_step(self, closure: Closure, history: list[float], max_steps: float) -> str | None:
        """Take a step, and return the status if it is the last."""
        driver = self._driver
        if self.step(closure) is None:
            return report.SKIPPED
        assert driver.stepper is not None
        progress = driver.progress(driver.stepper.budget)
        history.append(progress.loss)
        if progress.finished:
            return report.FINAL[progress.stage]
        if len(history) >= max_steps:
            return report.STEP_LIMIT
        return report.TIME_LIMIT if driver.expired() else None

    def state_dict(self) -> dict[str, Any]:
        """As for any optimizer. It loads with `torch.load(..., weights_only=True)`."""
        for group in self.param_groups:
            group.update(options.normalised(group))
        self._driver.flush()
        return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of `state_dict`, or refuse it and leave the optimizer as it was."""
        epoch = ""

        def checked(_: object, given: dict[str, Any]) -> dict[str, Any]:
            nonlocal epoch
            given = checkpoint.checked_copy(given, self.param_groups)
            pairs = zip(given["param_groups"], self.param_groups, strict=True)
            self._driver.plan([saved | {"params": group["params"]} for saved, group in pairs])
            epoch = checkpoint.epoch_of(given["state"])
            checkpoint.set_epoch(given["state"], None)
            return given

        # As the last pre-hook, so that the user's own hooks can adapt a state before the check.
        with self.register_load_state_dict_pre_hook(checked):
            super().load_state_dict(state_dict)
        for stored in self.state.values():
            stored["mask"] = stored["mask"].bool()
        checkpoint.set_epoch(self.state, epoch)
        self._driver.flush()

    def __getstate__(self) -> dict[str, Any]:
        self._driver.flush()
        return super().__getstate__() | {"_process_group": self._process_group}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for stored in state["state"].values():
            checkpoint.require_known_format(stored)
        super().__setstate__(state)
        self.defaults = _SCHEDULER_DEFAULTS | self.defaults
        self._unchecked = None
        before, self._driver = vars(self).get("_driver"), Driver(self, self._process_group)
        if before is not None and before.watcher is not None:
            before.watcher.take()
            self._driver.watcher = before.watcher
        if any(group.get("steps_per_epoch") for group in self.param_groups):
            self._driver.watch()


def driver_of(optimizer: SpliceOptimizer) -> Driver:
    return optimizer._driver
