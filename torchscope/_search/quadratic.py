"""The second-order models that a subproblem hands to the search."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.ragged import listed, marked

#: From matrices (k,) and positions (k, q) to their rows (k, q, m).
Compute = Callable[[Tensor, Tensor], Tensor]


class Hessians:
    """The rows of (count, blocks) symmetric matrices of size m, whose last row is zero.

    Either all are known at once, or each is computed when it is first asked for.
    """

    def __init__(self, diagonals: Tensor, rows: Tensor | Compute) -> None:
        """`diagonals` is (count, blocks, m). They overwrite those of `rows`."""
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
            self._stored_at = firsts.new_full((count * blocks * self._size,), -1)
            self._stored_at[self._size - 1 :: self._size].zero_()

    @property
    def shared(self) -> bool:
        """Do all members have the same matrices?"""
        return len(self.diagonals) == 1

    def rows(self, members: Tensor, positions: Tensor) -> Tensor:
        """(b, blocks, q, m), for positions (b, blocks or 1, q)."""
        if self._firsts is not None:
            positions = positions + (self._firsts if self.shared else self._firsts[members])
        places = wanted = positions.reshape(-1)
        if self._compute is not None:
            places = self._stored_at.index_select(0, wanted)
            if len(missing := wanted[places < 0]):
                self._complete(missing, self._compute)
                places = self._stored_at.index_select(0, wanted)
        return self._store.index_select(0, places).view(*positions.shape, -1)

    def _complete(self, missing: Tensor, compute: Compute) -> None:
        """Store the `missing` rows, numbered through all the matrices."""
        if self._firsts is None:
            matrices, positions = missing.new_zeros(1), missing.unique()[None]
            numbers = positions.view(-1)
        else:
            mask = marked(missing, len(self._stored_at)).view(-1, self._size)
            matrices = mask.any(1).nonzero()[:, 0]
            positions = listed(mask[matrices], self._size - 1)
            numbers = positions.add(matrices[:, None], alpha=self._size).view(-1)
        rows = compute(matrices, positions).flatten(0, 1)
        rows.scatter_(1, positions.reshape(-1, 1), self.diagonals.reshape(-1, 1)[numbers])
        first, self._used = self._used, self._used + len(rows)
        if self._used > len(self._store):
            grown = self._store.new_empty(2 * self._used, self._size)
            grown[:first] = self._store[:first]
            self._store = grown
        self._store[first : self._used] = rows
        self._stored_at.index_copy_(0, numbers, torch.arange(first, self._used, device=rows.device))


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
    approximate: bool = False
    #: Do all blocks hold the same columns, and is the loss blind to what their values share?
    shift_invariant: bool = False
