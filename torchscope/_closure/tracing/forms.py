"""The ways to write a linear head.

A *form* is a function for one torch call. It takes the `Weights` and then the arguments of that
call. It returns a `Product` if the call is a linear head, a `Term` if later calls may make it one,
and otherwise None.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from . import bags
from .products import (
    MULTIPLICATIONS,
    REDUCTIONS,
    Product,
    Term,
    Weights,
    contraction,
    is_data,
    reduction,
)


def _trailing(ndim: int) -> list[Hashable]:
    """Labels that line dimensions up from the right, as broadcasting does."""
    return [*range(-ndim, 0)]


def _plus(product: Product | None, bias: Tensor | None) -> Product | None:
    if product is None or bias is None:
        return product
    return product.followed_by(lambda it: it + bias.to(it.dtype))


def _matmul(weights: Weights, input: Tensor, other: Tensor) -> Product | None:
    rows, columns = ["row"][: input.ndim - 1], ["column"][: other.ndim - 1]
    left = [*_trailing(input.ndim - 2), *rows, "inner"]
    right = [*_trailing(other.ndim - 2), "inner", *columns]
    kept = [*_trailing(max(input.ndim, other.ndim) - 2), *rows, *columns]
    return contraction(weights, input, left, other, right, kept)


def _addmm(
    weights: Weights, input: Tensor, mat1: Tensor, mat2: Tensor, *, beta: Any = 1, alpha: Any = 1
) -> Product | None:
    product = _matmul(weights, mat1, mat2)
    if product is not None and alpha != 1:
        product = product.followed_by(lambda it: alpha * it)
    return _plus(product, input if beta == 1 else beta * input if beta else None)


def _tensordot(weights: Weights, a: Tensor, b: Tensor, dims: Any = 2, out: None = None) -> Any:
    firsts, seconds = (range(-dims, 0), range(dims)) if isinstance(dims, int) else dims
    left, right = [*range(a.ndim)], [*range(a.ndim, a.ndim + b.ndim)]
    for first, second in zip(firsts, seconds, strict=True):
        right[second] = left[first]
    kept = [label for label in left + right if (label in left) != (label in right)]
    return contraction(weights, a, left, b, right, kept) if out is None else None


def _inner(weights: Weights, input: Tensor, other: Tensor) -> Product | None:
    return _tensordot(weights, input, other, ([-1], [-1]))


def _linear(weights: Weights, input: Tensor, weight: Tensor, bias: Any = None) -> Product | None:
    return _plus(_inner(weights, input, weight), bias)


def _einsum(weights: Weights, equation: str, *operands: Any) -> Product | None:
    left, right = operands[0] if len(operands) == 1 and type(operands[0]) is list else operands
    terms, arrow, result = equation.replace(" ", "").replace("...", ".").partition("->")
    first, second = terms.split(",")
    if not arrow:
        result = "." + "".join(sorted(x for x in terms if x.isalpha() and terms.count(x) == 1))

    def labels(term: str, unnamed: int) -> list[Hashable]:
        return [label for x in term for label in (_trailing(unnamed) if x == "." else [x])]

    spans = [x.ndim - len(term.replace(".", "")) for x, term in ((left, first), (right, second))]
    kept = labels(result, max(spans))
    return contraction(
        weights, left, labels(first, spans[0]), right, labels(second, spans[1]), kept
    )


def _convolution(
    weights: Weights,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Product | None:
    """This is a linear head if, in each direction, the kernel has length 1 or spans the input."""
    kernel = weight.shape[2:]
    unpadded = padding in (0, "valid") or (
        math.prod(kernel) == 1 if padding == "same" else not any(padding)
    )
    if weights.behind(weight) is None or groups != 1 or not unpadded:
        return None
    strides = [stride] if isinstance(stride, int) else stride
    batch = ["batch"][: input.ndim - len(kernel) - 1]
    left: list[Hashable] = [*batch, "in"]
    right: list[Hashable] = ["out", "in"]
    kept: list[Hashable] = [*batch, "out"]
    for dim in range(-len(kernel), 0):
        if kernel[dim] == 1:
            input = input.transpose(dim, -1)[..., :: strides[dim % len(strides)]].transpose(dim, -1)
        elif kernel[dim] != input.shape[dim]:
            return None
        left.append(dim)
        right.append(dim)
        # A direction that the kernel covers is contracted, and leaves a length of 1.
        kept.append(dim if kernel[dim] == 1 else ("covered", dim))
    product = contraction(weights, input, left, weight, right, kept)
    return _plus(product, None if bias is None else bias.view(-1, *[1] * len(kernel)))


@dataclass(frozen=True)
class Elementwise:
    """The `Term` for `X * w`. Summing it over the features gives a product."""

    weights: Weights
    left: Tensor
    right: Tensor

    @property
    def shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.left.shape, self.right.shape)

    def then(self, func: Any, args: Any, kwargs: Any, place: int) -> Product | None:
        if func not in REDUCTIONS:
            return None
        left, right, shape = self.left, self.right, self.shape
        dims, remaining = reduction(shape, *args[1:], **kwargs)
        kept = [label for at, label in enumerate(_trailing(len(shape))) if at not in dims]
        product = contraction(
            self.weights, left, _trailing(left.ndim), right, _trailing(right.ndim), kept
        )
        if product is None:
            return None
        if REDUCTIONS[func]:
            product = product.followed_by(lambda it: it / math.prod(shape[dim] for dim in dims))
        return product.followed_by(lambda it: it.view(remaining))

    def product(self) -> None:
        return None


def _multiply(weights: Weights, input: Any, other: Any) -> Elementwise | None:
    for view, data in ((input, other), (other, input)):
        if weights.behind(view) is not None and weights.behind(data) is None:
            dense = is_data(data) and data.layout == torch.strided
            return Elementwise(weights, data, view) if dense and data.ndim > 1 else None
    return None


def _vecdot(weights: Weights, x: Tensor, y: Tensor, *, dim: int = -1) -> Product | None:
    return Elementwise(weights, x, y).then(torch.sum, (None, dim), {}, 0)


_MATMULS = (
    torch.matmul, torch.mm, torch.mv, torch.bmm, torch.dot, torch.linalg.matmul, torch.sparse.mm,
    torch.spmm, Tensor.matmul, Tensor.__matmul__, Tensor.mm, Tensor.mv, Tensor.bmm, Tensor.dot,
)  # fmt: skip
_ADDMMS = (
    torch.addmm, torch.addmv, torch.baddbmm, torch.sparse.addmm,
    Tensor.addmm, Tensor.addmv, Tensor.baddbmm,
)  # fmt: skip
#: The form of each torch call.
FORMS: dict[Any, Callable[..., Product | Term | None]] = {
    **dict.fromkeys(_MATMULS, _matmul),
    **dict.fromkeys(_ADDMMS, _addmm),
    **dict.fromkeys(MULTIPLICATIONS, _multiply),
    **dict.fromkeys((F.conv1d, F.conv2d, F.conv3d), _convolution),
    **dict.fromkeys((torch.inner, Tensor.inner), _inner),
    F.linear: _linear,
    torch.tensordot: _tensordot,
    torch.einsum: _einsum,
    torch.linalg.vecdot: _vecdot,
    F.embedding: bags.embedding,
    F.embedding_bag: bags.embedding_bag,
    Tensor.__getitem__: bags.lookup,
}
#: Calls whose result may be the same weight in another dtype.
CASTS = {Tensor.to, Tensor.type_as, Tensor.double, Tensor.float, Tensor.half, Tensor.bfloat16}
