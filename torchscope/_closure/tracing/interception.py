"""Seeing, narrowing and replacing the products of a weight while a closure runs."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.module_tracker import ModuleTracker

from ..._head.data.problem import TABLES_TO_EVALUATE, require_tables
from ..._support.compiler import inside_compiled_function
from ..._support.modes import map_tensors
from .forms import CASTS, FORMS, Elementwise
from .products import Product, Term, Weights
from .watch import Watch

#: Calls that ask about a tensor without reading its entries.
_QUERIES = {Tensor.size, Tensor.dim, Tensor.__len__, Tensor.is_inference} | {
    getattr(Tensor, name).__get__ for name in ("shape", "ndim", "dtype", "device")
}
#: Gathering a larger share of the columns costs more than the whole product.
NARROW_SHARE = 1 / 8
# torch's public way to ask whether a backward pass is running. It need not be entered for that.
_TRACKER = ModuleTracker()


@dataclass
class _Pending:
    """A tensor that the closure holds, and that may yet turn out to be a product."""

    held: Tensor
    #: None once the tensor was passed to a call that does not continue the term.
    term: Term | None
    #: Returns the true value. `held` differs from it if it is a lazy placeholder, or if `handle`
    #: replaced the result.
    value: Callable[[], Tensor]


class WeightInterceptor:
    """A block in which every product with one of `weights` is passed to `handle`.

    It sees only the calls on the weights, their views and pending terms. So all else in a closure,
    such as a backbone, runs just as in an ordinary call.
    """

    #: Does it also handle products that activation checkpointing repeats in a backward pass?
    in_backward = False
    #: If True, `X * w` is computed only when something other than a sum needs it.
    lazy = False

    def __init__(self, weights: list[Tensor]) -> None:
        self._params, self._weights = weights, Weights(weights)
        self._pending: dict[int, _Pending] = {}

    def handle(self, product: Product, ordinary: Callable[[], Tensor]) -> Tensor:
        """Return the result of the torch call. `ordinary()` computes it in the usual way."""
        raise NotImplementedError

    def __enter__(self) -> Any:
        self._watch = Watch(self._intercept, self._is_derived)
        for weight in self._params:
            self._watch.add(weight)
        return self

    def __exit__(self, *error: Any) -> None:
        self._watch.end()
        del self._watch
        self._weights, self._pending = Weights(self._params), {}

    def _is_derived(self, tensor: Tensor) -> bool:
        return id(tensor) in self._pending or self._weights.behind(tensor) is not None

    def _intercept(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if _TRACKER.is_bw and not self.in_backward:
            return func(*args, **kwargs)
        found = None
        if self._pending and func not in _QUERIES:
            found, args, kwargs = self._continue_term(func, args, kwargs)
        if found is None and func in FORMS:
            found = _attempt(FORMS[func], self._weights, *args, **kwargs)
        if found is None:
            result = func(*args, **kwargs)
            if func in CASTS and self._weights.behind(args[0]) is not None:
                self._weights.add_cast(args[0], result)
            return result

        def ordinary() -> Tensor:
            return func(*map_tensors(self._value, args), **kwargs)

        if isinstance(found, Product):
            return self.handle(found, ordinary)
        return self._hold(found, ordinary)

    def _continue_term(self, func: Any, args: Any, kwargs: Any) -> tuple[Any, Any, Any]:
        """Returns (found, args, kwargs) for a call that may use a pending tensor.

        If the call continues that tensor's term, `found` is the new term or product. Otherwise it
        is None, and pending tensors in the arguments are replaced by their values.
        """
        for place, arg in enumerate(args[:2]):
            pending = self._pending.get(id(arg))
            if pending is not None and pending.term is not None:
                found = _attempt(pending.term.then, func, args, kwargs, place)
                if found is not None:
                    return found, args, kwargs
        return None, map_tensors(self._resolved, args), map_tensors(self._resolved, kwargs)

    def _hold(self, term: Term, ordinary: Callable[[], Tensor]) -> Tensor:
        """Record `term` as pending, and return the tensor that the closure gets for it."""
        if self.lazy and isinstance(term, Elementwise) and torch.is_grad_enabled():
            # A placeholder of NaN. If code that bypasses the watch reads it, the loss becomes NaN,
            # and the later comparison with an ordinary call notices that.
            dtype = torch.result_type(term.left, term.right)
            held = term.left.new_full((), math.nan, dtype=dtype).expand(term.shape)
            pending = _Pending(held, term, functools.cache(torch.enable_grad()(ordinary)))
        else:
            held = ordinary()
            pending = _Pending(held, term, lambda: held)
        self._pending[id(held)] = pending
        return held

    def _value(self, tensor: Tensor) -> Tensor:
        pending = self._pending.get(id(tensor))
        return tensor if pending is None else pending.value()

    def _resolved(self, tensor: Tensor) -> Tensor:
        """The value of `tensor`. If it is pending and a product, `handle` supplies the value."""
        pending = self._pending.get(id(tensor))
        if pending is not None and pending.term is not None:
            product, pending.term = pending.term.product(), None
            if product is not None:
                with torch.set_grad_enabled(tensor.requires_grad):
                    result = self.handle(product, lambda: tensor)
                pending.value = lambda: result
        return self._value(tensor)


def _attempt(match: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call `match`, and return None if it raises on arguments that it does not support.

    If the arguments are really wrong, the torch call that follows raises its own error.
    """
    with contextlib.suppress(AttributeError, LookupError, RuntimeError, TypeError, ValueError):
        return match(*args, **kwargs)
    return None


class Observer(WeightInterceptor):
    """Records the products without changing them. Joins inputs that are slices of one matrix."""

    def __init__(self, weights: list[Tensor]) -> None:
        super().__init__(weights)
        self.first: Product | None = None
        #: The rows of all inputs so far, or None if joining them would need a copy.
        self.features: Tensor | None = None
        #: The size of all inputs, and of those that are not sparse.
        self.entries = self.dense_entries = 0
        #: Did all products use the same weight in the same layout, with inputs that do not depend
        #: on that weight?
        self.uniform = True
        self.dtype = torch.float64
        #: Did a function or module under `torch.compile` use a weight?
        self.in_compiled_code = False

    def _intercept(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        self.in_compiled_code = self.in_compiled_code or inside_compiled_function()
        return super()._intercept(func, types, args, kwargs)

    def handle(self, product: Product, ordinary: Callable[[], Tensor]) -> Tensor:
        dtype, device = product.weight.dtype, product.weight.device
        require_tables(TABLES_TO_EVALUATE, product.count, product.outputs, dtype, device)
        result, features = ordinary(), product.features()
        self.uniform = self.uniform and not _depends(features, product.weight)
        rows = replace(product, features=features.detach).rows()
        self.entries += product.count * product.width
        self.dense_entries += product.count * product.width * (not product.sparse)
        if self.first is None:
            # Drop the references to the call's tensors, which would keep its graph alive.
            self.first = replace(product, features=rows.detach, arrange=Tensor.detach)
            self.features, self.dtype = rows, result.dtype
        else:
            first = self.first
            self.uniform &= product.weight is first.weight and product.outputs == first.outputs
            self.uniform &= product.transposed == first.transposed
            self.features = None if self.features is None else _extend(self.features, rows)
        return result


def _depends(tensor: Tensor, weight: Tensor) -> bool:
    """Was the tensor computed from the weight, as in `w @ S @ w`?"""
    waiting, seen = [tensor.grad_fn], set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            if getattr(node, "variable", None) is weight:
                return True
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return False


def _extend(rows: Tensor, more: Tensor) -> Tensor | None:
    """One view of `rows` followed by `more`, or None unless they are adjacent in memory."""
    if rows.layout != torch.strided or more.layout != torch.strided:
        return None
    adjacent = (
        rows.untyped_storage().data_ptr() == more.untyped_storage().data_ptr()
        and (rows.stride(), rows.dtype, rows.shape[1]) == (more.stride(), more.dtype, more.shape[1])
        and more.storage_offset() == rows.storage_offset() + len(rows) * rows.stride(0)
    )
    shape = (len(rows) + len(more), rows.shape[1])
    return rows.as_strided(shape, rows.stride()) if adjacent else None


class Visitor(WeightInterceptor):
    """Calls `visit` on each non-empty product, without changing it.

    `visit` runs at once, because the closure may overwrite the features afterwards.
    """

    def __init__(self, weights: list[Tensor], visit: Callable[[Product], object]) -> None:
        super().__init__(weights)
        self._visit = visit

    def handle(self, product: Product, ordinary: Callable[[], Tensor]) -> Tensor:
        if product.count:
            with torch.no_grad(), torch.autocast(product.weight.device.type, enabled=False):
                self._visit(product)
        return ordinary()


class Narrower(WeightInterceptor):
    """Computes products from the live columns alone.

    The columns are gathered anew from each input, so there is no cache to go stale, and the loss
    and the live gradients are exact as long as the other weights are zero.
    """

    lazy = in_backward = True

    def __init__(self, live: dict[Tensor, Tensor]) -> None:
        """`live` maps each weight to a mask of its live entries."""
        super().__init__(list(live))
        self._live = live
        self._columns: dict[tuple[int, bool, int], Tensor] = {}

    def handle(self, product: Product, ordinary: Callable[[], Tensor]) -> Tensor:
        key = (id(product.weight), product.transposed, product.width)
        if key not in self._columns:
            self._columns[key] = product.matrix(self._live[product.weight]).any(0).nonzero()[:, 0]
        columns = self._columns[key]
        if product.sparse or not 0 < len(columns) <= product.width * NARROW_SHARE:
            return ordinary()
        return product.arrange(product.compute(columns))


class Substitute(WeightInterceptor):
    """Replaces the outputs of the products by consecutive columns of a (k, n) `predictor`."""

    lazy = True

    def __init__(
        self, weight: Tensor, predictor: Tensor, dtype: torch.dtype, rows: int | None = None
    ) -> None:
        """The closure is expected to use the first `rows` columns; by default all."""
        super().__init__([weight])
        self._predictor, self._dtype = predictor, dtype
        self._rows = predictor.shape[1] if rows is None else rows
        self._used = 0

    def __enter__(self) -> Substitute:
        self._used = 0
        return super().__enter__()

    @property
    def complete(self) -> bool:
        """Did the closure use exactly the expected number of rows?"""
        return self._used == self._rows

    def handle(self, product: Product, ordinary: Callable[[], Tensor]) -> Tensor:
        first, self._used = self._used, self._used + product.count
        if self._used > self._rows:
            return ordinary()
        part = self._predictor[:, first : self._used].T
        return product.arrange(
            part.to(self._dtype, memory_format=torch.contiguous_format, copy=True)
        )


class NonFiniteFinder(TorchFunctionMode):
    """Describes, in `finding`, the first non-finite argument of any torch call."""

    def __init__(self) -> None:
        super().__init__()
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
