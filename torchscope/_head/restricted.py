"""A head's loss on given supports, in the forms that the two solvers take."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._solvers.common import cholesky_apply, jitter_for, positive, robust_cholesky
from .._solvers.lbfgs import Precondition
from .._support.devices import add_at, chunk_length
from .._support.ranks import Ranks
from .losses import Loss

_MAX_DENSE, _MAX_DENSE_ENTRIES = 2048, 1 << 23


def hessian_fits(live: int, outputs: int = 1) -> bool:
    """Is a Hessian formed for each of `outputs` outputs with this many live coordinates?"""
    return live <= _MAX_DENSE and outputs * live**2 <= _MAX_DENSE_ENTRIES


def _weighted_grams(columns: Tensor, weights: Tensor) -> Tensor:
    """(b, d, d) from columns (b, d, n) and weights (b, n), with no large temporary."""
    if columns.numel() <= 1 << 21:
        return torch.bmm(columns * weights[:, None], columns.mT)
    count, depth, _ = columns.shape
    grams, step = (
        columns.new_zeros(count, depth, depth),
        max(1024, chunk_length(columns, count * depth, 1 << 19)),
    )
    for part, factors in zip(columns.split(step, 2), weights.split(step, 1), strict=True):
        grams.baddbmm_(part * factors[:, None], part.mT)
    return grams


@dataclass(frozen=True)
class Shared:
    """What all supports have in common."""

    loss: Loss
    ranks: Ranks
    outputs: int
    #: A frozen bias, (k, 1).
    offset: Tensor | None
    constant: float

    def shifted(self, predictor: Tensor) -> Tensor:
        return predictor if self.offset is None else predictor + self.offset


class Rivals:
    """Supports of one size for a single output: a batch for Newton's method."""

    def __init__(
        self, shared: Shared, columns: Tensor, ridge: Tensor | None, grams: Tensor | None
    ) -> None:
        """`columns` is (b, d, n), `ridge` (b, d), and `grams` are known Hessians of the loss."""
        self._shared, self._columns, self._ridge = shared, columns, ridge
        self._fixed_hessians = None if grams is None else self._with_ridge(grams)
        self.evaluations = 0

    def _with_ridge(self, hessians: Tensor) -> Tensor:
        if self._ridge is not None:
            hessians.diagonal(dim1=1, dim2=2).add_(self._ridge)
        return hessians

    def derivatives(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shared, columns = self._shared, self._columns
        self.evaluations += len(points)
        predictors = shared.shifted(torch.bmm(points[:, None], columns)[:, 0])
        values, slopes, curvatures = shared.loss.derivatives(predictors, curved=True)
        gradients = torch.bmm(slopes[:, None], columns.mT)[:, 0]
        hessians = self._fixed_hessians
        if hessians is None:
            assert curvatures is not None
            hessians = _weighted_grams(columns, curvatures)
            values, gradients, hessians = shared.ranks.sum_each(values, gradients, hessians)
            hessians = self._with_ridge(hessians)
            self._fixed_hessians = hessians if shared.loss.quadratic else None
        else:
            values, gradients = shared.ranks.sum_each(values, gradients)
        if self._ridge is not None:
            pull = self._ridge * points
            values = values.add(torch.linalg.vecdot(pull, points), alpha=0.5)
            gradients = gradients + pull
        return values + shared.constant if shared.constant else values, gradients, hessians

    def narrow(self, members: Tensor) -> None:
        self._columns = self._columns.index_select(0, members)
        if self._ridge is not None:
            self._ridge = self._ridge.index_select(0, members)
        if self._fixed_hessians is not None:
            self._fixed_hessians = self._fixed_hessians.index_select(0, members)


class Restricted:
    """One support over any number of outputs, for L-BFGS. Outputs never share a Hessian."""

    def __init__(
        self, shared: Shared, block: Tensor, slots: Tensor, outputs: Tensor, ridge: Tensor
    ) -> None:
        """Coordinate i multiplies `block[slots[i]]` into output `outputs[i]`."""
        self._shared, self._block, self._ridge = shared, block, ridge
        self.evaluations = 0
        count = shared.outputs
        # Lay the coordinates out as a (k, depth) table with a padded row for each output.
        order = (outputs * len(block) + slots).argsort()
        ordered = outputs[order]
        depths = torch.arange(len(order), device=order.device) - torch.searchsorted(
            ordered, ordered
        )
        self._depth = int(depths.max()) + 1 if len(order) else 0
        self._cells = torch.empty_like(order).index_copy_(0, order, ordered * self._depth + depths)
        self._slots = self._table(slots)
        union, self._union_of = slots.unique(return_inverse=True)
        #: Do all outputs hold the same columns?
        self.all_shared = len(union) * count == len(slots)
        # One product with the union of the columns beats a product for each output, unless the
        # outputs have few columns in common.
        self._stacked = len(union) > 16 * self._depth
        if self._stacked:
            self._columns = block.index_select(0, self._slots.view(-1)).view(count, self._depth, -1)
        else:
            self._columns = block.index_select(0, union)
            self._union_cells = outputs * len(union) + self._union_of

    def _table(self, entries: Tensor) -> Tensor:
        table = entries.new_zeros(self._shared.outputs * self._depth)
        return table.index_copy_(0, self._cells, entries).view(self._shared.outputs, self._depth)

    def product(self, point: Tensor) -> Tensor:
        point = point.to(self._columns.dtype)
        if self._stacked:
            return torch.bmm(self._table(point)[:, None], self._columns)[:, 0]
        matrix = point.new_zeros(self._shared.outputs, len(self._columns))
        matrix.view(-1).index_copy_(0, self._union_cells, point)
        return matrix @ self._columns

    def predictor(self, point: Tensor) -> Tensor:
        return self._shared.shifted(self.product(point))

    def evaluate(self, point: Tensor) -> tuple[Tensor, Tensor]:
        self.evaluations += 1
        values, slopes, _ = self._shared.loss.derivatives(self.predictor(point))
        if self._stacked:
            gradient = torch.bmm(slopes[:, None], self._columns.mT).view(-1)[self._cells]
        else:
            gradient = (slopes @ self._columns.T).view(-1)[self._union_cells]
        value, gradient = self._shared.ranks.sum_each(
            values.sum(dtype=point.dtype), gradient.to(point.dtype)
        )
        pull = self._ridge * point
        return value + pull @ point / 2 + self._shared.constant, gradient + pull

    def preconditioner(self, point: Tensor, balance: bool, damped: bool = True) -> Precondition:
        """The inverse of the Hessian's blocks at `point`, or of its diagonal if they are huge."""
        slopes, curvature = self._shared.loss.curvature(self.predictor(point))
        if damped and self._shared.loss.saturates:
            # A saturated output has no curvature, and would be sent arbitrarily far.
            floor = curvature.mean(0).mul_(1e-3)
            curvature = torch.maximum(curvature, slopes.abs_().mul_(0.02)).add_(floor)
        if not hessian_fits(self._depth, self._shared.outputs):
            pairs = zip(self._slots, curvature, strict=True)
            table = torch.stack([self._block[slots].square_() @ row for slots, row in pairs])
            diagonal = positive(self._shared.ranks.sum(table).view(-1)[self._cells] + self._ridge)
            return lambda vector: vector / diagonal
        used = self._table(torch.ones_like(point))
        hessians = self._hessians(curvature).to(point.dtype) * used[:, :, None] * used[:, None]
        hessians.diagonal(dim1=1, dim2=2).add_(self._table(self._ridge))
        factors, _ = robust_cholesky(hessians, jitter_for(self._block.dtype))

        def solve(vector: Tensor) -> Tensor:
            return cholesky_apply(factors, self._table(vector)).view(-1)[self._cells]

        if not balance:
            return solve
        return lambda vector: self.balanced(solve(self.balanced(vector)))

    def balanced(self, vector: Tensor) -> Tensor:
        """Remove the mean over classes from each column that all classes hold.

        Softmax cannot see that mean, so only a ridge acts on it, and it is zero at the optimum.
        """
        holders = self._union_of.bincount()
        means = add_at(vector.new_zeros(len(holders)), self._union_of, vector) / holders
        return vector - (means * (holders == self._shared.outputs))[self._union_of]

    def _hessians(self, curvature: Tensor) -> Tensor:
        ranks, rows = self._shared.ranks, self._block.shape[1]
        alike = self._shared.loss.quadratic or self._shared.outputs > 16
        if self.all_shared and alike:
            # One Gram matrix, scaled for each output, stands in for all.
            columns = self._block.index_select(0, self._slots[0])
            gram, totals = ranks.sum_each(
                (columns * curvature.sum(0)) @ columns.T, curvature.sum(1)
            )
            return gram * (totals / positive(totals.sum()))[:, None, None]
        step = chunk_length(self._block, self._depth * rows, 1 << 20)
        parts = []
        for slots, weights in zip(self._slots.split(step), curvature.split(step), strict=True):
            columns = self._block.index_select(0, slots.reshape(-1)).view(*slots.shape, rows)
            parts.append(_weighted_grams(columns, weights))
        return ranks.sum(torch.cat(parts))
