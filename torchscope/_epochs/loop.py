"""A step of the mini-batch loop: add the batch to the window, and at its end move the head."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._closure.calls import Caller, Closure, Skipped
from .._closure.tracing.interception import NARROW_SHARE
from .._head.losses.custom import Differentiated
from .._head.losses.named import Multinomial
from .._search.settings import Settings
from .batches import Batch, Reader
from .course import Course, Traits, decide
from .moments import Moments
from .objective import Point
from .recognition import Form, refuse, refuse_non_finite
from .slots import WorkingSet, choose, coordinates
from .window import Sums, Window

# From zero weights, the first epoch's windows double in length. The first has at least this many
# rows, and this many for each live weight of an output.
_FIRST_ROWS, _FIRST_ROWS_EACH = 400, 10
# After the first epoch, only one batch in this many adds to the columns' variances.
_MOMENTS_PERIOD = 8
# Only an output beyond this can make an exponential overflow.
_OVERFLOW = 40.0


@dataclass
class State:
    """All that a checkpoint needs. Every rank has the same, but for `form`."""

    #: A checksum of what the rest depends on: the options but for `sparsity`, and the dtypes.
    options: int
    course: Course = field(default_factory=lambda: Course([]))
    #: The steps since the loop began.
    steps: int = 0
    form: Form | None = None
    #: The rest is known from the first batch on.
    traits: Traits | None = None
    #: Do all outputs have the same curvature in a row? Is the weight stored as (p, k)?
    alike: bool = False
    transposed: bool = False
    moments: Moments | None = None
    window: Window | None = None


class Loop:
    def __init__(self, caller: Caller, state: State) -> None:
        self.caller, self.state = caller, state
        self._budget, self._layout, self._ranks = caller.budget, caller.layout, caller.ranks
        self._reader = Reader(caller)
        self._reader.form = state.form
        #: The held point's columns if they are few, and the point that they were found for.
        self._live: tuple[Point, Tensor | None] | None = None

    @property
    def held(self) -> Point:
        """The support that the parameters hold."""
        return self.state.course.rivals[self.state.course.held]

    def step(
        self, closure: Closure, weights: Tensor, length: int, settings: Settings
    ) -> tuple[Tensor | None, float]:
        """The batch's loss, and the window's mean loss so far.

        `weights` is the parameters as one vector, and `length` that of an epoch.
        """
        state, value, mean = self.state, None, math.nan
        try:
            with self._ranks.together():
                batch = self._reader.read(closure, self._live_columns())
                state.form = self._reader.form
                mean, value = self._absorb(batch, weights), batch.value
        except Skipped:
            if state.window is not None:
                state.window.steps += 1
        state.steps += 1
        if state.window is not None and self._ends(state.window, length):
            self._close(state.window, length, settings)
        return value, mean

    def _live_columns(self) -> Tensor | None:
        moments, held = self.state.moments, self.held
        if moments is None:
            return None
        if self._live is None or self._live[0] is not held:
            marks = self._layout.spread(held.coords, torch.ones_like(held.values))
            columns = marks[self._grid()[:, 1:]].any(0).nonzero()[:, 0]
            few = 0 < len(columns) <= NARROW_SHARE * len(moments.pivot)
            self._live = held, columns if few else None
        return self._live[1]

    def _grid(self) -> Tensor:
        assert self.state.moments is not None
        return coordinates(self._budget, len(self.state.moments.pivot), self.state.transposed)

    def _summed(self, terms: Sums) -> Sums:
        if self._ranks.size == 1:
            return terms
        # At every step, so that the checkpoint of any one rank is whole.
        alike = [term.to(self._layout.dtype) for term in terms.values()]
        return dict(zip(terms, self._ranks.sum_each(*alike), strict=True))

    def _absorb(self, batch: Batch, weights: Tensor) -> float:
        state = self.state
        window = state.window or self._begin(batch)
        assert state.moments is not None
        # Small tensors spend their time on dispatch, which this mode shortens.
        plain = not isinstance(batch.loss, Differentiated)
        with torch.inference_mode() if plain else contextlib.nullcontext():
            terms, curvature = window.terms(batch, window.slots.values(weights))
        if not state.course.epochs or not state.steps % _MOMENTS_PERIOD:
            terms |= state.moments.terms(batch.design, curvature)
        terms = self._summed(terms | {"changed_form": batch.changed_form})
        check = terms["value"] + terms["losses"][0] + terms["screening"].sum()
        check = check + terms["hessian"].diagonal(0, 1, 2).sum()
        total, size = (terms[name] + window.sums.get(name, 0) for name in ("value", "size"))
        numbers = [it.to(total) for it in (check, terms.pop("changed_form"), total / size)]
        check, changed_form, mean = torch.stack(numbers).tolist()
        if not math.isfinite(check):
            self._retreat(batch, window)
        elif changed_form:
            refuse("the loss or the ridge is not of the kind that it seemed at the first step")
        else:
            if "moments" in terms:
                state.moments.add(terms)
            window.add(terms)
            state.window = window
        return mean

    def _retreat(self, batch: Batch, window: Window) -> None:
        """Give up a trial that overflows, unless the data is to blame."""
        batch.design.require_finite()
        overflows = bool(batch.outputs.abs().max() > _OVERFLOW)
        innocent = self._ranks.all(bool(batch.value.isfinite()) or overflows)
        if len(self.state.course.rivals) == 1 or not innocent:
            refuse_non_finite(batch.design, batch.value)
        self._follow(self.state.course.retreated(), window.slots, None)

    def _begin(self, batch: Batch) -> Window:
        """The first window, whose working set is chosen by one batch."""
        state, loss, design, ranks = self.state, batch.loss, batch.design, self._ranks
        softmax = isinstance(loss, Multinomial)
        state.traits = Traits(loss.quadratic, softmax, loss.saturates and loss.non_negative)
        state.alike = ranks.all(loss.quadratic and torch.allclose(loss.weights, loss.weights[:1]))
        state.transposed = batch.transposed
        pivot, zero = ranks.first(design.pivot(0).clone()), self._layout.zeros()[0]
        state.moments = moments = Moments(pivot, zero.new_zeros(2, design.width), zero.clone())
        slopes, curvature = loss.curvature(batch.outputs)
        terms = moments.terms(design, curvature)
        terms["gradient"] = design.correlate(slopes.to(design.dtype))
        terms |= {"slopes": slopes.sum(1), "bends": curvature.sum(1), "l2": batch.ridges[0]}
        terms = self._summed(terms)
        moments.add(terms)
        slots = self._choose(state.course, moments.scores(self._budget, self._grid(), **terms))
        return self._window(state.course, slots)

    def _ends(self, window: Window, length: int) -> bool:
        state = self.state
        if not window.sums:
            return False
        if not state.steps % length:
            return bool(window.sums["size"] > 0)
        halves = (length >> shift for shift in range(1, length.bit_length()))
        if state.steps not in halves:
            return False
        # A head that is already trained would only lose by a fit to some of the rows.
        start = state.course.rivals[-1]
        trained = start.values[self._budget.unit_of[start.coords] >= 0].any()
        each = self._budget.size * self._budget.width / len(window.slots.coords)
        enough = window.sums["rows"] >= max(_FIRST_ROWS, _FIRST_ROWS_EACH * each)
        return bool(enough & ~trained & (window.sums["size"] > 0))

    def _close(self, window: Window, length: int, settings: Settings) -> None:
        state, whole = self.state, window.steps >= length
        assert state.moments is not None and state.traits is not None
        with self._ranks.together(), torch.inference_mode():
            course, near = decide(state.course, window, whole, state.traits, self._budget, settings)
        scores = None
        if near:
            slopes = window.mean("gradients")[0, :, 0]
            derivatives = window.mean("screening"), slopes, window.mean("curvatures")
            scores = state.moments.scores(
                self._budget, self._grid(), *derivatives, window.mean("ridges")[0]
            )
        if whole:
            state.moments.fade()
        self._follow(course, window.slots, scores)

    def _follow(self, course: Course, slots: WorkingSet, scores: Tensor | None) -> None:
        """Open the course's window, on a new working set if there are `scores`."""
        layout = self._layout
        rivals = [
            replace(it, values=layout.rounded(layout.spread(it.coords, it.values))[it.coords])
            for it in course.rivals
        ]
        course = replace(course, rivals=rivals)
        window = self._window(course, slots if scores is None else self._choose(course, scores))
        self.state.course, self.state.window = course, window
        layout.write(layout.spread(self.held.coords, self.held.values))

    def _choose(self, course: Course, scores: Tensor) -> WorkingSet:
        state, held = self.state, torch.cat([rival.units for rival in course.rivals])
        assert state.traits is not None
        return choose(self._budget, self._grid(), scores, held, state.traits.softmax, state.alike)

    def _window(self, course: Course, slots: WorkingSet) -> Window:
        moments = self.state.moments
        assert moments is not None
        points = [slots.values(self._layout.spread(it.coords, it.values)) for it in course.rivals]
        centres = moments.means()[slots.columns].to(moments.pivot.dtype)
        # Only a free bias can make up for the centring.
        centres[:, : 1 if len(self._budget.free) else None].zero_()
        return Window(slots, torch.stack(points), centres, course.exploring)
