"""The report of `certify`."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._head.head_loss import HeadLoss
from .limits import MAX_BYTES, MemoryLimit, TimeLimit

# For each way to stop early: its name in the status, and the remedy that only it has.
_STOPS = {
    TimeLimit: ("the time limit", "raise max_time, "),
    MemoryLimit: (f"the memory limit of {MAX_BYTES >> 20} MiB", ""),
    torch.OutOfMemoryError: ("the memory of the device", ""),
    KeyboardInterrupt: ("Ctrl-C", "let it run longer, "),
}
# Trees that stop with a wider gap than this are rarely finished by more time alone.
_OUT_OF_REACH = 0.1


@dataclass(frozen=True, eq=False)
class Certificate:
    """How far from the best possible the weights in the model can be.

    Attributes:
        loss: the loss at the weights left in the model.
        lower_bound: no weights within the budget have a lower loss, however the proof ended.
        gap: `(loss - lower_bound) / loss`, or 0 if the two differ only by rounding.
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


def status(gap: float, wanted: float, stop: type[BaseException] | None, head_loss: HeadLoss) -> str:
    """The text of `Certificate.status`, for the `gap` reached and the one `wanted`.

    `stop` is the type of the exception that ended the proof early, or None if the tree is complete.
    """
    if gap <= wanted:
        return f"proved: no support has a loss that is lower by more than {wanted:g} of this one"
    if stop is None:
        remedy = "centre the columns, drop near copies or add a ridge"
        if head_loss.head.weight.dtype != torch.float64:
            remedy = f"use a float64 head, or {remedy}"
        return (
            f"limited by rounding: the tree is complete, but the best weights are so large beside "
            f"the residuals that a gap of {gap:.2g} remains; raise gap, {remedy}"
        )
    cause, own_remedy = _STOPS[stop]
    ridge = "raise l2" if head_loss.l2 else "add a ridge (l2)"
    easier = f"lower sparsity, use fewer columns or {ridge}"
    if gap > _OUT_OF_REACH:
        remedy = f"a proof may be out of reach, so {easier}"
    else:
        remedy = f"{own_remedy}accept a wider gap, {easier}"
    return f"cut short by {cause} at a gap of {100 * gap:.3g}%: {remedy}"
