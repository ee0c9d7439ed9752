"""Columns whose weights the parameters' dtype cannot hold finely enough, such as timestamps.

The search works in the widest dtype on centred columns. A column with a mean m far above its
spread needs a bias near -w m, and rounding those two shifts all outputs by some d of about
eps w m. That adds d m to the column's gradient, so |weight x gradient| picks the column out.
"""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._head.data.problem import HeadProblem
from .._head.objective.objective import HeadObjective
from .._search.loop import Advance, Search, Settings
from .._search.protocol import Fit
from .._solvers.common import Box
from .outcome import Proposal
from .sources.base import Source
from .sources.readings import Iterate

# Rounding that adds the first share to the loss is worth a search without the column, and the
# second a warning even if the column stays.
_HARMFUL, _GRAVE = 1e-3, 0.1
# Ordinary rounding moves the outputs by at most about this many units in their last place.
_ORDINARY_ULPS = 8
# Weights that are within this share of the most harmful one are barred together with it.
_ACCOMPLICES = 0.1
# Each round bars more weights and costs a whole search.
_MAX_ROUNDS = 8


class RoundingGuard:
    """Keeps nothing that a checkpoint would need: each step finds such columns anew."""

    def __init__(self, source: Source) -> None:
        self._source, self._budget = source, source.caller.budget
        self._named: set[int] = set()

    def rival(
        self,
        start: Iterate,
        proposal: Proposal,
        rounds: int,
        settings: Settings,
        expired: Callable[[], bool],
    ) -> Proposal | None:
        """A better proposal without the weights that rounding has spoilt, if there is one."""
        source, budget, problem = self._source, self._budget, self._source.problem
        if problem is None or proposal.state is None or not self._harm(proposal):
            return None
        if budget.box_with_sums is not None:
            # The other weights may be unable to reach the total, so none is barred.
            if self._harm(proposal) > _GRAVE:
                self._warn(problem, self._culprits(proposal.state), left_out=False)
            return None
        best = latest = proposal
        barred, least = budget.free[:0], proposal.state.reading.loss
        for _ in range(_MAX_ROUNDS):
            assert latest.state is not None
            barred = torch.cat([barred, self._culprits(latest.state)])
            advance = self._search_without(barred, problem, start, rounds, settings, expired)
            units = budget.units(advance.fit.coords)
            units = start.units if torch.equal(units, start.units) else units
            state = Iterate(units, source.write(advance.fit), source.read())
            latest = proposal._replace(advance=advance, state=state)
            if math.isfinite(state.reading.loss) and not least <= state.reading.loss:
                best, least = latest, state.reading.loss
            if not self._harm(latest):
                break
        if best is not proposal or self._harm(proposal) > _GRAVE:
            self._warn(problem, barred, left_out=best is not proposal)
        return None if best is proposal else best

    def _harm(self, proposal: Proposal) -> float:
        """The share of the loss that rounding has added, or 0 if that is no more than usual."""
        assert proposal.state is not None
        exact, caller = proposal.advance.fit.loss, self._source.caller
        added = proposal.state.reading.loss - exact
        if not added > _HARMFUL * abs(exact):
            return 0.0
        # An exact fit has no loss to compare with, but the size of its outputs sets a floor.
        null = proposal.objective.null_loss
        usual = (_ORDINARY_ULPS * caller.eps) ** 2 * abs(null) + 4 * caller.eps * abs(exact)
        return 0.0 if added <= usual else added / abs(exact) if exact else math.inf

    def _culprits(self, state: Iterate) -> Tensor:
        coords, values, gradient = state.point.coords, state.point.values, state.reading.gradient
        if gradient is None:
            gradient = self._source.read().gradient
        assert gradient is not None
        gradient = self._budget.reduced(gradient, coords, values)
        blame = (values * gradient[coords]).abs().nan_to_num() * (self._budget.unit_of[coords] >= 0)
        return coords[blame > _ACCOMPLICES * blame.max()]

    def _search_without(
        self,
        barred: Tensor,
        problem: HeadProblem,
        start: Iterate,
        rounds: int,
        settings: Settings,
        expired: Callable[[], bool],
    ) -> Advance:
        """Search to a local minimum, under bounds that hold the barred weights at zero."""
        budget, point = _barring(self._budget, barred), start.point
        objective = HeadObjective(problem, budget, self._source.caller.ranks)
        if point.values[torch.isin(point.coords, barred)].any():
            # The other weights offset the barred ones, and are no start without them.
            point = replace(point, values=torch.zeros_like(point.values))
        search, settings = Search(objective, budget), replace(settings, intermediate=False)
        fit = Fit(point.coords, point.values, objective.loss_at(point))
        advance = search.advance(fit, False, rounds, settings, expired)
        while True:
            fit = advance.fit
            advance = search.advance(fit, False, rounds, settings, expired)
            if not advance.fit.loss < fit.loss - objective.tolerance(fit.loss):
                return advance

    def _warn(self, problem: HeadProblem, barred: Tensor, left_out: bool) -> None:
        places = barred - self._budget.layout.span(problem.weight).start
        columns = places // problem.outputs if problem.transposed else places % problem.design.width
        new = sorted(set(columns.tolist()) - self._named)
        if new:
            self._named.update(new)
            warnings.warn(
                f"the weights for {', '.join(map(self._source.column_name, new))} cancel more "
                f"digits than {problem.weight.dtype} holds, so "
                f"{'they were left at zero' if left_out else 'rounding has raised the loss'}. The "
                "usual cause is a mean far above the spread, as in a timestamp: subtract the mean, "
                "or use float64 parameters.",
                stacklevel=2,
            )


def _barring(budget: Budget, barred: Tensor) -> Budget:
    zeros, other = budget.layout.zeros(), copy.copy(budget)
    box = budget.box or Box(zeros - math.inf, zeros + math.inf)
    other.box = Box(box.low.index_fill(0, barred, 0.0), box.high.index_fill(0, barred, 0.0))
    return other
