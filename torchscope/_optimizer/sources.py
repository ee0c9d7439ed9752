"""The true loss, and the objectives that may stand in for it, from the fastest to the safest."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._closure import diagnosis
from .._closure.calls import Caller, Closure
from .._closure.interception import Narrower, Observer
from .._closure.objective import ClosureObjective
from .._closure.recognition import recognise
from .._head.objective import HeadObjective
from .._head.problem import HeadProblem
from .._support.ranks import Ranks

# Gathered columns may take this many bytes, or twice X, before refits go matrix-free.
_MAX_GATHERED = 1 << 31
# Narrowing a smaller product saves less than watching the call costs.
_WORTH_NARROWING = 1 << 19


@dataclass
class Reading:
    """The true loss at the present parameters, from an ordinary call."""

    loss: float
    #: The same loss as `step` returns it.
    tensor: Tensor
    gradient: Tensor | None


class Source:
    """What the two kinds of closure have in common: a ladder of objectives."""

    def __init__(self, budget: Budget, ranks: Ranks, share: float) -> None:
        self.caller = Caller(budget, ranks, share)
        self._objective: HeadObjective | ClosureObjective | None = None
        self._problems: list[HeadProblem] | None = None
        self._narrow = False
        self._seen = False

    def open(self, closure: Closure, cold: bool) -> Reading:
        """The first reading of a step, in which the closure is also checked."""
        raise NotImplementedError

    def _describe(self, reading: Reading) -> list[HeadProblem]:
        raise NotImplementedError

    @property
    def evaluations(self) -> int:
        return self.caller.calls

    def read(self, gradient: bool = True) -> Reading:
        """Without `gradient`, it is left out if that saves anything."""
        return self._reading(self.caller.local())

    def _reading(self, local: Tensor) -> Reading:
        loss, gradient = self.caller.total(local)
        last = self.caller.last
        return Reading(float(loss), loss.to(last.device, last.dtype), gradient)

    def forget(self) -> None:
        """Drop all that was learnt about the data."""
        self._objective = self._problems = None

    def objective(self, point: Tensor, reading: Reading) -> HeadObjective | ClosureObjective:
        """The fastest objective that has not been caught out. May overwrite the parameters."""
        caller = self.caller
        caller.accepted = point
        if self._problems is None:
            self._problems = self._describe(reading)
        if self._problems and not caller.ranks.all(_fits(self._problems[0], caller.budget)):
            self._problems, self._objective = [], None
        if self._objective is None and self._problems:
            self._objective = HeadObjective(self._problems[0], caller.budget, caller.ranks)
        elif self._objective is None:
            caller.layout.write(point)
            self._objective = self._closure_objective(point, reading)
        return self._objective

    def _closure_objective(self, point: Tensor, reading: Reading) -> ClosureObjective:
        return ClosureObjective(self.caller, point, self._seen, self._narrow)

    @property
    def fallible(self) -> bool:
        """Does the objective compute the loss by other means than ordinary calls?"""
        return bool(self._problems) or self._narrow

    @property
    def structure(self) -> str:
        return "head" if self._problems else "narrowed" if self._narrow else "opaque"

    def distrust(self) -> None:
        """Move down the ladder, because the objective disagreed with an ordinary call."""
        self._objective = None
        if self._problems:
            del self._problems[0]
        else:
            self._narrow = False


def _fits(problem: HeadProblem, budget: Budget) -> bool:
    design = problem.design
    columns = min(design.width, 5 * (budget.size * budget.width + len(budget.free)))
    if problem.outputs > 1 and budget.width >= problem.outputs:
        columns = min(columns, 5 * budget.size * budget.width / problem.outputs + 64)
    needed = 2 * columns * design.rows * problem.dtype.itemsize
    return needed <= max(_MAX_GATHERED, 2 * design.entries * design.dtype.itemsize)


class DeclaredSource(Source):
    """A `HeadLoss` on just the optimizer's parameters. `closure` returns its `HeadProblem`."""

    def __init__(self, budget: Budget, ranks: Ranks) -> None:
        super().__init__(budget, ranks, 1.0)
        self._retired = 0

    def open(self, closure: Closure, cold: bool) -> Reading:
        ranks = self.caller.ranks
        problem: HeadProblem = closure()
        self.forget()
        self._problem, self.caller.eps = problem, max(self.caller.eps, problem.eps)
        self.caller.closure = lambda: problem.evaluate(ranks.size)
        # The gradient is not needed before the biases are fitted, and costs a pass over X.
        reading = self.read(gradient=not cold)
        if not math.isfinite(reading.loss):
            problem.design.require_finite()
            raise ValueError(
                f"the loss is {reading.loss} at the starting weights; it must be finite. Use "
                "start='zero', or rescale the data."
            )
        return reading

    def read(self, gradient: bool = True) -> Reading:
        if gradient:
            reading = super().read()
        else:
            self.caller.calls += 1
            ranks = self.caller.ranks
            loss = ranks.sum(self._problem.evaluate(ranks.size, gradient=False))
            reading = Reading(float(loss), loss, None)
        dtype = torch.promote_types(self._problem.weight.dtype, torch.float32)
        return Reading(reading.loss, reading.tensor.to(dtype), reading.gradient)

    def _describe(self, reading: Reading) -> list[HeadProblem]:
        return [self._problem]

    def forget(self) -> None:
        self._retired = self.evaluations - self.caller.calls
        super().forget()

    @property
    def evaluations(self) -> int:
        current = self._objective.evaluations if isinstance(self._objective, HeadObjective) else 0
        return self.caller.calls + self._retired + current


class ClosureSource(Source):
    def __init__(self, budget: Budget, ranks: Ranks, share: float) -> None:
        super().__init__(budget, ranks, share)
        self._observer = Observer([])
        self._warned = False

    def open(self, closure: Closure, cold: bool) -> Reading:
        caller = self.caller
        caller.closure = closure
        previous, self._observer = self._observer.features, Observer(caller.layout.params)
        state = diagnosis.random_state(caller.layout.device)
        local, complaint = diagnosis.watched_call(caller, self._observer)
        if complaint and not self._warned:
            self._warned = True
            warnings.warn(complaint, stacklevel=2)
        reading = self._reading(local)
        assert reading.gradient is not None
        diagnosis.require_usable(caller, reading.loss, reading.gradient)
        if cold:
            diagnosis.warn_if_flat(caller, reading.loss, reading.gradient)
        drew = not torch.equal(state, diagnosis.random_state(caller.layout.device))
        if caller.ranks.any(drew):
            self._require_repeatable(reading)
        if caller.ranks.any(bool(self._problems) and not _same(previous, self._observer.features)):
            self.forget()
        return reading

    def _require_repeatable(self, reading: Reading) -> None:
        again = self.read()
        if not same_reading(reading, again, self.caller.eps):
            raise ValueError(
                f"the closure gave two different results at the same weights (losses "
                f"{reading.loss:.8g} and {again.loss:.8g}), so candidates cannot be compared. Turn "
                "dropout off with model.eval(), and draw batches and noise outside the closure."
            )

    def _describe(self, reading: Reading) -> list[HeadProblem]:
        ranks = self.caller.ranks
        self._seen = ranks.all(self._observer.first is not None)
        self._narrow = ranks.all(self._observer.entries >= _WORTH_NARROWING)
        return recognise(self.caller, self._observer)

    def _closure_objective(self, point: Tensor, reading: Reading) -> ClosureObjective:
        self._require_repeatable(reading)
        if self._narrow:
            layout = self.caller.layout
            firsts = [layout.span(param).start for param in layout.params if param.numel()]
            coords = torch.tensor(firsts, device=layout.device)
            trial = self.caller.experiment(Narrower(layout.masks(coords)))
            self._narrow = self.caller.ranks.all(trial is not None)
        return super()._closure_objective(point, reading)


def _same(old: Tensor | None, new: Tensor | None) -> bool:
    if old is None or new is None or old.layout != torch.strided or new.layout != torch.strided:
        return False
    return (old.data_ptr(), old.shape, old.stride()) == (new.data_ptr(), new.shape, new.stride())


def same_loss(first: float, second: float, eps: float) -> bool:
    return abs(first - second) <= min(16 * eps, 0.01) * abs(first)


def same_reading(first: Reading, second: Reading, eps: float) -> bool:
    """Equal but for the rounding that another order of summation brings."""
    scale = min(eps**0.5, 0.03)
    if not abs(first.loss - second.loss) <= scale / 10 * abs(first.loss):
        return False
    if first.gradient is None or second.gradient is None:
        return True
    gap, size = torch.stack(
        [(first.gradient - second.gradient).norm(), first.gradient.norm()]
    ).tolist()
    return gap <= scale * max(size, abs(first.loss) ** 0.5)
