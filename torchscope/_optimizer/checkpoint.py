"""The stored form of the optimizer's state.

Format 1. Every parameter has the same keys from construction on, as `torch.distributed.checkpoint`
requires: `format_version`, a boolean `mask` of its live entries, and the fields of `Progress` as
Python numbers. Nothing else survives `Optimizer.load_state_dict`, which casts tensors to the
parameter's dtype and takes strings apart.
"""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor

from .._budget.options import Group, normalised
from .progress import Progress, Stage

FORMAT_VERSION = 1


def entry(mask: Tensor, progress: Progress) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "mask": mask,
        **vars(progress),
        "stage": int(progress.stage),
    }


def blank_entry(param: Tensor) -> dict[str, Any]:
    return entry(torch.zeros(param.shape, dtype=torch.bool, device=param.device), Progress())


def progress_of(stored: dict[str, Any]) -> Progress:
    fields = {name: stored[name] for name in vars(Progress())}
    return Progress(**fields | {"stage": Stage(stored["stage"])})


def require_known_format(stored: Any) -> None:
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if version is None:
        raise ValueError(
            "state_dict has no format_version, so it is not from a SpliceOptimizer; load only the "
            "model's weights and pass start='weights'."
        )
    if version != FORMAT_VERSION:
        raise ValueError(
            f"state_dict has format_version={version!r}, but this release reads up to "
            f"{FORMAT_VERSION}; upgrade torchscope."
        )


def checked_copy(state_dict: dict[str, Any], groups: list[Group]) -> dict[str, Any]:
    """A copy of `state_dict` that is known to fit `groups`."""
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
                    _require_shape(state[key], param)
        plain_groups = [normalised(group) for group in saved_groups]
    except KeyError as error:
        raise ValueError(
            f"state_dict lacks the entry {error}; pass all that SpliceOptimizer.state_dict() gave."
        ) from error
    return copy.deepcopy({"state": state, "param_groups": plain_groups})


def _require_shape(stored: dict[str, Any], param: Tensor) -> None:
    progress_of(stored)
    if stored["mask"].shape != param.shape:
        raise ValueError(
            f"state_dict is for a parameter of shape {tuple(stored['mask'].shape)}, but this one "
            f"has shape {tuple(param.shape)}; build the model as it was when the state was saved."
        )
