"""One step: read the true loss, let the search propose, and confirm before accepting."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._closure.calls import Closure
from .._closure.objective import ClosureObjective
from .._head.head_loss import HeadLoss, problem_of, row_weights
from .._head.objective import HeadObjective
from .._search.loop import Advance, Search, Settings, finished
from .._search.protocol import Fit
from .._support.ranks import Ranks
from .progress import Progress, Stage
from .sources import (
    ClosureSource,
    DeclaredSource,
    Reading,
    Source,
    same_loss,
    same_reading,
)


class _Proposal(NamedTuple):
    advance: Advance
    separated: bool
    #: Is the support a new one?
    moved: bool
    #: The fit as the parameters hold it, and its true loss unless it is nothing new.
    point: Tensor
    reading: Reading | None
    #: The number of closure calls when that reading was taken.
    calls: int


class Stepper:
    """Holds what can be rebuilt from the closure; nothing here belongs in a checkpoint."""

    def __init__(self, budget: Budget, ranks: Ranks, closure: Closure) -> None:
        self.budget, self.ranks, self.layout = budget, ranks, budget.layout
        self.source: Source
        if self._declared(closure):
            self.source = DeclaredSource(budget, ranks)
        else:
            self.source = ClosureSource(budget, ranks, self._share(closure))
        #: The reading that the last step ended on, and the parameters it was taken at.
        self._reading: Reading | None = None
        self._point: Tensor | None = None
        #: The search, and its own unrounded form of that point.
        self._search: Search | None = None
        self._fit: Fit | None = None

    def _declared(self, closure: Closure) -> bool:
        if not isinstance(closure, HeadLoss) or type(closure).__call__ is not HeadLoss.__call__:
            return False
        own = {param for param in closure.head.parameters() if param.requires_grad}
        return closure.head.weight in own and own == set(self.layout.params)

    def _share(self, closure: Closure) -> float:
        if not isinstance(closure, HeadLoss) or self.ranks.size == 1:
            return 1 / self.ranks.size
        return float(row_weights(closure, self.ranks).sum())

    @property
    def structure(self) -> str:
        return self.source.structure

    def serves(self, closure: Closure) -> bool:
        return self._declared(closure) == isinstance(self.source, DeclaredSource)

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
        saved = self.layout.read()
        try:
            with self.ranks.together():
                cold = progress.stage == Stage.COLD
                units, point = self._starting_point(saved, units, cold)
                known = self._point is not None and torch.equal(point, self._point)
                if not torch.equal(point, saved):
                    self.layout.write(point)
                    progress = progress.restarted()
                if self._reading is not None and self.ranks.all(same_data and known and not cold):
                    reading = self._reading
                else:
                    reading, progress = self._open(closure, progress, known)
                    self._fit = None
                if not progress.finished:
                    progress, units, point, reading = self._advance(
                        progress, units, point, reading, settings, expired
                    )
        except BaseException:
            self.layout.write(saved)
            self.source.forget()
            self._reading = self._point = self._search = None
            raise
        finally:
            self.layout.clear_gradients()
        self._reading, self._point = reading, point
        progress = dataclasses.replace(progress, steps=progress.steps + 1, loss=reading.loss)
        return progress, units, reading.tensor.clone()

    def losses_at(self, points: list[Fit]) -> list[float]:
        """The losses of the last step's closure at other points. Leaves the parameters as is."""
        assert self._point is not None and self._reading is not None
        try:
            objective = self.source.objective(self._point, self._reading)
            return [objective.loss_at(point) for point in points]
        finally:
            self.layout.write(self._point)
            self.layout.clear_gradients()

    def _starting_point(self, flat: Tensor, units: Tensor, cold: bool) -> tuple[Tensor, Tensor]:
        budget = self.budget
        if cold:
            # Ranks that were initialised differently must still begin alike.
            units, point = budget.starting_units(self.ranks.first(flat))
            if isinstance(self.source, DeclaredSource) and not point[budget.unit_of >= 0].any():
                point = torch.zeros_like(point)
        else:
            coords = budget.coords(units)
            point = self.layout.spread(coords, flat[coords])
            if not torch.equal(point, flat):
                # Somebody wrote other weights. Sparse ones are adopted, dense ones masked.
                held = budget.units(flat.nonzero()[:, 0])
                if (budget.room(held) >= 0).all():
                    units, point = held, flat
            units = (budget.mask(units) | budget.kept).nonzero()[:, 0]
        if budget.box is not None:
            point = self.layout.rounded(budget.box.project(point))
        return units, point

    def _open(self, closure: Closure, progress: Progress, known: bool) -> tuple[Reading, Progress]:
        cold = progress.stage == Stage.COLD
        if isinstance(self.source, DeclaredSource) and isinstance(closure, HeadLoss):
            head_loss = closure
            reading = self.source.open(lambda: problem_of(head_loss, self.ranks), cold)
        else:
            reading = self.source.open(closure, cold)
        eps, last = self.source.caller.eps, self._reading
        unchanged = same_loss(progress.loss, reading.loss, eps)
        doubtful = False
        if self.ranks.all(known) and last is not None:
            unchanged = unchanged and same_reading(last, reading, eps)
            # A tiny difference may be shuffled rows, but also a new column in small units.
            if last.gradient is not None and reading.gradient is not None:
                doubtful = not torch.equal(last.gradient, reading.gradient)
        if self.ranks.any(doubtful or not (unchanged and known)):
            self.source.forget()
        if not unchanged:
            return reading, progress.restarted()
        return reading, progress.reopened() if doubtful else progress

    def _advance(
        self,
        progress: Progress,
        units: Tensor,
        point: Tensor,
        reading: Reading,
        settings: Settings,
        expired: Callable[[], bool],
    ) -> tuple[Progress, Tensor, Tensor, Reading]:
        source, budget = self.source, self.budget
        misfit, calls = budget.misfits(units), source.caller.calls
        while (
            proposal := self._propose(progress, units, point, reading, settings, expired)
        ) is None:
            source.distrust()
        fit, confirmed = proposal.advance.fit, proposal.reading
        gain = -math.inf if confirmed is None else reading.loss - confirmed.loss
        moved = misfit or progress.stage == Stage.COLD
        if confirmed is not None and (gain >= 0 or self._forced(units, confirmed)):
            # A refit that still gains this much ran out of iterations, and has to go on.
            moved = moved or proposal.moved or gain > 1e-3 * abs(reading.loss)
            units, point, reading, calls = (
                budget.units(fit.coords),
                proposal.point,
                confirmed,
                proposal.calls,
            )
        elif proposal.moved:
            # Rounding the weights lost more than the move gained. New units stay at zero.
            units, self._fit = self._filled(units, fit), None
        progress = self._advanced(progress, moved, proposal.advance, settings, expired())
        assert self._search is not None
        if proposal.separated or (progress.finished and self._search.objective.drifts(fit)):
            progress = dataclasses.replace(progress, stage=Stage.SEPARABLE)
        if source.caller.calls != calls:
            # Frameworks log the last call, so it must be one at the accepted point.
            self.layout.write(point)
            if isinstance(source, ClosureSource):
                source.read()
        return progress, units, point, reading

    def _propose(
        self,
        progress: Progress,
        units: Tensor,
        point: Tensor,
        reading: Reading,
        settings: Settings,
        expired: Callable[[], bool],
    ) -> _Proposal | None:
        """Search with the present objective. None if an ordinary call contradicts it."""
        source, layout = self.source, self.layout
        objective = source.objective(point, reading)
        if self._search is None or self._search.objective is not objective:
            self._search, self._fit = Search(objective, self.budget), None
        start = self._fit
        if start is None:
            coords = self.budget.coords(units)
            start = Fit(coords, point[coords], reading.loss)
            if not self._agrees(objective, start):
                return None
        # A gradient in half precision is too coarse to rank by.
        if start.gradient is None and source.caller.eps < 1e-6:
            start.gradient = reading.gradient
        cold = progress.stage == Stage.COLD
        # Small problems spend their time on dispatch, which this mode shortens.
        with torch.inference_mode() if objective.self_contained else contextlib.nullcontext():
            advance = self._search.advance(start, cold, progress.rounds, settings, expired)
        self._fit = fit = advance.fit
        separated = _separated(objective, fit)
        moved = not torch.equal(fit.coords, start.coords)
        if not moved and (fit is start or fit.loss >= reading.loss - objective.tolerance(fit.loss)):
            return _Proposal(advance, separated, False, point, None, 0)
        trial = layout.rounded(layout.spread(fit.coords, fit.values))
        layout.write(trial)
        confirmed, calls = source.read(gradient=not advance.final), source.caller.calls
        if not self._agrees(objective, Fit(fit.coords, trial[fit.coords], confirmed.loss)):
            return None
        return _Proposal(advance, separated, moved, trial, confirmed, calls)

    def _filled(self, units: Tensor, fit: Fit) -> Tensor:
        """`units`, and as many more of the fit's as the budget has room for."""
        budget = self.budget
        others = budget.units(fit.coords)
        others = others[~budget.mask(units)[others]]
        added = budget.best(others, fit.values.new_zeros(len(others)), budget.room(units))
        return torch.cat([units, added]).sort().values

    def _forced(self, units: Tensor, confirmed: Reading) -> bool:
        """A support over its budget has to shrink, whatever that does to the loss."""
        if not (self.budget.room(units) < 0).any():
            return False
        if not math.isfinite(confirmed.loss):
            raise ValueError(
                f"the loss is {confirmed.loss} once the weights are cut to sparsity="
                f"{self.budget.sparsity}; raise sparsity, or keep the units that the loss needs."
            )
        return True

    def _agrees(self, objective: HeadObjective | ClosureObjective, true: Fit) -> bool:
        if not self.source.fallible or isinstance(self.source, DeclaredSource):
            return True
        if not math.isfinite(true.loss):
            return False
        gap = abs(objective.loss_at(true) - true.loss)
        return gap <= 4 * self.source.caller.eps * abs(true.loss) or gap <= objective.rounding(true)

    @staticmethod
    def _advanced(
        progress: Progress, moved: bool, advance: Advance, settings: Settings, cut_short: bool
    ) -> Progress:
        progress = dataclasses.replace(progress, stage=Stage.SEARCHING)
        if advance.final:
            return dataclasses.replace(progress, stage=Stage.CONVERGED)
        if cut_short or (moved and advance.effort is None):
            return progress
        progress = dataclasses.replace(
            progress,
            rounds=progress.rounds + 1,
            effort=progress.effort + (advance.effort or 0.0),
            stalled=0 if moved else progress.stalled + 1,
        )
        if not moved and finished(settings, progress.stalled, progress.effort):
            return dataclasses.replace(progress, stage=Stage.CONVERGED)
        return progress


def _separated(objective: HeadObjective | ClosureObjective, fit: Fit) -> bool:
    """Has the loss all but vanished, and does it not rise when all weights are doubled?"""
    if not 0 <= fit.loss < 1e-6 * objective.null_loss or not fit.values.any():
        return False
    return objective.loss_at(Fit(fit.coords, 2 * fit.values, fit.loss)) <= fit.loss
