"""Joining batches of rows in little more memory than the result takes."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

# The allocator hands a block of this many bytes back to the system as soon as it is freed.
_BLOCK_BYTES = 1 << 25


class RowBuffer:
    def __init__(self, batches: int = 0, rows: int = 0) -> None:
        """Room is reserved for `rows` rows, or else for `batches` batches the size of the first.

        Both are estimates, and 0 means unknown.
        """
        self._batches, self._rows = batches, rows
        self._blocks: list[Tensor] = []
        self._used = 0

    def append(self, rows: Tensor) -> None:
        """Copy the rows in. A loader or a compiled backbone may overwrite them afterwards."""
        blocks = self._blocks
        if not blocks:
            self._device, expected = rows.device, self._rows or self._batches * len(rows)
            if expected:
                blocks.append(rows.new_empty(expected, *rows.shape[1:]))
        if not blocks or self._used + len(rows) > len(blocks[-1]) or rows.dtype != blocks[-1].dtype:
            if blocks:
                blocks[-1] = blocks[-1][: self._used]
            # Further rows are kept on the host, in blocks that double up to `_BLOCK_BYTES`.
            count = min(sum(map(len, blocks)), _BLOCK_BYTES // max(rows[:1].nbytes, 1) + 1)
            blocks.append(rows.new_empty(max(count, len(rows)), *rows.shape[1:], device="cpu"))
            self._used = 0
        blocks[-1][self._used : self._used + len(rows)] = rows
        self._used += len(rows)

    def join(self) -> Tensor:
        """All rows as one tensor, on the device that they came on. Empties the buffer."""
        blocks, self._blocks = self._blocks, []
        blocks[-1] = blocks[-1][: self._used]
        if len(blocks) == 1:
            return blocks[0].to(self._device)
        blocks[0] = blocks[0].cpu()
        dtype = functools.reduce(torch.promote_types, (block.dtype for block in blocks))
        sizes = [len(block) for block in blocks]
        joined = blocks[0].new_empty(
            sum(sizes), *blocks[0].shape[1:], dtype=dtype, device=self._device
        )
        for part in joined.split(sizes):
            part.copy_(blocks.pop(0))
        return joined
