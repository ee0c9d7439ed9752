"""Which problems `certify` covers. Any other is refused before a weight is touched."""

from __future__ import annotations

from typing import Any

import torch

from .._budget.options import normalised
from .._head.head_loss import HeadLoss, declares, is_declared, is_streamed, reweighted
from .._optimizer.optimizer import SpliceOptimizer
from .._optimizer.series import Series
from .._support.devices import widest_dtype

_COVERED = (
    "It covers a HeadLoss with one output and loss='squared', or 'logistic' with l2 > 0, under one "
    "count of single weights, on data held by one process. sample_weight, offset, keep and a head "
    "without a bias are allowed."
)


def require_covered(optimizer: SpliceOptimizer, head_loss: Any) -> None:
    """Raise if `certify` cannot handle this problem, naming the first obstacle."""
    series = Series(optimizer)
    if not is_declared(head_loss):
        raise TypeError(
            f"head_loss is a {type(head_loss).__name__}, whose loss certify cannot read; pass a "
            f"HeadLoss itself. {_COVERED}"
        )
    obstacle = (
        _obstacle_in_loss(with_weight_decay(series, head_loss))
        or _obstacle_in_options(optimizer)
        or _obstacle_in_budget(series, head_loss)
    )
    if obstacle:
        raise ValueError(f"certify does not cover {obstacle}. {_COVERED}")


def with_weight_decay(series: Series, head_loss: HeadLoss) -> HeadLoss:
    """The loss that the optimizer minimises: `head_loss` with the weight decay added to `l2`."""
    decay = series.budget.weight_decays.get(head_loss.head.weight)
    if decay is None:
        return head_loss
    return reweighted(head_loss, head_loss.l2 + decay, head_loss.sample_weight)


def _obstacle_in_loss(head_loss: HeadLoss) -> str | None:
    weight, loss = head_loss.head.weight, head_loss.loss
    if len(weight) != 1:
        return f"a head with {len(weight)} outputs"
    if loss not in ("squared", "logistic"):
        return f"loss={getattr(loss, '__name__', loss)!r}"
    if loss == "logistic" and not head_loss.l2:
        return "loss='logistic' with l2=0; add a ridge, such as l2=1e-3"
    if is_streamed(head_loss):
        return "streamed features; hold them, with stream=False"
    if widest_dtype(weight.device) != torch.float64:
        return f"the device {weight.device}, which has no float64; move the head to the CPU"
    return None


def _obstacle_in_options(optimizer: SpliceOptimizer) -> str | None:
    for group in optimizer.param_groups:
        for name in ("bounds", "total", "steps_per_epoch"):
            if normalised(group).get(name) is not None:
                return f"{name}={group[name]!r:.60}"
        if group["sparsity"] is not None and torch.as_tensor(group["sparsity"]).ndim:
            return f"sparsity={group['sparsity']!r}, which is a list of counts"
    return None


def _obstacle_in_budget(series: Series, head_loss: HeadLoss) -> str | None:
    budget, head = series.budget, head_loss.head
    if series.ranks.size > 1:
        return "a process_group; give one process all the rows"
    if not declares(head_loss, budget.layout.params):
        return "an optimizer whose params are not those of head_loss.head"
    if set(budget.params) != {head.weight}:
        return "a budget that counts the bias or leaves the weight out (see the key 'free')"
    if budget.count != head.weight.numel():
        return "a unit of several weights"
    if len(budget.quota) != 1:
        return f"per, which makes {len(budget.quota)} budgets here"
    return None
