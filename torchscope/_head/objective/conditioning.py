"""Whether float32 can tell a head's columns apart.

A column's *variance inflation* is its variance, divided by what a regression on an output's (other)
live columns leaves unexplained. Prices and refits come from Gram matrices, whose rounding grows by
that factor. So float32 serves only while the inflation is moderate, for the live columns and for
the candidates in the working set.

Columns that are collinear on all rows are so on a few of them. A few rows therefore clear most
data at little cost, and only the columns that they leave in doubt are measured on all rows.
"""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from ..._support.devices import chunk_length
from ..._support.ragged import marked
from ..._support.ranks import Ranks
from ..data.gains import whitening
from .columns import products, take, weighted_grams

#: Columns count as collinear above this inflation. A float32 Gram matrix is damped by 1e-5 of its
#: diagonal, so its prices are then wrong by 1%.
COLLINEAR = 1e3
# The first test takes two rows for each live column, and this many more.
_SPARE_ROWS = 32
# Outputs are examined, evenly spaced, until they have this many live columns in all.
_MAX_EXAMINED = 1 << 12
# Entries of live columns and their products that are held at a time.
_CHUNK = 1 << 21


def is_ill_conditioned(
    block: Tensor,
    slots: Tensor,
    weights: Tensor,
    ridges: Callable[[], Tensor],
    ranks: Ranks,
    centred: bool,
) -> bool:
    """Is any column of `block` (m, n) too inflated for float32, given some output's live columns?

    Args:
        slots: (k or 1, d), the live columns of each output, padded with the last, which is zero.
        weights: (n,) weights of the rows, which sum to 1 over the ranks.
        ridges: returns each output's ridge in units of variance, (k,). A ridge limits inflation.
        centred: are the columns centred, because a bias takes up their means?
    """
    spacing = -(-slots.numel() // _MAX_EXAMINED)
    slots = slots[::spacing]
    variances = ranks.sum(products(block, weights[None], None, squared=True)[0])
    sample, shares = _few_rows(block, weights, 2 * slots.shape[1] + _SPARE_ROWS, ranks, centred)
    no_ridge = variances.new_zeros(len(slots))
    doubtful = _inflated(sample, slots, shares, variances, no_ridge, ranks)
    if not doubtful.any():
        return False
    outputs = doubtful.any(1)
    needed = doubtful.any(0) | marked(slots[outputs].flatten(), len(block))
    slots = (needed.cumsum(0) - 1)[slots[outputs]]
    own_ridges = ridges()[::spacing][: len(outputs)][outputs]
    return bool(
        _inflated(block[needed], slots, weights, variances[needed], own_ridges, ranks).any()
    )


def _few_rows(
    block: Tensor, weights: Tensor, count: int, ranks: Ranks, centred: bool
) -> tuple[Tensor, Tensor]:
    """`block` on up to `count` of this rank's rows that count, and equal weights for them."""
    rows = weights.nonzero()[:, 0]
    sample = block.index_select(1, rows[:: max(len(rows) // count, 1)][:count])
    if centred:
        # Subtracting one of its own values first makes a constant column exactly zero.
        sample = sample - sample[:, :1]
        sample -= sample.mean(1, keepdim=True)
    return sample, sample.new_full(sample.shape[1:], 1 / sum(ranks.gather(sample.shape[1])))


def _inflated(
    block: Tensor, slots: Tensor, weights: Tensor, variances: Tensor, ridges: Tensor, ranks: Ranks
) -> Tensor:
    """(len(slots), m): where the variance left on these rows is too small a share of `variances`.

    Columns that do not vary on these rows are never marked.
    """
    seen = ranks.sum(products(block, weights[None], None, squared=True)[0])
    left = seen + ridges[:, None]
    step = chunk_length(
        block, slots.shape[1] * (len(block) + max(ranks.gather(len(weights)))), _CHUNK
    )
    for own, residuals, ridge in zip(*(x.split(step) for x in (slots, left, ridges)), strict=True):
        cross = ranks.sum(weighted_grams(take(block, own), weights, block))
        gram = cross.gather(2, own[:, None].expand(-1, own.shape[1], -1))
        gram.diagonal(dim1=1, dim2=2).add_(ridge[:, None])
        half = whitening(gram, block.dtype)
        residuals -= (half @ cross).square_().sum(1)
        # What the others leave of a live column is the reciprocal of its entry of the inverse.
        residuals.scatter_(1, own, half.square_().sum(1).reciprocal_())
    return (COLLINEAR * left < variances) & (seen > 0)
