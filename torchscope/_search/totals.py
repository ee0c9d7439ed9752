"""Models of weights that must keep their sum. The problem then has one block.

Refits meet a total exactly, and a model only has to price moves as they would. It takes the
gradient less the multiplier, and a stiff term r a a' in its Hessian, where a marks the sum's terms.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._solvers.box_with_sums import BoxWithSums
from .._solvers.common import jitter_for, positive
from .._support.ragged import pick
from .quadratic import Hessians, Quadratic


def constrained(
    quadratic: Quadratic, section: BoxWithSums, live: Tensor, values: Tensor
) -> Quadratic:
    """The models around `values` (b, 1, m), which are minima over the `live` positions."""
    multipliers = section.multipliers(values, quadratic.gradient, live)
    gradient = quadratic.gradient - section.spread(multipliers)
    inner, which = quadratic.hessians, quadratic.which
    if inner is None:
        return quadratic._replace(gradient=gradient)
    # The error of the entries must not grow with r, so it goes into the diagonal first.
    diagonal = (quadratic.diagonal * (1 + quadratic.jitter)).expand_as(values)
    jitter, typical = jitter_for(diagonal.dtype), torch.zeros_like(diagonal)
    for counted in (live, torch.ones_like(live)):
        means = section.sums(diagonal * counted) / section.sums(counted.to(values.dtype)).clamp_min(
            1
        )
        typical = typical.where(typical > 0, section.spread(means))
    # A third of the digits go to the sum, which leaves the others to the prices.
    stiffness = (positive(typical) * (section.sum_of > 0) * jitter ** (-1 / 3))[:, 0]

    def compute(members: Tensor, positions: Tensor) -> Tensor:
        sum_of = section.sum_of[members]
        together = pick(sum_of[:, 0], positions)[..., None] == sum_of
        rows = inner.rows(which[members], positions[:, None])[:, 0]
        return rows.addcmul(together, stiffness[members, None])

    # A cap holds its weight like a spring that costs |gradient x weight| to pull to zero.
    capped = section.blocks(values, -gradient) & (values != 0)
    diagonal = diagonal + (2 * gradient / values).abs().where(capped, 0.0) + stiffness[:, None]
    members = torch.arange(len(values), device=values.device)
    hessians = Hessians(diagonal, compute)
    return Quadratic(gradient, diagonal, hessians, members, jitter, quadratic.approximate)
