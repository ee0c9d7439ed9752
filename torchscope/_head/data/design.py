"""The feature matrix behind the four operations that the search needs. None copies all of it."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._support import checks
from ..._support.devices import chunk_length, widest_dtype
from .sparse import SparseDesign

# Entries converted or squared at a time: small enough to stay in a CPU's cache.
_CHUNK = 1 << 19
# A matrix product over fewer rows at a time is bound by its writes.
_PRODUCT_ROWS = 32


class DenseDesign:
    def __init__(self, matrix: Tensor, dtype: torch.dtype) -> None:
        self.matrix = matrix
        self.rows, self.width = matrix.shape
        self.entries = matrix.numel()
        #: The dtype of products with all of the matrix.
        self.dtype = matrix.dtype if matrix.dtype in (torch.float32, torch.float64) else dtype
        self._sampled: Tensor | None = None

    def columns(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        """The chosen columns as the rows of a new (len(index), n) tensor."""
        step = self._chunk_rows(len(index))
        if self.rows <= 4 * step:
            return self.matrix.T.index_select(0, index).to(dtype)
        block = self.matrix.new_empty(len(index), self.rows, dtype=dtype)
        for target, part in zip(block.split(step, 1), self.matrix.split(step), strict=True):
            target.copy_(part.T.index_select(0, index))
        return block

    def outputs(self, weight: Tensor) -> Tensor:
        """`weight @ X.T`, from (k, p) to (k, n), in the weight's dtype."""
        return torch.cat([weight @ part.T for _, part in self._parts(weight.dtype)], 1)

    def correlate(self, vectors: Tensor) -> Tensor:
        """`vectors @ X`, from (k, n) to (k, p), in the vectors' dtype."""
        total = vectors.new_zeros(len(vectors), self.width)
        for rows, part in self._parts(vectors.dtype):
            if len(vectors) == 1:
                total[0].addmv_(part.T, vectors[0, rows])
            else:
                total.addmm_(vectors[:, rows], part)
        return total

    def pivot(self, row: int) -> Tensor:
        """A point near the data, about which `moments` loses no digits to an offset."""
        return self.matrix[row].to(self.dtype)

    def moments(self, weights: Tensor, pivot: Tensor) -> Tensor:
        """The weighted sums of `X - pivot` and of its square, (2, p)."""
        weights, sums = weights.to(self.dtype), pivot.new_zeros(2, self.width)
        buffer = pivot.new_empty(min(self._chunk_rows(self.width), self.rows), self.width)
        for rows, part in self._parts(self.dtype, split=True):
            shifted = torch.sub(part, pivot, out=buffer[: len(part)])
            sums[0].addmv_(shifted.T, weights[rows])
            sums[1].addmv_(shifted.square_().T, weights[rows])
        return sums

    def sample(self, rows: Tensor) -> DenseDesign:
        """These rows alone, for `correlate` and `moments`. They are copied a chunk at a time."""
        other = copy.copy(self)
        other._sampled, other.rows = rows.to(self.matrix.device), len(rows)
        return other

    def require_finite(self) -> None:
        if not self.matrix.is_floating_point():
            return
        for rows, part in self._parts(self.dtype, split=True):
            if not part.sum().isfinite() and len(bad := (~part.isfinite()).nonzero()):
                row, column = bad[0].tolist()
                value = float(part[row, column])
                checks.refuse_entry("X", [rows.start + row, column], value, checks.FINITE_REMEDY)

    def _chunk_rows(self, width: int) -> int:
        return chunk_length(self.matrix, width, _CHUNK)

    def _parts(self, dtype: torch.dtype, split: bool = False) -> Iterator[tuple[slice, Tensor]]:
        if self._sampled is not None:
            step = max(self._chunk_rows(self.width), 1 if split else _PRODUCT_ROWS)
            buffer = self.matrix.new_empty(min(step, self.rows), self.width)
            for first in range(0, self.rows, step):
                index = self._sampled[first : first + step]
                part = torch.index_select(self.matrix, 0, index, out=buffer[: len(index)])
                yield slice(first, first + step), part.to(dtype)
            return
        # A product would copy a matrix that has neither contiguous rows nor contiguous columns.
        whole = not split and dtype == self.matrix.dtype and 1 in self.matrix.stride()
        step = max(self.rows, 1) if whole else self._chunk_rows(self.width)
        for first in range(0, self.rows, step):
            rows = slice(first, first + step)
            yield rows, self.matrix[rows].to(dtype)


class HostDesign(DenseDesign):
    """A matrix that stays where it is. Chunks of rows visit `device`, and only columns remain."""

    def __init__(self, matrix: Tensor, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(matrix, dtype)
        self._device = device
        if self.dtype == torch.float64:
            self.dtype = widest_dtype(device)

    def columns(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        return super().columns(index.to(self.matrix.device), dtype).to(self._device)

    def pivot(self, row: int) -> Tensor:
        return super().pivot(row).to(self._device)

    def _parts(self, dtype: torch.dtype, split: bool = False) -> Iterator[tuple[slice, Tensor]]:
        # The narrower of the two dtypes is the one that travels.
        carried = min(self.matrix.dtype, dtype, key=lambda each: each.itemsize)
        for rows, part in super()._parts(carried, split=True):
            yield rows, part.to(self._device).to(dtype)


class HeldDesign(DenseDesign):
    """The columns `index` of a wider matrix that is not held. All its others read as zero."""

    def __init__(self, held: DenseDesign, index: Tensor, width: int) -> None:
        """`index` is sorted."""
        self._held, self.index = held, index
        self.rows, self.width, self.dtype = held.rows, width, held.dtype
        self.entries = self.rows * width

    def _spread(self, values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], self.width).index_copy_(-1, self.index, values)

    def columns(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        if not len(self.index):
            return index.new_zeros(len(index), self.rows, dtype=dtype)
        places = torch.searchsorted(self.index, index).clamp_max_(len(self.index) - 1)
        block = self._held.columns(places, dtype)
        return block.masked_fill_((self.index[places] != index)[:, None], 0.0)

    def outputs(self, weight: Tensor) -> Tensor:
        return self._held.outputs(weight[:, self.index])

    def correlate(self, vectors: Tensor) -> Tensor:
        return self._spread(self._held.correlate(vectors))

    def pivot(self, row: int) -> Tensor:
        return self._spread(self._held.pivot(row))

    def moments(self, weights: Tensor, pivot: Tensor) -> Tensor:
        return self._spread(self._held.moments(weights, pivot[self.index]))

    def sample(self, rows: Tensor) -> DenseDesign:
        return HeldDesign(self._held.sample(rows), self.index, self.width)

    def require_finite(self) -> None:
        """The pass that gathered the columns has seen to that."""


def held_design(kept: Tensor, index: Tensor, width: int, head_dtype: torch.dtype) -> HeldDesign:
    dtype = torch.promote_types(head_dtype, torch.float32)
    return HeldDesign(DenseDesign(kept, dtype), index, width)


Design = DenseDesign | SparseDesign


def blank_row(like: Tensor) -> Tensor:
    """One row that the loss ignores, so that an empty shard takes the same steps as the others."""
    blank = torch.zeros(1, like.shape[1], dtype=like.dtype, device=like.device)
    return blank if like.layout == torch.strided else blank.to_sparse()


def design_of(
    matrix: Tensor, head_dtype: torch.dtype, device: torch.device | None = None
) -> Design:
    """`matrix` for a head on `device`, which is by default the matrix's own."""
    device = device or matrix.device
    if matrix.layout != torch.strided:
        return SparseDesign(matrix, device)
    dtype = torch.promote_types(head_dtype, torch.float32)
    if matrix.device != device:
        return HostDesign(matrix, dtype, device)
    return DenseDesign(matrix, dtype)
