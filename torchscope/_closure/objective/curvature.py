"""What is known of a closure's curvature, and when it is measured again."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._budget.budget import Budget
from ..._search.protocol import Fit, spread_over
from ..._solvers.common import positive, robust_cholesky
from ..._solvers.line_search import Evaluate
from ..._support.noise import irregular
from .convexity import convexified, is_convex, is_degenerate, is_singular
from .differences import Differences, Hessian
from .screening import Screener
from .sketch import Sketch, balanced

# Each Hessian row costs a call and a vector of all coordinates, so both are limited.
_MAX_ROWS, _MAX_ENTRIES = 1024, 1 << 25
# A Hessian serves until the loss has changed by this share.
_STALE = 1e-6
# Up to this many coordinates, measuring all rows costs no more calls than a few screenings. The
# second limit is for a quadratic loss, whose rows are measured only once.
_MEASURE_ALL, _MEASURE_ALL_ONCE = 128, 512
# How many new coordinates a working set holds, as tuned on the real cases. Kicks among collinear
# coordinates need more, if the Hessian is reliable. A quadratic loss can afford the most.
_ENTERING, _ENTERING_COLLINEAR, _ENTERING_QUADRATIC = 32, 64, 192
# Up to this variance inflation, coordinates count as far from collinear.
_MAX_INFLATION = 5


class WorkingCurvature(NamedTuple):
    """The curvature on a working set."""

    coords: Tensor
    #: Positive semi-definite. None where only the diagonal is affordable or of use.
    hessian: Tensor | None
    diagonal: Tensor
    #: The relative error of the entries.
    jitter: float
    #: Is the loss smooth and convex here, so that the Hessian is used as it was measured?
    reliable: bool = False
    #: Is the loss also quadratic, so that this is its Hessian everywhere?
    exact: bool = False


class Curvature:
    def __init__(
        self,
        budget: Budget,
        differences: Differences,
        evaluate: Evaluate,
        narrowed: Callable[[Tensor], Evaluate] | None,
        variances: Callable[[], Tensor] | None,
    ) -> None:
        """`narrowed` gives cheaper calls, which are valid in just the coordinates that it gets.
        `variances` are those of the inputs of linear layers, if the closure shows any."""
        self._budget, self._differences, self._evaluate = budget, differences, evaluate
        self._narrowed, self._variances = narrowed, variances and functools.cache(variances)
        self._max_rows = min(_MAX_ROWS, _MAX_ENTRIES // budget.layout.size)
        self._hessian: Hessian | None = None
        self._sketch: Sketch | None = None
        self._scales: Tensor | None = None
        self._latest: tuple[Hessian, WorkingCurvature] | None = None
        #: Was the latest working set's Hessian reliable?
        self._reliable = True
        #: Is the latest support flat or concave in many directions, as a network's is?
        self.degenerate = False
        #: Has any working set been collinear, and were all convex?
        self._collinear, self.convex = False, True

    @property
    def _narrows(self) -> bool:
        """Are narrowed calls enough? They are until collinearity is seen, since screening by the
        inputs' variances then does as well as by rows from ordinary calls."""
        return self._narrowed is not None and not self._collinear

    def capacity(self, live: int) -> int:
        """How many coordinates a working set should hold beyond the `live` ones."""
        size, quadratic = self._budget.layout.size, self._differences.quadratic
        if size <= (_MEASURE_ALL_ONCE if quadratic else _MEASURE_ALL):
            return size
        known = len(self._hessian.known) if quadratic and self._hessian is not None else 0
        return max(
            self._entering(live), min(known, _MEASURE_ALL_ONCE - live, self._max_rows - live)
        )

    def _entering(self, live: int) -> int:
        """For how many coordinates beyond the `live` ones a screening may measure new rows."""
        wanted, room = live // 2, self._max_rows - live
        least = _ENTERING
        regular = self.convex and self._reliable and not self._collinear
        if regular and self._narrowed is None and self._budget.width == 1:
            # The `Screener` then ranks single exchanges well, and each row costs an ordinary call.
            least = _ENTERING // 2
        if self._collinear and self._reliable:
            quadratic = self._differences.quadratic
            wanted = max(wanted, _ENTERING_QUADRATIC if quadratic else _ENTERING_COLLINEAR)
        return max(least, min(wanted, room) if room >= least else wanted)

    def scores(self, fit: Fit, gradient: Tensor) -> Tensor:
        """A score for every coordinate. The highest should enter the working set."""
        budget = self._budget
        live = max(len(fit.coords), len(budget.free) + round(budget.size * budget.width))
        entering = self._entering(live)
        if self._narrows or self.degenerate or live + entering > self._max_rows:
            return budget.usable(gradient).square() / self._relative_diagonal(fit)
        hessian = self._full_hessian(fit)
        screener = Screener(budget, hessian, fit, self._reliable and not hessian.kinked)
        return screener.scores(gradient, self._sketched(hessian, screener.whitened), entering)

    def working_set(self, fit: Fit, coords: Tensor) -> WorkingCurvature:
        """The curvature on `coords` at `fit`. It is the last result again if that still holds."""
        if not len(coords):
            return WorkingCurvature(coords, None, fit.values, self._differences.eps)
        hessian = self._measure_at(fit, coords) if self._narrows else self._full_hessian(fit)
        last = self._latest
        if last is None or last[0] is not hessian or not torch.equal(last[1].coords, coords):
            last = hessian, self._modelled(hessian, fit, coords)
        # A Hessian that was made convex depends on the support, so it is not used again.
        self._latest = last if last[1].reliable else None
        return last[1]

    def _modelled(self, hessian: Hessian, fit: Fit, coords: Tensor) -> WorkingCurvature:
        """Measure the rows of `coords`, make them convex, and note what they show of the loss."""
        if len(coords) > self._max_rows or (not self.convex and self._is_degenerate(hessian, fit)):
            return self._diagonal_only(hessian, fit, coords)
        rows = _block(hessian, coords)
        matrix, convex = (rows + rows.T) / 2, is_convex(rows, hessian.jitter)
        if convex and not self.convex and len(fit.coords):
            # At its minimum a ratio looks convex, but steps would run off along its flat direction.
            convex = not is_singular(_block(hessian, fit.coords))
        self._reliable = convex and not hessian.kinked
        if not convex:
            if self._is_degenerate(hessian, fit):
                self.convex = False
                return self._diagonal_only(hessian, fit, coords)
            # Rows that were measured across kinks are too noisy to show that a loss is not convex.
            self.convex &= hessian.kinked
            matrix = convexified(matrix, spread_over(coords, fit)[1], hessian.jitter)
        self._collinear = self._collinear or self._is_collinear(matrix, coords, hessian.jitter)
        exact = self._reliable and self._differences.quadratic
        return WorkingCurvature(
            coords, matrix, matrix.diagonal(), hessian.jitter, self._reliable, exact
        )

    def _full_hessian(self, fit: Fit) -> Hessian:
        """The Hessian in all coordinates, from ordinary calls; the last one unless it is stale."""
        hessian = self._hessian
        if hessian is None or not (
            self._differences.quadratic or abs(fit.loss - hessian.loss) <= _STALE * abs(fit.loss)
        ):
            hessian = self._hessian = self._measure_at(fit, None)
            self._sketch = None
        elif len(hessian.known) * self._budget.layout.size > _MAX_ENTRIES:
            hessian.known = {c: hessian.known[c] for c in fit.coords.tolist() if c in hessian.known}
        return hessian

    def _measure_at(self, fit: Fit, coords: Tensor | None) -> Hessian:
        """A new Hessian at `fit`, valid in `coords`, or in all coordinates if that is None."""
        point = self._budget.layout.spread(fit.coords, fit.values)
        movable = torch.full_like(point, coords is None, dtype=torch.bool)
        if coords is None or self._narrowed is None:
            return Hessian(self._differences, self._evaluate, point, movable)
        movable.index_fill_(0, coords, True)
        return Hessian(self._differences, self._narrowed(coords), point, movable)

    def _sketched(self, hessian: Hessian, whitened: Tensor) -> Sketch:
        if self._scales is None:
            self._scales = balanced(hessian, (~self._differences.flat).to(whitened.dtype), whitened)
        self._sketch = self._sketch or Sketch(hessian, self._scales)
        return self._sketch

    def _is_degenerate(self, hessian: Hessian, fit: Fit) -> bool:
        self.degenerate = bool(len(fit.coords)) and is_degenerate(_block(hessian, fit.coords))
        return self.degenerate

    def _relative_diagonal(self, fit: Fit) -> Tensor:
        """Every coordinate's curvature, up to a common factor."""
        if self._variances is not None:
            return self._variances()
        zeros = self._budget.layout.zeros()
        if self.degenerate:
            # A saturated unit of a network has almost no curvature, and would get huge steps.
            return zeros + 1
        nothing = zeros.expand(0, -1)
        return positive(
            self._sketched(self._full_hessian(fit), nothing).diagonal(nothing, convex=False)
        )

    def _diagonal_only(self, hessian: Hessian, fit: Fit, coords: Tensor) -> WorkingCurvature:
        """A diagonal model, whose common factor is measured along one direction."""
        diagonal = self._relative_diagonal(fit)[coords]
        direction = self._budget.layout.spread(
            coords, irregular(diagonal).sign() * diagonal.rsqrt()
        )
        moves, changes = hessian.products(direction[None])
        factor = (moves[0] @ changes[0]).abs() / (moves[0, coords].square() @ diagonal)
        return WorkingCurvature(coords, None, diagonal * positive(factor), hessian.jitter)

    def _is_collinear(self, matrix: Tensor, coords: Tensor, jitter: float) -> bool:
        """True if some budgeted coordinate has a large variance inflation factor, after the free
        coordinates have been projected out."""
        counted = self._budget.unit_of[coords] >= 0
        order, free = counted.long().argsort(stable=True), len(self._budget.free)
        factor = robust_cholesky(matrix[order][:, order], jitter)[0][free:, free:].square()
        return bool((factor.sum(1) > _MAX_INFLATION * factor.diagonal()).any())


def _block(hessian: Hessian, coords: Tensor) -> Tensor:
    """The rows and columns `coords` of the Hessian, as measured and so not quite symmetric."""
    return torch.stack([row[coords] for row in hessian.rows(coords.tolist())])
