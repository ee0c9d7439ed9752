"""Exchanges in which the newcomer takes over the whole weight of the unit that leaves.

A tableau knows no wall but zero, so it misprices exchanges where caps hold the weights. A transfer
keeps every sum and every bound, and in the model it changes the loss by exactly

    w[i] (g[j] - g[i]) + w[i]^2 (H[i, i] + H[j, j] - 2 H[i, j]) / 2.
"""

from __future__ import annotations

import math

from torch import Tensor

from .._support.ragged import pick
from .model import Model


def transfers(model: Model, support: Tensor, values: Tensor, tries: int) -> tuple[Tensor, Tensor]:
    """The supports (b, tries, S) after the best transfers, and which of them are allowed. For one
    block whose units are its positions."""

    def ranked(model: Model, support: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        assert model.gradient is not None
        weights = pick(values[:, 0], support)[..., None]
        slopes = model.gradient - pick(model.gradient[:, 0], support)[..., None]
        bends = model.diagonal + pick(model.diagonal[:, 0], support)[..., None]
        if model.hessians is not None:
            bends = bends - 2 * model.rows(support[:, None])[:, 0]
        changes = weights * (slopes + weights * bends / 2)
        closed = model.barred.expand(len(support), -1).scatter(1, support, True)
        closed = closed[:, None] | pick(model.fixed, support)[..., None] | (weights == 0)
        if model.pool is not None:
            closed |= model.pool.gather(1, support)[..., None] != model.pool[:, None]
        table = changes.masked_fill_(closed, math.inf).flatten(1)
        best, order = table.topk(min(tries, table.shape[1]), largest=False)
        slots, entering = order // changes.shape[2], order % changes.shape[2]
        rivals = support[:, None].repeat(1, order.shape[1], 1)
        return rivals.scatter_(2, slots[..., None], entering[..., None]), best < math.inf

    rivals, valid = model.map(ranked, support.shape[1], support, values)
    return rivals, valid
