"""The source of a `HeadLoss` on a stream.

A search alternates two kinds of pass. One *screens*: it reads the true loss at the parameters and
ranks all columns there. The other *gathers* the best of them with the targets, which makes an
ordinary problem in memory. The search ends when that problem has no better fit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._budget.budget import Budget
from ..._budget.layout import Layout
from ..._closure.calls import Closure
from ..._head.data.problem import HeadProblem
from ..._head.data.stream import DerivativeSums, Fingerprint, Pass
from ..._head.head_loss import HeadLoss, holding, is_streamed, problem_of, stream_of
from ..._search.loop import Search
from ..._search.protocol import Fit
from ..._support import checks
from ..._support.ranks import Ranks
from .base import AnyObjective
from .declared import DeclaredSource
from .held_columns import HeadColumns, holds
from .held_search import WorkingSetSearch
from .readings import Reading, same_loss

# The gradient only ranks the columns, so batches may weight their rows a little differently.
_ROUGH = 0.25


class Screened(NamedTuple):
    """The loss and the flat gradient at the first of some points, and the columns to keep."""

    loss: Tensor
    gradient: Tensor
    wanted: Tensor


class Passes:
    """The passes of one fit or path, all of which must see the same data."""

    def __init__(self, closure: HeadLoss, budget: Budget, ranks: Ranks) -> None:
        if budget.box_with_sums is not None:
            raise ValueError(
                "total does not work with stream=True; hold the features with stream=False, or "
                "write a plain closure that sums the loss over the batches."
            )
        self._closure, self._stream = closure, stream_of(closure, ranks)
        weight, bias = closure.head.weight, closure.head.bias
        self.columns = HeadColumns(budget, weight, bias, weight.shape[1], transposed=False)
        self.fingerprint: Fingerprint | None = None
        #: The columns that were kept last, and the loss on those alone.
        self.kept: Tensor | None = None
        self.held: HeadLoss | None = None

    @torch.no_grad()
    def screen(self, fits: Sequence[Fit], keep: Tensor | None = None) -> Screened:
        """Rank the columns at each of `fits`, and in the same pass gather those to `keep`."""
        points = self.columns.points(fits)
        derivatives = DerivativeSums(self._stream, points, moments=True)
        done = self.gather(keep, derivatives)
        loss = derivatives.finish(done.rows, self.columns.has_free_bias, _ROUGH)
        l2, sums = checks.non_negative("l2", self._closure.l2), derivatives.sums
        outputs = len(self._stream.head_weight)
        weight, (slopes, bias_slopes) = points.weight[:outputs].to(loss.dtype), sums.gradient
        return Screened(
            loss + l2 / 2 * weight.square().sum() if l2 else loss,
            self.columns.join(slopes[:outputs] + l2 * weight, bias_slopes[:outputs]),
            self.columns.wanted(fits, sums, l2, done.fingerprint.rows),
        )

    @torch.no_grad()
    def gather(self, keep: Tensor | None, derivatives: DerivativeSums | None = None) -> Pass:
        done = self._stream.run(keep, derivatives, self.fingerprint)
        if self.fingerprint is None:
            self.fingerprint = done.fingerprint
        if keep is not None:
            self.kept, self.held = keep, holding(self._closure, keep, done)
        return done


class StreamSource(DeclaredSource):
    def __init__(self, budget: Budget, ranks: Ranks) -> None:
        super().__init__(budget, ranks)
        self._passes: Passes | None = None
        #: The latest reading, the weights that it was taken at, and the columns that it asks for.
        self._latest: tuple[Reading, Tensor, Tensor] | None = None

    @staticmethod
    def accepts(closure: Closure, layout: Layout) -> bool:
        return DeclaredSource.accepts(closure, layout) and is_streamed(closure)

    def open(self, closure: Closure, cold: bool) -> Reading:
        """The data may be new, so no columns are trusted. This pass gathers them again."""
        assert isinstance(closure, HeadLoss)
        caller, before, latest = self.caller, self._passes, None if cold else self._latest
        self.forget()
        self._passes = passes = Passes(closure, caller.budget, caller.ranks)
        reading = self._screen(None if latest is None else latest[2])
        if not math.isfinite(reading.loss):
            raise ValueError(
                f"the loss is {reading.loss} at the starting weights; it must be finite. Use "
                "start='zero' or rescale the data. A loss of your own starts from the head's bias."
            )
        if latest is None or before is None or before.fingerprint is None:
            return reading
        assert passes.fingerprint is not None and self._latest is not None
        if (
            passes.fingerprint.matches(before.fingerprint)
            and same_loss(latest[0].loss, reading.loss, caller.eps)
            and torch.equal(latest[1], self._latest[1])
        ):
            # Only the order of the rows is new, and its rounding is not to pass for a change.
            reading = replace(latest[0], call=reading.call)
            self._latest = reading, *latest[1:]
        return reading

    def read(self, gradient: bool = True) -> Reading:
        return self._screen(None)

    def _screen(self, keep: Tensor | None) -> Reading:
        caller, layout = self.caller, self.caller.layout
        assert self._passes is not None
        caller.calls += 1
        loss, gradient, wanted = self._passes.screen([self._passes.columns.present()], keep)
        tensor = loss.to(torch.promote_types(layout.params[0].dtype, torch.float32))
        self._latest = Reading(float(loss), tensor, gradient, caller.calls), layout.read(), wanted
        return self._latest[0]

    def _prepare(self, point: Fit) -> None:
        passes = self._passes
        assert passes is not None and self._latest is not None
        wanted = passes.columns.including(self._latest[2], [point])
        if not holds(passes.kept, wanted):
            self.forget()
            passes.gather(wanted)
        super()._prepare(point)

    def _describe(self) -> list[HeadProblem]:
        assert self._passes is not None and self._passes.held is not None
        ranks = self.caller.ranks
        problem = problem_of(self._passes.held, ranks)
        self.caller.closure = lambda: problem.evaluate(ranks.size)
        return [problem]

    def search(self, objective: AnyObjective) -> Search:
        return WorkingSetSearch(objective, self.caller.budget)
