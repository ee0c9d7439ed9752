"""The way from a batch to a window's sums.

Only two things need all of a batch's columns: the gradient for screening, and the moments. They are
computed at once. The working set's columns then wait until several batches have come together,
since on small batches most of the remaining time would go to launching operations.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._head.data.design import Design, design_of
from .._support.devices import chunk_length
from .._support.ranks import Ranks
from .batches import Batch, Sums, combined
from .families import FAMILIES, Form
from .moments import Moments
from .readings import Reading
from .window import Window, accumulate, floored

# Batches wait until their columns have this many entries, or until there are this many batches.
_WAITING_ENTRIES, _WAITING_BATCHES = 1 << 21, 16


@dataclass
class _Waiting:
    #: Its features are the working set's columns.
    reading: Reading
    #: The working set's (k, m) values that it was computed at.
    held: Tensor
    #: Its terms of the screening and the moments, until its step is taken.
    terms: Sums


class Intake:
    """Serves one window."""

    def __init__(self, window: Window, moments: Moments, ranks: Ranks) -> None:
        self._window, self._moments, self._ranks = window, moments, ranks
        #: The batches of the step to come, and those of the steps before it.
        self._staged: list[_Waiting] = []
        self._waiting: list[_Waiting] = []
        #: This rank's terms that the window does not have yet, and the steps behind them.
        self._sums: Sums = {}
        self._steps = 0
        self._has_batch = False
        #: Should the next batches add to the moments?
        self.measures_moments = True

    def stage(self, reading: Reading, form: Form, held: Tensor) -> None:
        """Take in a batch of the step to come."""
        design = design_of(reading.features, reading.outputs.dtype)
        terms = {"screening": design.correlate(reading.gradient.T.to(design.dtype))}
        if self.measures_moments:
            weights = reading.products.abs().sum((0, 2))
            if form.family is None or not FAMILIES[form.family].quadratic:
                # In place of the floors under the curvature.
                weights = weights + weights.mean() / 4 + reading.gradient.abs().sum(1) / 4
            terms |= self._moments.terms(design, weights * design.rows)
        reading = replace(reading, features=self._window.slots.gather(design))
        self._staged.append(_Waiting(reading, held, terms))
        self._has_batch = True
        if len(self._staged) > 1 and self._is_full(self._staged, 4):
            # So that memory is bounded without a step. One that is skipped must find nothing to
            # take back, so batches that overflowed are left out here.
            self.drop_overflows()
            self._accept()
            self._reduce(form)

    def add(self, design: Design, batch: Batch, held: Tensor) -> None:
        """Take in a batch whose loss object is at hand, without letting it wait."""
        gradient, curvature = batch.loss.curvature(batch.outputs)
        terms = self._window.terms(batch, self._window.slots.gather(design), held)
        terms["screening"] = design.correlate((gradient * batch.multiplier).to(design.dtype))
        terms["bias_gradient"] = (gradient.sum(1) * batch.multiplier).to(held.dtype)
        terms["screened"], terms["rows"] = batch.sums["size"], held.new_full((), design.rows)
        if self.measures_moments:
            weights = floored(batch, gradient, curvature).sum(0) * batch.multiplier
            terms |= self._moments.terms(design, weights)
        accumulate(self._sums, terms)
        self._has_batch = True

    def drop_overflows(self) -> None:
        """Forget those batches of the step to come whose derivatives are not finite."""
        self._staged = [each for each in self._staged if each.reading.is_finite()]

    def discard(self) -> None:
        """Forget the batches of the step to come."""
        self._staged, self._has_batch = [], False

    def end_step(self, form: Form | None) -> None:
        """Accept the step's batches. Among several ranks, the step counts if each has a batch."""
        self._accept()
        self._steps += self._has_batch
        if not self._ranks.all(self._has_batch) and self._ranks.size > 1:
            self._waiting, self._sums, self._steps = [], {}, 0
        self._has_batch = False
        # With several ranks at every step, so that the checkpoint of any one of them is whole.
        if self._ranks.size > 1 or self._is_full(self._waiting, 1):
            self.flush(form)

    def flush(self, form: Form | None) -> None:
        """Add all accepted batches to the window."""
        self._reduce(form)
        terms, self._sums = self._sums, {}
        if not terms:
            return
        terms["steps"], self._steps = terms["size"].new_full((), self._steps), 0
        terms = summed(terms, self._ranks, self._window.points.dtype)
        if "moments" in terms:
            self._moments.add(terms)
        self._window.add(terms)

    def _is_full(self, batches: list[_Waiting], times: int) -> bool:
        if not batches:
            return False
        reading = batches[-1].reading
        entries = reading.features.numel() + reading.products.numel()
        room = min(chunk_length(reading.outputs, entries, _WAITING_ENTRIES), _WAITING_BATCHES)
        return len(batches) >= times * room

    def _accept(self) -> None:
        for each in self._staged:
            rows, screening = len(each.reading.outputs), each.terms.pop("screening")
            if "screening" in self._sums:
                self._sums["screening"].add_(screening, alpha=rows)
            else:
                self._sums["screening"] = screening * rows
            accumulate(self._sums, each.terms)
            each.terms = {}
        self._waiting, self._staged = self._waiting + self._staged, []

    def _reduce(self, form: Form | None) -> None:
        """Turn the waiting batches into terms."""
        waiting, self._waiting = self._waiting, []
        for _, group in itertools.groupby(
            waiting, lambda it: (len(it.reading.outputs), id(it.held))
        ):
            assert form is not None
            first, *others = group
            readings, held = [it.reading for it in (first, *others)], first.held
            rows = len(first.reading.outputs)
            batch = combined(form, readings, torch.linalg.vector_norm(held[:, 1:]))
            gathered = (
                torch.cat([it.features for it in readings]) if others else readings[0].features
            )
            terms = self._window.terms(batch, gathered, held)
            terms["bias_gradient"] = (
                torch.cat([it.gradient for it in readings]).to(held.dtype).sum(0) * rows
            )
            terms["screened"] = terms["rows"] = held.new_full((), rows * len(readings))
            accumulate(self._sums, terms)


def summed(terms: Sums, ranks: Ranks, dtype: torch.dtype) -> Sums:
    """The sums of `terms` over the ranks, which send them in `dtype`."""
    if ranks.size == 1:
        return terms
    names = sorted(terms)
    return dict(zip(names, ranks.sum_each(*(terms[name].to(dtype) for name in names)), strict=True))
