"""X and y as people hold them, turned into tensors."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support import checks, tables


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
    return tables.column_names(data)


def targets(data: Any, loss: Any, device: torch.device) -> Tensor:
    y = checks.as_tensor("y", data, device).to_dense()
    names = tables.column_names(data)
    if loss == "cox" and names is not None and len(names) == 2 and _event_first(data, y):
        return y.flip(1)
    return y


def _event_first(table: Any, y: Tensor) -> bool:
    """scikit-survival's records are (event, time). A table's columns tell by type or by value."""
    first, second = (tables.column(table, index).dtype == bool for index in range(2))
    if first == second:
        first, second = ((y == 0) | (y == 1)).all(0).tolist()
    return first and not second
