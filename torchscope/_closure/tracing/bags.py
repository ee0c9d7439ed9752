"""Bags of words: sums of a table's rows, which are products with a sparse matrix of counts."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .products import (
    MULTIPLICATIONS,
    REDUCTIONS,
    Product,
    Sizes,
    Weights,
    dims_in_order,
    is_data,
    reduction,
)

_DIVISIONS = (torch.div, torch.true_divide, Tensor.div, Tensor.true_divide, Tensor.__truediv__)
#: Calls that keep the order of the entries, if they keep their number.
_RESHAPES = {
    torch.squeeze, torch.unsqueeze, torch.flatten, torch.reshape, Tensor.squeeze, Tensor.unsqueeze,
    Tensor.flatten, Tensor.reshape, Tensor.view, Tensor.view_as, Tensor.__getitem__,
}  # fmt: skip


@dataclass(frozen=True)
class _Table:
    """A weight that is seen as one row of `outputs` numbers for each of `words` words."""

    weight: Tensor
    transposed: bool
    words: int
    outputs: int

    @staticmethod
    def of(weights: Weights, view: Tensor, index: Any) -> _Table | None:
        """`view` as a table. None unless it is a whole weight and `index` holds integers."""
        weight = weights.behind(view)
        if weight is None or view.ndim not in (1, 2) or not is_data(index):
            return None
        order = dims_in_order(view, weight)
        if order is None or index.dtype not in (torch.int32, torch.int64):
            return None
        return _Table(weight, order == (0, 1), len(view), view.numel() // len(view))

    def product(self, shape: Sizes, entries: Callable[[], tuple[Tensor, ...]]) -> Product:
        """The product whose result has `shape`.

        `entries` returns three tensors that broadcast together: the bag, the word and the count of
        each token.
        """
        bags = math.prod(shape) // self.outputs

        def features() -> Tensor:
            bag, word, count = (each.reshape(-1) for each in torch.broadcast_tensors(*entries()))
            places = torch.stack([bag, word.long() % self.words])
            size = (bags, self.words)
            return torch.sparse_coo_tensor(places, count, size, check_invariants=False)

        return Product(
            self.weight,
            self.transposed,
            bags,
            self.words,
            True,
            features,
            lambda it: it.reshape(shape),
        )

    def counts(self, index: Tensor, padding_idx: int | None) -> Tensor:
        """1 for each word in `index`, and 0 for padding."""
        if padding_idx is None:
            return torch.ones_like(index, dtype=self.weight.dtype)
        return (index != padding_idx % self.words).to(self.weight.dtype)


@dataclass(frozen=True)
class Bag:
    """The `Term` for looked-up rows of a table, perhaps scaled, reshaped and summed since."""

    table: _Table
    #: The tensor's shape. If there are several outputs, they are its last dimension.
    shape: Sizes
    #: Each row of the tensor is a weighted sum of t words. These give the words and their weights,
    #: both as (rows, t).
    words: Tensor
    counts: Tensor
    #: Has a sum or a mean been applied? A bare lookup does not count as a product.
    summed: bool = False

    def _by_row(self, shape: Sizes) -> Sizes:
        """`shape` with the dimension of the outputs, if there is one, set to 1."""
        return (*shape[:-1], 1) if self.table.outputs > 1 else (*shape,)

    def then(self, func: Any, args: Any, kwargs: Any, place: int) -> Bag | None:
        if func in MULTIPLICATIONS or (func in _DIVISIONS and not place):
            return None if kwargs else self._scaled(func, args[1 - place])
        if func in REDUCTIONS:
            return self._reduced(func, *reduction(self.shape, *args[1:], **kwargs))
        if func not in _RESHAPES or place:
            return None
        keys = args[1] if type(args[-1]) is tuple else args[1:]
        if func is Tensor.__getitem__ and any(isinstance(key, Tensor | list) for key in keys):
            return None
        shape = func(*args, **kwargs).shape
        whole = math.prod(shape) == math.prod(self.shape)
        intact = self.table.outputs == 1 or shape[-1:] == self.shape[-1:]
        return replace(self, shape=shape) if whole and intact else None

    def _scaled(self, func: Any, factor: Any) -> Bag | None:
        """Multiplied or divided by `factor`, which must be constant and equal for all outputs."""
        if not isinstance(factor, numbers.Real):
            rows = self._by_row(self.shape)
            if not is_data(factor) or factor.requires_grad:
                return None
            if torch.broadcast_shapes(factor.shape, rows) != rows:
                return None
            factor = factor.expand(rows).reshape(-1, 1).to(self.counts)
        counts = self.counts / factor if func in _DIVISIONS else self.counts * factor
        return replace(self, counts=counts)

    def _reduced(self, func: Any, dims: Sizes, shape: Sizes) -> Bag | None:
        """Summed or averaged over `dims`, which leaves `shape`. None if that mixes outputs."""
        rows, outputs = self._by_row(self.shape), self.table.outputs
        if outputs > 1 and len(rows) - 1 in dims:
            return None
        order = [*(dim for dim in range(len(rows)) if dim not in dims), *dims, len(rows)]
        merged, tokens = math.prod(rows[dim] for dim in dims), self.words.shape[1]
        words, counts = (
            each.reshape(*rows, tokens).permute(order).reshape(-1, merged * tokens)
            for each in (self.words, self.counts)
        )
        counts = counts / merged if REDUCTIONS[func] else counts
        return Bag(self.table, shape, words, counts, summed=True)

    def product(self) -> Product | None:
        if not self.summed:
            return None
        bags = torch.arange(len(self.words), device=self.words.device)[:, None]
        return self.table.product(self.shape, lambda: (bags, self.words, self.counts))


def lookup(weights: Weights, view: Tensor, index: Any, padding_idx: int | None = None) -> Any:
    """The form of `view[index]`."""
    table = _Table.of(weights, view, index)
    if table is None:
        return None
    words = index.reshape(-1, 1).to(view.device)
    return Bag(table, index.shape + view.shape[1:], words, table.counts(words, padding_idx))


def embedding(weights: Weights, input: Tensor, weight: Tensor, **options: Any) -> Bag | None:
    return lookup(weights, weight, input, options["padding_idx"]) if _is_linear(options) else None


def embedding_bag(weights: Weights, input: Tensor, weight: Tensor, **options: Any) -> Any:
    table, starts = _Table.of(weights, weight, input), options["offsets"]
    if table is None or options["mode"] == "max" or not _is_linear(options):
        return None
    bags = len(input) if input.ndim == 2 else len(starts) - options["include_last_offset"]

    def entries() -> tuple[Tensor, ...]:
        words, bag = input.reshape(-1), torch.arange(input.numel(), device=input.device)
        if input.ndim == 2:
            bag = bag // input.shape[1]
        else:
            bag = torch.searchsorted(starts[:bags].long(), bag, right=True) - 1
        counts = table.counts(words, options["padding_idx"])
        if options["per_sample_weights"] is not None:
            counts = counts * options["per_sample_weights"].detach().reshape(-1)
        if options["mode"] == "mean":
            counts = counts / counts.new_zeros(bags).index_add_(0, bag, counts).clamp_min_(1)[bag]
        return bag, words, counts

    return table.product((bags, table.outputs), entries)


def _is_linear(options: dict[str, Any]) -> bool:
    """False if `max_norm` rescales the rows, or `scale_grad_by_freq` alters the gradient."""
    return options["max_norm"] is None and not options["scale_grad_by_freq"]
