"""The objective of a linear head: gathered columns, cached Gram rows and Newton refits."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._search.protocol import Fit, Supports, spread_over, tolerance_for
from .._search.quadratic import Quadratic
from .._solvers import lbfgs, newton
from .._solvers.common import Stop, Tolerance, jitter_for
from .._support.ranks import Ranks
from .columns import ColumnStore
from .custom import Differentiated
from .losses import Multinomial
from .model import HeadModel
from .problem import HeadProblem
from .restricted import Restricted, Rivals, Shared, hessian_fits
from .screening import Screen, sample_stride
from .view import HeadView

# Up to this many entries, X is small enough for every column to be in the working set.
_SMALL = 1 << 20
# Below this share of the null loss, unpenalised data counts as separated.
_SEPARATED = 1e-7
# Up to this many gathered entries, a batch of refits costs little more than one.
_BATCH = 1 << 18


class HeadObjective:
    def __init__(self, problem: HeadProblem, budget: Budget, ranks: Ranks) -> None:
        self._problem, self._budget, self._ranks = problem, budget, ranks
        loss, design = problem.loss, problem.design
        self.rows = sum(ranks.gather(design.rows))
        weights = loss.weights.sum(0)
        self._weights = weights / ranks.sum(weights.sum())
        offset = problem.offset
        if problem.bias is not None and not problem.bias.requires_grad:
            frozen = problem.bias.to(problem.dtype)[:, None]
            offset = frozen if offset is None else frozen + offset
        self._shared = Shared(loss, ranks, problem.outputs, offset, problem.constant)
        self._view = HeadView(problem, budget)
        self._centred = self._view.absorbs_means or loss.shift_invariant
        self._store = ColumnStore(design, self._weights, ranks, self._centred)
        self._model = HeadModel(self._shared, self._view, self._store)
        self._screen: Screen | None = None
        self._eps = torch.finfo(problem.dtype).eps
        self.evaluations = 0
        #: Does it do without the user's code, and so without autograd?
        self.self_contained = not isinstance(loss, Differentiated)
        self.exact = loss.quadratic and budget.box is None
        zero = self._shared.shifted(weights.new_zeros(problem.outputs, design.rows))
        null = float(ranks.sum(loss.value(zero)))
        self.null_loss = null + problem.constant
        separable = loss.saturates and loss.non_negative and not problem.l2
        floor = _SEPARATED * null + problem.constant if separable else -math.inf
        self.tolerance = tolerance_for(loss.eps, null if math.isfinite(null) else 0.0, floor)

    def _restrict(self, coords: Tensor) -> Restricted:
        view, store = self._view, self._store
        slots = store.slot_of[view.column_of[coords]]
        return Restricted(
            self._shared, store.block, slots, view.output_of[coords], view.ridge[coords]
        )

    def _hold(self, fit: Fit) -> tuple[Restricted, Tensor]:
        """The loss on the fit's support, and its values for the centred columns."""
        self._store.load(self._view.columns(fit.coords))
        return self._restrict(fit.coords), self._view.centre(fit, self._store).values

    def loss_at(self, fit: Fit) -> float:
        restricted, point = self._hold(fit)
        return float(restricted.evaluate(point)[0])

    def rounding(self, fit: Fit) -> float:
        """How far the true loss may lie from `loss_at` through rounding alone."""
        restricted, point = self._hold(fit)
        slopes, curvature = self._shared.loss.curvature(restricted.predictor(point))
        slots = self._store.slot_of[self._view.column_of[fit.coords]]
        spreads = self._ranks.sum(self._store.squared_products(self._weights, slots, False))
        terms = fit.values.abs() * (spreads.sqrt() + self._store.means[slots].abs())
        eps = 8 * max(self._problem.eps, self._eps)
        error = eps * terms.sum() / self._problem.outputs
        first, second = self._ranks.sum_each(slopes.abs().sum(), curvature.sum())
        drift = float(error * first + error**2 * second)
        return drift + 4 * eps * abs(fit.loss) + self._problem.uncertainty

    def gradient(self, fit: Fit) -> Tensor:
        if fit.gradient is None:
            restricted, point = self._hold(fit)
            slopes = self._shared.loss.derivatives(restricted.predictor(point))[1]
            design = self._problem.design
            weight = design.correlate(slopes.to(design.dtype))
            if not weight.sum().isfinite():
                design.require_finite()
            fit.gradient = self._ranks.sum(self._view.join(weight, slopes.sum(1)))
            fit.gradient.index_add_(0, fit.coords, self._view.ridge[fit.coords] * fit.values)
        return fit.gradient

    def scores(self, fit: Fit) -> Tensor:
        problem, view = self._problem, self._view
        stride = sample_stride(self.rows, len(fit.coords) // problem.outputs)
        if self._screen is None or self._screen.stride != stride:
            self._screen = Screen(problem.design, self._weights, self._ranks, self._centred, stride)
        weight, bias = view.split(self.gradient(fit))
        if view.absorbs_means:
            weight = weight - bias[:, None] * self._screen.means
        restricted, point = self._hold(fit)
        totals = self._ranks.sum(self._shared.loss.curvature(restricted.predictor(point))[1].sum(1))
        variances = self._screen.variances
        if restricted.all_shared:
            columns = view.columns(fit.coords)
            if self._centred:
                columns = columns[columns < problem.design.width]
            variances = self._screen.unexplained(self._store.block[self._store.slot_of[columns]])
        curvature = view.join(totals[:, None] * variances, totals)
        gains = self._budget.usable(view.join(weight, bias)).square_() / (curvature + view.ridge)
        return gains.masked_fill_(curvature == 0, 0.0)

    def capacity(self, live: int) -> int:
        outputs, size = self._problem.outputs, self._budget.layout.size
        if self.rows * size <= _SMALL * min(outputs, 2) and size <= 1 << 14:
            return size
        each = live // outputs
        if outputs > 1:
            return outputs * max(32, 2 * each)
        return max(2 * each, min(max(32, _SMALL // self.rows), 256))

    def focus(self, fit: Fit, coords: Tensor) -> None:
        self._store.load(self._view.columns(coords))
        self._model.focus(coords)

    def refit(self, start: Fit, supports: Supports, beat: float | None = None) -> Fit:
        centred = self._view.centre(start, self._store)
        best = Fit(supports[0], spread_over(supports[0], centred)[0], math.inf)
        if not isinstance(supports, Tensor) or not self._newton_suits(supports.shape[1]):
            batches = [coords[None] for coords in supports]
        else:
            batches = list(supports.split(self.batch_size(supports.shape[1])))
        for batch in batches:
            if self._newton_suits(batch.shape[1]):
                fit = self._newton(centred, batch, beat)
            else:
                fit = self._lbfgs(centred, batch[0], self.tolerance, beat)
            if fit.loss < best.loss:
                best, beat = fit, None if beat is None else min(beat, fit.loss)
        return self._view.centre(best, self._store, undo=True)

    def polish(self, fit: Fit) -> Fit:
        if self._newton_suits(len(fit.coords)):
            return fit
        centred = self._view.centre(fit, self._store)
        fit = self._lbfgs(centred, fit.coords, self.tolerance.tightened(), None)
        return self._view.centre(fit, self._store, undo=True)

    def _saturated(self, fit: Fit) -> bool:
        """May the weights be so large that, without one of them, zero is the better start?"""
        return (
            self.tolerance.floor > -math.inf
            and bool(len(fit.coords))
            and fit.loss < self.null_loss / 2
        )

    def _newton_suits(self, live: int) -> bool:
        single = self._problem.outputs == 1 and self._shared.loss.exact_curvature
        return single and live > 0 and hessian_fits(live)

    def _newton(self, start: Fit, supports: Tensor, beat: float | None) -> Fit:
        store, box = self._store, self._budget.box
        slots = store.slot_of[self._view.column_of[supports]]
        columns = store.block.index_select(0, slots.view(-1)).view(*slots.shape, -1)
        penalised = self._problem.l2 or self._problem.bias_l2
        ridge = self._view.ridge[supports] if penalised else None
        grams = self._model.known_hessians(supports) if columns.numel() > _BATCH else None
        rivals = Rivals(self._shared, columns, ridge, grams)
        points = spread_over(supports.contiguous(), start)[0]
        if self._saturated(start):
            points = points * (rivals.derivatives(points)[0] <= self.null_loss)[:, None]
        winner = newton.minimize(
            rivals,
            points,
            None if box is None else box[supports],
            self.tolerance,
            jitter_for(columns.dtype),
            beat,
        )
        self.evaluations += rivals.evaluations
        return Fit(supports[winner.member], winner.point, winner.loss)

    def _lbfgs(self, start: Fit, coords: Tensor, tolerance: Tolerance, beat: float | None) -> Fit:
        restricted, point = self._restrict(coords), spread_over(coords, start)[0]
        if not len(coords):
            return Fit(coords, point, self.null_loss)
        box = None if self._budget.box is None else self._budget.box[coords]
        balance = box is None and isinstance(self._shared.loss, Multinomial)
        if balance:
            point = restricted.balanced(point)
        if self._saturated(start) and not restricted.evaluate(point)[0] <= self.null_loss:
            point = torch.zeros_like(point)
        # The curvature changes along the way, so the preconditioner is renewed now and then.
        for iterations in (8, 16, 32, 32, 64, 64, 128, 128):
            point, loss, stop = lbfgs.minimize(
                restricted.evaluate,
                point,
                box,
                tolerance,
                noise=4 * self._shared.loss.eps,
                precondition=restricted.preconditioner(point, balance),
                beat=beat,
                max_iterations=iterations,
            )
            if stop is not Stop.ITERATIONS:
                break
        self.evaluations += restricted.evaluations
        return Fit(coords, point, loss)

    def model(self, fit: Fit) -> list[Quadratic]:
        centred = self._view.centre(fit, self._store)
        if self._problem.outputs > 1:
            predictor = self._restrict(fit.coords).predictor(centred.values)
        else:
            slots = self._store.slot_of[self._view.column_of[fit.coords]]
            columns = self._store.block.index_select(0, slots)
            predictor = self._shared.shifted(centred.values[None] @ columns)
        return self._model.blocks(centred, predictor)

    def batch_size(self, live: int) -> int:
        if not self._newton_suits(live):
            return 1
        return max(1, min(32, _BATCH // (self.rows * (live + 8))))

    def move_cost(self, live: int) -> float:
        outputs = self._problem.outputs
        each, width = live / outputs, self._model.size / outputs
        model = outputs * (0.7 + 3e-8 * width * (each + 30) * (self.rows + 200))
        iterations = 2 if self.exact else 15
        if self._newton_suits(live):
            return model + iterations * (0.2 + 4e-8 * self.rows * (each**2 + 50 * each + 400))
        return model + 2 * iterations * (0.25 + 5e-8 * outputs * self.rows * (each + 100))

    def drifts(self, fit: Fit) -> bool:
        if not self._shared.loss.saturates or self._problem.l2 or not len(fit.coords):
            return False
        # At a minimiser a Newton step is tiny; on the way to infinity it has length about one.
        restricted, point = self._hold(fit)
        gradient = restricted.evaluate(point)[1]
        if self._budget.box is not None:
            box = self._budget.box[fit.coords]
            gradient = gradient.masked_fill(box.blocks(point, -gradient), 0.0)
        solve = restricted.preconditioner(point, balance=False, damped=False)
        change = restricted.product(solve(gradient))
        return self._ranks.any(bool((change * (self._weights > 0)).abs().max() > 0.3))
