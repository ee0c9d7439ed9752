"""`HeadLoss`: a closure that also declares its structure."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support import checks
from .._support.ranks import Ranks, several_processes
from . import inputs, placement, sparse, targets
from .custom import LossFunction
from .design import Design, design_of
from .gradients import set_provisional, with_gradients
from .loader import Batches, Selector, by_row, extract_features
from .losses import Loss
from .memo import Memo
from .problem import HeadProblem
from .rows import Rows

# Larger data is checked by the first product with it, which saves a pass.
_CHECK_AT_ONCE = 1 << 24
# Up to this many entries, X is converted to the head's dtype for a call that is being watched.
_MAX_CONVERTED = 1 << 25


class HeadLoss:
    """The loss of a linear head on fixed data: mean loss + `l2 / 2 * |W|^2`, bias not penalised.

    Calling it returns the loss, which can be scaled, summed and differentiated like any other. The
    call also sets the head's gradients, so it is a whole closure for any torch optimizer; a later
    `backward` replaces those. `SpliceOptimizer` reads its structure instead, and touches only the
    columns it needs. X is not copied unless it is on another device, sparse, or something that
    torch cannot view as a matrix.

    Args:
        head: an `nn.Linear(p, k)`.
        X: (n, p) features: a tensor, array, memory map, frame, or SciPy or torch sparse matrix.
            In (batch, tokens, p) each token is a row, and y is then (batch, tokens, ...).
        y: (n,) or (n, k) targets; class labels or (n, k) probabilities for "multinomial"; the
            columns (time, event) for "cox". Rows with the class label -100 are ignored.
        loss: "squared", "logistic", "multinomial", "poisson", "gamma", "huber", "cox", or a
            function `(outputs, y)` that returns a mean or a loss for each row. `outputs` has the
            head's dtype, and is (n,) for one output and a 1-D y, and otherwise (n, k).
        l2: the ridge penalty.
        sample_weight: (n,) non-negative weights, which make the mean a weighted one.
        offset: (n,) or (n, k) numbers that are added to the outputs, such as log exposures.
        stream: does X stay on the host when the head is on another device, which then holds only
            a few columns? By default it does if it is a memory map or too large to be moved.
    """

    # The defaults of a pickle that was written without them.
    offset: Tensor | None = None
    stream: bool | None = None
    _replicated = False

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
        stream: bool | None = None,
    ) -> None:
        self._declare(head, loss, l2, sample_weight)
        device = self.head.weight.device
        self.stream = True if stream is None and placement.is_mapped(X) else stream
        self.X = placement.as_matrix(X)
        self._names = inputs.column_names(X)
        self.y = inputs.targets(y, loss, device)
        if offset is not None:
            self.offset = checks.as_tensor("offset", offset, device)
        if self.X.ndim > 2 and self.X.layout == torch.strided:
            self._flatten_tokens()
        # Among several processes these rows may be one shard, which only the optimizer can judge.
        problem = problem_of(self, Ranks(None, device), whole=not several_processes())
        if problem.design.entries <= _CHECK_AT_ONCE:
            problem.design.require_finite()

    def _declare(self, head: nn.Module, loss: Any, l2: float, sample_weight: Any) -> None:
        self.head, self._replicated = linear_layer(head), _is_replicated(head)
        if not callable(loss):
            checks.choice("loss", loss, targets.NAMES, ", or a function (outputs, y) -> loss")
        self.loss: str | LossFunction = loss
        self.l2 = checks.non_negative("l2", l2)
        self.sample_weight = None
        if sample_weight is not None:
            device = self.head.weight.device
            self.sample_weight = checks.as_tensor("sample_weight", sample_weight, device)
        self._sparse: Memo[Design] = Memo()
        self._checked: Memo[tuple[Loss, Tensor | None]] = Memo()

    def _flatten_tokens(self) -> None:
        rows, self.X = self.X.shape[:-1], self.X.flatten(0, -2)
        for name in ("y", "sample_weight", "offset"):
            data = getattr(self, name)
            if data is not None and data.shape != self.X.shape[:1]:
                setattr(self, name, by_row(name, data, rows))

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
        inputs: Selector = None,
        features: Selector = None,
        target: Selector = None,
        progress: bool | None = None,
    ) -> HeadLoss:
        """Run `backbone` over a loader's batches, in eval mode and without gradients.

        A batch is an `(inputs, y)` pair or a dict. The backbone's modes are restored.

        Args:
            head, loss, l2: as for `HeadLoss`.
            loader: any iterable of batches.
            backbone: a module or a function. Without one, the inputs are the features.
            sample_weight: follows the loader's order.
            inputs, features, target: each a key, an index or a function. `inputs` picks what the
                backbone takes from a batch; by default a dict's other entries are its keywords.
                `features` picks from the backbone's output, if that has several entries. `target`
                picks y from a batch; by default "labels", "label", "y", "target" or "targets".
            progress: show a bar? By default only on long runs at a terminal or in a notebook.
        """
        weight = linear_layer(head).weight
        kind = weight.device.type
        autocast = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None
        batches = Batches(
            loader, backbone, inputs, features, target, weight.shape[1], progress, autocast
        )
        X, y = extract_features(batches, weight.device)
        return cls(head, X, y, loss, l2=l2, sample_weight=sample_weight)

    def __call__(self) -> Tensor:
        weight = self.head.weight
        params: list[Tensor] = [param for param in self.head.parameters() if param.requires_grad]
        dtype = torch.promote_types(weight.dtype, torch.float32)
        with torch.autocast(weight.device.type, enabled=False):
            if self._is_watched():
                value = self._through_layer().to(dtype)
                parts = torch.autograd.grad(
                    value, params, retain_graph=True, materialize_grads=True
                )
                return set_provisional(value, params, parts)
            with torch.no_grad():
                problem = problem_of(self, Ranks(None, weight.device), whole=False)
                value, gradients = problem.derivatives()
            params, parts = list(gradients), tuple(gradients.values())
            return set_provisional(with_gradients(value.to(dtype), params, parts), params, parts)

    def _is_watched(self) -> bool:
        """Is an optimizer looking for the linear layer in a closure of which this is a part?"""
        X, weight = self.X, self.head.weight
        return (
            torch.overrides.has_torch_function((weight,))
            and torch.is_grad_enabled()
            and weight.requires_grad
            and weight.dtype.itemsize >= 4
            and (X.layout, X.device) == (torch.strided, weight.device)
            and len(X) > 0
            and (X.dtype == weight.dtype or X.numel() <= _MAX_CONVERTED)
        )

    def _through_layer(self) -> Tensor:
        """The loss by way of `F.linear`, which that optimizer can see and replace."""
        weight = self.head.weight
        problem = problem_of(self, Ranks(None, weight.device), whole=False)
        features = self.X.to(weight.dtype, copy=self.X.is_inference())
        outputs = F.linear(features, weight, self.head.bias).T.to(problem.dtype)
        if problem.offset is not None:
            outputs = outputs + problem.offset
        values, slopes, _ = problem.loss.derivatives(outputs.detach())
        value = with_gradients(values.sum(), [outputs], [slopes])
        return value + self.l2 / 2 * weight.square().sum() if self.l2 else value

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if not isinstance(value, Memo)}
        if self.X.layout != torch.strided:
            # Compressed layouts cannot be deep-copied.
            state["X"] = self.X.to_sparse_coo()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _sparse=Memo(), _checked=Memo())


def feature_names(closure: HeadLoss) -> list[str] | None:
    return closure._names


def reweighted(closure: HeadLoss, l2: float, sample_weight: Tensor | None) -> HeadLoss:
    """The same data under another ridge and other row weights. It shares the compressed X."""
    other = object.__new__(type(closure))
    vars(other).update(vars(closure), l2=l2, sample_weight=sample_weight, _checked=Memo())
    return other


def problem_of(closure: HeadLoss, ranks: Ranks, whole: bool = True) -> HeadProblem:
    """The present data, which may have changed in place.

    `whole` says that these are all the rows, with those of the other ranks, that a fit will use.
    """
    weight, bias = closure.head.weight, closure.head.bias
    if whole:
        require_group(closure, ranks)
    _check_shapes(closure, weight.shape[1], may_be_empty=ranks.size > 1 or not whole)
    # The head may have moved; the data follows it once.
    closure.X = placement.placed(closure.X, weight.device, closure.stream)
    rows = _rows_of(closure, weight.device)
    dtype = HeadProblem.working_dtype(weight, closure.X, len(weight))

    def check(*data: Any) -> tuple[Loss, Tensor | None]:
        return Rows(closure.loss, *data).checked(weight, dtype, ranks, whole)

    data = rows.y, rows.weights, rows.offset
    if ranks.size > 1:
        # The checks are collective, so no rank may skip them on its own.
        loss, offset = check(*data)
    else:
        key = closure.loss, whole, dtype, weight.dtype, len(weight)
        loss, offset = closure._checked.get(key, data, check)
    l2 = checks.non_negative("l2", closure.l2)
    return HeadProblem(_design(closure), loss, weight, bias, l2, loss.eps, offset=offset)


def require_group(closure: HeadLoss, ranks: Ranks) -> None:
    if closure._replicated and ranks.group is None and several_processes():
        raise ValueError(
            "the HeadLoss has a DistributedDataParallel head, but process_group=None, so each "
            "rank would fit its own rows; pass process_group=torch.distributed.group.WORLD."
        )


def _design(closure: HeadLoss) -> Design:
    X, weight = closure.X, closure.head.weight
    if not len(X):
        # The row of weight zero that stands in for an empty shard.
        X = torch.zeros(1, X.shape[1], dtype=X.dtype, device=weight.device)
    if X.layout == torch.strided:
        return design_of(X, weight.dtype, weight.device)
    key, checksum = sparse.signature(X)
    return closure._sparse.get(
        (key, weight.device), [checksum], lambda _: design_of(X, weight.dtype, weight.device)
    )


def _rows_of(closure: HeadLoss, device: torch.device) -> Rows:
    for name in ("y", "sample_weight", "offset"):
        data = getattr(closure, name)
        if data is not None and not (isinstance(data, Tensor) and data.device == device):
            setattr(closure, name, checks.as_tensor(name, data, device))
    return Rows(closure.loss, closure.y.detach(), closure.sample_weight, closure.offset)


def _check_shapes(closure: HeadLoss, width: int, may_be_empty: bool) -> None:
    if not isinstance(closure.X, Tensor) or closure.X.requires_grad:
        closure.X = placement.as_matrix(closure.X)
    shape = tuple(closure.X.shape)
    if len(shape) != 2 or shape[1] != width:
        raise ValueError(
            f"X has shape {shape} but the head takes {width} features; pass a matrix of shape "
            f"(n, {width})."
        )
    if not shape[0] and not may_be_empty:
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
    return _rows_of(closure, ranks.device).shares(ranks, whole)


def _is_replicated(head: Any) -> bool:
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
