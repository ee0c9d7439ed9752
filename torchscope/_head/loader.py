"""Run a frozen backbone over a loader."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._support.checks import as_tensor
from .._support.progress_bar import progress_bar


@torch.no_grad()
def extract_features(
    loader: Iterable[Any], backbone: Any, device: torch.device, progress: bool | None
) -> tuple[Tensor, Tensor]:
    """All features, flattened to (n, p), and all targets, on `device`."""
    modes: dict[nn.Module, bool] = {}
    home = device
    if isinstance(backbone, nn.Module):
        modes = {module: module.training for module in backbone.modules()}
        tensors = itertools.chain(backbone.parameters(), backbone.buffers())
        home = next((tensor.device for tensor in tensors), device)
        backbone.eval()
    features, targets = [], []
    try:
        for batch in progress_bar(progress, iterable=loader, desc="features", unit="batch"):
            if not isinstance(batch, list | tuple) or len(batch) != 2:
                raise ValueError(
                    f"loader gave the batch {batch!r:.60}; it must yield (inputs, y) pairs."
                )
            output = batch[0] if backbone is None else backbone(_move(batch[0], home))
            rows = as_tensor("the features of a batch", output, device)
            # Copies, because a loader or a compiled backbone may refill its buffers.
            features.append(rows.reshape(len(rows), -1).clone())
            targets.append(as_tensor("y", batch[1], device).clone())
    finally:
        for module, training in modes.items():
            module.training = training
    if not features:
        raise ValueError(f"loader={loader!r:.60} gave no batches; pass one with at least one row.")
    return torch.cat(features), torch.cat(targets)


def _move(inputs: Any, device: torch.device) -> Any:
    if isinstance(inputs, Mapping):
        return {key: _move(value, device) for key, value in inputs.items()}
    return inputs.to(device) if isinstance(inputs, Tensor) else inputs
