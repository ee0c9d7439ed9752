"""What all ranks must agree on, since each runs the same search on data summed over all.

Each function returns *facts*: short texts by name, which `Ranks.require_same` compares. The names
appear in its error message.
"""

from __future__ import annotations

import zlib
from typing import Any

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._budget.options import OPTIONAL, Group, given_options, normalised
from .._closure.calls import Closure
from .._head.head_loss import HeadLoss
from .progress import Progress, Stage

#: Keys of a param group that have no bearing on the search.
_IGNORED = ("params", "lr", "momentum")
#: How many entries of a tensor a message shows.
_SHOWN = 6


def option_facts(groups: list[Group], defaults: Group) -> dict[str, str]:
    """The options of each param group, and the shapes, dtypes and frozen state of its tensors."""
    facts = {"the number of param groups": str(len(groups))}
    for index, group in enumerate(map(normalised, groups)):
        where = f" of param group {index}" if len(groups) > 1 else ""
        keys = [key for key in defaults if key in group and key not in (*_IGNORED, *OPTIONAL)]
        chosen = [(key, group[key]) for key in keys] + given_options(group)
        facts |= {f"{key}{where}": _brief(value) for key, value in chosen}
        for name in ("shape", "dtype", "requires_grad"):
            facts[f"the {name} of params{where}"] = str([getattr(p, name) for p in group["params"]])
    return facts


def state_facts(budget: Budget, progress: Progress, units: Tensor) -> dict[str, str]:
    """The search's progress, and the support `units` and the weights once the search has begun.

    Before that the weights may differ, since the first step copies those of rank 0.
    """
    state = f"{progress.stage.name.lower()} after {progress.steps} steps"
    facts = {"the optimizer's state (was a checkpoint loaded on some ranks only?)": state}
    if progress.stage != Stage.COLD:
        weights = budget.layout.join(budget.layout.params)
        facts["the optimizer's progress"] = str(progress)
        facts["the support"] = _brief(units)
        facts["the weights"] = _brief(weights[budget.coords(units)])
        facts["the number of non-zero weights"] = str(int(weights.count_nonzero()))
    return facts


def closure_facts(closure: Closure | None) -> dict[str, str]:
    """The kind of closure, and for a `HeadLoss` its settings."""
    if not isinstance(closure, HeadLoss):
        return {"the closure": "a plain closure" if closure else "none"}
    X = closure.X
    facts = {
        "the closure": "a HeadLoss",
        "loss": repr(closure.loss) if isinstance(closure.loss, str) else "a function",
        "l2": repr(closure.l2),
        "stream": repr(bool(closure.stream)),
    }
    if isinstance(X, Tensor):
        facts["the dtype of X"] = str(X.dtype)
        facts["the layout of X"] = "dense" if X.layout == torch.strided else "sparse"
    return facts


def _brief(value: Any) -> str:
    """A short text for `value`. A long tensor gives its first entries and a checksum."""
    if isinstance(value, tuple):
        return f"({', '.join(map(_brief, value))})"
    if not isinstance(value, Tensor):
        return repr(value)
    if value.numel() <= _SHOWN:
        return repr(value.tolist())
    entries = value.cpu().contiguous().view(-1)
    checksum = zlib.crc32(entries.view(torch.uint8).numpy().data)
    return f"{entries[:_SHOWN].tolist()} and more, with checksum {checksum:x}"
