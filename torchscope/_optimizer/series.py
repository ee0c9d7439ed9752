"""Paths, folds and proofs use `Series` to run several fits with one optimizer."""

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
    """The weights, stored sparsely, and the optimizer's state that goes with them."""

    coords: Tensor
    values: Tensor
    units: Tensor
    progress: Progress
    #: The `sparsity` of each param group.
    sparsities: list[int | None]


class Series:
    """Saves, restores and resizes an optimizer's fit, which its public methods do not offer."""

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
        """The present weights and state, for `restore`."""
        budget = self.budget
        units, flat = self._driver.units(budget), budget.layout.read()
        coords = torch.cat([budget.coords(units), flat.nonzero()[:, 0]]).unique()
        sparsities = [group["sparsity"] for group in self._optimizer.param_groups]
        return Snapshot(coords, flat[coords], units, self._driver.progress(budget), sparsities)

    def restore(self, snapshot: Snapshot, cold: bool = False) -> None:
        """Put back the snapshot's weights, sparsities and support, and the search's progress.

        With `cold`, the progress is reset instead, so that the next step begins from the option
        `start`.
        """
        for group, sparsity in zip(self._optimizer.param_groups, snapshot.sparsities, strict=True):
            group["sparsity"] = sparsity
        budget = self.budget
        device, dtype = budget.layout.device, budget.layout.dtype
        flat = budget.layout.spread(snapshot.coords.to(device), snapshot.values.to(device, dtype))
        budget.layout.write(flat)
        progress = Progress() if cold else snapshot.progress
        self._driver.store(budget, snapshot.units.to(device), progress)

    def adopt(self, loss: float) -> None:
        """Mark the search as converged at the weights now in the parameters, whose loss is `loss`.

        The support becomes their non-zero and kept units. If there is room left, units of the
        previous support fill it first.
        """
        digest, budget, _ = self._driver.plan()
        required = budget.mask(budget.units(budget.layout.read().nonzero()[:, 0])) | budget.kept
        scores = 2.0 * required + budget.mask(self._driver.units(budget))
        units = budget.best(
            torch.arange(len(required), device=required.device), scores, budget.quota
        )
        progress = self._driver.progress(budget)
        progress = replace(progress, stage=Stage.CONVERGED, loss=loss, options=digest)
        self._driver.store(budget, units, progress)

    @contextlib.contextmanager
    def undone_on_error(self) -> Iterator[Snapshot]:
        """Take a snapshot and yield it. Restore it if the block raises, even by Ctrl-C."""
        snapshot = self.snapshot()
        try:
            yield snapshot
        except BaseException:
            self.restore(snapshot)
            raise

    def on(self, closure: Closure) -> contextlib.AbstractContextManager[object]:
        """A block in which the fits of `closure` share their caches. Its data must not change."""
        return self._driver.fixed_data(closure)

    def resize(self, sparsity: int) -> None:
        """Set the `sparsity` of every param group that has a budget."""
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
        """Fit at size `sparsity`, starting from the present support.

        `intermediate` says that a larger size will follow, so the search may spend less on this
        one.
        """
        self.resize(sparsity)
        with self._driver.fixed_data(closure) as fixed:
            fixed.intermediate = intermediate
            return self._optimizer.solve(closure, max_steps=max_steps, progress=False)

    @torch.no_grad()
    def losses_along(self, fit: Snapshot, factors: Sequence[float]) -> tuple[list[float], float]:
        """The loss at the weights of `fit` times each of `factors`, for the last step's closure.

        Also returns the relative rounding error of those losses.
        """
        stepper = self._driver.stepper
        assert stepper is not None
        points = [Fit(fit.coords, fit.values * factor, 0.0) for factor in factors]
        return stepper.losses_at(points), stepper.source.caller.eps
