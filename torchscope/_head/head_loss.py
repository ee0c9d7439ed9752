"""`HeadLoss`: a closure that also declares its structure."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .._support import checks
from .._support.devices import widest_dtype
from .._support.ranks import Ranks, several_processes
from . import inputs, targets
from .custom import LossFunction, custom_loss
from .design import design_of
from .loader import extract_features
from .problem import HeadProblem

# Larger data is checked by the first product with it, which saves a pass.
_CHECK_AT_ONCE = 1 << 24


class HeadLoss:
    """The loss of a linear head on fixed data: mean loss + `l2 / 2 * |W|^2`, bias not penalised.

    Calling it sets the head's gradients and returns the loss, so it serves any torch optimizer.
    `SpliceOptimizer` reads its structure instead, and touches only the columns it needs. X is not
    copied unless it is on another device, sparse, or something that torch cannot view.

    Args:
        head: an `nn.Linear(p, k)`.
        X: (n, p) features: a tensor, array, memory map, frame, or SciPy or torch sparse matrix.
        y: (n,) or (n, k) targets; class labels or (n, k) probabilities for "multinomial"; the
            columns (time, event) for "cox".
        loss: "squared", "logistic", "multinomial", "poisson", "gamma", "huber", "cox", or a
            function `(outputs, y)` that returns a mean or a loss for each row. `outputs` is (n,)
            for one output and a 1-D y, and otherwise (n, k).
        l2: the ridge penalty.
        sample_weight: (n,) non-negative weights, which make the mean a weighted one.
        offset: (n,) or (n, k) numbers that are added to the outputs, such as log exposures.
    """

    # The default of a pickle that was written without one.
    offset: Tensor | None = None

    def __init__(
        self,
        head: nn.Module,
        X: Any,
        y: Any,
        loss: str | LossFunction,
        *,
        l2: float = 0.0,
        sample_weight: Any = None,
        offset: Any = None,
    ) -> None:
        self.head = linear_layer(head)
        if not callable(loss):
            checks.choice("loss", loss, targets.NAMES, ", or a function (outputs, y) -> loss")
        self.loss = loss
        self.l2 = checks.non_negative("l2", l2)
        device = self.head.weight.device
        self.X = inputs.features(X, device)
        self._names = inputs.column_names(X)
        self.y = inputs.targets(y, loss, device)
        self.sample_weight = None
        if sample_weight is not None:
            self.sample_weight = checks.as_tensor("sample_weight", sample_weight, device)
        if offset is not None:
            self.offset = checks.as_tensor("offset", offset, device)
        # Among several processes these rows may be one shard, which only the optimizer can judge.
        problem = problem_of(self, Ranks(None, device), whole=not several_processes())
        if problem.design.entries <= _CHECK_AT_ONCE:
            problem.design.require_finite()

    @classmethod
    def from_loader(
        cls,
        head: nn.Module,
        loader: Iterable[Any],
        loss: str | LossFunction,
        backbone: Any = None,
        *,
        l2: float = 0.0,
        sample_weight: Any = None,
        progress: bool | None = None,
    ) -> HeadLoss:
        """Run `backbone` once, in eval mode and without gradients, over `(inputs, y)` batches.

        The backbone's modes are restored. `sample_weight` follows the loader's order.
        """
        X, y = extract_features(loader, backbone, linear_layer(head).weight.device, progress)
        return cls(head, X, y, loss, l2=l2, sample_weight=sample_weight)

    def __call__(self) -> Tensor:
        weight = self.head.weight
        with torch.autocast(weight.device.type, enabled=False):
            value = problem_of(self, Ranks(None, weight.device), whole=False).evaluate()
        return value.to(torch.promote_types(weight.dtype, torch.float32))


def feature_names(closure: HeadLoss) -> list[str] | None:
    return closure._names


def reweighted(closure: HeadLoss, l2: float, sample_weight: Tensor | None) -> HeadLoss:
    """The same data under another ridge and other row weights."""
    other = copy.copy(closure)
    other.l2, other.sample_weight = l2, sample_weight
    return other


def problem_of(closure: HeadLoss, ranks: Ranks, whole: bool = True) -> HeadProblem:
    """Read the data afresh, since it may have changed in place."""
    weight, bias = closure.head.weight, closure.head.bias
    outputs, width = weight.shape
    _check_shapes(closure, width)
    # The head may have moved; the data follows it once.
    closure.X = X = checks.as_tensor("X", closure.X, weight.device)
    closure.y = y = checks.as_tensor("y", closure.y, weight.device)
    design = design_of(X, weight.dtype)
    dtype = HeadProblem.working_dtype(weight, X, outputs)
    weights = row_weights(closure, ranks, whole).to(dtype)
    if callable(closure.loss):
        weighted = closure.sample_weight is not None
        loss = custom_loss(closure.loss, y, weights, outputs, weighted)
    elif closure.loss == "cox" and ranks.size > 1:
        raise ValueError(
            "loss='cox' cannot be spread over a process_group, because its risk sets span all "
            "rows; give each rank all the rows and leave process_group out."
        )
    else:
        loss = targets.named_loss(closure.loss, y, weights, outputs)
    if whole:
        targets.require_signal(loss, ranks)
    l2 = checks.non_negative("l2", closure.l2)
    offset = None if closure.offset is None else targets.offsets(closure.offset, weights, outputs)
    return HeadProblem(design, loss, weight, bias, l2, torch.finfo(dtype).eps, offset=offset)


def _check_shapes(closure: HeadLoss, width: int) -> None:
    shape = tuple(closure.X.shape)
    if len(shape) != 2 or shape[1] != width:
        raise ValueError(
            f"X has shape {shape} but the head takes {width} features; pass a matrix of shape "
            f"(n, {width})."
        )
    if not shape[0]:
        raise ValueError(f"X has shape {shape}, which has no rows; pass at least one.")
    if closure.y.shape[:1] != shape[:1]:
        raise ValueError(
            f"y has shape {tuple(closure.y.shape)} but X has {shape[0]} rows; pass a target for "
            "each row."
        )
    given = closure.sample_weight
    if given is not None and given.shape not in (shape[:1], (shape[0], 1)):
        raise ValueError(
            f"sample_weight has shape {tuple(given.shape)} but X has {shape[0]} rows; pass a "
            "weight for each row."
        )


def row_weights(closure: HeadLoss, ranks: Ranks, whole: bool = True) -> Tensor:
    """The (n,) weights of this rank's rows, which sum to 1 over all ranks."""
    dtype = widest_dtype(ranks.device)
    if closure.sample_weight is None:
        weights = torch.ones(len(closure.y), dtype=dtype, device=ranks.device)
    else:
        weights = closure.sample_weight.reshape(-1).to(ranks.device, dtype)
        valid = weights.isfinite() & (weights >= 0)
        checks.require("sample_weight", weights, valid, "weights must be finite and at least 0")
    total = ranks.sum(weights.sum())
    if whole and total == 0:
        raise ValueError("sample_weight is zero in every row; give some row a positive weight.")
    return weights / total.clamp_min(torch.finfo(dtype).tiny)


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
