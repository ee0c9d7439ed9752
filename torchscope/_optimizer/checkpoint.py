"""The stored form of the optimizer's state.

Format 1. Every parameter has the same keys from construction on, as `torch.distributed.checkpoint`
requires: `format_version`, a boolean `mask` of its live entries, and the fields of `Progress` as
Python numbers. Other types would not survive `Optimizer.load_state_dict`, which casts tensors to
the parameter's dtype and treats strings as sequences.

Format 3 is written under `steps_per_epoch`. It adds the string `epoch`, which in one parameter
holds the state of the mini-batch loop (see `_epochs/storage.py`), and is empty in the others.

Format 2 has the same keys, and another layout within that string. It is converted when it is read.
"""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor

from .._budget.options import OPTIONAL, Group, normalised
from .._epochs import storage
from .progress import Progress, Stage

FORMAT_VERSION = 3


def entry(mask: Tensor, progress: Progress, epoch: str | None = None) -> dict[str, Any]:
    """One parameter's state: in format 3 if `epoch` is given, and otherwise in format 1."""
    stored = {"format_version": 1, "mask": mask, **vars(progress), "stage": int(progress.stage)}
    return stored if epoch is None else stored | {"format_version": 3, "epoch": epoch}


def epoch_of(state: dict[Any, dict[str, Any]]) -> str:
    """The stored state of the mini-batch loop, as in format 3, or "" if there is none."""
    for stored in state.values():
        if epoch := stored.get("epoch"):
            return storage.from_format_2(epoch) if stored["format_version"] == 2 else epoch
    return ""


def set_epoch(state: dict[Any, dict[str, Any]], epoch: str | None) -> None:
    """Rewrite `state` in format 3, with `epoch` in its first entry. None gives format 1."""
    for key, stored in [item for item in state.items() if item[1]]:
        state[key] = entry(stored["mask"], progress_of(stored), epoch)
        if epoch is not None:
            epoch = ""


def blank_entry(param: Tensor) -> dict[str, Any]:
    """The state of a parameter before the first step."""
    return entry(torch.zeros(param.shape, dtype=torch.bool, device=param.device), Progress())


def progress_of(stored: dict[str, Any]) -> Progress:
    """The `Progress` in one parameter's state. Raises KeyError if a field is missing."""
    fields = {name: stored[name] for name in vars(Progress())}
    return Progress(**fields | {"stage": Stage(stored["stage"])})


def require_known_format(stored: Any) -> None:
    """Raise unless `stored` is one parameter's state in a format that this release reads."""
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if version is None:
        raise ValueError(
            "state_dict has no format_version, so it is not from a SpliceOptimizer; load only the "
            "model's weights and pass start='weights'."
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"state_dict has format_version={version!r}, but this release reads up to "
            f"{FORMAT_VERSION}; upgrade torchscope."
        )


def checked_copy(state_dict: dict[str, Any], groups: list[Group]) -> dict[str, Any]:
    """A deep copy of `state_dict` with normalised options. Raises if it does not fit `groups`."""
    state, saved_groups = state_dict.get("state"), state_dict.get("param_groups")
    if not state or not saved_groups:
        require_known_format(None)
    assert state is not None and saved_groups is not None
    for stored in state.values():
        require_known_format(stored)
    counts = [[len(group["params"]) for group in each] for each in (saved_groups, groups)]
    if counts[0] != counts[1]:
        raise ValueError(
            f"state_dict has param groups of {counts[0]} tensors, not {counts[1]}; "
            "build the optimizer as it was when the state was saved."
        )
    try:
        for saved, group in zip(saved_groups, groups, strict=True):
            for key, param in zip(saved["params"], group["params"], strict=True):
                if key in state or param.requires_grad:
                    _require_fitting_entry(state[key], param)
        # Optional keys that the saved group lacks keep their present values. So loading a
        # full-batch state does not switch `steps_per_epoch` off.
        plain_groups = [
            normalised({key: group[key] for key in OPTIONAL if key in group} | saved)
            for saved, group in zip(saved_groups, groups, strict=True)
        ]
    except KeyError as error:
        raise ValueError(
            f"state_dict lacks the entry {error}; pass all that SpliceOptimizer.state_dict() gave."
        ) from error
    if epoch := epoch_of(state):
        # Parsed only so that a damaged string raises before anything is changed.
        storage.loads(epoch, torch.device("cpu"))
    return copy.deepcopy({"state": state, "param_groups": plain_groups})


def _require_fitting_entry(stored: dict[str, Any], param: Tensor) -> None:
    """Raise KeyError if `stored` lacks a field, and ValueError if its shape is not `param`'s."""
    progress_of(stored)
    if stored["mask"].shape != param.shape:
        raise ValueError(
            f"state_dict is for a parameter of shape {tuple(stored['mask'].shape)}, but this one "
            f"has shape {tuple(param.shape)}; build the model as it was when the state was saved."
        )
