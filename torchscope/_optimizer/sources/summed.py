"""The source of a plain closure, including one that sums over more batches than can be copied.

In that case each pass (see `passes.py`) is an ordinary call in which the head's inputs are watched.
The rows come in the same order every time. So the recognised loss and the held columns give every
row's derivatives before a screening begins.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._budget.budget import Budget
from ..._closure.calls import Caller, Closure
from ..._closure.tracing.interception import Visitor
from ..._closure.tracing.products import Product
from ..._head.data.column_sums import ColumnSums
from ..._head.data.design import DenseDesign, HeldDesign
from ..._head.data.problem import HeadProblem
from ..._head.data.row_buffer import RowBuffer
from ..._head.objective.view import HeadLayout
from ..._search.protocol import Fit
from ..._support.ranks import Ranks
from .passes import Passes
from .plain import ClosureSource, reading_of
from .readings import Reading


class ClosurePasses(Passes):
    """Passes that are calls of a closure, in which `problem` has been recognised."""

    def __init__(self, caller: Caller, problem: HeadProblem) -> None:
        design, weight, bias = problem.design, problem.weight, problem.bias
        assert isinstance(design, HeldDesign)
        head = HeadLayout(caller.budget, weight, bias, design.width, problem.transposed)
        super().__init__(caller.budget, head, weight, bias)
        self._caller, self.design, self.held = caller, design, design.index
        #: The reading from the latest gathering, which was made at the accepted point.
        self.gathered: Reading | None = None

    def screen(self, problem: HeadProblem) -> Reading:
        """Choose columns at the present parameters, and return the reading there."""
        caller, fit = self._caller, self.present()
        weight, bias = self._points([fit])
        predictor = replace(problem, weight=weight, bias=bias).predictor()
        gradient, curvature = problem.loss.curvature(predictor)
        sums = ColumnSums(weight, moments=True, dtype=self._sums_dtype)
        # The curvature of an unnamed loss comes from probes, which overwrite the parameters.
        caller.place(fit)
        reading = self._run(lambda X, rows: sums.add(X, gradient[:, rows], curvature[:, rows]))
        sums.finish(caller.ranks, 1.0, self._head.has_free_bias)
        self._choose([fit], sums, problem.l2, sum(caller.ranks.gather(self.design.rows)))
        return reading

    def _gather(self, columns: Tensor) -> None:
        self._caller.place(self._caller.accepted)
        buffer = RowBuffer(rows=self.design.rows)
        self.gathered = self._run(lambda X, _: buffer.append(X.index_select(1, columns)))
        kept = DenseDesign(buffer.join(), torch.promote_types(self._weight.dtype, torch.float32))
        self.design = HeldDesign(kept, columns, self.design.width)
        self.held = columns

    def _run(self, visit: Callable[[Tensor, slice], object]) -> Reading:
        """Call the closure. `visit` gets each batch of features, and the rows that it covers."""
        seen, rows = 0, self.design.rows

        def show(product: Product) -> None:
            nonlocal seen
            batch = product.rows().to_dense()
            seen += len(batch)
            if len(batch) and seen <= rows:
                visit(batch, slice(seen - len(batch), seen))

        local = self._caller.local(Visitor([self._weight], show))
        if (seen, rows) == (0, 1):
            # A rank without data has one row of zeros, which its loss ignores.
            visit(self._weight.new_zeros(1, self.design.width), slice(1))
        elif seen != rows:
            raise ValueError(
                f"the closure passed {rows} rows through the head in one call and {seen} in "
                "another; give it the same data in every call of a step."
            )
        return reading_of(self._caller, local)


class SummedSource(ClosureSource):
    def __init__(self, budget: Budget, ranks: Ranks) -> None:
        super().__init__(budget, ranks)
        self._passes: ClosurePasses | None = None

    @property
    def in_batches(self) -> bool:
        return self.problem is not None and isinstance(self.problem.design, HeldDesign)

    def open(self, closure: Closure, cold: bool) -> Reading:
        if self.in_batches:
            self.forget()
        state = torch.get_rng_state()
        reading = super().open(closure, cold)
        if not torch.equal(state, torch.get_rng_state()):
            # The closure draws random numbers that do not change its loss, as when a loader
            # shuffles. Repeating the same draws keeps the rows in one order, which probes rely on.
            self.caller.closure = functools.partial(_replayed, closure, state)
        return reading

    def forget(self) -> None:
        self._passes = None
        super().forget()

    def read(self, gradient: bool = True) -> Reading:
        if self._passes is None or self.problem is None:
            return super().read(gradient)
        return self._passes.screen(self.problem)

    def _prepare(self, point: Fit) -> None:
        super()._prepare(point)
        if self.problem is None or not self.in_batches:
            return
        if self._passes is None:
            # The first screening needs the outputs, and so the columns of the non-zero weights.
            self._passes, nonzero = ClosurePasses(self.caller, self.problem), point.values != 0
            self._hold(Fit(point.coords[nonzero], point.values[nonzero], point.loss))
            self.caller.place(point)
            self.read()
        self._hold(point)

    def _hold(self, fit: Fit) -> None:
        assert self._passes is not None and self._problems is not None
        if self._passes.hold([fit]):
            self._problems = [replace(each, design=self._passes.design) for each in self._problems]
            self._objective = None

    def finish(self, point: Fit, reading: Reading) -> Reading:
        gathered = None if self._passes is None else self._passes.gathered
        if gathered is not None and gathered.call == self.caller.calls:
            # The last call was already one at the accepted point, which saves a pass.
            self.caller.place(point)
            return gathered
        return super().finish(point, reading)


def _replayed(closure: Closure, state: Tensor) -> object:
    """Call the closure with the random generator reset to `state`."""
    torch.set_rng_state(state)
    return closure()
