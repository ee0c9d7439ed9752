"""A batch of quadratic models, in the form that tableaus are built from.

A model around w0 with gradient g0 and Hessian H is w'Hw / 2 - c'w up to a constant, where
c = H w0 - g0 is its *linear term*.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._solvers.box_with_sums import BoxWithSums
from .._solvers.common import Box, inverted, positive, robust_cholesky
from .._support.devices import chunk_length
from .._support.ragged import marked, pick, rows_of
from . import tuning
from .pools import Pools
from .quadratic import Hessians, Quadratic
from .totals import constrained


@dataclass(frozen=True)
class Model:
    """Tensors have a row for each of b members, or one row that serves them all."""

    pools: Pools
    problems: Tensor
    hessians: Hessians | None
    #: (b,): which of the Hessians each member has.
    which: Tensor
    #: (b, J, m): the linear term c.
    linear: Tensor
    #: H's diagonal with the jitter that makes H positive definite, and that jitter alone.
    diagonal: Tensor
    floor: Tensor
    jitter: float
    approximate: bool
    #: (b, U): the units that can never enter, those that cannot leave, and each one's pool.
    excluded: Tensor
    fixed: Tensor
    pool: Tensor | None
    #: (b, J, m): the bounds, and the live positions that they hold at zero.
    box: Box | None = None
    held: Tensor | None = None

    @classmethod
    def of(
        cls, quadratic: Quadratic, pools: Pools, problems: Tensor, active: Tensor, values: Tensor
    ) -> Model:
        """From the derivatives at `values` (b, J, m), which are minima over `active` positions."""
        box, live, held = pools.box and pools.box[problems], marked(active, pools.positions), None
        if isinstance(box, BoxWithSums):
            quadratic = constrained(quadratic, box, live, values)
        gradient, diagonal = quadratic.gradient, positive(quadratic.diagonal)
        dtype = diagonal.dtype
        if box is not None:
            held = live & (values == 0) & box.blocks_zero(-gradient)
            live = live & ~held
        excluded, fixed = rows_of(pools.excluded, problems), rows_of(pools.fixed, problems)
        model = cls(
            pools, problems, quadratic.hessians, quadratic.which, values.to(dtype), diagonal,
            diagonal, quadratic.jitter, quadratic.approximate, excluded, fixed,
            pools.pools_of(problems), box, held,
        )  # fmt: skip
        values, jitter = model.linear, model.jitter
        if model.hessians is None:
            products = diagonal * values
        else:
            parts = [
                part._product(active[at], values[at], quadratic.shift_invariant)
                for at, part in model.chunks(active.shape[-1])
            ]
            products, values = joined([part[:2] for part in parts])
            jitter = max(part[2] for part in parts)
        # The jitter pulls towards the present values and not towards zero, so they stay optimal.
        floor = diagonal * jitter
        linear = products.addcmul_(floor, values).sub_(gradient.masked_fill(live, 0.0))
        return replace(model, linear=linear, diagonal=diagonal + floor, floor=floor, jitter=jitter)

    def _product(
        self, active: Tensor, values: Tensor, shift_invariant: bool
    ) -> tuple[Tensor, Tensor, float]:
        """H w0, w0, and the jitter with which the members' own supports can be factored."""
        rows = self.rows(active)
        factor, jitter = robust_cholesky(pick(rows, active[:, :, None]), self.jitter)
        weights = pick(values, active)
        if shift_invariant:
            # A constant can be added to a column's weights in all blocks without changing the loss.
            # Take the constant at which dropping the column is cheapest.
            precision = inverted(factor).square().sum(-2).reciprocal_().expand_as(weights)
            weights -= (weights * precision).sum(1, True) / precision.sum(1, True)
            values = values.scatter(2, active.expand_as(weights), weights)
        return (weights[:, :, None] @ rows)[:, :, 0], values, jitter

    def __len__(self) -> int:
        return self.problems.shape[0]

    def rows(self, positions: Tensor) -> Tensor:
        assert self.hessians is not None
        return self.hessians.rows(self.which, positions)

    def take(self, members: Tensor | slice) -> Model:
        """These members, in this order."""
        changes = {name: getattr(self, name)[members] for name in ("problems", "which", "linear")}
        for name in ("diagonal", "floor", "excluded", "fixed"):
            if len(table := getattr(self, name)) > 1:
                changes[name] = table[members]
        for name in ("pool", "box", "held"):
            if (table := getattr(self, name)) is not None:
                changes[name] = table[members]
        return replace(self, **changes)

    def chunks(self, depth: int) -> Iterator[tuple[slice, Model]]:
        """Runs of members whose tableaus of `depth` active positions fit in the cache together."""
        count, blocks, size = self.linear.shape
        step = chunk_length(self.linear, blocks * depth * size, tuning.TABLEAU_ENTRIES)
        for first in range(0, count, step):
            at = slice(first, first + step)
            yield at, self if step >= count else self.take(at)

    def map(
        self,
        function: Callable[..., tuple[Tensor, ...]],
        depth: int,
        *tables: Tensor | None,
    ) -> tuple[Tensor, ...]:
        """`function(model, *tables)`, a chunk of members at a time."""
        return joined(
            [
                function(part, *(t if t is None or part is self else t[at] for t in tables))
                for at, part in self.chunks(depth)
            ]
        )


def joined(parts: list[tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
    return parts[0] if len(parts) == 1 else tuple(map(torch.cat, zip(*parts, strict=True)))
