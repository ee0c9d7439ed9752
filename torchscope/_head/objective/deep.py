"""Least squares with many outputs and deep supports, as in pruning a layer.

Pricing exchanges takes a factorisation for each output. Here all outputs share one Gram matrix, on
which ADMM chooses their supports and conjugate gradients refit them, both by matrix products alone.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._budget.budget import Budget
from ..._search import tuning
from ..._search.protocol import Annealed, Fit
from ..._solvers import admm
from ..._solvers.common import Tolerance, inverted, jitter_for, robust_cholesky
from ..._solvers.conjugate import newton_steps
from ..._solvers.largest import largest_in_runs
from ..._support.devices import widest_dtype
from ..._support.ragged import places_by
from .columns import Columns, ColumnStore, weighted_grams
from .terms import Terms
from .view import HeadView

# The least and the most steps in a stage of ADMM. Without damping, collinear columns need many.
_ADMM_STEPS = (10, 30)
# Supports are compared once each row's squared gradient is below this share of its excess loss.
_COMPARISON_TOLERANCE = 1e-3
# A refit that takes more steps than this is left to the solvers that factor each output's Hessian.
_MAX_STEPS = 200
# The rounding of the Gram matrix and of the steps is below this share of a refit's gain.
_RELIABLE_GAIN, _MAX_REFINEMENTS = 1e-3, 4


class _Gram(NamedTuple):
    """Weights are tables (outputs, m) for the centred `columns`, multiplied by the `scales`."""

    columns: Columns
    ridge: Tensor
    scales: Tensor
    #: (m, m), with a unit diagonal.
    hessian: Tensor
    #: The weights without a budget, and their coordinates.
    dense: Tensor
    coords: Tensor


class DeepSupports:
    """The search's `Annealer`. See `_search/protocol.py` for what its methods return."""

    def __init__(
        self, terms: Terms, view: HeadView, store: ColumnStore, budget: Budget, tolerance: Tolerance
    ) -> None:
        self._terms, self._view, self._store = terms, view, store
        self._budget, self._tolerance = budget, tolerance

    def suits(self) -> bool:
        budget, view, loss = self._budget, self._view, self._terms.loss
        shared_gram = loss.quadratic and len(loss.weights) == 1 and self._terms.rows > view.width
        only_weights = budget.count == view.outputs * view.width and budget.width == 1
        depth = budget.size / view.outputs
        return (
            shared_gram
            and only_weights
            and budget.box is None
            and max(tuning.ANNEAL_DEPTH, tuning.ANNEAL_SHARE * view.width) <= depth < view.width
            and view.outputs * depth**2 >= tuning.ANNEAL_WORK * view.width**2
        )

    def is_small(self) -> bool:
        return self._budget.size * self._view.width <= tuning.SMALL_TABLEAUS

    def exchanges_pay(self) -> bool:
        size, view = self._budget.size, self._view
        shallow = size <= tuning.EXCHANGE_DEPTH * view.outputs
        return self._terms.split and (shallow or size * view.width <= tuning.EXCHANGE_TABLEAUS)

    def anneal(self, fit: Fit, expired: Callable[[], bool]) -> Annealed:
        gram, budget = self._gram, self._budget
        share = budget.size / budget.count
        weights, mask = admm.anneal(
            gram.dense[None], gram.hessian[None], self._select, share, _ADMM_STEPS, expired
        )
        (weights, excess), mask = self._roughly_refitted(weights[0], mask[0]), mask[0]
        room, is_better = budget.room(budget.support(fit.coords)), True
        if (room >= 0).all():
            own_weights, own_mask = self._table(fit)
            own_weights, own_excess = self._roughly_refitted(own_weights, own_mask)
            is_better = excess < own_excess * (1 - _COMPARISON_TOLERANCE)
            if not is_better:
                weights, mask = own_weights, own_mask
        return Annealed(*self._refitted(weights, mask), is_better)

    @functools.cached_property
    def _gram(self) -> _Gram:
        view, terms, layout = self._view, self._terms, self._budget.layout
        numbers = torch.arange(layout.size // view.outputs, device=layout.device)
        # The store appends a column for padding.
        columns = Columns(*(part[:-1] for part in self._store.gather(numbers)))
        block, ridge = columns.block, view.ridge(numbers).to(columns.block.dtype)
        hessian = terms.ranks.sum(weighted_grams(block, terms.loss.weights[0], block))
        hessian.diagonal().add_(ridge)
        hessian, scales = admm.unit_diagonal(hessian)
        gradient = self._evaluate(block.new_zeros(view.outputs, len(block)), block, ridge)[1]
        wide = widest_dtype(block.device)
        half = inverted(robust_cholesky(hessian.to(wide), jitter_for(block.dtype))[0])
        dense = (-gradient / scales).to(wide) @ half.T @ half
        return _Gram(
            columns, ridge, scales, hessian, dense.to(block.dtype), view.coords(numbers[None])
        )

    def _evaluate(self, weights: Tensor, block: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
        """Each output's loss (outputs, 1) and gradient, from the data and for unscaled weights."""
        terms, predictors = self._terms, weights @ block
        if terms.offset is not None:
            predictors += terms.offset
        losses, row_gradients, _ = terms.loss.derivatives(predictors)
        losses, gradient = terms.ranks.sum_each(losses, row_gradients @ block.T)
        shrinkage = ridge * weights
        return losses[:, None] + (shrinkage * weights).sum(1, True) / 2, gradient + shrinkage

    def _roughly_refitted(self, weights: Tensor, mask: Tensor) -> tuple[Tensor, float]:
        """Better weights on `mask`, and how far their loss lies above that of the dense ones."""
        gram = self._gram
        for _ in range(_MAX_REFINEMENTS):
            gradient = (weights - gram.dense) @ gram.hessian
            before = ((weights - gram.dense) * gradient).sum(1, True) / 2
            small = _COMPARISON_TOLERANCE * before
            steps = newton_steps(gram.hessian, gradient, mask, small, _MAX_STEPS)[0]
            weights, excess = weights + steps, float(before.sum() + (steps * gradient).sum() / 2)
            # After a large gain, the tolerance was too loose for the excess that is left.
            if 2 * excess >= before.sum():
                break
        return weights, excess

    def _refitted(self, weights: Tensor, mask: Tensor) -> tuple[Fit, bool]:
        """The fit on `mask`, and whether it is the minimum there to the full precision."""
        gram, view, tolerance = self._gram, self._view, self._tolerance.share(len(weights))
        # What is left to gain is at most the squared gradient over the least curvature.
        curvature = torch.finfo(weights.dtype).eps ** 0.5
        for _ in range(_MAX_REFINEMENTS):
            losses, gradient = self._evaluate(weights / gram.scales, gram.columns.block, gram.ridge)
            gradient, small = gradient / gram.scales, curvature * tolerance.each(losses)
            steps, converged = newton_steps(gram.hessian, gradient, mask, small, _MAX_STEPS)
            weights, gain = weights + steps, -float((steps * gradient).sum()) / 2
            loss = max(float(losses.sum(dtype=widest_dtype(losses.device))) - gain, 0.0)
            is_reliable = _RELIABLE_GAIN * gain <= self._tolerance(loss)
            if is_reliable or not converged:
                break
        values = (weights / gram.scales).to(self._budget.layout.dtype)
        if view.absorbs_means:
            values[:, -1] -= values @ gram.columns.means.to(values.dtype)
        coords, order = gram.coords[mask].sort()
        loss += self._terms.constant * (view.outputs if self._terms.split else 1)
        return Fit(coords, values[mask][order], loss), converged and is_reliable

    def _table(self, fit: Fit) -> tuple[Tensor, Tensor]:
        """The fit's weights as a table, and the mask of its live ones."""
        gram, cells = self._gram, self._view.locate(fit.coords)
        weights = fit.values.new_zeros(gram.dense.shape).index_put_(cells, fit.values)
        if self._view.absorbs_means:
            weights[:, -1] += weights @ gram.columns.means.to(weights.dtype)
        mask = torch.zeros_like(weights, dtype=torch.bool).index_put_(cells, fit.coords >= 0)
        return weights.to(gram.dense.dtype) * gram.scales, mask

    def _select(self, scores: Tensor) -> Tensor:
        """A mask of the best weights that the budget allows, and of the biases."""
        width, quota = self._view.width, self._budget.quota
        pools, kept, run = self._pools
        own = scores[0, :, :width]
        own = own if kept is None else own.masked_fill(kept, math.inf)
        if run is not None and (quota == quota[0]).all():
            mask = largest_in_runs(own, int(quota[0]), run)
        else:
            mask = (places_by(own.flatten(), pools) < quota[pools]).view(own.shape)
        return F.pad(mask, (0, scores.shape[2] - width), value=True)[None]

    @functools.cached_property
    def _pools(self) -> tuple[Tensor, Tensor | None, int | None]:
        """Each weight's pool, a mask of those that must stay if there are any, and the length of
        the pools if they are equal runs of neighbours in the table."""
        budget = self._budget
        units = self._view.split(budget.unit_of)[0]
        pools, run = budget.pool_of[units].flatten(), budget.largest_pool
        in_runs = run * len(budget.quota) == len(pools) and not pools.view(-1, run).diff().any()
        return pools, budget.kept[units] if budget.kept.any() else None, run if in_runs else None
