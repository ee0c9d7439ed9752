"""`HeadLoss`: a closure that also declares its structure."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from . import _checks as checks
from . import _targets as targets
from ._design import as_matrix, design_of
from ._features import extract_features
from ._layout import widest_dtype
from ._objectives.problem import HeadProblem
from ._ranks import Ranks, several_processes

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
    """

    def __init__(
        self,
        head: nn.Module,
        X: Any,
        y: Any,
        loss: str | targets.LossFunction,
        *,
        l2: float = 0.0,
        sample_weight: Any = None,
    ) -> None:
        self.head = linear_layer(head)
        if not callable(loss):
            checks.choice("loss", loss, targets.NAMES, ", or a function (outputs, y) -> loss")
        self.loss = loss
        self.l2 = checks.non_negative("l2", l2)
        device = self.head.weight.device
        self.X = as_matrix(X, device)
        self._names = [str(name) for name in X.columns] if hasattr(X, "columns") else None
        self.y = checks.as_tensor("y", y, device).to_dense()
        self.sample_weight = None
        if sample_weight is not None:
            self.sample_weight = checks.as_tensor("sample_weight", sample_weight, device)
        # Among several processes these rows may be one shard, which only the optimizer can judge.
        problem = self._problem(Ranks(None, device), whole=not several_processes())
        if problem.design.entries <= _CHECK_AT_ONCE:
            problem.design.require_finite()

    @classmethod
    def from_loader(
        cls,
        head: nn.Module,
        loader: Iterable[Any],
        loss: str | targets.LossFunction,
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
            value = self._problem(Ranks(None, weight.device), whole=False).evaluate()
        return value.to(torch.promote_types(weight.dtype, torch.float32))

    def _with(self, l2: float, sample_weight: Tensor | None) -> HeadLoss:
        """The same data under another ridge and other row weights."""
        other = copy.copy(self)
        other.l2, other.sample_weight = l2, sample_weight
        return other

    def _problem(self, ranks: Ranks, whole: bool = True) -> HeadProblem:
        """Read the data afresh, since it may have changed in place."""
        weight, bias = self.head.weight, self.head.bias
        outputs, width = weight.shape
        self._check_shapes(width)
        # The head may have moved; the data follows it once.
        self.X = X = checks.as_tensor("X", self.X, weight.device)
        self.y = y = checks.as_tensor("y", self.y, weight.device)
        design = design_of(X, weight.dtype)
        dtype = HeadProblem.working_dtype(weight, X, outputs)
        weights = self._row_weights(ranks, whole).to(dtype)
        if callable(self.loss):
            weighted = self.sample_weight is not None
            loss = targets.custom_loss(self.loss, y, weights, outputs, weighted)
        elif self.loss == "cox" and ranks.size > 1:
            raise ValueError(
                "loss='cox' cannot be spread over a process_group, because its risk sets span all "
                "rows; give each rank all the rows and leave process_group out."
            )
        else:
            loss = targets.named_loss(self.loss, y, weights, outputs)
        if whole:
            targets.require_signal(loss, ranks)
        l2 = checks.non_negative("l2", self.l2)
        return HeadProblem(design, loss, weight, bias, l2=l2, eps=torch.finfo(dtype).eps)

    def _check_shapes(self, width: int) -> None:
        shape = tuple(self.X.shape)
        if len(shape) != 2 or shape[1] != width:
            raise ValueError(
                f"X has shape {shape} but the head takes {width} features; pass a matrix of shape "
                f"(n, {width})."
            )
        if not shape[0]:
            raise ValueError(f"X has shape {shape}, which has no rows; pass at least one.")
        if self.y.shape[:1] != shape[:1]:
            raise ValueError(
                f"y has shape {tuple(self.y.shape)} but X has {shape[0]} rows; pass a target for "
                "each row."
            )
        given = self.sample_weight
        if given is not None and given.shape not in (shape[:1], (shape[0], 1)):
            raise ValueError(
                f"sample_weight has shape {tuple(given.shape)} but X has {shape[0]} rows; pass a "
                "weight for each row."
            )

    def _row_weights(self, ranks: Ranks, whole: bool) -> Tensor:
        dtype = widest_dtype(ranks.device)
        if self.sample_weight is None:
            weights = torch.ones(len(self.y), dtype=dtype, device=ranks.device)
        else:
            weights = self.sample_weight.reshape(-1).to(ranks.device, dtype)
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
