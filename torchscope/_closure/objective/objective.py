"""The objective of any differentiable closure: L-BFGS refits on measured curvature."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from ..._search.protocol import Fit, spread_over, tolerance_for
from ..._solvers import lbfgs
from ..._solvers.common import Box, Stop
from ..._solvers.recession import has_recession_direction
from ..calls import Caller
from ..tracing.interception import Narrower
from .curvature import Curvature
from .differences import Differences
from .screening import input_variances
from .subproblem import ClosureSubproblem

# The most times that polishing measures the curvature again and goes on.
_RENEWALS = 4


class ClosureObjective:
    def __init__(self, caller: Caller, point: Tensor, seen: bool, narrow: bool) -> None:
        """`point` has the starting weights. `seen` says that the closure runs linear layers that
        can be traced, and `narrow` that calls may compute those from their live columns alone."""
        self._caller, self._budget, self._layout = caller, caller.budget, caller.layout
        self._narrow, self._origin = narrow, point
        self.null_loss = float(self._evaluate(torch.zeros_like(point))[0])
        if not math.isfinite(self.null_loss):
            self.null_loss = float(self._evaluate(point)[0])
        if (with_sums := self._budget.box_with_sums) is not None:
            # A loss such as a portfolio's variance is zero at zero weights, which would leave the
            # tolerance without a scale.
            even = float(self._evaluate(with_sums.project(torch.zeros_like(point)))[0])
            self.null_loss = max(self.null_loss, even if math.isfinite(even) else 0.0, key=abs)
        # Differences move one weight at a time, so they keep to the bounds but not to a total.
        box, eps = self._budget.box and Box(*self._budget.box.sides), caller.eps
        differences = Differences(self._evaluate, point, self.null_loss, box, eps)
        self._quadratic = differences.quadratic
        self._curvature = Curvature(
            self._budget,
            differences,
            self._evaluate,
            self._within if narrow else None,
            functools.partial(input_variances, caller, point) if seen else None,
        )
        self._subproblem: ClosureSubproblem | None = None
        self.tolerance = tolerance_for(eps, self.null_loss)
        self.rows, self.self_contained = 0, False

    @property
    def non_convex(self) -> bool:
        return not self._curvature.convex

    def _evaluate(self, point: Tensor, mode: Narrower | None = None) -> tuple[Tensor, Tensor]:
        self._layout.write(point)
        return self._caller.total(self._caller.local(mode))

    def _within(self, coords: Tensor) -> lbfgs.Evaluate:
        """The loss and gradient as a function of all coordinates. It is valid only in `coords`,
        and only while the others are zero."""
        mode = Narrower(self._layout.masks(coords)) if self._narrow else None
        return functools.partial(self._evaluate, mode=mode)

    def _restricted(self, coords: Tensor) -> lbfgs.Evaluate:
        """The loss and gradient as a function of the weights at `coords`, with the others zero."""
        mode = Narrower(self._layout.masks(coords)) if self._narrow else None

        def evaluate(values: Tensor) -> tuple[Tensor, Tensor]:
            self._layout.write(self._layout.spread(coords, values))
            return self._caller.total(self._caller.local(mode), coords)

        return evaluate

    def loss_at(self, fit: Fit) -> float:
        return float(self._restricted(fit.coords)(fit.values)[0])

    def rounding(self, fit: Fit) -> float:
        """How far the loss of a narrowed call may differ from that of an ordinary one."""
        return self._caller.eps**0.5 * max(abs(fit.loss), abs(self.null_loss))

    def gradient(self, fit: Fit) -> Tensor:
        if fit.gradient is None:
            fit.gradient = self._evaluate(self._layout.spread(fit.coords, fit.values))[1]
        return self._budget.reduced(fit.gradient, fit.coords, fit.values)

    def scores(self, fit: Fit) -> Tensor:
        return self._curvature.scores(fit, self.gradient(fit))

    def capacity(self, live: int) -> int:
        return self._curvature.capacity(live)

    def restrict(self, fit: Fit, coords: Tensor) -> ClosureSubproblem:
        working, last = self._curvature.working_set(fit, coords), self._subproblem
        if last is None or last.working is not working:
            last = ClosureSubproblem(self._caller, self._restricted, working, self.tolerance)
        self._subproblem = last
        return last

    def _subproblem_for(self, fit: Fit) -> ClosureSubproblem:
        """A subproblem with the fit's coordinates: the latest if it has them, to save calls."""
        last = self._subproblem
        if last is not None and spread_over(last.working.coords, fit)[1].sum() == len(fit.coords):
            return last
        return self.restrict(fit, fit.coords)

    def polish(self, fit: Fit) -> Fit:
        if fit.stop is Stop.UNBOUNDED:
            return fit
        coords, tolerance, subproblem = (
            fit.coords,
            self.tolerance.tightened(),
            self._subproblem_for(fit),
        )
        best = subproblem.minimize(fit, coords, tolerance)
        if self._curvature.degenerate:
            # Fits on earlier supports can leave a network's hidden units saturated or dead, so try
            # the starting weights too.
            other = subproblem.minimize(Fit(coords, self._origin[coords], 0.0), coords, tolerance)
            best = other if other.loss < best.loss - self.tolerance(best.loss) else best
        # Curvature from another point can be so much too high that any point passes for a minimum.
        # So a minimum is confirmed once, with the curvature measured there.
        unconfirmed = best.stop is Stop.MINIMUM and not self._quadratic
        for turn in range(_RENEWALS):
            if best.stop not in (Stop.ITERATIONS, Stop.LINE_SEARCH) and (turn or not unconfirmed):
                break
            if best.stop is Stop.LINE_SEARCH or self._curvature.degenerate:
                # Rounding may hide the last digits, and a network never stops gaining a little.
                tolerance = self.tolerance
            last, best = best, self.restrict(best, coords).minimize(best, coords, tolerance)
            if best.loss >= last.loss - self.tolerance(last.loss):
                break
        return best

    def has_recession_direction(self, fit: Fit) -> bool:
        if self._quadratic or not fit.values.any():
            return False
        coords, evaluate, subproblem = (
            fit.coords,
            self._restricted(fit.coords),
            self._subproblem_for(fit),
        )

        def refit(values: Tensor) -> Tensor:
            start = Fit(coords, values, math.nan)
            return subproblem.minimize(start, coords, self.tolerance.tightened()).values

        box = self._budget.box and self._budget.box[coords]
        return has_recession_direction(
            lambda at: float(evaluate(at)[0]), refit, fit.values, box, self.tolerance
        )
