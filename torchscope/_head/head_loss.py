"""`HeadLoss`: a closure that also declares its structure."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from .._support import checks, frames
from .._support.ranks import Ranks, several_processes
from .data import placement, sparse
from .data.design import Design, blank_row, design_of, held_design
from .data.loader import Batches, Selector, by_row, extract_features, require_fixed_order
from .data.problem import TABLES_TO_EVALUATE, Gradients, HeadProblem
from .data.stream import Pass, Stream, require_streamable
from .gradients import set_provisional, with_gradients
from .layer import is_replicated, is_traced, linear_layer, through_layer
from .losses.custom import LossFunction
from .losses.named import LOSSES, Loss, loss_class
from .losses.rows import Rows
from .memo import Memo

# Up to this many entries, the constructor checks that X is finite. A larger X is checked by the
# first product with it, which saves a pass.
_CHECK_AT_ONCE = 1 << 22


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

    # Defaults on the class, so that older pickles, which lack these attributes, still work.
    offset: Tensor | None = None
    stream: bool | None = None
    _replicated = False
    _names: list[str] | None = None
    #: The batches of a stream, whose X and y have no rows.
    _batches: Batches | None = None
    #: If X holds only the columns that a pass over a stream has kept: their indices.
    _columns: Tensor | None = None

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
        self._names = frames.column_names(X)
        self.y = loss_class(loss).y_as_tensor(y, device)
        if offset is not None:
            self.offset = checks.as_tensor("offset", offset, device)
        if self.X.ndim > 2 and self.X.layout == torch.strided:
            self._flatten_tokens()
        # Among several processes these rows may be one shard, which may be empty or of one class.
        # The optimizer, which knows the process group, makes those checks.
        problem = problem_of(self, Ranks(None, device), whole=not several_processes())
        if problem.design.entries <= _CHECK_AT_ONCE:
            problem.design.require_finite()

    def _declare(self, head: nn.Module, loss: Any, l2: float, sample_weight: Any) -> None:
        """Check and store the arguments that data in memory and streams have in common."""
        self.head, self._replicated = linear_layer(head), is_replicated(head)
        if not callable(loss):
            checks.choice("loss", loss, tuple(LOSSES), ", or a function (outputs, y) -> loss")
        self.loss: str | LossFunction = loss
        #: Arguments for the class of a named loss.
        self._loss_parameters: Mapping[str, float] = {}
        self.l2 = checks.non_negative("l2", l2)
        self.sample_weight = None
        if sample_weight is not None:
            device = self.head.weight.device
            self.sample_weight = checks.as_tensor("sample_weight", sample_weight, device)
        self._sparse: Memo[Design] = Memo()
        self._checked: Memo[tuple[Loss, Tensor | None]] = Memo()

    def _flatten_tokens(self) -> None:
        """Make each token of a (batch, tokens, p) X a row, in X and in what goes with it."""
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
        stream: bool = False,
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
            sample_weight: follows the loader's order, so the loader must not shuffle.
            stream: never hold the features? Each pass then runs the loader and the backbone again,
                and keeps a few columns. The loader may shuffle, but must give the same rows.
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
        if not checks.flag("stream", stream):
            X, y = extract_features(batches, weight)
            self = cls(head, X, y, loss, l2=l2, sample_weight=sample_weight)
            if sample_weight is not None:
                require_fixed_order(batches, y)
            return self
        self = cls.__new__(cls)
        self._declare(head, loss, l2, sample_weight)
        require_streamable(batches, loss)
        self.X, self.y = weight.new_zeros(0, batches.width), weight.new_zeros(0)
        self.stream, self._batches, self._columns = True, batches, None
        return self

    def __call__(self) -> Tensor:
        weight = self.head.weight
        params: list[Tensor] = [param for param in self.head.parameters() if param.requires_grad]
        ranks, dtype = Ranks(None, weight.device), torch.promote_types(weight.dtype, torch.float32)
        with torch.autocast(weight.device.type, enabled=False):
            if is_traced(weight, self.X):
                value = through_layer(problem_of(self, ranks, whole=False), self.X).to(dtype)
                parts = torch.autograd.grad(
                    value, params, retain_graph=True, materialize_grads=True
                )
                return set_provisional(value, params, parts)
            with torch.no_grad():
                value, gradients = self._derivatives(ranks)
            params, parts = list(gradients), tuple(gradients.values())
            return set_provisional(with_gradients(value.to(dtype), params, parts), params, parts)

    def _derivatives(self, ranks: Ranks) -> tuple[Tensor, Gradients]:
        """The loss with its ridge, and the gradient of each trainable parameter."""
        if self._batches is None:
            problem = problem_of(self, ranks, whole=False)
            problem.require_tables(TABLES_TO_EVALUATE)
            return problem.derivatives()
        weight, bias, l2 = self.head.weight, self.head.bias, checks.non_negative("l2", self.l2)
        value, gradient, bias_gradient = stream_of(self, ranks, whole=False).derivatives(bias)
        pairs = (weight, gradient + l2 * weight), (bias, bias_gradient)
        gradients: Gradients = {p: part for p, part in pairs if p is not None and p.requires_grad}
        return value + l2 / 2 * weight.to(value.dtype).square().sum(), gradients

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if not isinstance(value, Memo)}
        if self.X.layout != torch.strided:
            # Compressed layouts cannot be deep-copied.
            state["X"] = self.X.to_sparse_coo()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._loss_parameters = {}
        vars(self).update(state, _sparse=Memo(), _checked=Memo())


def feature_names(closure: HeadLoss) -> list[str] | None:
    return closure._names


def reweighted(closure: HeadLoss, l2: float, sample_weight: Tensor | None) -> HeadLoss:
    """The same data under another ridge and other row weights. It shares the compressed X."""
    return _changed(closure, l2=l2, sample_weight=sample_weight)


def with_loss_parameters(closure: HeadLoss, **parameters: float) -> HeadLoss:
    """The same data in memory, with `parameters` for the class of its named loss."""
    assert not is_streamed(closure)
    return _changed(closure, _loss_parameters=parameters)


def _changed(closure: HeadLoss, **changes: Any) -> HeadLoss:
    other = object.__new__(type(closure))
    vars(other).update(vars(closure), _checked=Memo(), **changes)
    return other


def is_declared(closure: object) -> TypeGuard[HeadLoss]:
    """Is it a `HeadLoss` whose attributes describe its loss? Not if `__call__` is overridden."""
    return isinstance(closure, HeadLoss) and type(closure).__call__ is HeadLoss.__call__


def declares(closure: object, params: list[Tensor]) -> bool:
    """Does `is_declared` hold, with `params` exactly the head's trainable weight and bias?"""
    if not is_declared(closure):
        return False
    weight, bias = closure.head.weight, closure.head.bias
    own = [weight] if bias is None or not bias.requires_grad else [weight, bias]
    return weight.requires_grad and set(map(id, own)) == set(map(id, params))


def is_streamed(closure: object) -> bool:
    return isinstance(closure, HeadLoss) and closure._batches is not None


def stream_of(closure: HeadLoss, ranks: Ranks, whole: bool = True) -> Stream:
    """The batches and the loss of a streamed `closure`. `whole` is as in `problem_of`."""
    assert closure._batches is not None
    if whole:
        _require_group(closure, ranks)
    return Stream(closure._batches, closure.loss, closure.sample_weight, closure.head.weight, ranks)


def holding(closure: HeadLoss, columns: Tensor, done: Pass) -> HeadLoss:
    """A stream's loss as one in memory, on the `columns` that the pass `done` has kept.

    It equals the stream's loss as long as the weights of all other columns are zero.
    """
    data = {"X": done.kept, "y": done.rows.y, "sample_weight": done.rows.weights}
    return _changed(closure, _batches=None, _columns=columns, **data)


def problem_of(closure: HeadLoss, ranks: Ranks, whole: bool = True) -> HeadProblem:
    """The checked data and loss of `closure` as they are now; they may have changed in place.

    `whole` says that these are all the rows, with those of the other ranks, that a fit will use.
    """
    weight, bias = closure.head.weight, closure.head.bias
    if whole:
        _require_group(closure, ranks)
    rows, columns = _rows_of(closure, weight.device), closure._columns
    width = weight.shape[1] if columns is None else len(columns)
    if not isinstance(closure.X, Tensor) or closure.X.requires_grad:
        closure.X = placement.as_matrix(closure.X)
    rows.require_shape(tuple(closure.X.shape), width, may_be_empty=ranks.size > 1 or not whole)
    # The head may have moved to another device. X is stored again, so that it moves only once.
    closure.X = placement.placed(closure.X, weight.device, closure.stream)
    dtype = HeadProblem.working_dtype(weight, closure.X, len(weight))

    def check(y: Tensor, weights: Any, offset: Any) -> tuple[Loss, Tensor | None]:
        return Rows(closure.loss, y, weights, offset, rows.parameters).checked(
            weight, dtype, ranks, whole
        )

    data = rows.y, rows.weights, rows.offset
    if ranks.size > 1:
        # The checks communicate, so a rank that skipped them by its cache would block the others.
        loss, offset = check(*data)
    else:
        key = closure.loss, whole, dtype, weight.dtype, len(weight)
        loss, offset = closure._checked.get(key, data, check)
    l2 = checks.non_negative("l2", closure.l2)
    return HeadProblem(_design(closure), loss, weight, bias, l2, loss.eps, offset=offset)


def _require_group(closure: HeadLoss, ranks: Ranks) -> None:
    if closure._replicated and ranks.group is None and several_processes():
        raise ValueError(
            "the HeadLoss has a DistributedDataParallel head, but process_group=None, so each "
            "rank would fit its own rows; pass process_group=torch.distributed.group.WORLD."
        )


def _design(closure: HeadLoss) -> Design:
    """X as a `Design`. That of a sparse X is costly to build, so it is kept until X changes."""
    X, weight = closure.X, closure.head.weight
    if not len(X):
        X = blank_row(X)
    if closure._columns is not None:
        return held_design(X, closure._columns, weight.shape[1], weight.dtype)
    if X.layout == torch.strided:
        return design_of(X, weight.dtype, weight.device)
    key, checksum = sparse.signature(X)
    return closure._sparse.get(
        (key, weight.device), [checksum], lambda _: design_of(X, weight.dtype, weight.device)
    )


def _rows_of(closure: HeadLoss, device: torch.device) -> Rows:
    """The targets, weights and offset of `closure`, which are first moved to `device`."""
    if closure._batches is not None:
        raise ValueError(
            "this needs the rows in memory, but the HeadLoss has stream=True. Leave that out, or "
            "choose a size with sparsity_path and a criterion or a held-out loader."
        )
    for name in ("y", "sample_weight", "offset"):
        data = getattr(closure, name)
        if data is not None and not (isinstance(data, Tensor) and data.device == device):
            setattr(closure, name, checks.as_tensor(name, data, device))
    y, parameters = closure.y.detach(), closure._loss_parameters
    return Rows(closure.loss, y, closure.sample_weight, closure.offset, parameters)


def row_counts(closure: HeadLoss) -> Tensor:
    """The (n,) weights as they were given, with zero for a row whose label is ignored."""
    return _rows_of(closure, closure.head.weight.device).counts()


def row_weights(closure: HeadLoss, ranks: Ranks, whole: bool = True) -> Tensor:
    """The (n,) weights of this rank's rows, which sum to 1 over all ranks."""
    return _rows_of(closure, ranks.device).shares(ranks, whole)
