"""The limits on time, memory and range. A proof that reaches one stops with a valid bound."""

from __future__ import annotations

import time

#: The most bytes for the open nodes, and for the Gram matrix of one node.
MAX_BYTES = 1 << 29
#: Norms must lie between this and its inverse, so that the squares of their ratios stay finite.
MAX_NORM = 1e60


class TimeLimit(Exception):
    pass


class MemoryLimit(Exception):
    pass


class RangeLimit(Exception):
    """The squares of some numbers in the data would overflow or underflow."""


class Clock:
    def __init__(self, seconds: float) -> None:
        self._deadline = time.monotonic() + seconds

    def check(self) -> None:
        """Raise `TimeLimit` if the time is up."""
        if time.monotonic() >= self._deadline:
            raise TimeLimit


def require_memory(needed: int, allowed: int = 0) -> None:
    """Raise `MemoryLimit` if `needed` bytes exceed both `MAX_BYTES` and `allowed`."""
    if needed > max(MAX_BYTES, allowed):
        raise MemoryLimit
