"""A head and its budget as the plain arrays that the compiled kernel takes."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from ..._budget.budget import Budget
from ..._kernel import binding
from ..data.design import DenseDesign, HostDesign
from ..losses.classification import LabelledMultinomial
from ..losses.named import LOSSES
from .fused_costs import Shape
from .objective import HeadObjective

# The kernel copies X if its rows are not contiguous. It takes all of it only up to so many entries.
_COPIED_ENTRIES = 1 << 21


class FusedHead:
    @staticmethod
    def describes(objective: HeadObjective, budget: Budget) -> bool:
        """Has the kernel this loss, this kind of bias and this kind of units?"""
        terms, view, kind = objective.terms, objective.view, type(objective.terms.loss)
        # A subclass may have changed the loss, so its name is not enough.
        if kind.name not in binding.LOSSES or kind not in (LOSSES[kind.name], LabelledMultinomial):
            return False
        if terms.ranks.size > 1 or budget.box is not None or not budget.count:
            return False
        if view.bias_start is not None and not view.absorbs_means:
            return False
        # The kernel needs each unit's weights side by side, column after column.
        one_output = view.outputs == 1 or terms.split
        return budget.width == 1 or one_output or view.has_whole_columns()

    def __init__(self, objective: HeadObjective, budget: Budget) -> None:
        self.problem, self._budget, self._view = objective.problem, budget, objective.view
        design = objective.problem.design
        self._problems = objective.view.outputs if objective.terms.split else 1
        self._longest_unit = (
            1 if budget.width == 1 else int(budget.unit_of.add(1).bincount()[1:].max())
        )
        self._matrix = None
        if type(design) in (DenseDesign, HostDesign):
            assert isinstance(design, DenseDesign)
            plain = (
                design.matrix.dtype in (torch.float32, torch.float64) and not design.matrix.is_neg()
            )
            self._matrix = design.matrix if plain and design.matrix.is_cpu else None
        #: Can the kernel take all columns of X without a large copy?
        self.reads_in_place = self._matrix is not None and (
            self._matrix.stride(1) == 1 or design.entries <= _COPIED_ENTRIES
        )
        self._shapes: dict[int, Shape] = {}
        self._quota_source, self._objective = budget.quota, objective

    @functools.cached_property
    def _arrays(self) -> dict[str, Tensor]:
        """The tensors that `binding.Head` points to, on the CPU."""
        terms, budget = self._objective.terms, self._budget
        offset = torch.zeros(1, 1, device="cpu") if terms.offset is None else terms.offset
        tables = {"targets": terms.loss.targets, "weights": terms.loss.weights, "offsets": offset}
        units = {"unit_of": budget.unit_of, "pool_of": budget.pool_of, "kept": budget.kept}
        shape = self._view.outputs, self.problem.design.rows
        return {
            **{name: table.cpu().double().expand(shape) for name, table in tables.items()},
            **{name: table.cpu().contiguous() for name, table in units.items()},
            "quota": budget.quota.to("cpu", copy=True),
        }

    def _without_columns(self) -> binding.Head:
        terms, view, transposed = self._objective.terms, self._view, self.problem.transposed
        tolerance = self._objective.tolerance.share(self._problems)
        return binding.Head(
            rows=self.problem.design.rows,
            width=view.width,
            loss=binding.LOSSES.index(terms.loss.name),
            delta=getattr(terms.loss, "delta", 0.0),
            l2=self.problem.l2,
            constant=terms.constant,
            outputs=view.outputs,
            problems=self._problems,
            relative_tolerance=tolerance.relative,
            absolute_tolerance=tolerance.absolute,
            loss_floor=tolerance.floor,
            first_weight=view.weight_start,
            output_step=1 if transposed else view.width,
            column_step=view.outputs if transposed else 1,
            first_bias=-1 if view.bias_start is None else view.bias_start,
            **{
                name: _table(a) if a.ndim == 2 else a.data_ptr() for name, a in self._arrays.items()
            },
        )

    @property
    def most_live(self) -> int:
        """An upper bound on the coordinates of a full support."""
        return len(self._budget.free) + self._budget.size * self._longest_unit

    def update_quotas(self) -> None:
        """Follow a change of `sparsity`. Open sessions see it, since they share the array."""
        if self._quota_source is not self._budget.quota:
            self._quota_source, self._shapes = self._budget.quota, {}
            if "_arrays" in vars(self):
                self._arrays["quota"].copy_(self._quota_source)

    def shape(self, coords: int) -> Shape:
        """Of a working set with so many coordinates, at the budget's present size."""
        self.update_quotas()
        if coords not in self._shapes:
            budget, loss, problems = self._budget, self.problem.loss, self._problems
            outputs = self._view.outputs // problems
            columns = coords / problems
            if outputs > 1:
                # Each output gets the columns of all, which differ unless units are whole columns.
                columns /= 1 if budget.width == 1 else outputs
            self._shapes[coords] = Shape(
                rows=self.problem.design.rows,
                columns=min(columns, self._view.width + 1),
                all_columns=self._view.width + 1,
                problems=problems,
                outputs=outputs,
                selected=budget.size / problems / (outputs if budget.width == 1 else 1),
                units=budget.count / problems,
                live=budget.live_coords / problems,
                longest_unit=self._longest_unit,
                quadratic=loss.quadratic,
                softmax=loss.softmax,
                is_whole=coords == budget.layout.size,
            )
        return self._shapes[coords]

    def open(self, coords: Tensor | None) -> binding.Session:
        """A session on the working set `coords`, or with None on all coordinates."""
        head, design, X, held = (
            self._without_columns(),
            self.problem.design,
            self._matrix,
            None,
        )
        if coords is not None:
            coords = coords.cpu().contiguous()
            head.coords, head.coord_count = coords.data_ptr(), len(coords)
        if X is None:
            held = torch.arange(design.width, device="cpu")
            if coords is not None:
                held = self._view.locate(coords)[1].unique()
                held = held[held < design.width]
            head.held, head.held_count = held.data_ptr(), len(held)
            X = torch.empty(design.rows, 0, device="cpu")
            if len(held):
                X = design.columns(held.to(self._budget.layout.device), design.dtype).cpu().T
        head.X, head.is_double = _table(X), X.dtype == torch.float64
        return binding.Session(head, (self, coords, held, X))


def _table(matrix: Tensor) -> binding.Table:
    return binding.Table(matrix.data_ptr(), *matrix.stride())
