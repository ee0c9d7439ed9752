"""Watching a forward pass for the products of the layers' weights.

The watcher sees torch's calls and not the modules'. So it gets a layer's input after any padding or
other work in the module's `forward`, and also where a parent uses the weight without calling the
module. While it is active, torch's transformer layers leave their fused paths, which hide products.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .layers import Layer

_CONVOLUTION = ("input", "weight", "bias", "stride", "padding", "dilation", "groups")
#: For each call that multiplies by an (outputs, inputs, ...) weight, the names of its arguments.
_BY_OUTPUTS = {F.linear: ("input", "weight"), F.conv1d: _CONVOLUTION, F.conv2d: _CONVOLUTION}
#: For each that multiplies by an (inputs, outputs) matrix, the place of its left factor.
_BY_INPUTS = {torch.addmm: 1, torch.mm: 0, torch.matmul: 0, Tensor.matmul: 0, Tensor.__matmul__: 0}
_ATTENTION = inspect.signature(F.multi_head_attention_forward)


class Window(NamedTuple):
    """How a convolution slides over its input. Each field has an entry for each spatial axis."""

    kernel: tuple[int, ...]
    stride: tuple[int, ...]
    dilation: tuple[int, ...]
    #: The zeros before and after.
    padding: tuple[tuple[int, int], ...]


class Product(NamedTuple):
    """One use of a layer's weight."""

    layer: Layer
    input: Tensor
    #: None for a linear layer.
    window: Window | None = None


class Watcher(TorchFunctionMode):
    """Calls `report` just before each product of one of the `layers`, in this thread only."""

    def __init__(self, layers: Iterable[Layer], report: Callable[[Product], None]) -> None:
        super().__init__()
        self.report = report
        self._layers = {_identity(layer.by_outputs): layer for layer in layers}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is F.multi_head_attention_forward:
            return self._attention(_ATTENTION.bind(*args, **kwargs).arguments)
        if func in _BY_OUTPUTS:
            given = dict(zip(_BY_OUTPUTS[func], args, strict=False)) | kwargs
            if layer := self._layer_of(given["weight"]):
                window = None if func is F.linear else _window(given)
                self.report(Product(layer, given["input"], window))
        elif func in _BY_INPUTS and len(args) == _BY_INPUTS[func] + 2:
            left, right = args[-2:]
            if (
                isinstance(right, Tensor)
                and right.dim() == 2
                and (layer := self._layer_of(right.T))
            ):
                self.report(Product(layer, left))
        return func(*args, **kwargs)

    def _layer_of(self, weight: Tensor) -> Layer | None:
        plain = type(weight) in (Tensor, torch.nn.Parameter) and weight.layout == torch.strided
        return self._layers.get(_identity(weight)) if plain else None

    def _attention(self, arguments: dict[str, Any]) -> tuple[Tensor, Tensor | None]:
        """`nn.MultiheadAttention` applies its `out_proj` within one call, out of our sight.

        So the call gets an identity matrix in its place, and the projection follows here.
        """
        weight, bias = arguments["out_proj_weight"], arguments["out_proj_bias"]
        if (layer := self._layer_of(weight)) is None:
            return F.multi_head_attention_forward(**arguments)
        identity = torch.eye(weight.shape[1], dtype=weight.dtype, device=weight.device)
        arguments.update(out_proj_weight=identity, out_proj_bias=None)
        mixed, attention = F.multi_head_attention_forward(**arguments)
        # The call puts the sequence first, and a mask of tokens has the batch first.
        self.report(Product(layer, mixed.movedim(0, -2)))
        return F.linear(mixed, weight, bias), attention


def _identity(weight: Tensor) -> tuple[Any, ...]:
    """Equal for all views of the same entries in the same arrangement."""
    return weight.device, weight.data_ptr(), weight.shape, weight.stride()


def _window(arguments: dict[str, Any]) -> Window:
    """From the arguments of `conv1d` or `conv2d`."""
    kernel = tuple(arguments["weight"].shape[2:])

    def for_each_axis(value: Any) -> tuple[int, ...]:
        values = tuple(value) if isinstance(value, Iterable) else (value,)
        return values * (len(kernel) // len(values))

    stride, dilation = (for_each_axis(arguments.get(name, 1)) for name in ("stride", "dilation"))
    padding = arguments.get("padding", 0)
    if padding == "same":
        totals = [step * (size - 1) for size, step in zip(kernel, dilation, strict=True)]
    else:
        totals = [2 * side for side in for_each_axis(0 if padding == "valid" else padding)]
    return Window(kernel, stride, dilation, tuple((t // 2, t - t // 2) for t in totals))
