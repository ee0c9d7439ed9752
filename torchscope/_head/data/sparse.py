"""A sparse feature matrix, stored by column, with the operations of `design.DenseDesign`."""

from __future__ import annotations

import functools
import warnings
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._support import checks
from ..._support.devices import widest_dtype


class _Compressed(NamedTuple):
    """A matrix as segments, which are its columns (CSC) or its rows (CSR).

    Segment j has the non-zeros `values[starts[j] : starts[j + 1]]`. The same range of `places`
    gives their positions within the segment.
    """

    starts: Tensor
    places: Tensor
    values: Tensor

    def times(self, vectors: Tensor) -> Tensor:
        """Each segment's product with each of (k, length) `vectors`: (k, segments).

        `embedding_bag` computes exactly these sums, and needs no sort, no atomic addition and no
        temporary the size of the non-zeros.
        """
        table = vectors.new_empty(vectors.shape[::-1], dtype=self.values.dtype).copy_(vectors.T)
        sums = F.embedding_bag(
            self.places, table, self.starts[:-1], mode="sum", per_sample_weights=self.values
        )
        return sums.T.to(vectors.dtype)

    def segment_of(self, stored: Tensor) -> Tensor:
        """The segment of each of the non-zeros with the indices `stored`."""
        return torch.searchsorted(self.starts, stored.to(self.starts.dtype), right=True) - 1


def from_scipy(matrix: Any) -> Tensor:
    """A SciPy matrix as a tensor compressed by column, on the host."""
    matrix = matrix.tocsc(copy=True)
    matrix.sum_duplicates()
    host = torch.device("cpu")
    parts = matrix.indptr, matrix.indices, matrix.data
    starts, rows, values = (checks.as_tensor("X", part, host) for part in parts)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSC tensor support is in beta")
        return torch.sparse_csc_tensor(
            starts, rows, values, size=matrix.shape, device=host, check_invariants=False
        )


def signature(matrix: Tensor) -> tuple[Any, Tensor]:
    """A key and a checksum that tell whether a sparse tensor has been replaced or written to."""
    # Unlike `values`, this does not ask for a coalesced tensor.
    values = matrix._values() if matrix.is_sparse else matrix.values()
    version = None if matrix.is_inference() else matrix._version
    return (id(matrix), version, values.data_ptr(), len(values)), values.sum()


def _by_column(matrix: Tensor) -> _Compressed:
    if matrix.layout == torch.sparse_csc:
        return _Compressed(matrix.ccol_indices(), matrix.row_indices(), matrix.values())
    transposed = matrix.to_sparse_coo().t().coalesce()
    columns, rows = transposed.indices()
    every = torch.arange(matrix.shape[1] + 1, device=matrix.device)
    return _Compressed(torch.searchsorted(columns, every), rows.clone(), transposed.values())


class SparseDesign:
    """Holds 12 bytes a non-zero on `device`, which need not support sparse tensors."""

    def __init__(self, matrix: Tensor, device: torch.device) -> None:
        self.rows, self.width = matrix.shape
        self.dtype = widest_dtype(device)
        if matrix.layout == torch.sparse_coo and matrix.dense_dim():
            matrix = matrix.to_dense().to_sparse()
        starts, places, values = _by_column(matrix)
        self.entries = len(values)
        index = torch.int32 if max(self.entries, *matrix.shape) < 1 << 31 else torch.int64
        self._columns = _Compressed(
            starts.to(device, index), places.to(device, index), values.to(self.dtype).to(device)
        )

    @functools.cached_property
    def _rows(self) -> _Compressed:
        """A second copy, stored by row. Only `outputs` needs it, for weights that are dense."""
        starts, places, values = self._columns
        rows, order = places.sort(stable=True)
        every = torch.arange(self.rows + 1, dtype=rows.dtype, device=rows.device)
        columns = self._columns.segment_of(order).to(starts.dtype)
        return _Compressed(torch.searchsorted(rows, every).to(starts.dtype), columns, values[order])

    def columns(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        starts, places, values = self._columns
        first = starts[index].long()
        sizes = starts[index + 1] - first
        owner = torch.repeat_interleave(sizes)
        stored = torch.arange(len(owner), device=index.device)
        stored += (first - sizes.cumsum(0) + sizes)[owner]
        block = values.new_zeros(len(index), self.rows, dtype=dtype)
        block[owner, places[stored].long()] = values[stored].to(dtype)
        return block

    def outputs(self, weight: Tensor) -> Tensor:
        return self._rows.times(weight)

    def correlate(self, vectors: Tensor) -> Tensor:
        return self._columns.times(vectors)

    def pivot(self, row: int) -> Tensor:
        """Zero, since any other shift would make the matrix dense."""
        return self._columns.values.new_zeros(self.width)

    def moments(self, weights: Tensor, pivot: Tensor) -> Tensor:
        squares = self._columns._replace(values=self._columns.values.square())
        weights = weights.to(self.dtype)[None]
        return torch.cat([self._columns.times(weights), squares.times(weights)])

    def require_finite(self) -> None:
        _, places, values = self._columns
        for stored in (~values.isfinite()).nonzero()[:1]:
            where = [int(places[stored]), int(self._columns.segment_of(stored))]
            checks.refuse_entry("X", where, float(values[stored]), checks.FINITE_REMEDY)
