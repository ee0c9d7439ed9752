"""The second-order model that an objective hands to the search."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._solvers.common import positive, robust_cholesky


class HessianRows:
    """Rows of a symmetric (m, m) matrix, each computed when it is first asked for."""

    _MAX_ENTRIES = 1 << 23

    def __init__(self, compute: Callable[[list[int]], Tensor]) -> None:
        self._compute = compute
        self._known: dict[int, Tensor] = {}

    def one(self, position: int) -> Tensor:
        if position not in self._known:
            self._remember([position])
        return self._known[position]

    def many(self, positions: list[int]) -> Tensor:
        missing = [position for position in positions if position not in self._known]
        if len(missing) == len(positions):
            return self._remember(missing)
        rows = {position: self._known.get(position) for position in positions}
        if missing:
            rows.update(zip(missing, self._remember(missing), strict=True))
        return torch.stack([row for row in rows.values() if row is not None])

    def _remember(self, positions: list[int]) -> Tensor:
        rows = self._compute(positions)
        if len(self._known) * rows.shape[1] > self._MAX_ENTRIES:
            self._known.clear()
        self._known.update(zip(positions, rows.unbind(), strict=True))
        return rows


class Factored(NamedTuple):
    active: Tensor
    inverse: Tensor
    regression: Tensor
    #: `whitened.T @ whitened` is the part of H that the active coordinates explain.
    whitened: Tensor
    #: H's diagonal, with the jitter that made the factorisation succeed, and that jitter.
    diagonal: Tensor
    floor: Tensor
    #: What the active coordinates leave of that diagonal.
    residual: Tensor


@dataclass
class Quadratic:
    """A second-order model of the loss around a fit, in m sorted coordinates."""

    coords: Tensor
    live: Tensor
    values: Tensor
    gradient: Tensor
    diagonal: Tensor
    #: The entries off the diagonal; None where they are not affordable.
    rows: HessianRows | None
    #: The relative error of the Hessian's entries.
    jitter: float
    #: Is the curvature only a bound or an estimate, so that prices may be far off?
    rough: bool = False
    #: Do all blocks hold the same columns, and is the loss blind to what their values share?
    shift_invariant: bool = False

    @functools.cached_property
    def factored(self) -> Factored:
        """The model with its live coordinates eliminated."""
        assert self.rows is not None
        active = self.live.nonzero()[:, 0]
        diagonal = positive(self.diagonal.to(self.gradient.dtype))
        if not len(active):
            empty = diagonal.new_zeros(0, len(diagonal))
            floor = diagonal * self.jitter
            diagonal = diagonal + floor
            return Factored(active, empty[:, :0], empty, empty, diagonal, floor, diagonal)
        rows = self.rows.many(active.tolist())
        square = rows.index_select(1, active)
        square.diagonal().copy_(diagonal[active])
        factor, jitter = robust_cholesky(square, self.jitter)
        floor = diagonal * jitter
        diagonal = diagonal + floor
        identity = torch.eye(len(active), dtype=rows.dtype, device=rows.device)
        half = torch.linalg.solve_triangular(factor, identity, upper=False)
        whitened = (half @ rows).index_copy_(1, active, factor.T)
        inverse, regression = half.T @ half, half.T @ whitened
        residual = diagonal - whitened.square().sum(0)
        return Factored(active, inverse, regression, whitened, diagonal, floor, residual)
