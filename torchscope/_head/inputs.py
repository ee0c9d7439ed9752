"""X and y as people hold them, turned into tensors."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support import checks


def features(data: Any, device: torch.device) -> Tensor:
    """X as a dense or sparse tensor on `device`."""
    if hasattr(data, "tocoo"):
        entries = data.tocoo()
        index = checks.as_tensor("X", np.stack(entries.nonzero()), device)
        values = checks.as_tensor("X", entries.data[entries.data != 0], device)
        data = torch.sparse_coo_tensor(
            index, values, entries.shape, device=device, check_invariants=True
        )
    return checks.as_tensor("X", data, device)


def column_names(data: Any) -> list[str] | None:
    return [str(name) for name in data.columns] if hasattr(data, "columns") else None


def targets(data: Any, loss: Any, device: torch.device) -> Tensor:
    return checks.as_tensor("y", data, device).to_dense()
