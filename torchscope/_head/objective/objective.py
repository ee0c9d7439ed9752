"""The objective of a linear head: all that concerns every column of X."""

from __future__ import annotations

import collections
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._budget.budget import Budget
from ..._search.protocol import Fit, tolerance_for
from ..._solvers.common import positive
from ..._support.ragged import listed
from ..._support.ranks import Ranks
from ..data.problem import HeadProblem
from ..losses.custom import Differentiated
from . import refits
from .columns import Columns, ColumnStore
from .conditioning import is_ill_conditioned
from .deep import DeepSupports
from .restricted import hessian_fits
from .screening import Screen
from .subproblem import HeadSubproblem
from .terms import Terms
from .view import HeadView

# Up to this many entries of X, columns and weights, every column is in the working set.
_SMALL, _NARROW, _FEW_WEIGHTS = 1 << 20, 1 << 14, 1 << 24
# Otherwise an output is offered twice its live columns, and a number between these two.
_LEAST_OFFERED, _MOST_OFFERED = 32, 256
# Below this share of the null loss, unpenalised data counts as separated.
_SEPARATED = 1e-7


class _Evaluated(NamedTuple):
    """A fit's columns, its weights (k, columns) for them, and this rank's terms of the loss."""

    fit: Fit
    columns: Columns
    live: Tensor
    ridge: Tensor
    product: Tensor
    value: Tensor
    gradients: Tensor
    curvature: Tensor


class HeadObjective:
    """The search's `Objective`. See `_search/protocol.py` for what its methods return."""

    def __init__(self, problem: HeadProblem, budget: Budget, ranks: Ranks) -> None:
        self.problem, self._budget, self._ranks = problem, budget, ranks
        loss, design, outputs = problem.loss, problem.design, problem.outputs
        self.rows = sum(ranks.gather(design.rows))
        weights = loss.weights.sum(0)
        self._weights = weights / ranks.sum(weights.sum())
        offset = problem.offset
        if problem.bias is not None and not problem.bias.requires_grad:
            frozen = problem.bias.to(problem.dtype)[:, None]
            offset = frozen if offset is None else frozen + offset
        self.view = view = HeadView(problem, budget)
        self._whole = self.terms = Terms(loss, ranks, self.rows, offset, problem.constant)
        if outputs > 1 and loss.elementwise and view.has_own_budgets():
            self.terms = Terms(loss, ranks, self.rows, offset, problem.constant / outputs, True)
        self._centred = view.absorbs_means or loss.shift_invariant
        self._store = ColumnStore(design, self._weights, ranks, self._centred)
        self._restricted: tuple[Tensor, HeadSubproblem] | None = None
        self._evaluated: _Evaluated | None = None
        #: The coordinates and the columns that `lacks_precision` last examined.
        self._examined: tuple[Tensor, Tensor] | None = None
        self._counter: collections.Counter[str] = collections.Counter()
        #: True if it never calls the user's code, and so needs no autograd.
        self.self_contained = not isinstance(loss, Differentiated)
        zero = weights.new_zeros(1, outputs, design.rows)
        null = float(ranks.sum(self._whole.derivatives(zero)[0]))
        if budget.box_with_sums is not None:
            # A portfolio's variance is zero at zero weights, which would make the tolerance zero.
            even = view.split(budget.box_with_sums.project(budget.layout.zeros()))[0]
            product = design.outputs(even.to(design.dtype)).to(problem.dtype)[None]
            other = float(ranks.sum(self._whole.derivatives(product)[0]))
            null = max(null, other, key=abs) if math.isfinite(other) else null
        self.null_loss = null + problem.constant
        separable = loss.saturates and loss.non_negative and not problem.l2
        floor = _SEPARATED * null + problem.constant if separable else -math.inf
        self.tolerance = tolerance_for(loss.eps, null if math.isfinite(null) else 0.0, floor)

    def annealer(self) -> DeepSupports:
        return DeepSupports(self.terms, self.view, self._store, self._budget, self.tolerance)

    @property
    def evaluations(self) -> int:
        return self._counter["evaluations"]

    def _at(self, fit: Fit) -> _Evaluated:
        if self._evaluated is None or self._evaluated.fit is not fit:
            view, dtype = self.view, self.problem.dtype
            outputs, numbers = view.locate(fit.coords)
            distinct = view.distinct(numbers)
            columns = self._store.gather(distinct, keep=False)
            cells = outputs, torch.searchsorted(distinct, numbers)
            table = fit.values.new_zeros(view.outputs, len(distinct) + 1).index_put_(
                cells, fit.values
            )
            if view.absorbs_means:
                table[:, -2] += table @ columns.means.to(table.dtype)
            live = torch.zeros_like(table, dtype=torch.bool).index_put_(cells, numbers >= 0)
            product = table.to(dtype)[None] @ columns.block
            value, gradients, curvature = self._whole.derivatives(product, curved=True)
            assert curvature is not None
            curvature = curvature.expand_as(gradients)[0]
            ridge = view.ridge(numbers)
            self._evaluated = _Evaluated(
                fit, columns, live, ridge, product[0], value[0], gradients[0], curvature
            )
        return self._evaluated

    @property
    def non_convex(self) -> bool:
        loss = self.terms.loss
        return isinstance(loss, Differentiated) and self._ranks.any(bool(loss.non_convex))

    def loss_at(self, fit: Fit) -> float:
        at = self._at(fit)
        penalty = at.ridge @ fit.values.square() / 2
        return float(self._ranks.sum(at.value) + penalty) + self.problem.constant

    def rounding(self, fit: Fit) -> float:
        """How far the true loss may lie from `loss_at` through rounding alone."""
        at, problem = self._at(fit), self.problem
        spreads, first, second = self._ranks.sum_each(
            at.columns.block.square() @ self._weights, at.gradients.abs().sum(), at.curvature.sum()
        )
        places = torch.searchsorted(at.columns.numbers, self.view.locate(fit.coords)[1])
        terms = fit.values.abs() * (spreads.sqrt() + at.columns.means.abs())[places]
        eps = 8 * max(problem.eps, torch.finfo(problem.dtype).eps)
        error = eps * terms.sum() / problem.outputs
        drift = float(error * first + error**2 * second)
        return drift + 4 * eps * abs(fit.loss) + problem.uncertainty

    def gradient(self, fit: Fit) -> Tensor:
        if fit.gradient is None:
            at, design = self._at(fit), self.problem.design
            weight = design.correlate(at.gradients.to(design.dtype))
            if not weight.sum().isfinite():
                design.require_finite()
            fit.gradient = self._ranks.sum(self.view.join(weight, at.gradients.sum(1)))
            fit.gradient.index_add_(0, fit.coords, at.ridge * fit.values)
        return self._budget.reduced(fit.gradient, fit.coords, fit.values)

    def scores(self, fit: Fit) -> Tensor:
        at, view = self._at(fit), self.view
        live = at.live & (at.columns.numbers < view.width) if self._centred else at.live
        if view.has_whole_columns():
            live = live[:1]
        slots = listed(live, live.shape[1] - 1)
        if not hessian_fits(slots.shape[1]) or len(fit.coords) == view.outputs * view.absorbs_means:
            slots = slots[:1, :0]
        scores = self._budget.usable(self._centred_gradient(fit)).square()
        (weight, bias), totals = view.split(scores), self._ranks.sum(at.curvature.sum(1))
        bias.div_(totals + self.problem.bias_l2)
        scores.index_fill_(0, fit.coords, 0.0)

        # A constant column is of no use, except to take up a share of a total.
        dead = math.inf if self._budget.box_with_sums is None else torch.finfo(torch.float32).tiny

        def gains(variances: Tensor, columns: Tensor | slice) -> Tensor:
            curvature = totals[:, None].to(variances.dtype) * variances
            return weight[:, columns] / curvature.masked_fill_(curvature == 0, dead).add_(
                self.problem.l2
            )

        residuals = (at.gradients[0] / self._weights).nan_to_num_(0.0, 0.0, 0.0)
        traits = torch.stack([at.product[0], residuals])
        found = self._screen.gains(at.columns.block, slots, traits, gains)
        weight.copy_(found)
        return scores

    def _centred_gradient(self, fit: Fit) -> Tensor:
        """The gradient in the weights of centred columns.

        At a fit it differs from the plain one only by the rounding in the biases' gradient, times
        the columns' means. That is large for a column with a large mean.
        """
        if not self.view.absorbs_means:
            return self.gradient(fit)
        gradient = self.gradient(fit).clone()
        weight, bias = self.view.split(gradient)
        weight.addr_(bias, self._screen.pivot.to(bias.dtype), alpha=-1)
        return gradient

    @functools.cached_property
    def _screen(self) -> Screen:
        return Screen(self.problem.design, self._store, self._weights, self._ranks, self.rows)

    def capacity(self, live: int) -> int:
        outputs, size = self.problem.outputs, self._budget.layout.size
        width, each = size // outputs, live // outputs
        # A quadratic loss has one Gram matrix for all its outputs.
        copies = 1 if self.terms.loss.quadratic else (outputs + 1) // 2
        if self.rows * width * copies <= _SMALL and width <= _NARROW and size <= _FEW_WEIGHTS:
            return size
        offered = min(_SMALL // self.rows // outputs, _MOST_OFFERED)
        offered = max(2 * each, offered, _LEAST_OFFERED)
        return size if 2 * (each + offered) >= width else outputs * offered

    def restrict(self, fit: Fit, coords: Tensor) -> HeadSubproblem:
        last = self._restricted
        if last is None or last[1].outgrown(self._depth) or not torch.equal(last[0], coords):
            self._restricted = last = None
            self._restricted = coords, self._subproblem(coords)
        assert self._restricted is not None
        return self._restricted[1]

    @property
    def _depth(self) -> int:
        budget = self._budget
        return round((len(budget.free) + budget.size * budget.width) / self.view.outputs)

    def _subproblem(self, coords: Tensor) -> HeadSubproblem:
        budget, view = self._budget, self.view
        depth = self._depth
        return HeadSubproblem(
            self.terms, view, self._store, coords, budget.box, self.tolerance, self._counter, depth
        )

    def polish(self, fit: Fit) -> Fit:
        terms, outputs = self.terms, self.problem.outputs
        blocks, depth = 1 if terms.split else outputs, -(-len(fit.coords) // outputs)
        exact = terms.loss.exact_curvature and refits.newton_suits(terms, blocks, depth)
        if exact or not len(fit.coords):
            return fit
        return self._subproblem(fit.coords).polished(fit)

    def lacks_precision(self, fit: Fit) -> bool:
        """Does it work in float32, on columns that are too collinear for that around `fit`?

        The same support and working set are not examined twice in a row.
        """
        if self.problem.dtype == torch.float64 or not len(fit.coords):
            return False
        view, last = self.view, self._examined
        outputs, numbers = view.locate(fit.coords)
        columns = self._store.with_working_set(view.distinct(numbers))
        self._examined = fit.coords, columns.numbers
        if last is not None and all(map(torch.equal, last, self._examined)):
            return False
        live = numbers.new_zeros(view.outputs, len(columns.numbers), dtype=torch.bool)
        live[outputs, torch.searchsorted(columns.numbers, numbers)] = True
        slots = listed(live[:1] if view.has_whole_columns() else live, live.shape[1] - 1)

        def ridges() -> Tensor:
            if not self.problem.l2:
                return self._weights.new_zeros(view.outputs)
            curvatures = self._ranks.sum(self._at(fit).curvature.sum(1))
            return self.problem.l2 / positive(curvatures)

        return hessian_fits(slots.shape[1]) and is_ill_conditioned(
            columns.block, slots, self._weights, ridges, self._ranks, self._centred
        )

    def has_recession_direction(self, fit: Fit) -> bool:
        if fit.is_minimiser is not None:
            return not fit.is_minimiser
        loss = self.terms.loss
        if not (loss.saturates or isinstance(loss, Differentiated)) or not len(fit.coords):
            return False
        if fit.loss <= self.tolerance.floor and self._budget.box is None:
            return True
        depth = -(-len(fit.coords) // self.problem.outputs)
        return hessian_fits(depth) and self._subproblem(fit.coords).has_recession_direction(fit)
