"""A PyTorch optimizer that leaves exactly s non-zero weights.

`torchscope.estimators` needs scikit-learn, and is imported when it is first used.
"""

import importlib
from typing import Any

from . import _aliases, datasets
from ._certify.certificate import Certificate
from ._certify.proof import certify
from ._head.head_loss import HeadLoss
from ._models.compact import compact
from ._models.ising import IsingModel
from ._optimizer.optimizer import SpliceOptimizer
from ._optimizer.result import Result
from ._pruning.prune import prune
from ._pruning.result import Pruning
from ._selection.cross_validation import CrossValidation, cross_validate
from ._selection.path import SparsityPath, sparsity_path

_aliases.register()

__version__ = "0.1.0"

__all__ = [
    "Certificate",
    "CrossValidation",
    "HeadLoss",
    "IsingModel",
    "Pruning",
    "Result",
    "SparsityPath",
    "SpliceOptimizer",
    "certify",
    "compact",
    "cross_validate",
    "datasets",
    "prune",
    "sparsity_path",
]


def __getattr__(name: str) -> Any:
    if name == "estimators":
        return importlib.import_module(".estimators", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
