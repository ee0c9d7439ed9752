"""Forward selection inside a quadratic model, for units of one coordinate."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._budget.budget import Budget
from .._solvers.common import robust_cholesky
from .quadratic import Quadratic

# A round considers this share of the missing units. It takes those whose gain is this near the
# best, unless their squared partial correlation with a better one clashes.
_SHARE, _NEAR, _CLASH = 0.6, 0.25, 0.06


def forward_selection(model: Quadratic, budget: Budget, room: Tensor) -> Tensor:
    """The units that fill `room`, chosen by their gain given all that were chosen before.

    A round takes several at once if they are nearly as good as the best and nearly uncorrelated,
    since one at a time would then take much the same ones.
    """
    assert model.rows is not None
    parts, units = model.factored, budget.unit_of[model.coords]
    whitened, floor = parts.whitened, parts.floor
    residual = parts.residual.clone()
    gradient = model.gradient.to(residual.dtype, copy=True)
    taken, missing = model.live.clone(), int(room.sum())
    while missing:
        residual.clamp_min_(floor)
        gains = (budget.usable(gradient, model.coords).square() / residual).nan_to_num_(0.0, 0.0)
        if len(room) == 1:
            wanted = math.ceil(missing * _SHARE) if missing > 2 else 1
            best, picks = gains.masked_fill_(taken, -1.0).sort(descending=True, stable=True)
            best, picks = best[:wanted], picks[:wanted]
        else:
            idle = (~taken).nonzero()[:, 0]
            left = budget.room(units[taken & (units >= 0)])
            picks = idle[
                budget.ranks(units[idle], gains[idle])
                < (left[budget.pool_of[units[idle]]] + 1) // 2
            ]
            best, order = gains[picks].sort(descending=True, stable=True)
            picks = picks[order]
        rows = torch.addmm(
            model.rows.many(picks.tolist()), whitened.index_select(1, picks).T, whitened, alpha=-1
        )
        square, own = rows.index_select(1, picks), residual.index_select(0, picks)
        clashes = (square.square() > _CLASH * torch.outer(own, own)).tril_(-1).any(1)
        kept = (~clashes & (best >= _NEAR * best[0])).nonzero().view(-1)
        picks = picks.index_select(0, kept)
        taken.index_fill_(0, picks, True)
        missing -= len(picks)
        if not missing:
            break
        square.diagonal().copy_(own)
        factor, _ = robust_cholesky(
            square.index_select(0, kept).index_select(1, kept), model.jitter
        )
        sides = torch.cat([rows.index_select(0, kept), gradient.index_select(0, picks)[:, None]], 1)
        solved = torch.linalg.solve_triangular(factor, sides, upper=False)
        new = solved[:, :-1]
        gradient.addmv_(new.T, solved[:, -1], alpha=-1)
        residual -= new.square().sum(0)
        whitened = torch.cat([whitened, new])
    return units[taken & ~model.live]
