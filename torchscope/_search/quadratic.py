"""The second-order models that a subproblem hands to the search."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.ragged import listed


class Hessians:
    """The rows of (count, blocks) symmetric matrices of size m, whose last row is zero.

    Either all are known at once, or each is computed when it is first asked for.
    """

    def __init__(
        self, diagonals: Tensor, rows: Tensor | Callable[[Tensor, Tensor], Tensor]
    ) -> None:
        """`diagonals` is (count, blocks, m). `rows` is all of them, or a function from matrices
        (k,) and positions (k, q) to their rows (k, q, m). Its own diagonal is overwritten."""
        self.diagonals = diagonals
        count, blocks, self._size = diagonals.shape
        firsts = torch.arange(count * blocks, device=diagonals.device) * self._size
        self._firsts = None if count * blocks == 1 else firsts.view(count, blocks, 1)
        self._compute = None if isinstance(rows, Tensor) else rows
        if isinstance(rows, Tensor):
            rows.diagonal(dim1=-2, dim2=-1).copy_(diagonals)
            self._store = rows.reshape(-1, self._size)
        else:
            # Row 0 of the store is the zero row, and `_stored_at` is -1 where a row is unknown.
            self._store, self._used = diagonals.new_zeros(1, self._size), 1
            self._stored_at = firsts.new_full((count * blocks, self._size), -1)
            self._stored_at[:, -1].zero_()

    @property
    def shared(self) -> bool:
        """Do all members have the same matrices?"""
        return len(self.diagonals) == 1

    def rows(self, members: Tensor, positions: Tensor) -> Tensor:
        """(b, blocks, q, m), for positions (b, blocks or 1, q)."""
        if self._firsts is not None:
            positions = positions + (self._firsts if self.shared else self._firsts[members])
        if self._compute is not None:
            self._complete(positions.reshape(-1))
            positions = self._stored_at.view(-1)[positions]
        return self._store.index_select(0, positions.reshape(-1)).view(*positions.shape, -1)

    def _complete(self, wanted: Tensor) -> None:
        assert self._compute is not None
        missing = torch.zeros_like(self._stored_at, dtype=torch.bool)
        missing.view(-1).index_fill_(0, wanted, True).logical_and_(self._stored_at.view(-1) < 0)
        counts = missing.sum(1)
        most, needy = torch.stack([counts.max(), counts.count_nonzero()]).tolist()
        if not most:
            return
        matrices = listed(counts > 0, len(counts), needy)
        positions = listed(missing[matrices], self._size - 1, most)
        rows = self._compute(matrices, positions).to(self._store.dtype)
        own = self.diagonals.view(-1, self._size)[matrices[:, None], positions]
        rows.scatter_(2, positions[..., None], own[..., None])
        first, self._used = self._used, self._used + positions.numel()
        if self._used > len(self._store):
            grown = self._store.new_empty(2 * self._used, self._size)
            grown[:first] = self._store[:first]
            self._store = grown
        self._store[first : self._used] = rows.flatten(0, 1)
        places = torch.arange(first, self._used, device=rows.device).view_as(positions)
        self._stored_at[matrices[:, None], positions] = places


class Quadratic(NamedTuple):
    """A model of the loss around each of b members."""

    #: (b, J, m).
    gradient: Tensor
    #: (b or 1, J or 1, m).
    diagonal: Tensor
    #: None where more than the diagonal is not affordable.
    hessians: Hessians | None
    #: (b,): which of the Hessians each member has.
    which: Tensor
    #: The relative error of the Hessians' entries.
    jitter: float
    #: Is the curvature only a bound or an estimate, so that prices may be far off?
    rough: bool = False
    #: Do all blocks hold the same columns, and is the loss blind to what their values share?
    shift_invariant: bool = False
