"""Seeing, narrowing and replacing the products of a weight while a closure runs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

_PRODUCTS = {
    torch.matmul, torch.mm, torch.mv, torch.sparse.mm,
    Tensor.matmul, Tensor.__matmul__, Tensor.mm, Tensor.mv,
}  # fmt: skip


@dataclass
class Product:
    """One `features @ operand.T + bias`, where the operand is a view of all of `weight`."""

    weight: Tensor
    features: Tensor
    #: (k, p), or (p,) if the result has no output dimension.
    operand: Tensor
    bias: Tensor | None
    #: Is the weight stored as (p, k)?
    transposed: bool

    @property
    def outputs(self) -> int:
        return self.weight.numel() // self.features.shape[-1]

    def rows(self) -> Tensor:
        """The features as a matrix, outside the graph."""
        features = self.features.detach()
        return features if features.ndim == 2 else features.reshape(-1, features.shape[-1])


class Interceptor(TorchFunctionMode):
    """Hands every product with one of `weights` to `handle`."""

    def __init__(self, weights: list[Tensor]) -> None:
        super().__init__()
        self._weights = {id(weight) for weight in weights}

    def handle(self, product: Product, ordinary: Callable[[], Tensor]) -> Tensor:
        raise NotImplementedError

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if (func is F.linear or func in _PRODUCTS) and len(args) > 1 and kwargs.keys() <= {"bias"}:
            bias = args[2] if len(args) > 2 else kwargs.get("bias")
            product = self._match(args[0], args[1], bias, outputs_first=func is F.linear)
            if product is not None:
                return self.handle(product, lambda: func(*args, **kwargs))
        return func(*args, **kwargs)

    def _match(self, features: Any, operand: Any, bias: Any, outputs_first: bool) -> Product | None:
        if type(features) not in (Tensor, torch.nn.Parameter) or not isinstance(operand, Tensor):
            return None
        weight = operand if id(operand) in self._weights else operand._base
        if weight is None or id(weight) not in self._weights or operand.numel() != weight.numel():
            return None
        if operand.ndim not in (1, 2) or not features.ndim or not features.numel():
            return None
        if features.is_nested or 0 in operand.stride() or _transformed(features):
            return None
        if operand.ndim == 2 and not outputs_first:
            operand = operand.T
        width = operand.shape[-1]
        if features.shape[-1] != width:
            return None
        if width == weight.numel():
            fits = width in weight.shape or weight.is_contiguous()
            return Product(weight, features, operand, bias, False) if fits else None
        for transposed, view in ((False, operand), (True, operand.T)):
            if view.shape == weight.shape and view.stride() == weight.stride():
                return Product(weight, features, operand, bias, transposed)
        return None


def _transformed(tensor: Tensor) -> bool:
    """Is it a stand-in from `torch.vmap` or the like, which is void outside that call?"""
    try:
        return tensor.layout == torch.strided and not tensor.data_ptr()
    except RuntimeError:
        return True


class Observer(Interceptor):
    """Changes nothing. Notes the products, and joins inputs that are slices of one matrix."""

    def __init__(self, weights: list[Tensor]) -> None:
        super().__init__(weights)
        self.first: Product | None = None
        #: All input rows, while they can be had without a copy.
        self.features: Tensor | None = None
        self.entries = 0
        #: Were all products with one weight, laid out in one way?
        self.uniform = True
        self.dtype = torch.float64

    def handle(self, product: Product, ordinary: Callable[[], Tensor]) -> Tensor:
        result = ordinary()
        self.entries += product.features.numel()
        if self.first is None:
            self.first, self.features, self.dtype = product, product.rows(), result.dtype
            product.features, product.operand = self.features, product.operand.detach()
        else:
            first = self.first
            self.uniform &= product.weight is first.weight and product.outputs == first.outputs
            self.uniform &= product.transposed == first.transposed
            self.features = (
                None if self.features is None else _extend(self.features, product.rows())
            )
        return result


def _extend(rows: Tensor, more: Tensor) -> Tensor | None:
    if rows.layout != torch.strided or more.layout != torch.strided:
        return None
    adjacent = (
        rows.untyped_storage().data_ptr() == more.untyped_storage().data_ptr()
        and (rows.stride(), rows.dtype, rows.shape[1]) == (more.stride(), more.dtype, more.shape[1])
        and more.storage_offset() == rows.storage_offset() + len(rows) * rows.stride(0)
    )
    shape = (len(rows) + len(more), rows.shape[1])
    return rows.as_strided(shape, rows.stride()) if adjacent else None


class Visitor(Interceptor):
    """Changes nothing. Shows each product to `visit` while its input is still valid."""

    def __init__(self, weights: list[Tensor], visit: Callable[[Product], object]) -> None:
        super().__init__(weights)
        self._visit = visit

    def handle(self, product: Product, ordinary: Callable[[], Tensor]) -> Tensor:
        with torch.no_grad(), torch.autocast(product.weight.device.type, enabled=False):
            self._visit(product)
        return ordinary()


class Narrower(Interceptor):
    """Computes products from the live columns alone.

    The columns are gathered anew from each input, so there is no cache to go stale, and the loss
    and the live gradients are exact as long as the other weights are zero.
    """

    def __init__(self, live: dict[Tensor, Tensor]) -> None:
        """`live` maps each weight to a mask of its live entries."""
        super().__init__(list(live))
        self._live = live
        self._columns: dict[tuple[int, bool, int], Tensor] = {}

    def handle(self, product: Product, ordinary: Callable[[], Tensor]) -> Tensor:
        features, width = product.features, product.features.shape[-1]
        key = (id(product.weight), product.transposed, width)
        if key not in self._columns:
            mask = self._live[product.weight]
            mask = mask.T if product.transposed else mask.reshape(-1, width)
            self._columns[key] = mask.any(0).nonzero()[:, 0]
        columns = self._columns[key]
        if features.layout != torch.strided or not 0 < len(columns) <= width // 8:
            return ordinary()
        gathered = features.gather(-1, columns.expand(*features.shape[:-1], -1))
        result = F.linear(gathered, product.operand.index_select(-1, columns))
        return result if product.bias is None else result + product.bias.to(result.dtype)


class Substitute(Interceptor):
    """Puts the columns of a (k, n) `predictor` in place of the products, in their order."""

    def __init__(self, weight: Tensor, predictor: Tensor, dtype: torch.dtype) -> None:
        super().__init__([weight])
        self._predictor, self._dtype = predictor, dtype
        self._used = 0

    def __enter__(self) -> Substitute:
        self._used = 0
        return super().__enter__()

    @property
    def complete(self) -> bool:
        return self._used == self._predictor.shape[1]

    def handle(self, product: Product, ordinary: Callable[[], Tensor]) -> Tensor:
        shape = product.features.shape[:-1]
        first, self._used = self._used, self._used + shape.numel()
        if self._used > self._predictor.shape[1]:
            return ordinary()
        part = self._predictor[:, first : self._used].T
        result = part.to(self._dtype, memory_format=torch.contiguous_format, copy=True)
        result = result.view(shape + product.operand.shape[:-1])
        return result if product.bias is None else result + product.bias


class NonFiniteFinder(Interceptor):
    """Finds where the first non-finite number enters a call."""

    def __init__(self) -> None:
        super().__init__([])
        self.finding = ""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for place, value in enumerate(() if self.finding else args, 1):
            if isinstance(value, Tensor) and value.is_floating_point():
                self.finding = self.finding or _describe(value.detach(), place, func)
        return func(*args, **(kwargs or {}))


def _describe(value: Tensor, place: int, func: Any) -> str:
    if value.layout != torch.strided or not value.ndim or value.isfinite().all():
        return ""
    where = (~value.isfinite()).nonzero()[0].tolist()
    entry = str(value[tuple(where)].item()).replace("nan", "NaN")
    return (
        f" The first such value is {entry} at index {where} of argument {place}, of shape "
        f"{tuple(value.shape)}, to {getattr(func, '__name__', func)}()."
    )
