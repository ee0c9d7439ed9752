"""The trainable parameters as one flat vector of coordinates."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from .._support.devices import widest_dtype


def _signature(params: list[Tensor]) -> list[tuple[object, ...]]:
    return [(id(param), param.device, param.dtype) for param in params]


class Layout:
    """Coordinates run through the tensors in order, each in row-major order of its shape."""

    def __init__(self, params: list[Tensor]) -> None:
        if not params:
            raise ValueError("params holds only frozen tensors; set requires_grad=True on one.")
        devices = {param.device for param in params}
        if len(devices) > 1:
            raise ValueError(
                f"params lie on several devices ({sorted(map(str, devices))}); move them to one."
            )
        self.params, self._signature = params, _signature(params)
        self.device = params[0].device
        self.dtype = widest_dtype(self.device)
        #: The machine epsilon of the least precise parameter.
        self.eps = max(torch.finfo(param.dtype).eps for param in params)
        self._sizes = [param.numel() for param in params]
        self._offsets = dict(zip(params, itertools.accumulate([0, *self._sizes]), strict=False))
        self.size = sum(self._sizes)

    def describes(self, params: list[Tensor]) -> bool:
        """Are `params` the same tensors as at construction, with the same device and dtype?"""
        return self._signature == _signature(params)

    def span(self, param: Tensor) -> slice:
        """The coordinates of `param`."""
        return slice(self._offsets[param], self._offsets[param] + param.numel())

    def split(self, flat: Tensor) -> list[Tensor]:
        """Views of a flat vector, one in the shape of each parameter."""
        parts = flat.split_with_sizes(self._sizes)
        return [part.view(param.shape) for part, param in zip(parts, self.params, strict=True)]

    def join(self, tensors: list[Tensor]) -> Tensor:
        """The inverse of `split`: a detached flat copy, in the tensors' own dtype."""
        return torch.cat([tensor.detach().reshape(-1) for tensor in tensors])

    def zeros(self) -> Tensor:
        return torch.zeros(self.size, dtype=self.dtype, device=self.device)

    def spread(self, coords: Tensor, values: Tensor) -> Tensor:
        """A flat vector with `values` at `coords` and zeros elsewhere."""
        return self.zeros().index_copy_(0, coords, values)

    def masks(self, coords: Tensor) -> dict[Tensor, Tensor]:
        """For each parameter, a boolean tensor that marks its entries among `coords`."""
        live = torch.zeros(self.size, dtype=torch.bool, device=self.device)
        return dict(zip(self.params, self.split(live.index_fill_(0, coords, True)), strict=True))

    def read(self) -> Tensor:
        """A flat copy of the parameters, in the working dtype."""
        return self.join(self.params).to(self.dtype)

    def rounded(self, flat: Tensor) -> Tensor:
        """What `read` would give after `write(flat)`."""
        if all(param.dtype == self.dtype for param in self.params):
            return flat
        pairs = zip(self.split(flat), self.params, strict=True)
        return self.join([part.to(param.dtype) for part, param in pairs]).to(self.dtype)

    def write(self, flat: Tensor) -> None:
        """Copy a flat vector into the parameters."""
        for param, part in zip(self.params, self.split(flat), strict=True):
            param.detach().copy_(part)
        # Otherwise autocast would keep using its cached copy of the old weights.
        torch.clear_autocast_cache()

    def gradient(self) -> Tensor:
        """A flat copy of the gradients, with zeros for a missing one.

        It is a copy because DistributedDataParallel may overwrite the originals.
        """
        parts = [
            torch.zeros_like(param) if param.grad is None else param.grad.to_dense()
            for param in self.params
        ]
        return self.join(parts).to(self.dtype)

    def clear_gradients(self) -> None:
        for param in self.params:
            param.grad = None
