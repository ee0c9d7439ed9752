"""The source of a plain closure, whose structure has to be found out."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from ..._budget.budget import Budget
from ..._budget.layout import Layout
from ..._closure import diagnosis
from ..._closure.calls import Caller, Closure
from ..._closure.objective.objective import ClosureObjective
from ..._closure.recognition import recognise
from ..._closure.tracing.interception import Narrower, Observer
from ..._head.data.problem import HeadProblem
from ..._head.head_loss import HeadLoss, row_weights
from ..._search.protocol import Fit
from ..._support.ranks import Ranks
from .base import AnyObjective, Source
from .readings import Reading, same_reading

# To narrow a product is to compute it from the live columns alone. With fewer entries than this,
# that saves less than intercepting the call costs.
_WORTH_NARROWING = 1 << 19


class ClosureSource(Source):
    """Any closure. Its structure is learnt by observing one call and probing with others."""

    def __init__(self, budget: Budget, ranks: Ranks) -> None:
        super().__init__(budget, ranks)
        self._observer = Observer([])
        self._warned = False
        #: Were linear layers seen in the closure?
        self._seen = False
        #: Are their products narrowed?
        self._narrow = False

    @staticmethod
    def accepts(closure: Closure, layout: Layout) -> bool:
        return True

    def open(self, closure: Closure, cold: bool) -> Reading:
        caller, ranks = self.caller, self.caller.ranks
        caller.closure, caller.share = closure, _share(closure, ranks)
        previous, self._observer = self._observer.features, Observer(caller.layout.params)
        state = diagnosis.random_state(caller.layout.device)
        caller.weights_in_compiled_code = True
        local, complaint = diagnosis.watched_call(caller, self._observer)
        if complaint and not self._warned:
            self._warned = True
            warnings.warn(complaint, stacklevel=2)
        ranks.require_same({"the dtype of the closure's loss": str(caller.last.dtype)})
        reading = reading_of(caller, local)
        assert reading.gradient is not None
        diagnosis.require_usable(caller, reading.loss, reading.gradient)
        caller.weights_in_compiled_code = self._observer.in_compiled_code
        if cold:
            diagnosis.warn_if_flat(caller, reading.loss, reading.gradient)
        if ranks.any(not torch.equal(state, diagnosis.random_state(caller.layout.device))):
            reading = self._repeated(reading)
        replaced = not _same_view(previous, self._observer.features)
        if ranks.any(bool(self._problems) and replaced):
            self.forget()
        return reading

    def read(self, gradient: bool = True) -> Reading:
        return reading_of(self.caller, self.caller.local())

    def _repeated(self, reading: Reading) -> Reading:
        """Read again at the same weights, and raise if the result differs from `reading`."""
        again = self.read()
        if same_reading(reading, again, self.caller.eps):
            return again
        what = f"losses ({reading.loss!r} and {again.loss!r})"
        if same_reading(reading, replace(again, gradient=None), self.caller.eps):
            what = "gradients"
        raise ValueError(
            f"the closure gave two different {what} at the same weights, so candidates cannot be "
            "compared. Turn dropout off with model.eval(), and draw batches and noise outside the "
            "closure."
        )

    def _describe(self) -> list[HeadProblem]:
        ranks = self.caller.ranks
        self._seen = ranks.all(self._observer.first is not None)
        self._narrow = ranks.any(self._observer.dense_entries >= _WORTH_NARROWING)
        return recognise(self.caller, self._observer)

    def _closure_objective(self, flat: Tensor, reading: Reading) -> ClosureObjective:
        self._repeated(reading)
        self._narrow = self._narrow and self._narrowing_agrees(flat, reading)
        return ClosureObjective(self.caller, flat, self._seen, self._narrow)

    def _narrowing_agrees(self, flat: Tensor, reading: Reading) -> bool:
        """Does a narrowed call give the loss and the gradient of `reading`?

        Gradients are compared in the non-zero weights, and in the first weight of each tensor so
        that a start from zero is tested too.
        """
        caller, layout = self.caller, self.caller.layout
        firsts = [layout.span(param).start for param in layout.params if param.numel()]
        coords = torch.cat([flat.nonzero()[:, 0], torch.tensor(firsts, device=layout.device)])
        local = caller.experiment(Narrower(layout.masks(coords)))
        if not caller.ranks.all(local is not None):
            return False
        assert local is not None and reading.gradient is not None
        loss, gradient = caller.total(local, coords)
        expected = replace(reading, gradient=reading.gradient[coords])
        return same_reading(
            expected, replace(reading, loss=float(loss), gradient=gradient), caller.eps
        )

    @property
    def structure(self) -> str:
        return "narrowed" if self._narrow and not self._problems else super().structure

    def confirms(self, objective: AnyObjective, true: Fit) -> bool:
        if not self._problems and not self._narrow:
            return True
        if not math.isfinite(true.loss):
            return False
        gap = abs(objective.loss_at(true) - true.loss)
        return gap <= 4 * self.caller.eps * abs(true.loss) or gap <= objective.rounding(true)

    def distrust(self) -> None:
        self._narrow = self._narrow and bool(self._problems)
        super().distrust()

    def finish(self, point: Fit, reading: Reading) -> Reading:
        # Frameworks log the last call, so it must be one at the accepted point.
        self.caller.place(point)
        return self.read()


def reading_of(caller: Caller, local: Tensor) -> Reading:
    """The reading of the call just made, in which this rank's loss was `local`."""
    loss, gradient = caller.total(local)
    tensor = loss.to(caller.last.device, caller.last.dtype)
    return Reading(float(loss), tensor, gradient, caller.calls)


def _share(closure: Closure, ranks: Ranks) -> float:
    """The weight of this rank's loss. Only a `HeadLoss` says how many rows it has."""
    if ranks.size > 1 and isinstance(closure, HeadLoss):
        return float(row_weights(closure, ranks).sum())
    return 1 / ranks.size


def _same_view(old: Tensor | None, new: Tensor | None) -> bool:
    """Are both dense tensors, with the same memory, shape and strides?"""
    if old is None or new is None or old.layout != torch.strided or new.layout != torch.strided:
        return False
    return (old.data_ptr(), old.shape, old.stride()) == (new.data_ptr(), new.shape, new.stride())
