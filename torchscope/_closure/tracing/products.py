"""A product of data with a weight, in one form however it was written.

Any product of two tensors is a contraction of labelled dimensions, as in `einsum`. It is a linear
head if one factor is a view of a whole weight, with the contracted dimensions all before or all
after the others. The weight's flat entries are then a (k, p) or a (p, k) matrix, for k outputs and
p features.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

Labels = Sequence[Hashable]
Sizes = tuple[int, ...]


@dataclass(frozen=True)
class Product:
    """`features @ W.T` for `count` rows of `width` features, where W is all of `weight`."""

    weight: Tensor
    #: Is the weight stored as (p, k)?
    transposed: bool
    count: int
    width: int
    sparse: bool
    #: Returns the features as (..., p). It is a function because that may need a copy.
    features: Callable[[], Tensor]
    #: Turns (n, k) outputs into what the torch call would return, with its shape and bias.
    arrange: Callable[[Tensor], Tensor]

    @property
    def outputs(self) -> int:
        return self.weight.numel() // self.width

    def rows(self) -> Tensor:
        """The features as a detached (n, p) matrix."""
        features = self.features().detach()
        return features if features.ndim == 2 else features.reshape(self.count, self.width)

    def matrix(self, entries: Tensor) -> Tensor:
        """`entries`, which has the weight's shape, as a (k, p) matrix."""
        if self.transposed:
            return entries.reshape(self.width, -1).T
        return entries.reshape(-1, self.width)

    def compute(self, columns: Tensor | None = None) -> Tensor:
        """The (n, k) outputs without a bias, recorded by autograd.

        If `columns` is given, only those features are used. That needs dense features.
        """
        features, weight = self.features(), self.matrix(self.weight)
        if columns is not None:
            features = features.gather(-1, columns.expand(*features.shape[:-1], -1))
            weight = weight.index_select(1, columns)
        dtype = torch.promote_types(features.dtype, weight.dtype)
        return (features.to(dtype) @ weight.to(dtype).T).reshape(self.count, self.outputs)

    def followed_by(self, function: Callable[[Tensor], Tensor]) -> Product:
        """The same product, with `function` applied to its result."""
        return replace(self, arrange=lambda outputs: function(self.arrange(outputs)))


class Term(Protocol):
    """A tensor that further calls may turn into a product, as a sum does to `X * w`."""

    def then(self, func: Any, args: Any, kwargs: Any, place: int) -> Term | Product | None:
        """The term or product that results when this term is `args[place]` in a call of `func`.

        None if the result is neither.
        """

    def product(self) -> Product | None:
        """This term as a product, or None if it is not one without further calls."""


class Weights:
    """Recognises the given weights, and whole views and casts of them."""

    def __init__(self, weights: list[Tensor]) -> None:
        # Maps an id to its tensor and that tensor's weight. Holding the tensor keeps Python from
        # reusing its id.
        self._known = {id(weight): (weight, weight) for weight in weights}

    def behind(self, tensor: Any) -> Tensor | None:
        """The weight of which `tensor` is a view or a cast with as many entries, or None."""
        if not isinstance(tensor, Tensor):
            return None
        known = self._known.get(id(tensor)) or self._known.get(id(tensor._base))
        return known[1] if known and 0 < tensor.numel() == known[1].numel() else None

    def add_cast(self, tensor: Tensor, cast: Tensor) -> None:
        """Record `cast` as a copy of the weight behind `tensor`, if device and strides match."""
        weight = self.behind(tensor)
        alike = cast.device == tensor.device and cast.stride() == tensor.stride()
        if weight is not None and alike and cast.is_floating_point():
            self._known[id(cast)] = cast, weight


def dims_in_order(view: Tensor, weight: Tensor) -> Sizes | None:
    """The dimensions of `view` that are longer than 1, ordered as in the weight's own shape.

    None unless `view` is a permutation or a row-major reshape of `weight`.
    """
    return _dims_in_order(view.shape, view.stride(), weight.shape, weight.stride())


@functools.lru_cache(maxsize=256)
def _dims_in_order(shape: Sizes, strides: Sizes, own: Sizes, own_strides: Sizes) -> Sizes | None:
    dims = [dim for dim, size in enumerate(shape) if size > 1]
    wanted = [pair for pair in zip(own, own_strides, strict=True) if pair[0] > 1]
    found = [(shape[dim], strides[dim]) for dim in dims]
    if sorted(found) == sorted(wanted):
        return tuple(dims[found.index(pair)] for pair in wanted)
    dims.sort(key=lambda dim: -strides[dim])
    reshaped = _row_major(wanted) and _row_major([(shape[dim], strides[dim]) for dim in dims])
    return tuple(dims) if reshaped else None


def _row_major(pairs: list[tuple[int, int]]) -> bool:
    """Do these (size, stride) pairs describe a contiguous tensor?"""
    sizes = [size for size, _ in pairs]
    return all(stride == math.prod(sizes[at + 1 :]) for at, (_, stride) in enumerate(pairs))


def is_data(tensor: Any) -> bool:
    """Is this an ordinary real tensor that can be kept and read later?

    Subclasses and nested tensors are not. Nor are the wrappers that `torch.vmap` and similar
    transforms pass, which have no storage and are invalid outside the transform.
    """
    if type(tensor) not in (Tensor, torch.nn.Parameter) or tensor.is_nested or tensor.is_complex():
        return False
    try:
        return tensor.layout != torch.strided or bool(tensor.data_ptr()) or not tensor.numel()
    except RuntimeError:
        return False


def contraction(
    weights: Weights, left: Any, left_labels: Labels, right: Any, right_labels: Labels, kept: Labels
) -> Product | None:
    """Describe `einsum(left, left_labels, right, right_labels, kept)` as a `Product`.

    `kept` labels the dimensions of the result. Returns None unless exactly one factor is a whole
    weight and the contraction is a linear head.
    """
    if weights.behind(right) is None:
        left, left_labels, right, right_labels = right, right_labels, left, left_labels
    weight = weights.behind(right)
    if weight is None or weights.behind(left) is not None or not is_data(left):
        return None
    if (order := dims_in_order(right, weight)) is None:
        return None
    plan = _plan(left.shape, (*left_labels,), right.shape, (*right_labels,), order, (*kept,))
    sparse = left.layout != torch.strided
    if plan is None or (sparse and (left.ndim, len(plan.row_shape)) != (2, 1)):
        return None

    def features() -> Tensor:
        if sparse:
            return left.t() if plan.permutation[0] else left
        return left.permute(plan.permutation).reshape(*plan.row_shape, plan.width)

    count = math.prod(plan.row_shape)
    return Product(weight, plan.transposed, count, plan.width, sparse, features, plan.arrange)


class _Plan(NamedTuple):
    """How to turn a contraction into a matrix product, and its outputs into the result."""

    transposed: bool
    width: int
    #: Moves the data's contracted dimensions to the end. The others have `row_shape`.
    permutation: Sizes
    row_shape: Sizes
    #: The shape that gives the (n, k) outputs one dimension for each label.
    labelled_shape: Sizes
    #: The dimensions of that shape which the result sums over.
    summed: Sizes
    #: Permutes that shape into the result's order, with the summed dimensions last.
    result_order: Sizes
    result_shape: Sizes

    def arrange(self, outputs: Tensor) -> Tensor:
        if self.summed:
            outputs = outputs.reshape(self.labelled_shape).sum(self.summed, keepdim=True)
            outputs = outputs.permute(self.result_order)
        elif sorted(self.result_order) != [*self.result_order]:
            outputs = outputs.reshape(self.labelled_shape).permute(self.result_order)
        return outputs.reshape(self.result_shape).contiguous()


@functools.lru_cache(maxsize=256)
def _plan(
    shape: Sizes, labels: Labels, view_shape: Sizes, view_labels: Labels, order: Sizes, kept: Labels
) -> _Plan | None:
    """The plan for data of `shape` and a weight's view, or None if they make no linear head.

    `order` is the result of `dims_in_order`, and `kept` labels the dimensions of the result.
    """
    if (len({*labels}), len({*view_labels})) != (len(shape), len(view_shape)):
        return None
    # A dimension of length 1 broadcasts, so it counts as absent.
    data = {label: size for label, size in zip(labels, shape, strict=True) if size != 1}
    own = {view_labels[dim]: view_shape[dim] for dim in order}
    inputs, outputs = [x for x in own if x in data], [x for x in own if x not in data]
    if any(label in kept or data[label] != own[label] for label in inputs):
        return None
    if [*own] not in (outputs + inputs, inputs + outputs):
        return None
    row_dims = [dim for dim, label in enumerate(labels) if label not in inputs]
    sizes, present = data | own, [label for label in data if label not in inputs] + outputs
    summed = [at for at, label in enumerate(present) if label not in kept]
    return _Plan(
        transposed=[*own] != outputs + inputs,
        width=math.prod(own[label] for label in inputs),
        permutation=(*row_dims, *map(labels.index, inputs)),
        row_shape=tuple(shape[dim] for dim in row_dims),
        labelled_shape=tuple(sizes[label] for label in present),
        summed=(*summed,),
        result_order=(*(present.index(label) for label in kept if label in present), *summed),
        result_shape=tuple(sizes.get(label, 1) for label in kept),
    )


def reduction(
    shape: Sizes,
    dim: Any = None,
    keepdim: bool = False,
    *,
    axis: Any = None,
    keepdims: bool = False,
) -> tuple[Sizes, Sizes]:
    """The dimensions that `sum` or `mean` reduces with these arguments, and the result's shape."""
    dim, every = dim if axis is None else axis, range(len(shape))
    dims = tuple(sorted(every[each] for each in ([dim] if isinstance(dim, int) else dim or every)))
    left = [1 if at in dims else shape[at] for at in every if keepdim or keepdims or at not in dims]
    return dims, (*left,)


#: The calls that add entries up, and whether they then divide by their number.
REDUCTIONS = {torch.sum: False, Tensor.sum: False, torch.mean: True, Tensor.mean: True}
MULTIPLICATIONS = (
    torch.mul, torch.multiply, Tensor.mul, Tensor.multiply, Tensor.__mul__, Tensor.__rmul__,
)  # fmt: skip
