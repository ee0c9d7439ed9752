"""Models of weights that must keep their sum. The problem then has one block.

Refits meet a total exactly, and a model only has to price moves as they would. It takes the
gradient less the multiplier, and a penalty term r a a' in its Hessian, where a marks the
sum's terms and the weight r is large.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._solvers.box_with_sums import SUM_ULPS, BoxWithSums
from .._solvers.common import jitter_for, positive
from .._support.ragged import pick
from .quadratic import Hessians, Quadratic


def exchanges_out_of_reach(box: BoxWithSums, support: Tensor) -> Tensor:
    """(b, S, m): the exchanges after which the bounds would keep a sum from its total.

    `box` is (b, 1, m), and `support` (b, S) holds positions in it.
    """
    totals = box.totals[:, None]
    caps = box.high.where(totals > 0, box.low).abs().minimum(totals.abs()) * box.terms[:, 0]
    held = caps.take_along_dim(support[:, None], 2)
    needed = totals.abs() * (1 - SUM_ULPS * torch.finfo(caps.dtype).eps)
    missing = needed - (held.sum(2, keepdim=True) - held)
    return (caps[:, :, None] < missing[..., None]).any(1)


def constrained(quadratic: Quadratic, box: BoxWithSums, live: Tensor, values: Tensor) -> Quadratic:
    """The models around `values` (b, 1, m), which are minima over the `live` positions."""
    multipliers = box.multipliers(values, quadratic.gradient, live)
    gradient = quadratic.gradient - box.spread(multipliers)
    inner, which = quadratic.hessians, quadratic.which
    if inner is None:
        return quadratic._replace(gradient=gradient)
    # The error of the entries must not grow with r, so it goes into the diagonal first.
    diagonal = (quadratic.diagonal * (1 + quadratic.jitter)).expand_as(values)
    jitter, typical = jitter_for(diagonal.dtype), torch.zeros_like(diagonal)
    for counted in (live, torch.ones_like(live)):
        means = box.sums(diagonal * counted) / box.sums(counted.to(values.dtype)).clamp_min(1)
        typical = typical.where(typical > 0, box.spread(means))
    # With this r, the sum holds to a third of the dtype's digits, and prices keep the other two.
    penalty = (positive(typical) * (box.sum_of > 0) * jitter ** (-1 / 3))[:, 0]

    def compute(members: Tensor, positions: Tensor) -> Tensor:
        sum_of = box.sum_of[members]
        together = pick(sum_of[:, 0], positions)[..., None] == sum_of
        rows = inner.rows(which[members], positions[:, None])[:, 0]
        return rows.addcmul(together, penalty[members, None])

    # Dropping a weight that rests on a bound also costs |gradient x weight|. Prices ignore the
    # gradient of live weights, so that cost is added as curvature.
    capped = box.blocks(values, -gradient) & (values != 0)
    diagonal = diagonal + (2 * gradient / values).abs().where(capped, 0.0) + penalty[:, None]
    members = torch.arange(len(values), device=values.device)
    hessians = Hessians(diagonal, compute)
    return Quadratic(gradient, diagonal, hessians, members, jitter, quadratic.approximate)
