"""A head's Gauss-Newton model on the working set: one block for each output."""

from __future__ import annotations

import torch
from torch import Tensor

from .._search.protocol import Fit, spread_over
from .._search.quadratic import HessianRows, Quadratic
from .._solvers.common import jitter_for, positive
from .columns import ColumnStore
from .losses import Multinomial
from .restricted import Shared, hessian_fits
from .view import HeadView


class HeadModel:
    def __init__(self, shared: Shared, view: HeadView, store: ColumnStore) -> None:
        self._shared, self._view, self._store = shared, view, store
        self._coords = view.output_of[:0]
        self._generation = -1
        self._coupled = isinstance(shared.loss, Multinomial) and view.whole_columns
        self._by_output = [self._coords] * shared.outputs
        #: For a quadratic loss, each output's diagonal and Gram rows, which no fit changes.
        self._fixed: dict[int, tuple[Tensor, HessianRows]] = {}

    @property
    def size(self) -> int:
        return len(self._coords)

    def focus(self, coords: Tensor) -> None:
        if self._generation == self._store.generation and torch.equal(coords, self._coords):
            return
        self._coords, self._fixed, self._generation = coords, {}, self._store.generation
        if self._shared.outputs == 1:
            self._by_output = [coords]
        else:
            outputs, order = self._view.output_of[coords].sort(stable=True)
            sizes = outputs.bincount(minlength=self._shared.outputs).tolist()
            self._by_output = list(coords[order].split(sizes))

    def blocks(self, fit: Fit, predictor: Tensor) -> list[Quadratic]:
        """`fit` holds the values for centred columns."""
        slopes, curvature = self._shared.loss.curvature(predictor)
        if self._coupled:
            # What one class gains the others lose: with two in play, a column bends twice as much.
            shares = curvature / positive(curvature.sum(0))
            curvature = curvature / (1 - shares.square_().sum(0)).clamp_min_(0.5)
        return [
            self._block(output, coords, fit, slopes[output], curvature[output])
            for output, coords in enumerate(self._by_output)
            if len(coords)
        ]

    def _block(
        self, output: int, coords: Tensor, fit: Fit, slopes: Tensor, curvature: Tensor
    ) -> Quadratic:
        store, ranks = self._store, self._shared.ranks
        slots, ridge = self._slots(coords), self._view.ridge[coords]
        values, live = spread_over(coords, fit)
        gradient = torch.addcmul(ranks.sum(store.products(slopes, slots)), ridge, values)
        diagonal, rows = self._fixed.get(output) or self._curvature(coords, curvature)
        if self._shared.loss.quadratic:
            self._fixed[output] = diagonal, rows
        outputs = self._shared.outputs
        dense = hessian_fits(len(fit.coords), outputs) or hessian_fits(int(live.sum()), outputs)
        return Quadratic(
            coords,
            live,
            values,
            gradient,
            diagonal,
            rows if dense else None,
            jitter_for(store.block.dtype),
            rough=not self._shared.loss.exact_curvature,
            shift_invariant=self._coupled,
        )

    def known_hessians(self, supports: Tensor) -> Tensor | None:
        """For a quadratic loss of one output, the Hessians of (b, d) supports without the ridge,
        from Gram rows that are mostly cached."""
        if not self._fixed or self._generation != self._store.generation:
            return None
        places = torch.searchsorted(self._coords, supports)
        union, members = places.unique(return_inverse=True)
        rows = self._fixed[0][1].many(union.tolist()).index_select(1, union)
        return rows[None] if len(supports) == 1 else rows[members[:, :, None], members[:, None]]

    def _slots(self, coords: Tensor) -> Tensor:
        return self._store.slot_of[self._view.column_of[coords]]

    def _curvature(self, coords: Tensor, curvature: Tensor) -> tuple[Tensor, HessianRows]:
        store, ranks = self._store, self._shared.ranks
        slots, ridge = self._slots(coords), self._view.ridge[coords]
        again = not self._shared.loss.quadratic
        diagonal = ranks.sum(store.squared_products(curvature, slots, again)) + ridge

        def compute(positions: list[int]) -> Tensor:
            if len(positions) == 1:
                own = store.block.index_select(0, slots.narrow(0, positions[0], 1)).view(-1)
                rows = store.products(own.mul_(curvature), slots)[None]
            else:
                own = store.block.index_select(0, slots[positions])
                rows = store.products(own.mul_(curvature), slots)
            return ranks.sum(rows).to(ridge.dtype)

        return diagonal, HessianRows(compute)
