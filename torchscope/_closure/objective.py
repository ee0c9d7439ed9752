"""The objective of any differentiable closure: L-BFGS refits on measured curvature."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from .._head.design import design_of
from .._search.protocol import Fit, spread_over, tolerance_for
from .._solvers import lbfgs
from .._solvers.common import Tolerance, cholesky_apply, positive, robust_cholesky
from .calls import Caller
from .differences import Differences, is_quadratic
from .interception import Narrower, Product, Visitor
from .subproblem import ClosureSubproblem

# Each Hessian row costs a call and a vector of all coordinates, so both are limited.
_MAX_ROWS, _MAX_ENTRIES = 512, 1 << 26
# A Hessian that needs more damping than this is not convex enough to guide anything.
_MAX_JITTER = 0.05


class ClosureObjective:
    def __init__(self, caller: Caller, point: Tensor, seen: bool, narrow: bool) -> None:
        """`seen`: the closure shows linear layers. `narrow`: use only their live columns."""
        self._caller, self._budget, self._layout = caller, caller.budget, caller.layout
        self._narrow, self._origin = narrow, point
        self._convex = True
        self._variances = self._input_variances() if seen else torch.ones_like(point)
        self.null_loss = float(self._evaluate(torch.zeros_like(point))[0])
        loss = float(self._evaluate(point)[0])
        if not math.isfinite(self.null_loss):
            self.null_loss = loss
        box, eps = self._budget.box, caller.eps
        self._quadratic = is_quadratic(self._evaluate, point, box, eps)
        scale = max(abs(loss), abs(self.null_loss)) or 1.0
        self._differences = Differences(box, eps, self._quadratic, scale)
        self._measured_at = math.nan
        self._coords = self._budget.free
        self._hessian: Tensor | None = None
        self._diagonal = self._variances[self._coords]
        self.tolerance = tolerance_for(eps, self.null_loss)
        self.exact, self.rows, self.self_contained = False, 0, False

    def _input_variances(self) -> Tensor:
        """For each weight in a linear layer, the variance of its input; 1 elsewhere."""
        layout, ranks = self._layout, self._caller.ranks
        sums = layout.zeros().repeat(3, 1)

        def visit(product: Product) -> None:
            design = design_of(product.rows(), product.weight.dtype)
            pivot = design.pivot(0)
            first, second = design.moments(pivot.new_ones(design.rows), pivot).to(layout.dtype)
            pivot = pivot.to(layout.dtype)
            moments = torch.stack([torch.full_like(first, design.rows), first, second])
            moments[1] += design.rows * pivot
            moments[2] += pivot * (2 * first + design.rows * pivot)
            part = sums[:, layout.span(product.weight)]
            if product.transposed:
                part.view(3, design.width, -1).add_(moments[:, :, None])
            else:
                part.view(3, -1, design.width).add_(moments[:, None])

        self._caller.local(Visitor(layout.params, visit))
        counts, first, second = ranks.sum(sums)
        centred = second - first.square() / counts if len(self._budget.free) else second
        return positive(torch.where(centred > 1e-14 * second, centred, second) / counts)

    def _evaluate(self, point: Tensor, mode: Narrower | None = None) -> tuple[Tensor, Tensor]:
        self._layout.write(point)
        return self._caller.total(self._caller.local(mode))

    def _narrower(self, coords: Tensor) -> Narrower | None:
        return Narrower(self._layout.masks(coords)) if self._narrow else None

    def _restrict(self, coords: Tensor) -> lbfgs.Evaluate:
        mode = self._narrower(coords)

        def evaluate(values: Tensor) -> tuple[Tensor, Tensor]:
            self._layout.write(self._layout.spread(coords, values))
            return self._caller.total(self._caller.local(mode), coords)

        return evaluate

    def loss_at(self, fit: Fit) -> float:
        return float(self._restrict(fit.coords)(fit.values)[0])

    def rounding(self, fit: Fit) -> float:
        """How far a narrowed call may lie from an ordinary one."""
        return self._caller.eps**0.5 * max(abs(fit.loss), abs(self.null_loss))

    def gradient(self, fit: Fit) -> Tensor:
        if fit.gradient is None:
            fit.gradient = self._evaluate(self._layout.spread(fit.coords, fit.values))[1]
        return fit.gradient

    def scores(self, fit: Fit) -> Tensor:
        curvature = self._variances
        if not self._narrow and len(fit.coords) > len(self._budget.free):
            self.focus(fit, fit.coords)
            if self._hessian is not None:
                curvature = self._unexplained(fit)
        return self._budget.usable(self.gradient(fit)).square() / curvature

    def _unexplained(self, fit: Fit) -> Tensor:
        """Each coordinate's curvature net of the live ones, if its own is like theirs."""
        free = self._budget.free
        counted = fit.coords[self._budget.unit_of[fit.coords] >= 0]
        order = torch.cat([free, counted])
        rows = torch.stack([self._differences.rows[coord] for coord in order.tolist()])
        factor, _ = robust_cholesky(rows[:, order], self._differences.jitter)
        solved = torch.linalg.solve_triangular(factor, rows, upper=False)
        explained = solved[len(free) :].square_().sum(0)
        own = self._variances * (explained[counted] / self._variances[counted]).median()
        return positive(torch.maximum(own - explained, own * (1e-4 if self._quadratic else 0.1)))

    def capacity(self, live: int) -> int:
        size = self._layout.size
        return size if size <= 256 else max(32, live // 2)

    def focus(self, fit: Fit, coords: Tensor) -> None:
        differences, wanted = self._differences, coords.tolist()
        moved = not abs(fit.loss - self._measured_at) <= 1e-6 * abs(fit.loss)
        # Narrowed rows hold only in their own working set.
        if (moved and not self._quadratic) or (
            self._narrow and set(wanted) - differences.rows.keys()
        ):
            differences.rows, self._measured_at = {}, fit.loss
        elif len(differences.rows) * self._layout.size > _MAX_ENTRIES // 2:
            differences.rows = {c: differences.rows[c] for c in wanted if c in differences.rows}
        self._coords, self._hessian, self.exact = coords, None, False
        point = self._layout.spread(fit.coords, fit.values)
        if 0 < len(coords) <= min(_MAX_ROWS, _MAX_ENTRIES // self._layout.size):
            evaluate = functools.partial(self._evaluate, mode=self._narrower(coords))
            differences.measure(evaluate, point, wanted)
            hessian = torch.stack([differences.rows[coord][coords] for coord in wanted])
            hessian = (hessian + hessian.T) / 2
            convex = robust_cholesky(hessian, differences.jitter)[1] <= _MAX_JITTER
            if convex and hessian.diagonal().min() >= 0:
                self._hessian, self._diagonal = hessian, hessian.diagonal()
                self.exact = self._quadratic and self._budget.box is None
                return
            self._convex = False
        self._diagonal = self._variances[coords] * self._typical_curvature(point, coords)

    def _typical_curvature(self, point: Tensor, coords: Tensor) -> Tensor:
        """The curvature along the scaled gradient, relative to the inputs' variances."""
        evaluate, start, variances = self._restrict(coords), point[coords], self._variances[coords]
        loss, gradient = evaluate(start)
        move = -gradient / variances
        move = (move * 1e-2 * loss.abs() / -(gradient @ move)).nan_to_num(0.0, 0.0, 0.0)
        if self._budget.box is not None:
            move = self._budget.box[coords].project(start + move) - start
        bend = (evaluate(start + move)[1] - gradient) @ move / (move.square() @ variances)
        return positive(bend.abs().nan_to_num(0.0, 0.0, 0.0))

    def restrict(self, fit: Fit, coords: Tensor) -> ClosureSubproblem:
        self.focus(fit, coords)
        jitter = self._differences.jitter
        return ClosureSubproblem(self, coords, self._diagonal, self._hessian, jitter)

    def refit(self, start: Fit, coords: Tensor, beat: float | None) -> Fit:
        return self._minimize(start, coords, self.tolerance, beat)

    def polish(self, fit: Fit) -> Fit:
        starts = [fit]
        if not self._convex:
            # Fits on poorer supports leave a network's hidden units saturated or dead.
            starts.append(Fit(fit.coords, self._origin[fit.coords], math.nan))
        tolerance = self.tolerance.tightened()
        fits = [self._minimize(start, fit.coords, tolerance, None) for start in starts]
        return min(fits, key=lambda each: each.loss)

    def _minimize(
        self, start: Fit, coords: Tensor, tolerance: Tolerance, beat: float | None
    ) -> Fit:
        coords = coords.contiguous()
        precondition = None
        if self._hessian is not None and len(coords):
            places = torch.searchsorted(self._coords, coords)
            hessian = self._hessian.index_select(0, places).index_select(1, places)
            factor, _ = robust_cholesky(hessian, self._differences.jitter)
            precondition = functools.partial(cholesky_apply, factor)
        values, loss, _ = lbfgs.minimize(
            self._restrict(coords),
            spread_over(coords, start)[0],
            None if self._budget.box is None else self._budget.box[coords],
            tolerance,
            noise=4 * self._caller.eps,
            precondition=precondition,
            beat=beat,
        )
        return Fit(coords, values, loss)

    def slope(self, values: Tensor) -> Tensor:
        """The gradient on the working set, at values there."""
        return self._restrict(self._coords)(values)[1]

    def move_cost(self, live: int) -> float:
        return (6 if self.exact else 30) * (0.3 + self._layout.size / 1e4)

    def drifts(self, fit: Fit) -> bool:
        return False
