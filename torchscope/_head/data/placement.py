"""Where a `HeadLoss` keeps its X."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support import checks
from . import sparse

# The most bytes that are moved to a device which does not report its free memory.
_SURELY_FITS = 1 << 28


def as_matrix(X: Any) -> Tensor:
    """X as a tensor, still on the device that it came on."""
    if hasattr(X, "tocsc"):
        return sparse.from_scipy(X)
    return checks.as_tensor("X", X, X.device if isinstance(X, Tensor) else torch.device("cpu"))


def is_mapped(X: Any) -> bool:
    """Is it a memory map, or a view of one?"""
    while isinstance(X, np.ndarray) and not isinstance(X, np.memmap):
        X = X.base
    return isinstance(X, np.memmap)


def placed(X: Tensor, device: torch.device, stream: bool | None) -> Tensor:
    """X on the head's `device`, or else X as it is.

    It stays if it is sparse, or if it is on the host and `stream` is true. With `stream=None` it
    stays on the host if it is too large for the device.
    """
    if X.device == device or X.layout != torch.strided:
        return X
    if X.is_cpu and (X.nbytes > _room(device) if stream is None else stream):
        return X
    return checks.as_tensor("X", X, device)


def _room(device: torch.device) -> int:
    """The bytes that X may take: half of the free memory, since the search needs some too."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0] // 2
    return _SURELY_FITS
