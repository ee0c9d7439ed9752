"""A `Design` is the (n, p) feature matrix X, however it is stored.

Each kind offers `columns`, `outputs`, `correlate` and `moments`. None of these copies all of X.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._support import checks
from ..._support.devices import chunk_length, sent, widest_dtype
from .sparse import SparseDesign

# Entries converted or squared at a time: small enough to stay in a CPU's cache.
_CHUNK = 1 << 19
# A product takes at least this many sampled rows at a time. With fewer, updating the result takes
# longer than multiplying.
_PRODUCT_ROWS = 32
# A CPU gathers columns from this many rows at a time, so that the rows' memory pages stay in its
# address cache from one column to the next. For few columns it takes enough rows for this many
# entries, since each call has a fixed cost.
_GATHER_ROWS, _GATHER_ENTRIES = 512, 1 << 13


class DenseDesign:
    def __init__(self, matrix: Tensor, dtype: torch.dtype) -> None:
        """Products are in `dtype` if the matrix is neither float32 nor float64."""
        self.matrix = matrix
        self.rows, self.width = matrix.shape
        self.entries = matrix.numel()
        #: The dtype of products with all of the matrix.
        self.dtype = matrix.dtype if matrix.dtype in (torch.float32, torch.float64) else dtype
        #: The rows that are read, if this is a `sample`.
        self._sampled: Tensor | None = None

    def columns(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        """The chosen columns as the rows of a new (len(index), n) tensor."""
        if self.matrix.is_cpu and self.matrix.stride(1) == 1:
            step = max(_GATHER_ROWS, _GATHER_ENTRIES // max(len(index), 1))
        else:
            step = 4 * self._chunk_rows(len(index))
        if self.rows <= step:
            return self.matrix.T.index_select(0, index).to(dtype)
        block = self.matrix.new_empty(len(index), self.rows, dtype=dtype)
        for target, part in zip(block.split(step, 1), self.matrix.split(step), strict=True):
            target.copy_(part.T.index_select(0, index))
        return block

    def outputs(self, weight: Tensor) -> Tensor:
        """`weight @ X.T`, from (k, p) to (k, n), in the weight's dtype."""
        parts = self._parts(weight.dtype, self._product_rows(weight.dtype))
        return torch.cat([weight @ part.T for _, part in parts], 1)

    def correlate(self, vectors: Tensor) -> Tensor:
        """`vectors @ X`, from (k, n) to (k, p), in the vectors' dtype."""
        total = vectors.new_zeros(len(vectors), self.width)
        for rows, part in self._parts(vectors.dtype, self._product_rows(vectors.dtype)):
            if len(vectors) == 1:
                total[0].addmv_(part.T, vectors[0, rows])
            else:
                total.addmm_(vectors[:, rows], part)
        return total

    def pivot(self, row: int) -> Tensor:
        """A point near the data, here this row. `moments` about it lose no digits to a mean."""
        return self.matrix[row].to(self.dtype)

    def moments(self, weights: Tensor, pivot: Tensor) -> Tensor:
        """`weights @ (X - pivot)` and `weights @ (X - pivot)**2`, stacked to (2, p)."""
        weights, sums = weights.to(self.dtype), pivot.new_zeros(2, self.width)
        buffer = pivot.new_empty(min(self._chunk_rows(self.width), self.rows), self.width)
        for rows, part in self._parts(self.dtype, self._chunk_rows(self.width)):
            shifted = torch.sub(part, pivot, out=buffer[: len(part)])
            sums[0].addmv_(shifted.T, weights[rows])
            sums[1].addmv_(shifted.square_().T, weights[rows])
        return sums

    def sample(self, rows: Tensor) -> DenseDesign:
        """A view of these rows, for `correlate` and `moments` only."""
        other = copy.copy(self)
        other._sampled, other.rows = rows.to(self.matrix.device), len(rows)
        return other

    def require_finite(self) -> None:
        """Raise an error that names the first entry that is NaN or infinite."""
        if not self.matrix.is_floating_point():
            return
        for rows, part in self._parts(self.dtype, self._chunk_rows(self.width)):
            if not part.sum().isfinite() and len(bad := (~part.isfinite()).nonzero()):
                row, column = bad[0].tolist()
                value = float(part[row, column])
                checks.refuse_entry("X", [rows.start + row, column], value, checks.FINITE_REMEDY)

    def _chunk_rows(self, width: int) -> int:
        return chunk_length(self.matrix, width, _CHUNK)

    def _product_rows(self, dtype: torch.dtype) -> int:
        """How many rows a product in `dtype` takes at a time: all, unless they must be copied."""
        step = self._chunk_rows(self.width)
        if self._sampled is not None:
            return max(step, _PRODUCT_ROWS)
        # A product would copy a matrix that has neither contiguous rows nor contiguous columns.
        in_place = dtype == self.matrix.dtype and 1 in self.matrix.stride()
        return max(self.rows, 1) if in_place else step

    def _parts(self, dtype: torch.dtype, step: int) -> Iterator[tuple[slice, Tensor]]:
        """Chunks of `step` rows in `dtype`, each with its range. A chunk may overwrite the last."""
        ranges = (slice(first, first + step) for first in range(0, self.rows, step))
        if self._sampled is None:
            yield from ((rows, self.matrix[rows].to(dtype)) for rows in ranges)
            return
        buffer = self.matrix.new_empty(min(step, self.rows), self.width)
        for rows in ranges:
            index = self._sampled[rows]
            part = torch.index_select(self.matrix, 0, index, out=buffer[: len(index)])
            yield rows, part.to(dtype)


class HostDesign(DenseDesign):
    """A matrix on the host for a head on `device`. Its rows are sent there a chunk at a time."""

    def __init__(self, matrix: Tensor, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(matrix, dtype)
        self._device = device
        if self.dtype == torch.float64:
            self.dtype = widest_dtype(device)

    def columns(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        return sent(super().columns(index.to(self.matrix.device), dtype), self._device)

    def pivot(self, row: int) -> Tensor:
        return super().pivot(row).to(self._device)

    def _product_rows(self, dtype: torch.dtype) -> int:
        return self._chunk_rows(self.width)

    def _parts(self, dtype: torch.dtype, step: int) -> Iterator[tuple[slice, Tensor]]:
        # Rows are sent in the narrower of the two dtypes. Only the matrix itself can be pinned,
        # and nothing writes to that.
        carried = min(self.matrix.dtype, dtype, key=lambda each: each.itemsize)
        for rows, part in super()._parts(carried, step):
            yield rows, sent(part, self._device).to(dtype)


class HeldDesign(DenseDesign):
    """A matrix of which only the sorted columns `index` are in memory. The others read as zero."""

    def __init__(self, held: DenseDesign, index: Tensor, width: int) -> None:
        self._held, self.index = held, index
        self.rows, self.width, self.dtype = held.rows, width, held.dtype
        self.entries = self.rows * width

    def _spread(self, values: Tensor) -> Tensor:
        """From values for the held columns to values for all columns."""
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
        """Nothing to do: the pass that gathered the columns has checked them."""


def held_design(kept: Tensor, index: Tensor, width: int, head_dtype: torch.dtype) -> DenseDesign:
    """The design of the `kept` columns. If those are all, it is searched as any X in memory is."""
    design = DenseDesign(kept, torch.promote_types(head_dtype, torch.float32))
    return design if len(index) == width else HeldDesign(design, index, width)


Design = DenseDesign | SparseDesign


def blank_row(like: Tensor) -> Tensor:
    """A row of zeros for a rank without data, so that it runs the same code as the others.

    The loss gives this row no weight.
    """
    blank = torch.zeros(1, like.shape[1], dtype=like.dtype, device=like.device)
    return blank if like.layout == torch.strided else blank.to_sparse()


def design_of(
    matrix: Tensor, head_dtype: torch.dtype, device: torch.device | None = None
) -> Design:
    """The design that suits `matrix` and a head on `device`, by default the matrix's device."""
    device = device or matrix.device
    if matrix.layout != torch.strided:
        return SparseDesign(matrix, device)
    dtype = torch.promote_types(head_dtype, torch.float32)
    if matrix.device != device:
        return HostDesign(matrix, dtype, device)
    return DenseDesign(matrix, dtype)
