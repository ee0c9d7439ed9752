"""The names that released pickles refer to."""

import importlib
import sys

from . import _optimizer
from ._optimizer.optimizer import SpliceOptimizer
from ._selection import criteria, path

_MOVED = {
    "_compact": "_models.compact",
    "_criteria": "_selection.criteria",
    "_cross_validation": "_selection.cross_validation",
    "_head_loss": "_head.head_loss",
    "_ising": "_models.ising",
    "_path": "_selection.path",
    "_progress": "_optimizer.progress",
    "_ranks": "_support.ranks",
    "_result": "_optimizer.result",
    "_snapshots": "_optimizer.series",
}


def register() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f".{new}", __package__)
    vars(_optimizer)["SpliceOptimizer"] = SpliceOptimizer
    vars(path).update(_Stop=path.PathFit, _Scale=criteria.Scale)
