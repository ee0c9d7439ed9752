"""From a loss's name and the user's `y` to a checked `Loss`."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._support import frames
from ..._support.checks import as_tensor, require, require_finite
from ..._support.ranks import Ranks
from .named import Cox, Gamma, Huber, Logistic, Loss, Multinomial, Poisson, Squared

NAMES = ("squared", "logistic", "multinomial", "poisson", "gamma", "huber", "cox")


def as_targets(data: Any, loss: Any, device: torch.device) -> Tensor:
    y = as_tensor("y", data, device).to_dense()
    names = frames.column_names(data)
    if loss == "cox" and names is not None and len(names) == 2 and _event_first(data, y):
        return y.flip(1)
    return y


def _event_first(table: Any, y: Tensor) -> bool:
    """scikit-survival's records are (event, time). A table's columns tell by type or by value."""
    first, second = (frames.column(table, index).dtype == bool for index in range(2))
    if first == second:
        first, second = ((y == 0) | (y == 1)).all(0).tolist()
    return first and not second


def named_loss(name: str, y: Tensor, weights: Tensor, outputs: int) -> Loss:
    """`weights` (n,) sum to 1 over all ranks, and set the dtype."""
    require_finite("y", y)
    y, weights = y.to(weights.dtype), weights[None]
    if name == "multinomial":
        return Multinomial(_class_chances(y, outputs), weights)
    if name == "cox":
        return Cox(_survival(y, outputs), weights)
    if y.ndim > 2 or y.numel() != len(y) * outputs:
        hint = "; for class labels use loss='multinomial'" if name == "logistic" else ""
        raise ValueError(
            f"y has shape {tuple(y.shape)} but the head has {outputs} output(s); pass one target "
            f"for each output, shape ({len(y)}, {outputs}){hint}."
        )
    if name == "logistic":
        if (y < 0).any() and (y.abs() == 1).all():
            y = (y + 1) / 2
        require("y", y, (y >= 0) & (y <= 1), "logistic labels must be 0/1, -1/1 or probabilities")
    elif name == "poisson":
        require("y", y, y >= 0, "poisson counts must not be negative")
    elif name == "gamma":
        require("y", y, y > 0, "gamma targets must be positive")
    targets, weights = y.reshape(len(y), outputs).T.contiguous(), weights / outputs
    if name == "squared":
        return Squared(targets, 2 * weights)
    families = {"logistic": Logistic, "poisson": Poisson, "gamma": Gamma, "huber": Huber}
    return families[name](targets, weights)


def offsets(offset: Tensor, weights: Tensor, outputs: int) -> Tensor:
    """The user's offset as (1, n) or (k, n), like the (n,) `weights` in dtype and device."""
    rows = len(weights)
    if offset.shape not in ((rows,), (rows, 1), (rows, outputs)):
        raise ValueError(
            f"offset has shape {tuple(offset.shape)}; pass shape ({rows},) or ({rows}, {outputs})."
        )
    require_finite("offset", offset)
    return (offset[None] if offset.ndim == 1 else offset.T).to(weights).contiguous()


def _class_chances(y: Tensor, classes: int) -> Tensor:
    if classes < 2:
        raise ValueError(
            "loss='multinomial' needs a head with an output for each class, but this one has 1; "
            "use loss='logistic'."
        )
    if y.shape == (len(y), classes):
        require("y", y, y >= 0, "class probabilities must not be negative")
        totals = y.sum(1)
        require("y.sum(1)", totals, (totals - 1).abs() < 1e-2, "class probabilities must sum to 1")
        return (y.T / totals).contiguous()
    if y.numel() != len(y):
        raise ValueError(
            f"y has shape {tuple(y.shape)}; pass class labels of shape ({len(y)},) or "
            f"probabilities of shape ({len(y)}, {classes})."
        )
    y = y.reshape(-1)
    if classes == 2 and (y < 0).any() and (y.abs() == 1).all():
        y = (y + 1) / 2
    valid = (y >= 0) & (y < classes) & (y == y.round())
    require("y", y, valid, f"with {classes} outputs, labels must be integers 0 to {classes - 1}")
    return y.new_zeros(classes, len(y)).scatter_(0, y.long()[None], 1.0)


def _survival(y: Tensor, outputs: int) -> Tensor:
    if y.shape != (len(y), 2) or outputs != 1:
        raise ValueError(
            f"loss='cox' got y of shape {tuple(y.shape)} and a head with {outputs} output(s); pass "
            f"the columns (time, event), shape ({len(y)}, 2), and a head with one output."
        )
    valid = (y == 0) | (y == 1)
    valid[:, 0] = True
    require("y", y, valid, "y's columns are (time, event), and an event is 1 or 0 (censored)")
    return y.T.contiguous()


def require_signal(loss: Loss, ranks: Ranks) -> None:
    """Refuse targets from which nothing can be learnt. One rank's shard may well look like that."""
    if not loss.saturates:
        return
    counted = loss.weights > 0
    seen = ranks.sum(((loss.targets > 0) & counted).sum(1)) > 0
    if isinstance(loss, Cox) and not seen[1]:
        raise ValueError("y[:, 1] is 0 in every counted row; loss='cox' needs at least one event.")
    if isinstance(loss, Logistic):
        others = ranks.sum(((loss.targets < 1) & counted).sum(1)) > 0
        single = None if (seen & others).any() else int(seen[0])
    elif isinstance(loss, Multinomial):
        single = None if seen.sum() > 1 else int(seen.nonzero()[0])
    else:
        return
    if single is not None:
        raise ValueError(
            f"y holds only one class ({single}) in its counted rows; pass rows of at least two."
        )
