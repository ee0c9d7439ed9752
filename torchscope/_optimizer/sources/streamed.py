"""The source of a `HeadLoss` on a stream. Each of its passes (see `passes.py`) runs the loader."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..._budget.budget import Budget
from ..._budget.layout import Layout
from ..._closure.calls import Closure
from ..._head.data.problem import HeadProblem
from ..._head.data.stream import DerivativeSums, Fingerprint, Pass
from ..._head.head_loss import HeadLoss, holding, is_streamed, problem_of, stream_of
from ..._head.objective.view import HeadLayout
from ..._search.protocol import Fit
from ..._support import checks
from ..._support.ranks import Ranks
from .declared import DeclaredSource
from .passes import Passes
from .readings import Reading, same_loss

# The relative error that summing a user's loss by batches may bring to its gradient. It can be this
# large because the gradient only ranks the columns.
_GRADIENT_TOLERANCE = 0.25


class LoaderPasses(Passes):
    """The passes of one fit or path over a loader, which must give the same rows in each."""

    def __init__(self, closure: HeadLoss, budget: Budget, ranks: Ranks) -> None:
        if budget.box_with_sums is not None:
            raise ValueError(
                "total does not work with stream=True; hold the features with stream=False, or "
                "write a plain closure that sums the loss over the batches."
            )
        weight, bias = closure.head.weight, closure.head.bias
        head = HeadLayout(budget, weight, bias, weight.shape[1], transposed=False)
        super().__init__(budget, head, weight, bias)
        self._closure, self._stream = closure, stream_of(closure, ranks)
        #: That of the first pass.
        self.fingerprint: Fingerprint | None = None
        #: The loss on the held columns, in memory.
        self.held_loss: HeadLoss | None = None

    @torch.no_grad()
    def screen(self, fits: Sequence[Fit], gather: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Choose columns at the `fits`, and return the loss and the flat gradient at the first.

        The same pass copies the columns `gather`, if there are any.
        """
        points, head = self._points(fits), self._head
        derivatives = DerivativeSums(self._stream, points, moments=True, dtype=self._sums_dtype)
        done = self._run(gather, derivatives)
        loss = derivatives.finish(done.rows, head.has_free_bias, _GRADIENT_TOLERANCE)
        l2 = checks.non_negative("l2", self._closure.l2)
        budget = self._budget
        ridge = l2 + budget.weight_decays.get(self._weight, 0.0)
        self._choose(fits, derivatives.sums, ridge, done.fingerprint.rows)
        weight = points.weight[: head.outputs].to(loss.dtype)
        in_weight, in_bias = (part[: head.outputs] for part in derivatives.sums.gradient)
        if l2:
            loss = loss + l2 / 2 * weight.square().sum()
        gradient = head.join(in_weight + l2 * weight, in_bias)
        if budget.weight_decays:
            flat = budget.layout.spread(fits[0].coords, fits[0].values)
            penalty, extra = budget.decay_penalty(flat)
            loss, gradient = loss + penalty, gradient + extra
        return loss, gradient

    @torch.no_grad()
    def _gather(self, columns: Tensor) -> None:
        self._run(columns, None)

    def _run(self, columns: Tensor | None, derivatives: DerivativeSums | None) -> Pass:
        done = self._stream.run(columns, derivatives, self.fingerprint)
        if self.fingerprint is None:
            self.fingerprint = done.fingerprint
        if columns is not None:
            self.held, self.held_loss = columns, holding(self._closure, columns, done)
        return done


class StreamSource(DeclaredSource):
    def __init__(self, budget: Budget, ranks: Ranks) -> None:
        super().__init__(budget, ranks)
        self._passes: LoaderPasses | None = None
        #: The latest reading, and the flat weights at which it was taken.
        self._latest: tuple[Reading, Tensor] | None = None

    @staticmethod
    def accepts(closure: Closure, layout: Layout) -> bool:
        return DeclaredSource.accepts(closure, layout) and is_streamed(closure)

    @property
    def in_batches(self) -> bool:
        return True

    def open(self, closure: Closure, cold: bool) -> Reading:
        """The data may have changed, so this pass also gathers the wanted columns afresh."""
        assert isinstance(closure, HeadLoss)
        caller, before, latest = self.caller, self._passes, self._latest
        wanted = None if cold or before is None else before.wanted
        self.forget()
        self._passes = passes = LoaderPasses(closure, caller.budget, caller.ranks)
        reading = self._screen(wanted)
        if not math.isfinite(reading.loss):
            raise ValueError(
                f"the loss is {reading.loss} at the starting weights; it must be finite. Use "
                "start='zero' or rescale the data. A loss of your own starts from the head's bias."
            )
        if wanted is None or before is None or latest is None:
            return reading
        assert passes.fingerprint is not None and before.fingerprint is not None
        last_reading, last_weights = latest
        if (
            passes.fingerprint.matches(before.fingerprint)
            and same_loss(last_reading.loss, reading.loss, caller.eps)
            and torch.equal(last_weights, caller.layout.read())
        ):
            # At most the order of the rows differs. Returning the earlier reading keeps the step
            # from taking the different rounding for a change of the data.
            reading = replace(last_reading, call=reading.call)
            self._latest, passes.wanted = (reading, last_weights), wanted
        return reading

    def read(self, gradient: bool = True) -> Reading:
        return self._screen(None)

    def _screen(self, gather: Tensor | None) -> Reading:
        caller, layout = self.caller, self.caller.layout
        assert self._passes is not None
        caller.calls += 1
        loss, gradient = self._passes.screen([self._passes.present()], gather)
        tensor = loss.to(torch.promote_types(layout.params[0].dtype, torch.float32))
        self._latest = Reading(float(loss), tensor, gradient, caller.calls), layout.read()
        return self._latest[0]

    def _prepare(self, point: Fit) -> None:
        assert self._passes is not None
        if self._passes.hold([point]):
            self.forget()
        super()._prepare(point)

    def _change_to_float64(self) -> None:
        # Readings are passes, which sum their losses in float64 already.
        self.forget()

    def _describe(self) -> list[HeadProblem]:
        assert self._passes is not None and self._passes.held_loss is not None
        ranks = self.caller.ranks
        problem = problem_of(self._passes.held_loss, ranks)
        self.caller.closure = lambda: problem.evaluate(ranks.size)
        return [problem]
