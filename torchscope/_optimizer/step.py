"""One step: read the true loss, let the search propose, and confirm before accepting."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._closure.calls import Closure
from .._search.loop import Search
from .._search.protocol import Fit
from .._search.settings import Ending, Settings
from .._support.modes import outside_inference_mode
from .._support.ranks import Ranks
from .outcome import Outcome, Proposal, advanced, is_unfinished, outcome_of_refit, reported_stage
from .progress import Progress, Stage
from .rounding import RoundingCheck
from .sources.base import Source
from .sources.declared import DeclaredSource
from .sources.readings import Change, Iterate, Reading, change_between, change_in_loss
from .sources.streamed import StreamSource
from .sources.summed import SummedSource
from .start import cold_start, warm_start

#: The first of these that accepts a closure serves it.
_SOURCES: tuple[type[Source], ...] = (StreamSource, DeclaredSource, SummedSource)


class Stepper:
    """Holds what can be rebuilt from the closure; nothing here belongs in a checkpoint."""

    def __init__(self, budget: Budget, ranks: Ranks, closure: Closure) -> None:
        self.budget, self.ranks, self.layout = budget, ranks, budget.layout
        self.source = self._kind_for(closure)(budget, ranks)
        self._rounding = RoundingCheck(self.source)
        #: What the last step found had become of the data.
        self.change = Change.UNKNOWN
        #: The last step's closure, the state that it ended on, and the flat weights that it left.
        self._closure: Closure | None = None
        self._state: Iterate | None = None
        self._weights: Tensor | None = None
        #: The search, and its own unrounded form of that state's point.
        self._search: Search | None = None
        self._fit: Fit | None = None

    def _kind_for(self, closure: Closure) -> type[Source]:
        return next(kind for kind in _SOURCES if kind.accepts(closure, self.layout))

    def serves(self, closure: Closure) -> bool:
        return self._kind_for(closure) is type(self.source)

    def has_served(self, closure: Closure, budget: Budget) -> bool:
        """Was its last step one of this closure under this budget?"""
        return closure is self._closure and budget is self.budget

    def step(
        self,
        closure: Closure,
        progress: Progress,
        units: Tensor,
        settings: Settings,
        expired: Callable[[], bool],
        same_data: bool,
    ) -> tuple[Progress, Tensor, Tensor]:
        """Returns the new progress, support and loss. On any error the parameters are put back.

        `same_data` promises that the closure is as in the last step, which saves a call.
        """
        layout = self.layout
        saved = layout.join(layout.params)
        try:
            with self.ranks.together():
                progress, state = self._begin(closure, progress, units, saved, same_data)
                if not progress.finished:
                    progress, state = self._advance(progress, state, settings, expired)
        except BaseException:
            layout.write(saved)
            self.source.forget()
            self._closure = self._search = self._fit = None
            raise
        finally:
            layout.clear_gradients()
        self._closure, self._state, self._weights = closure, state, layout.join(layout.params)
        progress = replace(progress, steps=progress.steps + 1, loss=state.reading.loss)
        return progress, state.units, state.reading.tensor.clone()

    def losses_at(self, points: list[Fit]) -> list[float]:
        """The losses of the last step's closure at other points. Leaves the parameters as is."""
        assert self._state is not None
        try:
            with outside_inference_mode():
                objective = self.source.objective(self._state.point, self._state.reading)
                return [objective.loss_at(point) for point in points]
        finally:
            self.source.caller.place(self._state.point)
            self.layout.clear_gradients()

    def _begin(
        self, closure: Closure, progress: Progress, units: Tensor, weights: Tensor, same_data: bool
    ) -> tuple[Progress, Iterate]:
        """The state to search from, and how much of the progress still holds there."""
        source, cold = self.source, progress.stage == Stage.COLD
        same_data = self.ranks.all(same_data and closure is self._closure and not cold)
        last = self._take_state(units, weights, cold)
        if last is not None and same_data:
            self.change = Change.NONE
            return progress, last
        self._fit = None
        if last is not None:
            point = last.point
        else:
            if cold:
                units, point = cold_start(self.budget, self.ranks, weights)
                point = source.cold_start(closure, point)
            else:
                units, point = warm_start(self.budget, units, weights)
            point = source.write(point)
            if cold or self.ranks.any(
                not torch.equal(self.layout.join(self.layout.params), weights)
            ):
                progress = progress.restarted()
        reading = source.read() if same_data else source.open(closure, cold)
        self.change = self._change(progress, last, reading)
        if self.change is not Change.NONE and not same_data:
            source.forget()
        if self.change is Change.SLIGHT:
            progress = progress.reopened()
        elif self.change not in (Change.NONE, Change.ROUNDING):
            progress = progress.restarted()
        return progress, Iterate(units, point, reading)

    def _take_state(self, units: Tensor, weights: Tensor, cold: bool) -> Iterate | None:
        """The last step's state, unless any rank's weights or support were changed since."""
        state, left, self._state, self._weights = self._state, self._weights, None, None
        untouched = (
            not cold
            and state is not None
            and left is not None
            and (units is state.units or torch.equal(units, state.units))
            and torch.equal(weights, left)
        )
        return state if self.ranks.all(untouched) else None

    def _change(self, progress: Progress, last: Iterate | None, reading: Reading) -> Change:
        eps = self.source.caller.eps
        if last is None:
            return change_in_loss(progress.loss, reading.loss, eps)

        def repeatable() -> bool:
            again = self.source.read().gradient
            assert again is not None and reading.gradient is not None
            return torch.equal(again, reading.gradient)

        return change_between(last.reading, reading, last.point.coords, eps, repeatable)

    def _advance(
        self, progress: Progress, state: Iterate, settings: Settings, expired: Callable[[], bool]
    ) -> tuple[Progress, Iterate]:
        source = self.source
        while (proposal := self._propose(progress, state, settings, expired)) is None:
            source.distrust()
        self._rounding.check(proposal)
        filling = progress.stage == Stage.COLD or self.budget.is_infeasible(state.units)
        outcome, state = self._judge(state, proposal)
        outcome = Outcome.MOVED if filling else outcome
        progress = advanced(progress, outcome, proposal.advance, settings, expired())
        stage = reported_stage(progress, proposal.objective, proposal.advance.fit, self.budget)
        if source.caller.calls != state.reading.call:
            state = state._replace(reading=source.finish(state.point, state.reading))
        return replace(progress, stage=stage), state

    def _propose(
        self, progress: Progress, state: Iterate, settings: Settings, expired: Callable[[], bool]
    ) -> Proposal | None:
        """Run one iteration of the search, write its fit to the parameters, and read the true loss.

        Returns None if that loss shows that the source's objective does not describe the closure.
        """
        source, reading = self.source, state.reading
        objective = source.objective(state.point, reading)
        if self._search is None or self._search.objective is not objective:
            self._search, self._fit = source.search(objective), None
        start = self._fit
        if start is None:
            start = replace(state.point, loss=reading.loss)
            if not source.confirms(objective, start):
                return None
        # A gradient in half precision is too coarse to rank by.
        if start.gradient is None and source.caller.eps < 1e-6:
            start.gradient = reading.gradient
        # Small problems spend their time on dispatch, which this mode shortens.
        with torch.inference_mode() if objective.self_contained else contextlib.nullcontext():
            if progress.stage == Stage.COLD:
                advance = self._search.begin(start, settings, expired)
            else:
                advance = self._search.advance(start, progress.escapes, settings, expired)
        # The compiled kernel always works in float64.
        if self._search.used_torch and source.raises_precision(objective, advance.fit, expired):
            return self._propose(progress, state, settings, expired)
        self._fit = fit = advance.fit
        units = state.units
        if fit.coords is not start.coords and not torch.equal(fit.coords, start.coords):
            units = self.budget.support(fit.coords)
        elif fit is start or fit.loss >= reading.loss - objective.tolerance(fit.loss):
            return Proposal(objective, advance, None)
        point = source.write(fit)
        reading = source.read(gradient=advance.ending is not Ending.FINAL)
        if not source.confirms(objective, replace(point, loss=reading.loss)):
            return None
        return Proposal(objective, advance, Iterate(units, point, reading))

    def _judge(self, state: Iterate, proposal: Proposal) -> tuple[Outcome, Iterate]:
        """Accept the proposed state if its true loss is no higher, and else keep `state`."""
        fit, new = proposal.advance.fit, proposal.state
        if new is None:
            return Outcome.STUCK, state
        moved, gain = new.units is not state.units, state.reading.loss - new.reading.loss
        if not (0 <= gain < math.inf or self._must_shrink(state.units, new.reading)):
            # Rounding the weights lost more than the move gained.
            self._fit = None
            return Outcome.STUCK, self._filled(state, fit) if moved else state
        if is_unfinished(fit):
            # The next step then begins with a refit.
            self._fit = None
        if moved:
            return Outcome.MOVED, new
        return outcome_of_refit(fit, state.reading.loss, new.reading.loss), new

    def _must_shrink(self, units: Tensor, proposed: Reading) -> bool:
        """Is the support over its budget? A smaller one is then accepted even at a higher loss."""
        if not (self.budget.room(units) < 0).any():
            return False
        if not math.isfinite(proposed.loss):
            raise ValueError(
                f"the loss is {proposed.loss} once the weights are cut to sparsity="
                f"{self.budget.sparsity}; raise sparsity, or keep the units that the loss needs."
            )
        return True

    def _filled(self, state: Iterate, fit: Fit) -> Iterate:
        """`state` with its budget filled up from the units of `fit`, at weights of zero."""
        budget = self.budget
        others = budget.units(fit.coords)
        others = others[~budget.mask(state.units)[others]]
        added = budget.best(others, fit.values.new_zeros(len(others)), budget.room(state.units))
        units = torch.cat([state.units, added]).sort().values
        coords = budget.coords(units)
        values = self.layout.spread(state.point.coords, state.point.values)[coords]
        return Iterate(units, Fit(coords, values, math.nan), state.reading)
