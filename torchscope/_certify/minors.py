"""The last levels of a least-squares tree, where minors settle all pairs or triples at once.

Let A be the Gram matrix of a node's free columns, b their products with y, and e the loss, all
with the taken columns projected out. The set T has the loss `e - b_T' A_TT^-1 b_T`. That is above
the cutoff exactly if `[[A_TT, b_T], [b_T', e - cutoff]]` is positive definite, and so if the minor
on T of `N = A - b b' / (e - cutoff)` is. Such a set is *cleared*: it need not be fitted.
Scale N to a unit diagonal, and call it R. Then

- the pair (i, j) is cleared if `R_ij^2 < 1`;
- the triple (i, j, k) is cleared if, besides, `(R_jk - R_ij R_ik)^2 < (1 - R_ij^2) (1 - R_ik^2)`.

A triple whose entries are all below 1/2 in size is diagonally dominant, and so is cleared. Only
the *strong* pairs, which reach 1/2, need be tried with each k. There are usually few of them.

Each test is a few steps of a Cholesky factorisation, so the shift that `superset` takes off the
diagonal covers its rounding. Every test is written so that a NaN clears nothing.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._support.devices import chunk_length
from .limits import Clock

# Entries of R that are gathered at a time: what a CPU's second-level cache holds.
_CHUNK = 1 << 16
# Just below 1/2, for rounding.
_STRONG = 0.499


def uncleared_columns(gram: Tensor, cutoff: float, room: int, clock: Clock) -> Tensor:
    """A (b, m) mask of the columns that have the highest index in some set that is not cleared.

    The sets are pairs if `room` is 2, and triples if it is 3. `gram` is the (b, m + 1, m + 1) Gram
    matrix of the free columns and then y. It is overwritten.
    """
    count = gram.shape[1] - 1
    scaled = gram[:, count, :count] * (gram[:, count, count:] - cutoff).rsqrt()
    minors = gram[:, :count, :count].addcmul_(scaled[:, :, None], scaled[:, None], value=-1)
    scales = minors.diagonal(0, 1, 2).rsqrt()
    minors = (minors * scales[:, None]).mul_(scales[:, :, None])
    cleared = torch.abs(minors, out=gram[:, :count, :count]) < (1 if room == 2 else _STRONG)
    uncleared = cleared.logical_not_().tril_(-1)
    return uncleared.any(2) if room == 2 else _last_of_triples(minors, uncleared, clock)


def _last_of_triples(minors: Tensor, strong: Tensor, clock: Clock) -> Tensor:
    """`uncleared_columns` for triples. `minors` is R, and `strong` marks the strong pairs j < i."""
    batch, count, _ = minors.shape
    rows = minors.view(-1, count)
    marked = torch.zeros(batch * count, dtype=torch.bool, device=minors.device)
    node, i, j = strong.nonzero().unbind(1)
    pairs, base = torch.stack([i, j], 1), node * count
    entry = minors[node, i, j][:, None]
    parts = (base, pairs, base + i, base + j, entry, (1 - entry.square()).rsqrt())
    step = chunk_length(minors, count, _CHUNK)
    for base, pair, first, second, entry, scale in zip(
        *(p.split(step) for p in parts), strict=True
    ):
        clock.check()
        with_first = rows.index_select(0, first)
        shares = rows.index_select(0, second).addcmul_(entry, with_first, value=-1).mul_(scale)
        shares.square_().addcmul_(with_first, with_first).scatter_(1, pair, 0.0)
        if len(pair) and not shares.max() < 1:
            which, third = (~(shares < 1)).nonzero().unbind(1)
            marked[base[which] + third.maximum(pair[which, 0])] = True
    return marked.view(batch, count)
