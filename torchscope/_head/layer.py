"""The `nn.Linear` of a `HeadLoss`: unwrapping it, and calling it where that is being traced."""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .data.problem import HeadProblem
from .gradients import with_gradients

# Up to this many entries, X is converted to the head's dtype for a call that is being traced.
_MAX_CONVERTED = 1 << 25


def is_replicated(head: Any) -> bool:
    return isinstance(getattr(head, "_orig_mod", head), nn.parallel.DistributedDataParallel)


def linear_layer(head: Any) -> nn.Linear:
    """The `nn.Linear` inside DistributedDataParallel and `torch.compile` wrappers."""
    layer = getattr(head, "_orig_mod", head)
    if isinstance(layer, nn.parallel.DistributedDataParallel):
        return linear_layer(layer.module)
    if not isinstance(layer, nn.Linear) or type(layer).forward is not nn.Linear.forward:
        raise TypeError(
            f"head is a {type(head).__name__}; pass an nn.Linear (for any other model, give the "
            "optimizer a plain closure)."
        )
    if not isinstance(layer.weight, nn.Parameter):
        raise TypeError(
            "head.weight is computed by a parametrization or by torch.nn.utils.prune; remove that "
            "first (prune.remove(head, 'weight'))."
        )
    return layer


def is_traced(weight: Tensor, X: Tensor) -> bool:
    """Are torch calls on `weight` being traced, and can `through_layer` serve this X?

    The optimizer traces a plain closure to find its linear layer, and a `HeadLoss` may be one term
    of such a closure.
    """
    return (
        torch.overrides.has_torch_function((weight,))
        and torch.is_grad_enabled()
        and weight.requires_grad
        and weight.dtype.itemsize >= 4
        and (X.layout, X.device) == (torch.strided, weight.device)
        and len(X) > 0
        and (X.dtype == weight.dtype or X.numel() <= _MAX_CONVERTED)
    )


def through_layer(problem: HeadProblem, X: Tensor) -> Tensor:
    """The loss, computed with a call of `F.linear` that the tracing can see and replace."""
    weight = problem.weight
    features = X.to(weight.dtype, copy=X.is_inference())
    outputs = F.linear(features, weight, problem.bias).T.to(problem.dtype)
    if problem.offset is not None:
        outputs = outputs + problem.offset
    values, gradient, _ = problem.loss.derivatives(outputs.detach())
    value = with_gradients(values.sum(), [outputs], [gradient])
    return value + problem.l2 / 2 * weight.square().sum() if problem.l2 else value
