"""The report of `certify`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._head.head_loss import HeadLoss
from .limits import MAX_BYTES, MemoryLimit, RangeLimit, TimeLimit

# For each way to stop early: its name in the status, and the remedy that only it has.
_STOPS = {
    TimeLimit: ("the time limit", "raise max_time, "),
    MemoryLimit: (f"the memory limit of {MAX_BYTES >> 20} MiB", ""),
    torch.OutOfMemoryError: ("the memory of the device", ""),
    KeyboardInterrupt: ("Ctrl-C", "let it run longer, "),
}
# Trees that stop with a wider gap than this are rarely finished by more time alone.
_OUT_OF_REACH = 0.1
#: A relative gap up to this counts as none. It leaves room for the allowances of an ordinary proof.
MIN_GAP = 1e-11


@dataclass(frozen=True, eq=False)
class Certificate:
    """How far from the best possible the weights in the model can be.

    Attributes:
        loss: the loss at the weights left in the model.
        lower_bound: no weights within the budget have a lower loss, however the proof ended.
        gap: `(loss - lower_bound) / loss`, or 0 if that is below 1e-11 or the fit is exact.
        proved: is `gap` within the one that was asked for?
        support: the sorted indices of the selected units.
        nodes: how many nodes of the tree were examined.
        status: why the proof ended, and what would help. It begins with "proved", "cut short" or
            "limited by rounding".
    """

    loss: float
    lower_bound: float
    gap: float
    proved: bool
    support: Tensor
    nodes: int
    status: str


class Ending(NamedTuple):
    """What the status reports besides the gap."""

    #: The type of the exception that ended the proof early, or None if the tree is complete.
    stop: type[BaseException] | None
    #: Are the residuals so small that the fit counts as exact?
    exact_fit: bool
    #: Did some column count as a combination of others?
    dependent_columns: bool
    #: A support whose bound rounding keeps outside the gap, if there is one.
    unresolved: list[int]


def status(gap: float, wanted: float, ending: Ending, head_loss: HeadLoss) -> str:
    """The text of `Certificate.status`, for the `gap` reached and the one `wanted`."""
    if ending.exact_fit:
        return "proved: the fit is exact up to rounding, and other supports may fit as well"
    if gap <= wanted:
        wanted = max(wanted, MIN_GAP)
        text = f"proved: no support has a loss that is lower by more than {wanted:g} of this one"
    elif ending.stop is RangeLimit:
        text = "limited by rounding: y or a column is above 1e60 or below 1e-60 in size; rescale it"
    elif ending.stop is None:
        cause = _rounding(ending.unresolved, head_loss)
        text = f"limited by rounding: the tree is complete at a gap of {gap:.2g}, since {cause}"
    else:
        text = _cut_short(gap, ending.stop, head_loss)
        if ending.unresolved:
            text += f". Also, {_rounding(ending.unresolved, head_loss)}"
    if ending.dependent_columns:
        text += " (columns that are dependent up to rounding count as exactly dependent)"
    return text


def _rounding(unresolved: list[int], head_loss: HeadLoss) -> str:
    """How rounding keeps the gap open, and the remedy."""
    remedy = f"centre and scale the data, drop near copies or {_more_ridge(head_loss)}"
    if head_loss.head.weight.dtype != torch.float64:
        remedy = f"use a float64 head, or {remedy}"
    columns = f"the columns {unresolved}" if unresolved else "the best columns"
    return f"the fit on {columns} needs more digits than there are; raise gap, {remedy}"


def _cut_short(gap: float, stop: type[BaseException], head_loss: HeadLoss) -> str:
    cause, own_remedy = _STOPS[stop]
    easier = f"lower sparsity, use fewer columns or {_more_ridge(head_loss)}"
    if gap > _OUT_OF_REACH:
        remedy = f"a proof may be out of reach, so {easier}"
    else:
        remedy = f"{own_remedy}accept a wider gap, {easier}"
    return f"cut short by {cause} at a gap of {100 * gap:.3g}%: {remedy}"


def _more_ridge(head_loss: HeadLoss) -> str:
    return "raise l2" if head_loss.l2 else "add a ridge (l2)"
