"""How much memory is free, and a refusal for a fit whose tables of outputs would not fit in it."""

from __future__ import annotations

import contextlib
import math
import os
import re
import sys
from pathlib import Path

import torch

# A smaller need is granted without asking the system, so ordinary fits pay nothing for the check.
_SURELY_FITS = 1 << 28
# The files that hold a container's limit, under versions 2 and 1 of Linux's control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_room(
    rows: int, outputs: int, tables: int, dtype: torch.dtype, device: torch.device, remedy: str
) -> None:
    """Raise a ValueError if `tables` tensors of `rows` x `outputs` entries cannot fit on `device`.

    The message gives the estimate and the free memory, and ends with `remedy`.
    """
    needed = tables * rows * outputs * dtype.itemsize
    if needed > _SURELY_FITS and needed > (free := free_bytes(device)):
        raise ValueError(
            f"{rows:,} rows x {outputs:,} outputs need about {needed / 1e9:,.1f} GB ({tables} "
            f"tables of that size in {dtype}), but {free / 1e9:,.1f} GB are free on {device}; "
            f"{remedy}."
        )


def free_bytes(device: torch.device) -> float:
    """The bytes that this process can still allocate on `device`. Infinite if that is unknown."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type not in ("cpu", "mps"):
        return math.inf
    if sys.platform == "linux":
        with contextlib.suppress(OSError, KeyError):
            return _free_on_linux()
    # Elsewhere only the size of the memory is known, if that.
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _free_on_linux() -> float:
    """The least that the machine, the process's resource limits and its container leave."""
    import resource

    machine, process = _sizes_in("/proc/meminfo"), _sizes_in("/proc/self/status")
    free = [machine["MemAvailable"] + machine["SwapFree"]]
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            free.append(limit - process[used])
    for path in _CONTAINER_LIMITS:
        # The file may be missing, or say "max".
        with contextlib.suppress(OSError, ValueError):
            free.append(int(Path(path).read_text()) - process["VmRSS"])
    return max(min(free), 0)


def _sizes_in(path: str) -> dict[str, int]:
    """The lines of a file such as "MemAvailable:  1024 kB", as bytes by name."""
    lines = re.findall(r"(\w+):\s+(\d+) kB", Path(path).read_text())
    return {name: 1024 * int(size) for name, size in lines}
