"""Setting an optimizer's size, and going back to a fit, for paths and cross-validation."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ._optimizer import SpliceOptimizer
from ._options import budgeted
from ._progress import Progress


@dataclass(frozen=True)
class Snapshot:
    """The weights, held sparsely, and the optimizer's state that goes with them."""

    coords: Tensor
    values: Tensor
    units: Tensor
    progress: Progress
    sparsities: list[int | None]

    @classmethod
    def of(cls, optimizer: SpliceOptimizer) -> Snapshot:
        budget = optimizer._plan()[1]
        units, flat = optimizer._units(budget), budget.layout.read()
        coords = torch.cat([budget.coords(units), flat.nonzero()[:, 0]]).unique()
        sparsities = [group["sparsity"] for group in optimizer.param_groups]
        return cls(coords, flat[coords], units, optimizer._progress(budget), sparsities)

    def restore(self, optimizer: SpliceOptimizer, cold: bool = False) -> None:
        """Put back the weights, and also the search's state unless it is to start `cold`."""
        for group, sparsity in zip(optimizer.param_groups, self.sparsities, strict=True):
            group["sparsity"] = sparsity
        budget = optimizer._plan()[1]
        budget.layout.write(budget.layout.spread(self.coords, self.values))
        optimizer._store(budget, self.units, Progress() if cold else self.progress)


@contextlib.contextmanager
def undone_on_error(optimizer: SpliceOptimizer) -> Iterator[Snapshot]:
    snapshot = Snapshot.of(optimizer)
    try:
        yield snapshot
    except BaseException:
        snapshot.restore(optimizer)
        raise


def set_sparsity(optimizer: SpliceOptimizer, sparsity: int) -> None:
    for group in optimizer.param_groups:
        if budgeted(group):
            group["sparsity"] = sparsity
