"""What differs between devices: the widest dtype, ordered sums and the size of a chunk."""

from __future__ import annotations

import torch
from torch import Tensor

_NO_FLOAT64 = {"mps"}
# Chunks on a CPU should fit its cache. On an accelerator each call costs a kernel launch, so chunks
# are this many times larger.
_ACCELERATOR_CHUNKS = 32


def widest_dtype(device: torch.device) -> torch.dtype:
    """float64 if the device supports it, and otherwise float32."""
    return torch.float32 if device.type in _NO_FLOAT64 else torch.float64


def sent(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor.to(device)`, without waiting for a copy from the host to a CUDA device.

    The caller must not write to pinned memory of `tensor` before it next reads from the device.
    Other copies wait: one to the host could be read too early, and MPS may read a freed source.
    """
    return tensor.to(device, non_blocking=tensor.is_cpu and device.type == "cuda")


def add_at(target: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """`target.index_add_(0, index, values)` in a fixed order, so that all ranks round alike."""
    if target.is_cuda:
        return target.index_put_((index,), values, accumulate=True)
    return target.index_add_(0, index, values)


def chunk_length(like: Tensor, width: int, entries: int) -> int:
    """How many vectors of length `width` to process at a time on the device of `like`.

    A chunk has about `entries` entries on a CPU, and more on an accelerator. The result is at least
    1.
    """
    return max(1, entries * (1 if like.is_cpu else _ACCELERATOR_CHUNKS) // max(width, 1))
