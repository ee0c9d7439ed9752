"""Which columns each output may use in the next window: its own, and the most promising others."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .._budget.budget import Budget
from .._head.data.design import DenseDesign, Design
from .errors import refuse

# The candidates beside the support of one output: this factor times the root of the number of
# columns, so that a batch's Hessian costs about as much as its gradient, and within these limits.
_CANDIDATES_FACTOR, _CANDIDATES = 3, (128, 300)
# Each of many outputs has fewer, but at least this many.
_FEWEST_CANDIDATES = 48
# Classes share one Hessian while it can have about this size. Up to this many classes always do,
# since among few of them the coupling is as strong as the blocks themselves.
_COUPLED_SIZE, _FEW_CLASSES = 640, 4
# The most entries in a window's Hessians: 2 GB.
_MAX_ENTRIES = 1 << 28


@dataclass
class WorkingSet:
    """Each of the k outputs has m *slots*: its intercept first, then columns of X."""

    #: The (k, m) flat coordinates; -1 for a missing bias, and where an output has fewer than m.
    coords: Tensor
    #: The slots' columns of X: (k, m), or (1, m) if all outputs have the same.
    columns: Tensor
    #: Does one Hessian serve all outputs?
    shared: bool
    #: Is the Hessian one matrix for all k m slots, in place of a block for each output?
    coupled: bool

    def gather(self, design: Design) -> Tensor:
        """The slots' columns of X side by side, as a new matrix with the design's rows."""
        index = self.columns.view(-1)
        if type(design) is DenseDesign:
            # Row by row, which for a short batch is several times as fast as column by column.
            return design.matrix.gather(1, index.expand(design.rows, -1))
        return design.columns(index, design.dtype).T

    def centred(self, gathered: Tensor, centres: Tensor) -> Tensor:
        """Gathered columns less their `centres`, as (k, m, n) or (1, m, n). Overwrites them."""
        block = gathered.to(centres.dtype).sub_(centres.view(-1)).T.unflatten(0, centres.shape)
        block[:, 0].fill_(1.0)
        return block

    def values(self, flat: Tensor) -> Tensor:
        return flat[self.coords].masked_fill_(self.coords < 0, 0.0)


def coordinates(budget: Budget, width: int, transposed: bool) -> Tensor:
    """The (k, 1 + p) flat coordinates of each output's bias (or -1) and weights."""
    span = budget.layout.span(budget.params[0])
    weights = torch.arange(span.start, span.stop, device=budget.layout.device)
    weights = weights.view(width, -1).T if transposed else weights.view(-1, width)
    bias = budget.free if len(budget.free) else torch.full_like(weights[:, 0], -1)
    return torch.cat([bias[:, None], weights], 1)


def choose(
    budget: Budget, grid: Tensor, scores: Tensor, held: Tensor, couples: bool, alike: bool
) -> WorkingSet:
    """`grid` is from `coordinates`, `scores` is flat, and the units `held` must be in.

    `couples` says that the loss couples a row's outputs, and `alike` that they have one curvature.
    """
    weights = grid[:, 1:]
    (outputs, width), single = weights.shape, budget.width == 1
    each = budget.size * budget.width / outputs
    candidates = min(max(_CANDIDATES_FACTOR * width**0.5, _CANDIDATES[0]), _CANDIDATES[1])
    more = max(each, _FEWEST_CANDIDATES, candidates / outputs ** (1 / 3))
    least = min(width, each + max(each, _FEWEST_CANDIDATES))
    coupled = couples and (outputs <= _FEW_CLASSES or outputs * least <= _COUPLED_SIZE)
    if coupled:
        more = min(more, max(least, _COUPLED_SIZE / outputs) - each)
    chosen = budget.mask(held) | budget.kept
    held, totals = chosen.nonzero()[:, 0], budget.by_unit(scores)
    # Single entries are topped up for each output below. Larger units must come in whole.
    spare = 2 if single else max(2, math.ceil(more * outputs / budget.width / len(budget.quota)))
    counts = budget.room(held).clamp_min(0) + spare
    chosen.index_fill_(0, budget.leading(totals.clone(), counts, without=held), True)
    units = budget.unit_of[weights]
    inside = chosen[units]
    slots = int(inside.sum(1).max())
    if single:
        slots = min(width, math.ceil(max(slots + more / 2, each + more)))
    priority = totals[units].nan_to_num_(0.0).masked_fill_(inside, math.inf)
    columns = priority.topk(slots, sorted=False).indices.sort().values
    union = columns.unique()
    # One Gram matrix of all these columns may be smaller than one for each output.
    if len(union) == slots or (alike and len(union) ** 2 <= outputs * slots**2):
        columns = union[None]
    coords = weights.gather(1, columns.expand(outputs, -1))
    if not single:
        coords.masked_fill_(~chosen[budget.unit_of[coords]], -1)
    shared = alike and len(columns) == 1
    entries = (1 if shared else outputs ** (1 + coupled)) * columns.shape[1] ** 2
    if entries > _MAX_ENTRIES:
        refuse(f"with sparsity={budget.sparsity} an epoch's Hessian takes {entries * 8e-9:.0f} GB")
    return WorkingSet(torch.cat([grid[:, :1], coords], 1), F.pad(columns, (1, 0)), shared, coupled)
