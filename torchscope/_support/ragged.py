"""Ragged lists as padded tables, with one list in each row."""

from __future__ import annotations

import torch
from torch import Tensor


def listed(mask: Tensor, padding: int, width: int | None = None) -> Tensor:
    """For each row of `mask`, the sorted indices of its true entries, followed by `padding`.

    `padding` must be at least as large as any index, so that rows stay sorted. The result has
    `width` columns. By default that is the largest count of any row, which has to be read from the
    device.
    """
    if width is None:
        width = max(1, int(mask.sum(-1).max()))
    places = torch.arange(mask.shape[-1], device=mask.device)
    table = places.new_full((*mask.shape[:-1], width + 1), padding)
    return table.scatter_(-1, mask.cumsum(-1) * mask, places.expand_as(mask))[..., 1:]


def marked(table: Tensor, width: int) -> Tensor:
    """The inverse of `listed`: a mask with `width` columns, true at the indices in `table`."""
    return table.new_zeros((*table.shape[:-1], width), dtype=torch.bool).scatter_(-1, table, True)


def renumbered(labels: Tensor) -> Tensor:
    """Replace each label by its rank among the distinct labels of its row, counting from 0."""
    ordered, order = labels.sort(-1)
    numbers = (ordered.diff(dim=-1, prepend=ordered[..., :1]) != 0).cumsum(-1)
    return torch.empty_like(numbers).scatter_(-1, order, numbers)


def places_by(scores: Tensor, groups: Tensor | None = None) -> Tensor:
    """The rank of each entry within its row, with 0 for the highest score.

    If `groups` labels the entries, each group is ranked separately. Ties go to the earlier entry on
    every device, which `topk` would not guarantee.
    """
    order = scores.argsort(dim=-1, descending=True, stable=True)
    places = torch.arange(scores.shape[-1], device=scores.device).expand_as(order)
    if groups is not None:
        ordered, by_group = groups.gather(-1, order).sort(dim=-1, stable=True)
        order, places = order.gather(-1, by_group), places - torch.searchsorted(ordered, ordered)
    return torch.empty_like(order).scatter_(-1, order, places)


def pick(table: Tensor, places: Tensor) -> Tensor:
    """`table.gather(-1, places)`, with the leading dimensions of both broadcast."""
    ours, theirs = table.shape[:-1], places.shape[:-1]
    if ours == theirs:
        return table.gather(-1, places)
    shape = tuple(b if a == 1 else a for a, b in zip(ours, theirs, strict=True))
    table = table if ours == shape else table.expand(*shape, -1)
    return table.gather(-1, places if theirs == shape else places.expand(*shape, -1))


def rows_of(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]`. A table with a single row is returned as it is, to be broadcast."""
    return table if len(table) == 1 else table.index_select(0, index)
