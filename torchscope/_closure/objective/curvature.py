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
from ..._support.noise import irregular
from .convexity import convexified, is_convex, is_degenerate, is_singular
from .differences import Differences, Evaluate, Hessian
from .screening import Screen
from .sketch import Sketch, balanced

# Each Hessian row costs a call and a vector of all coordinates, so both are limited.
_MAX_ROWS, _MAX_ENTRIES = 1024, 1 << 25
# A Hessian serves until the loss has changed by this share.
_STALE = 1e-6
# Up to this many coordinates, measuring all costs no more calls than a few rounds of screening.
_MEASURE_ALL, _MEASURE_ALL_ONCE = 128, 512
# New coordinates in a working set, from the real cases. Kicks among collinear ones need more, if
# the model is good enough to use them, and a quadratic's rows last for the whole search.
_ENTERING, _ENTERING_COLLINEAR, _ENTERING_LASTING = 32, 64, 192
# Up to this variance inflation, coordinates count as far from collinear.
_MAX_INFLATION = 5


class Measured(NamedTuple):
    """The curvature on a working set."""

    coords: Tensor
    #: Convex. None where more than the diagonal is not affordable.
    hessian: Tensor | None
    diagonal: Tensor
    #: The relative error of the entries.
    jitter: float
    #: Is the Hessian as measured, on a loss that is smooth and convex here?
    faithful: bool = False
    #: And is the loss that quadratic everywhere?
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
        self._latest: tuple[Hessian, Measured] | None = None
        #: Of the latest working set.
        self._faithful, self.degenerate = True, False
        #: Has any working set been collinear, and were all convex and smooth?
        self._collinear, self.convex, self.smooth = False, True, True

    @property
    def _narrows(self) -> bool:
        """Far from collinear, the inputs' variances screen as well, and without ordinary calls."""
        return self._narrowed is not None and not self._collinear

    def capacity(self, live: int) -> int:
        size, once = self._budget.layout.size, self._differences.quadratic
        if size <= (_MEASURE_ALL_ONCE if once else _MEASURE_ALL):
            return size
        known = len(self._hessian.known) if once and self._hessian is not None else 0
        return max(
            self._entering(live), min(known, _MEASURE_ALL_ONCE - live, self._max_rows - live)
        )

    def _entering(self, live: int) -> int:
        wanted, room = live // 2, self._max_rows - live
        if self._collinear and self._faithful:
            lasting = self._differences.quadratic
            wanted = max(wanted, _ENTERING_LASTING if lasting else _ENTERING_COLLINEAR)
        return max(_ENTERING, min(wanted, room) if room >= _ENTERING else wanted)

    def scores(self, fit: Fit, gradient: Tensor) -> Tensor:
        budget = self._budget
        live = max(len(fit.coords), len(budget.free) + round(budget.size * budget.width))
        entering = self._entering(live)
        if self._narrows or self.degenerate or live + entering > self._max_rows:
            return budget.usable(gradient).square() / self._units(fit)
        hessian = self._at(fit)
        screen = Screen(budget, hessian, fit, self._faithful and not hessian.kinked)
        return screen.scores(gradient, self._sketched(hessian, screen.whitened), entering)

    def working_set(self, fit: Fit, coords: Tensor) -> Measured:
        if not len(coords):
            return Measured(coords, None, fit.values, self._differences.eps)
        hessian = self._anew(fit, coords) if self._narrows else self._at(fit)
        last = self._latest
        if last is None or last[0] is not hessian or not torch.equal(last[1].coords, coords):
            last = hessian, self._modelled(hessian, fit, coords)
        # Any other model depends on which coordinates are live.
        self._latest = last if last[1].faithful else None
        return last[1]

    def _modelled(self, hessian: Hessian, fit: Fit, coords: Tensor) -> Measured:
        self.smooth &= not hessian.kinked
        if len(coords) > self._max_rows or (not self.convex and self._is_degenerate(hessian, fit)):
            return self._diagonal_only(hessian, fit, coords)
        rows = _square(hessian, coords)
        matrix, convex = (rows + rows.T) / 2, is_convex(rows, hessian.jitter)
        if convex and not self.convex and len(fit.coords):
            # At its minimum a ratio looks convex, but steps would run off along its flat direction.
            convex = not is_singular(_square(hessian, fit.coords))
        self._faithful = convex and not hessian.kinked
        if not convex:
            if self._is_degenerate(hessian, fit):
                self.convex = False
                return self._diagonal_only(hessian, fit, coords)
            # Across kinks the rows are too noisy to tell.
            self.convex &= hessian.kinked
            matrix = convexified(matrix, spread_over(coords, fit)[1], hessian.jitter)
        self._collinear = self._collinear or self._inflated(matrix, coords, hessian.jitter)
        exact = self._faithful and self._differences.quadratic
        return Measured(coords, matrix, matrix.diagonal(), hessian.jitter, self._faithful, exact)

    def _at(self, fit: Fit) -> Hessian:
        """The Hessian in all coordinates, from ordinary calls."""
        hessian = self._hessian
        if hessian is None or not (
            self._differences.quadratic or abs(fit.loss - hessian.loss) <= _STALE * abs(fit.loss)
        ):
            hessian = self._hessian = self._anew(fit, None)
            self._sketch = None
        elif len(hessian.known) * self._budget.layout.size > _MAX_ENTRIES:
            hessian.known = {c: hessian.known[c] for c in fit.coords.tolist() if c in hessian.known}
        return hessian

    def _anew(self, fit: Fit, coords: Tensor | None) -> Hessian:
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
        self.degenerate = bool(len(fit.coords)) and is_degenerate(_square(hessian, fit.coords))
        return self.degenerate

    def _units(self, fit: Fit) -> Tensor:
        """Every coordinate's curvature, up to a common factor."""
        if self._variances is not None:
            return self._variances()
        zeros = self._budget.layout.zeros()
        if self.degenerate:
            # By its own curvature, a saturated unit of a network would be thrown ever further out.
            return zeros + 1
        nothing = zeros.expand(0, -1)
        return positive(self._sketched(self._at(fit), nothing).diagonal(nothing, convex=False))

    def _diagonal_only(self, hessian: Hessian, fit: Fit, coords: Tensor) -> Measured:
        units = self._units(fit)[coords]
        direction = self._budget.layout.spread(coords, irregular(units).sign() * units.rsqrt())
        moves, changes = hessian.products(direction[None])
        factor = (moves[0] @ changes[0]).abs() / (moves[0, coords].square() @ units)
        return Measured(coords, None, units * positive(factor), hessian.jitter)

    def _inflated(self, matrix: Tensor, coords: Tensor, jitter: float) -> bool:
        """Do the other coordinates explain most of what the free ones leave of some coordinate?"""
        counted = self._budget.unit_of[coords] >= 0
        order, free = counted.long().argsort(stable=True), len(self._budget.free)
        factor = robust_cholesky(matrix[order][:, order], jitter)[0][free:, free:].square()
        return bool((factor.sum(1) > _MAX_INFLATION * factor.diagonal()).any())


def _square(hessian: Hessian, coords: Tensor) -> Tensor:
    return torch.stack([row[coords] for row in hessian.rows(coords.tolist())])
