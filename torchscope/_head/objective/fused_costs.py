"""Estimates of the compiled kernel's work in milliseconds, and the choices that rest on them."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

from ..._search import tuning
from ..._search.engine import Costs

# As in `_kernel/src/problem.hpp`: one multiplication in a matrix product, and reading one entry.
_PRODUCT_MS, _ENTRY_MS = 5e-8, 2.5e-7
# What a fit costs outside the kernel: without screenings, and with them.
_FIXED_MS, _SCREENED_MS = 3.0, 10.0
# The limits of the kernel: entries of a tableau, positions to eliminate, and the weights in a unit
# or outputs in a problem, whose costs grow with their square.
_TABLEAU_ENTRIES, _ELIMINATED, _LARGEST_BLOCK = 1 << 22, 4096, 32
# Up to this effort of a descent, working on all columns is faster than screening them in torch.
_WHOLE_MS = 25.0
# Up to this effort of a descent, the kernel is faster than torch's models with one block for each
# output, and than the thousands of launches that torch would make on an accelerator.
_SMALL_MS = 60.0

# Beyond this many live weights of one problem, torch's splices of many exchanges are faster.
_DEEPEST = 256
# On a hard problem, kicks get `HARD_FACTOR` times the effort of this many models, and a fixed part
# since a tiny problem's time goes mostly on the work around the kernel.
_KICK_MODELS, _KICK_MS = 2.5, 0.5
# Rounds that are longer than this gained little on the real cases.
_LONGEST_ROUND_MS = 150.0


@dataclass(frozen=True)
class Shape:
    """The size of a working set. Counts are for one of its problems, and may be means."""

    rows: int
    #: The columns in the working set and in all of X, with the bias's.
    columns: float
    all_columns: int
    problems: int
    outputs: int
    #: The selected units of one output, the units to choose from, and the live positions.
    selected: float
    units: float
    live: float
    longest_unit: int
    quadratic: bool
    softmax: bool
    #: Does it hold every coordinate?
    is_whole: bool

    def needs_no_screening(self) -> bool:
        # With several problems the fixed cost of a screening is shared, so it pays sooner.
        limit = _WHOLE_MS if self.problems == 1 else _WHOLE_MS / 2
        return self._one_descent <= limit and self.live * self._positions <= _TABLEAU_ENTRIES / 8

    def suits_the_kernel(self, on_cpu: bool) -> bool:
        block = max(self.longest_unit, self.outputs)
        if self.live * self._positions > _TABLEAU_ENTRIES or block > _LARGEST_BLOCK:
            return False
        if on_cpu and self.outputs == 1 and (self.live <= _DEEPEST or self.problems > 1):
            return True
        return self.descent_cost <= _SMALL_MS

    @property
    def refit_cost(self) -> float:
        return self.problems * self.rows * self.live * (8 * _ENTRY_MS + self.live * _PRODUCT_MS)

    @property
    def descent_cost(self) -> float:
        """Of filling and exchanging, for all problems."""
        if self.quadratic and self.is_whole:
            # The problems share the rows of their Hessian.
            shared = self._hessian_rows(min(self.problems * self.live, self._positions))
            return shared + self.problems * (self._one_descent - self._hessian_rows(self.live))
        return self.problems * self._one_descent

    @property
    def scarcity(self) -> float:
        """Above 1 if there are fewer than 2 s log p rows. Local minima then abound."""
        return max(1.0, 2 * self.selected * math.log(self.units + 1) / self.rows)

    @functools.cached_property
    def costs(self) -> Costs:
        fit = _FIXED_MS + self.descent_cost
        if not self.is_whole:
            passes = self.rows * self.all_columns * math.sqrt(self.problems * self.outputs)
            fit += _SCREENED_MS + tuning.FIT_ENTRY * passes
        hard_escape = (
            tuning.HARD_FACTOR * (_KICK_MODELS * self._model + _KICK_MS) * self.scarcity**3
        )
        # A kick makes about 20 passes over the tableau. Fewer than 4 for each problem gain little.
        kick = 20 * self._tableau_pass + (0 if self.quadratic else self._model)
        return Costs(
            fit, min(hard_escape, _LONGEST_ROUND_MS), self._elimination, 4 * self.problems * kick
        )

    @property
    def _positions(self) -> float:
        return self.columns * self.outputs

    @property
    def _tableau_pass(self) -> float:
        return (self.live + 4 * self.longest_unit) * self._positions * _ENTRY_MS

    def _hessian_rows(self, count: float) -> float:
        return (
            count * self.rows * self.columns * (self.outputs if self.softmax else 1) * _PRODUCT_MS
        )

    @property
    def _model(self) -> float:
        reading = 2 * self.rows * self.columns * _ENTRY_MS
        return reading + self._hessian_rows(self.live) + self.live * self._tableau_pass

    @property
    def _one_descent(self) -> float:
        return self._model * (2 if self.quadratic else 4) + self.refit_cost / self.problems

    @property
    def _elimination(self) -> float:
        positions = self.all_columns * self.outputs
        if self.rows < self.all_columns or positions > _ELIMINATED:
            return math.inf
        hessian = self._hessian_rows(positions) * self.all_columns / self.columns
        sweeps = positions**3 * _ENTRY_MS / 2
        return self.problems * sweeps + hessian * (1 if self.quadratic else self.problems)
