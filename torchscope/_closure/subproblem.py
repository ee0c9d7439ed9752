"""Any closure on a working set: one block, whose members are served one after another."""

from __future__ import annotations

from typing import NoReturn, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from .._search.protocol import Cost, Fit, spread_over
from .._search.quadratic import Hessians, Quadratic
from .._solvers.common import Tolerance
from .._solvers.newton import Minima


class Focused(Protocol):
    """A closure's objective, once it has measured its curvature on a working set."""

    tolerance: Tolerance
    exact: bool

    def refit(self, start: Fit, coords: Tensor, beat: float | None) -> Fit: ...

    def slope(self, values: Tensor) -> Tensor: ...

    def move_cost(self, live: int) -> float: ...


class ClosureSubproblem:
    def __init__(
        self,
        objective: Focused,
        coords: Tensor,
        diagonal: Tensor,
        hessian: Tensor | None,
        jitter: float,
    ) -> None:
        self._objective, self._flat, self._jitter = objective, coords, jitter
        self.coords = F.pad(coords, (0, 1), value=-1)[None, None]
        self.tolerance, self.exact = objective.tolerance, objective.exact
        self._diagonal, self._hessians = F.pad(diagonal, (0, 1))[None, None], None
        if hessian is not None:
            self._hessians = Hessians(self._diagonal, F.pad(hessian, (0, 1, 0, 1))[None, None])

    def enter(self, fit: Fit) -> tuple[Tensor, Tensor]:
        return spread_over(self.coords, fit)[0], fit.values.new_full((1,), fit.loss)

    def leave(self, values: Tensor) -> Tensor:
        return values

    def model(self, problems: Tensor, active: Tensor, values: Tensor) -> Quadratic:
        gradients = torch.stack([self._objective.slope(own[0, :-1]) for own in values])
        gradients = F.pad(gradients.nan_to_num(0.0, 0.0, 0.0), (0, 1))[:, None]
        return Quadratic(gradients, self._diagonal, self._hessians, problems, self._jitter)

    def refit(
        self, problems: Tensor, active: Tensor, values: Tensor, beat: Tensor | None = None
    ) -> Minima:
        rivals = [None] * len(values) if beat is None else beat.tolist()
        fits = []
        for own, start, rival in zip(active[:, 0], values[:, 0], rivals, strict=True):
            coords = self._flat[own[own < len(self._flat)].sort().values]
            fits.append(self._objective.refit(Fit(self._flat, start[:-1], 0.0), coords, rival))
        return Minima(
            torch.cat([spread_over(self.coords, fit)[0] for fit in fits]),
            values.new_tensor([fit.loss for fit in fits]),
            problems.new_tensor([int(fit.stop) for fit in fits]),
        )

    def by_block(self, values: Tensor) -> NoReturn:
        raise AssertionError("a single block is never split")

    def cost(self, depth: int) -> Cost:
        return Cost(0.0, self._objective.move_cost(depth))
