"""The source of a plain closure, also if it sums over more batches than can be copied.

Such a head is searched as a stream is, and each pass is an ordinary call that is watched. Its
rows come in one order, so the recognised loss gives their derivatives before the pass begins.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._budget.budget import Budget
from ..._closure.calls import Closure
from ..._closure.tracing.interception import Visitor
from ..._closure.tracing.products import Product
from ..._head.data.column_sums import ColumnSums
from ..._head.data.design import HeldDesign, held_design
from ..._head.data.problem import HeadProblem
from ..._head.data.row_buffer import RowBuffer
from ..._search.loop import Search
from ..._search.protocol import Fit
from ..._support.ranks import Ranks
from .base import AnyObjective
from .held_columns import HeadColumns, holds
from .held_search import WorkingSetSearch
from .plain import ClosureSource
from .readings import Reading


class SummedSource(ClosureSource):
    def __init__(self, budget: Budget, ranks: Ranks) -> None:
        super().__init__(budget, ranks)
        #: The columns that the latest screening asks for, and the latest gathering's reading.
        self._wanted: Tensor | None = None
        self._gathered: Reading | None = None

    def open(self, closure: Closure, cold: bool) -> Reading:
        if self._unheld() is not None:
            self.forget()
        state = torch.get_rng_state()
        reading = super().open(closure, cold)
        if not torch.equal(state, torch.get_rng_state()):
            # Its draws were just seen not to matter, as when a loader shuffles. With the same
            # draws in every call, the rows keep the order by which the probes know them.
            self.caller.closure = functools.partial(_replayed, closure, state)
        return reading

    def forget(self) -> None:
        self._wanted = None
        super().forget()

    def _unheld(self) -> tuple[HeadProblem, HeldDesign, HeadColumns] | None:
        """The present problem and its parts, if its features are not in memory."""
        if not self._problems or not isinstance(design := self._problems[0].design, HeldDesign):
            return None
        problem = self._problems[0]
        parts = problem.weight, problem.bias, design.width, problem.transposed
        return problem, design, HeadColumns(self.caller.budget, *parts)

    def _prepare(self, point: Fit) -> None:
        super()._prepare(point)
        if (unheld := self._unheld()) is not None:
            columns = unheld[2]
            if self._wanted is None:
                self._gather(columns.of(point.coords[point.values != 0]), point)
                self.caller.place(point)
                self.read()
            assert self._wanted is not None
            self._gather(columns.including(self._wanted, [point]), point)

    def search(self, objective: AnyObjective) -> Search:
        if self._unheld() is None:
            return super().search(objective)
        return WorkingSetSearch(objective, self.caller.budget)

    def read(self, gradient: bool = True) -> Reading:
        """An ordinary call, in which the columns are also ranked if they are not held."""
        if (unheld := self._unheld()) is None:
            return super().read(gradient)
        (problem, design, columns), caller = unheld, self.caller
        fit = columns.present()
        weight, bias = columns.points([fit])
        predictor = replace(problem, weight=weight, bias=bias).predictor()
        slopes, curvature = problem.loss.curvature(predictor)
        sums = ColumnSums(weight, moments=True)
        # The curvature of an unnamed loss comes from probes, which overwrite the parameters.
        caller.place(fit)
        reading = self._pass(problem, lambda X, at: sums.add(X, slopes[:, at], curvature[:, at]))
        sums.finish(caller.ranks, 1.0, columns.has_free_bias)
        self._wanted = columns.wanted(
            [fit], sums, problem.l2, sum(caller.ranks.gather(design.rows))
        )
        return reading

    def _gather(self, wanted: Tensor, point: Fit) -> None:
        unheld = self._unheld()
        assert unheld is not None and self._problems is not None
        problem, design, _ = unheld
        if holds(design.index, wanted):
            return
        self.caller.place(point)
        kept = RowBuffer(rows=design.rows)
        self._gathered = self._pass(problem, lambda X, _: kept.append(X.index_select(1, wanted)))
        design = held_design(kept.join(), wanted, design.width, problem.weight.dtype)
        self._problems = [replace(each, design=design) for each in self._problems]
        self._objective = None

    def _pass(self, problem: HeadProblem, visit: Callable[[Tensor, slice], object]) -> Reading:
        """An ordinary call that shows `visit` each batch of rows, and which rows they are."""
        seen, rows = 0, problem.design.rows

        def show(product: Product) -> None:
            nonlocal seen
            batch = product.rows().to_dense()
            seen += len(batch)
            if len(batch) and seen <= rows:
                visit(batch, slice(seen - len(batch), seen))

        local = self.caller.local(Visitor([problem.weight], show))
        if (seen, rows) == (0, 1):
            # The blank row of an empty shard.
            visit(problem.weight.new_zeros(1, problem.design.width), slice(1))
        elif seen != rows:
            raise ValueError(
                f"the closure passed {rows} rows through the head in one call and {seen} in "
                "another; give it the same data in every call of a step."
            )
        return self._reading(local)

    def finish(self, point: Fit, reading: Reading) -> Reading:
        gathered = self._gathered
        if gathered is not None and gathered.call == self.caller.calls:
            # The last call was that pass, which was made at the accepted point.
            self.caller.place(point)
            return gathered
        return super().finish(point, reading)


def _replayed(closure: Closure, state: Tensor) -> object:
    """Leaves the generator where one call from `state` leaves it."""
    torch.set_rng_state(state)
    return closure()
