"""What the user is told when the loop cannot serve a batch."""

from __future__ import annotations

from typing import NoReturn

import torch
from torch import Tensor

from .._support.devices import widest_dtype
from .._support.memory import require_room
from .readings import Reading

# About this many tables of a batch's rows by its outputs are alive at once.
_TABLES = 24

_USE_A_CLOSURE = "Pass a closure that returns the loss, as in optimizer.step(closure)"
UNSEEN = (
    "a gradient reached the head's weight from a backward pass that step() did not see. Without a "
    "closure, call the head as an nn.Linear module, after the optimizer was built, and not under "
    "fullgraph=True; and give a penalty as weight_decay, or add it to the loss before backward(). "
    f"{_USE_A_CLOSURE}, to have any other form served."
)
NO_GRADIENT = (
    "the loss had no gradient in the head's outputs for a whole epoch, so nothing was fitted. If "
    "it is flat at zero weights, as after a ReLU, pass start='weights'."
)
OTHER_DATA = (
    "the targets of this epoch plainly differ from those of the last, so steps_per_epoch={} steps "
    "do not cover the same data, and the head fits only a part of it. Pass the number of steps in "
    "a whole pass, or shuffle the data."
)


def refuse(reason: str) -> NoReturn:
    raise ValueError(
        f"steps_per_epoch cannot serve this: {reason}. It takes one linear layer, and a smooth "
        "loss of that layer's outputs plus at most a ridge. To make a network sparse, use "
        "torchscope.prune. For any other model or penalty, leave steps_per_epoch out and use a "
        "full-batch closure, which may sum over the batches."
    )


def require_batch_fits(rows: int, outputs: int, device: torch.device) -> None:
    require_room(rows, outputs, _TABLES, widest_dtype(device), device, "use smaller batches")


def refuse_later_penalty() -> NoReturn:
    refuse(
        "the weight enters the loss in another way than by the layer and a ridge, unlike what it "
        "seemed at the first step (use weight_decay for a penalty)"
    )


def refuse_general_loss(reading: Reading | None) -> NoReturn:
    """For a step without a closure. `reading` is a batch that shows the loss, if one is at hand."""
    seen = "On some rows, its gradient and curvature in the outputs fit none of them"
    if reading is not None:
        tables = reading.outputs, reading.gradient, reading.products[0]
        texts = (", ".join(f"{number:.3g}" for number in it[0, :3].tolist()) for it in tables)
        seen += "; the first row has outputs ({}), gradient ({}) and curvature ({})".format(*texts)
    raise ValueError(
        "step() without a closure takes a squared, logistic, cross-entropy or Poisson loss of the "
        f"head's own outputs, but this loss could not be identified. {seen}. That is so with a "
        f"temperature, an offset, or a Huber or focal loss. {_USE_A_CLOSURE}, which serves any "
        "smooth loss."
    )


def refuse_non_finite(value: Tensor) -> NoReturn:
    raise ValueError(
        f"a batch's loss ({float(value)}) or its gradient is not finite; remove NaN and infinity "
        "from its features and targets."
    )
