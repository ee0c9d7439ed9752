"""Any closure on a working set: one block, whose members are refitted one after another."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NoReturn

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._search.protocol import Cost, Fit, spread_over
from ..._search.quadratic import Hessians, Quadratic
from ..._solvers import lbfgs
from ..._solvers.common import Stop, Tolerance, inverted, positive, robust_cholesky
from ..._solvers.newton import Minima
from ..calls import Caller
from .curvature import WorkingCurvature

_MAX_ITERATIONS = 200
# A refit that is below its cutoff stops once the gain left is this share of its lead. Polishing
# gains the rest.
_SLACK = 1e-2
# A refit that takes this many calls shows that the Hessian is nearly singular only where it was
# measured, as where Huber's loss is linear. Later refits damp it by this share of its diagonal.
_MANY_CALLS, _DAMPING = 40, 1e-2
# A closure's call is taken to cost this many milliseconds, and this many for each coordinate.
_CALL_MS, _COORDINATE_MS = 0.3, 1e-4
# The calls that a model and a refit take in the gallery, for a quadratic loss and for any other.
_CALLS_EXACT, _CALLS = 6, 30


class ClosureSubproblem:
    def __init__(
        self,
        caller: Caller,
        restricted: Callable[[Tensor], lbfgs.Evaluate],
        working: WorkingCurvature,
        tolerance: Tolerance,
    ) -> None:
        """`restricted` gives the loss as a function of some coordinates, with the others zero."""
        self._caller, self._restricted, self.working = caller, restricted, working
        self.tolerance, self.exact = tolerance, working.exact and caller.budget.box is None
        self.starts_from_model = False
        self.coords = F.pad(working.coords, (0, 1), value=-1)[None, None]
        self._diagonal, self._hessians = F.pad(working.diagonal, (0, 1))[None, None], None
        if working.hessian is not None:
            padded = F.pad(working.hessian, (0, 1, 0, 1))[None, None]
            self._hessians = Hessians(self._diagonal, padded)
        self._unbounded = False
        #: Has a refit taken so many calls that the Hessian must be inaccurate?
        self.misleading = False

    def enter(self, fit: Fit) -> tuple[Tensor, Tensor]:
        self._unbounded |= fit.stop is Stop.UNBOUNDED
        return spread_over(self.coords, fit)[0], fit.values.new_full((1,), fit.loss)

    def leave(self, values: Tensor) -> Tensor:
        return values

    def model(self, problems: Tensor, active: Tensor, values: Tensor) -> Quadratic:
        working, evaluate = self.working, self._restricted(self.working.coords)
        gradients = torch.stack([evaluate(own[0, :-1])[1] for own in values])
        gradients = F.pad(gradients.nan_to_num(0.0, 0.0, 0.0), (0, 1))[:, None]
        # WorkingCurvature at one point, the Hessian is only an estimate at any other.
        approximate = not working.exact
        return Quadratic(
            gradients, self._diagonal, self._hessians, problems, working.jitter, approximate
        )

    def refit(
        self,
        problems: Tensor,
        active: Tensor,
        values: Tensor,
        cutoffs: Tensor | None = None,
        hessians: Tensor | None = None,
    ) -> Minima:
        coords, fits = self.working.coords, []
        limits = [None] * len(values) if cutoffs is None else cutoffs.tolist()
        for own, start, cutoff in zip(active[:, 0], values[:, 0], limits, strict=True):
            live = coords[own[own < len(coords)].sort().values]
            origin, calls = Fit(coords, start[:-1], 0.0), self._caller.calls
            damping = _DAMPING * self.misleading
            fits.append(self.minimize(origin, live, self.tolerance, cutoff, damping))
            self.misleading |= self._caller.calls - calls > _MANY_CALLS and not self.working.exact
        return Minima(
            torch.cat([spread_over(self.coords, fit)[0] for fit in fits]),
            values.new_tensor([fit.loss for fit in fits]),
            problems.new_tensor([int(fit.stop) for fit in fits]),
        )

    def minimize(
        self,
        start: Fit,
        coords: Tensor,
        tolerance: Tolerance,
        cutoff: float | None = None,
        damping: float = 0.0,
    ) -> Fit:
        """Refit the weights at `coords` from `start`. Both must lie in the working set.

        The refit may be abandoned if it cannot get below `cutoff`. `damping` is the share of the
        Hessian's diagonal that is added to it in the preconditioner.
        """
        working, box = self.working, self._caller.budget.box
        box, starts = box and box[coords], [spread_over(coords, start)[0]]
        places, hessian = torch.searchsorted(working.coords, coords), None
        precondition: lbfgs.Precondition
        if working.hessian is None or not len(coords):
            precondition = functools.partial(torch.div, other=positive(working.diagonal[places]))
        else:
            rows = working.hessian.index_select(0, places)
            factor, _ = robust_cholesky(rows.index_select(1, places), working.jitter + damping)
            precondition, hessian = _inverse_of(factor), factor @ factor.T
            if working.reliable and not working.exact:
                # Start where the model says that the other weights best replace those that leave.
                # If the loss is not finite there, the plain start is tried next.
                leaving = spread_over(working.coords, start)[0].index_fill_(0, places, 0.0)
                near = starts[0] + precondition(rows @ leaving)
                starts.insert(0, near if box is None else box.project(near))
        for point in starts:
            values, loss, stop = lbfgs.minimize(
                self._restricted(coords),
                point,
                box,
                tolerance,
                noise=4 * self._caller.eps,
                precondition=precondition,
                hessian=hessian,
                cutoff=cutoff,
                slack=_SLACK,
                # Minimising a loss that is unbounded below would only overflow.
                max_iterations=0 if self._unbounded else _MAX_ITERATIONS,
            )
            if loss < math.inf:
                break
        self._unbounded |= stop is Stop.UNBOUNDED
        return Fit(coords, values, loss, stop=Stop.UNBOUNDED if self._unbounded else stop)

    def by_block(self, values: Tensor) -> NoReturn:
        raise AssertionError("a single block is never split")

    def cost(self, depth: int) -> Cost:
        calls = _CALLS_EXACT if self.working.exact else _CALLS
        return Cost(0.0, calls * (_CALL_MS + _COORDINATE_MS * self._caller.layout.size))


def _inverse_of(factor: Tensor) -> lbfgs.Precondition:
    """A function that solves with this Cholesky factor. It uses two products, which cost less to
    dispatch than two triangular solves."""
    half = inverted(factor)
    transposed = half.T
    return lambda vector: transposed.mv(half.mv(vector))
