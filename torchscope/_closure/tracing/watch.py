"""Intercepting the torch calls on a few tensors, and no other call.

A `TorchFunctionMode` would see every call, but its mere presence changes what some code does:
`nn.TransformerEncoder` then leaves its fast path, and returns other values for padded tokens. So a
watched tensor is given, for the time being, a subclass of its type that has a `__torch_function__`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from torch import Tensor

#: Takes the arguments of `__torch_function__`, and returns the result of the call.
Handler = Callable[[Any, Any, Any, Any], Any]

#: The watch of each watched tensor, by the tensor's id.
_WATCHES: dict[int, Watch] = {}


class Watch:
    """Passes each torch call that has a watched tensor among its arguments to `handler`.

    The handler gets the arguments with their own types, and its own calls are not intercepted.
    `derived` says which tensors among its results are to be watched too.
    """

    def __init__(self, handler: Handler, derived: Callable[[Tensor], bool]) -> None:
        self._handler, self._derived = handler, derived
        #: Each watched tensor and its own type.
        self._tensors: list[tuple[Tensor, type[Tensor]]] = []
        self._handling = False

    def add(self, tensor: Tensor) -> None:
        if id(tensor) not in _WATCHES:
            self._tensors.append((tensor, type(tensor)))
            _WATCHES[id(tensor)] = self
            tensor.__class__ = _watched_type(type(tensor))

    def end(self) -> None:
        """Give every tensor its own type back."""
        for tensor, own_type in self._tensors:
            tensor.__class__ = own_type
            _WATCHES.pop(id(tensor), None)
        self._tensors.clear()

    def call(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if self._handling:
            return func(*args, **kwargs)
        self._handling = True
        try:
            result = self._handler(func, types, args, kwargs)
            for tensor in filter(self._derived, _tensors_in(result)):
                self.add(tensor)
        finally:
            self._handling = False
        return result


class _Watched:
    """The first base of each watched type. The second is the tensor's own type."""

    # Without instance data of its own, it leaves the layout as assigning `__class__` requires.
    __slots__ = ()

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        watched = [tensor for tensor in _tensors_in([args, kwargs]) if isinstance(tensor, _Watched)]
        # A tensor may be passed twice.
        watched_types = {tensor: type(tensor) for tensor in watched}
        try:
            for tensor, watched_type in watched_types.items():
                tensor.__class__ = watched_type.__bases__[1]
            watch = _WATCHES.get(id(watched[0]))
            return func(*args, **kwargs) if watch is None else watch.call(func, types, args, kwargs)
        finally:
            for tensor, watched_type in watched_types.items():
                if id(tensor) in _WATCHES:
                    tensor.__class__ = watched_type


@functools.cache
def _watched_type(own_type: type) -> type[Tensor]:
    return type(own_type.__name__, (_Watched, own_type), {})


def _tensors_in(value: Any) -> list[Tensor]:
    """The tensors in nested lists, tuples and dicts."""
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in _tensors_in(item)]
    return []
