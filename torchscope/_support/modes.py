"""Autograd inside `torch.inference_mode`, and a helper for the modes that watch torch's calls."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .compiler import eagerly

_PADDING_WARNING = (
    "in a fit under torch.inference_mode, nn.TransformerEncoder leaves its fast path, and so gives "
    "other values for padded tokens than it does elsewhere. Fit under torch.no_grad() instead, or "
    "compute the features beforehand."
)


def map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """The arguments of a torch call, with `function` applied to each tensor among them."""
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)(map_tensors(function, item) for item in value)
    if type(value) is dict:
        return {key: map_tensors(function, item) for key, item in value.items()}
    return value


@contextlib.contextmanager
def outside_inference_mode(params: Iterable[Tensor] = ()) -> Iterator[None]:
    """Replace a surrounding `inference_mode` by `no_grad`. Does nothing if there is none.

    Autograd refuses tensors that were made in inference mode. So inside this block, torch calls
    receive ordinary tensors that share their memory. Any such tensor among `params` is converted
    permanently, since it has to hold a gradient.
    """
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        for param in params:
            if param.is_inference():
                twin = _ordinary(param).requires_grad_(param.requires_grad)
                if isinstance(param, nn.Parameter):
                    twin = nn.Parameter(twin, param.requires_grad)
                vars(twin).update(vars(param))
                torch.utils.swap_tensors(param, twin)
        # Otherwise torch.compile would trace through `_OrdinaryTensors`.
        with eagerly(), _OrdinaryTensors():
            yield


class _OrdinaryTensors(TorchFunctionMode):
    """Replaces inference tensors among the arguments of each torch call by ordinary ones."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is F.multi_head_attention_forward and kwargs.get("key_padding_mask") is not None:
            warnings.warn(_PADDING_WARNING, stacklevel=2)
        if not torch.is_inference_mode_enabled():
            args, kwargs = map_tensors(_ordinary, (args, kwargs))
        return func(*args, **(kwargs or {}))


def _ordinary(tensor: Tensor) -> Tensor:
    """A tensor with the same entries that autograd accepts. Dense ones share their memory."""
    if not tensor.is_inference():
        return tensor
    if tensor.layout != torch.strided:
        return tensor.detach().clone()
    storage, offset = tensor.untyped_storage(), tensor.storage_offset()
    twin = torch.empty(0, dtype=tensor.dtype, device=tensor.device)
    return twin.set_(storage, offset, tensor.shape, tensor.stride())
