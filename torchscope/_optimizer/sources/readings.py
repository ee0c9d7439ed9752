"""Readings of the true loss, and what two of them say about the data in between."""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._search.protocol import Fit

# Sums in another order differ by a few units in the last place of their largest terms.
_LOSS_ULPS, _GRADIENT_ULPS = 16, 1024
# The gradients of independent batches have a correlation near 0, and of drifting data near 1.
_BATCH_CORRELATION = 0.5


@dataclass
class Reading:
    """The true loss at the present parameters, from an ordinary call. Equal on all ranks."""

    loss: float
    #: The same loss as `step` returns it.
    tensor: Tensor
    gradient: Tensor | None
    #: The number of the closure call that it came from.
    call: int


class Iterate(NamedTuple):
    """A support, the values that the parameters hold on it, and the true loss there."""

    units: Tensor
    point: Fit
    reading: Reading


class Change(enum.Enum):
    """What became of the closure's data between two steps."""

    NONE = enum.auto()
    #: The same problem, summed in another order: shuffled rows, or a GPU's atomic additions.
    ROUNDING = enum.auto()
    #: The loss is as it was, but some unselected weight has another gradient.
    SLIGHT = enum.auto()
    #: A different loss with much the same gradient, as from a backbone that is being trained.
    DRIFT = enum.auto()
    #: The gradient has little in common with the last one.
    BATCH = enum.auto()
    #: A different loss and no gradient to compare: a first step, or the weights were overwritten.
    UNKNOWN = enum.auto()


def change_between(
    last: Reading, now: Reading, live: Tensor, eps: float, repeatable: Callable[[], bool]
) -> Change:
    """Compare two readings at one point, whose `live` coordinates were fitted to the first.

    `repeatable` calls the closure once more, and tells whether that gave exactly `now` again.
    """
    if last.gradient is None or now.gradient is None:
        return change_in_loss(last.loss, now.loss, eps)
    if last.loss == now.loss and torch.equal(last.gradient, now.gradient):
        return Change.NONE
    similar = same_loss(last.loss, now.loss, eps) and same_reading(last, now, eps)
    # At a fit the gradient in the live coordinates is only rounding error, so it is left out.
    old, new = last.gradient.index_fill(0, live, 0.0), now.gradient.index_fill(0, live, 0.0)
    if not similar:
        shared, total = torch.stack([2 * old @ new, old @ old + new @ new]).tolist()
        return Change.BATCH if shared < _BATCH_CORRELATION * total else Change.DRIFT
    # Entry by entry, since a column in small units has a small gradient however much it changes.
    gaps, sizes = new.sub_(old).abs_(), old.abs_()
    gaps.masked_fill_(gaps <= _resolution(eps) * sizes, 0.0)
    gap, size = torch.stack([gaps.max(), sizes.max()]).tolist()
    if not gap or (gap <= _GRADIENT_ULPS * eps * size and not repeatable()):
        return Change.ROUNDING
    return Change.SLIGHT


def change_in_loss(last: float, now: float, eps: float) -> Change:
    """The change as judged from two losses alone, when a gradient is missing."""
    return Change.ROUNDING if same_loss(last, now, eps) else Change.UNKNOWN


def same_loss(first: float, second: float, eps: float) -> bool:
    """Are they equal to within a few units in the last place?"""
    return abs(first - second) <= min(_LOSS_ULPS * eps, 0.01) * abs(first)


def same_reading(first: Reading, second: Reading, eps: float) -> bool:
    """Equal but for the rounding that another order of summation brings."""
    scale = _resolution(eps)
    if not abs(first.loss - second.loss) <= scale / 10 * abs(first.loss):
        return False
    if first.gradient is None or second.gradient is None:
        return True
    gap, size = torch.stack([first.gradient.dist(second.gradient), first.gradient.norm()]).tolist()
    return gap <= scale * max(size, abs(first.loss) ** 0.5)


def _resolution(eps: float) -> float:
    """The relative difference up to which two gradients count as equal: half of their digits."""
    return min(eps**0.5, 0.03)
