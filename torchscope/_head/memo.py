"""What a `HeadLoss` derived from its data, kept until the data changes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


class Memo(Generic[T]):
    """A cache of one result.

    It keeps copies of its input tensors and compares their values, since a write through a NumPy
    view does not change a tensor's version counter.
    """

    def __init__(self) -> None:
        self._entry: tuple[Any, list[Tensor], T] | None = None

    def get(self, key: Any, tensors: Sequence[Tensor | None], compute: Callable[..., T]) -> T:
        """`compute(*tensors)`, or the last result if `tensors` and `key` have not changed."""
        key = key, [None if t is None else (t.shape, t.dtype, t.device) for t in tensors]
        present = [tensor for tensor in tensors if tensor is not None]
        if self._entry is not None and self._entry[0] == key:
            same = [(a == b).all() for a, b in zip(present, self._entry[1], strict=True)]
            # One read from the device for all tensors.
            if same[0] if len(same) == 1 else torch.stack(same).all():
                return self._entry[2]
        self._entry = None
        with torch.inference_mode(False), torch.no_grad():
            copies = [None if tensor is None else tensor.clone() for tensor in tensors]
            self._entry = key, [copy for copy in copies if copy is not None], compute(*copies)
        return self._entry[2]
