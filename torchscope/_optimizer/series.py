"""The handle through which paths, folds and proofs run a series of fits on fixed data."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._budget.options import budgeted
from .._closure.calls import Closure
from .._search.protocol import Fit
from .._support.ranks import Ranks
from .optimizer import SpliceOptimizer, driver_of
from .progress import Progress, Stage
from .result import Result


@dataclass(frozen=True)
class Snapshot:
    """The weights, held sparsely, and the optimizer's state that goes with them."""

    coords: Tensor
    values: Tensor
    units: Tensor
    progress: Progress
    sparsities: list[int | None]


class Series:
    def __init__(self, optimizer: SpliceOptimizer) -> None:
        if not isinstance(optimizer, SpliceOptimizer):
            raise TypeError(f"optimizer is a {type(optimizer).__name__}; pass a SpliceOptimizer.")
        self._optimizer, self._driver = optimizer, driver_of(optimizer)

    @property
    def budget(self) -> Budget:
        return self._driver.plan().budget

    @property
    def ranks(self) -> Ranks:
        return self._driver.ranks()

    def snapshot(self) -> Snapshot:
        budget = self.budget
        units, flat = self._driver.units(budget), budget.layout.read()
        coords = torch.cat([budget.coords(units), flat.nonzero()[:, 0]]).unique()
        sparsities = [group["sparsity"] for group in self._optimizer.param_groups]
        return Snapshot(coords, flat[coords], units, self._driver.progress(budget), sparsities)

    def restore(self, snapshot: Snapshot, cold: bool = False) -> None:
        """Put back the weights, and also the search's state unless it is to start `cold`."""
        for group, sparsity in zip(self._optimizer.param_groups, snapshot.sparsities, strict=True):
            group["sparsity"] = sparsity
        budget = self.budget
        device, dtype = budget.layout.device, budget.layout.dtype
        flat = budget.layout.spread(snapshot.coords.to(device), snapshot.values.to(device, dtype))
        budget.layout.write(flat)
        progress = Progress() if cold else snapshot.progress
        self._driver.store(budget, snapshot.units.to(device), progress)

    def adopt(self, loss: float) -> None:
        """End the search on the weights now in the parameters, whose loss is `loss`.

        Their support is filled up to the budget with units that are selected at present.
        """
        digest, budget, _ = self._driver.plan()
        held = budget.mask(budget.units(budget.layout.read().nonzero()[:, 0])) | budget.kept
        scores = 2.0 * held + budget.mask(self._driver.units(budget))
        units = budget.best(torch.arange(len(held), device=held.device), scores, budget.quota)
        progress = self._driver.progress(budget)
        progress = replace(progress, stage=Stage.CONVERGED, loss=loss, options=digest)
        self._driver.store(budget, units, progress)

    @contextlib.contextmanager
    def undone_on_error(self) -> Iterator[Snapshot]:
        snapshot = self.snapshot()
        try:
            yield snapshot
        except BaseException:
            self.restore(snapshot)
            raise

    def on(self, closure: Closure) -> contextlib.AbstractContextManager[object]:
        """Inside, the fits of `closure` share their caches, so its data must not change."""
        return self._driver.fixed_data(closure)

    def resize(self, sparsity: int) -> None:
        for group in self._optimizer.param_groups:
            if budgeted(group):
                group["sparsity"] = sparsity

    def solve(
        self,
        closure: Closure,
        sparsity: int,
        intermediate: bool = False,
        max_steps: int | None = None,
    ) -> Result:
        """Fit one size from the present support. `intermediate`: a larger size follows."""
        self.resize(sparsity)
        with self._driver.fixed_data(closure) as promise:
            promise.intermediate = intermediate
            return self._optimizer.solve(closure, max_steps=max_steps, progress=False)

    @torch.no_grad()
    def losses_along(self, fit: Snapshot, factors: Sequence[float]) -> tuple[list[float], float]:
        """The last closure's loss at multiples of the fit, and its relative rounding error."""
        stepper = self._driver.stepper
        assert stepper is not None
        points = [Fit(fit.coords, fit.values * factor, 0.0) for factor in factors]
        return stepper.losses_at(points), stepper.source.caller.eps
