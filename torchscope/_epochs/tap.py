"""The loss's derivatives in the head's outputs, taken during one ordinary call of the closure.

A second call would run the backbone again, draw other dropout masks, add to the gradients that
another optimizer is waiting for, and be logged by the framework. So the graph is differentiated
twice at the moment the closure calls `backward`, which then proceeds as the user wrote it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._closure.calls import Closure
from .._closure.tracing.interception import Interceptor
from .._closure.tracing.products import Product
from .._support.noise import irregular

#: Maps (k, n) outputs to the direction in which the Hessian is to be read.
Direction = Callable[[Tensor], Tensor]

# A probe's outputs reach this far: beyond Huber's bend, and short of a softmax's saturation.
# In half precision that comes sooner.
_PROBE_REACH, _HALF_REACH = 2.0, 1.0


class NoCurvature(Exception):
    """Autograd has no second derivative for some operation of the loss."""


@dataclass
class Part:
    """One product with the weight."""

    product: Product
    #: The (n, k) leaf that stands for the product in the graph.
    leaf: Tensor
    #: The rest is (k, n): the leaf plus the bias, the loss's gradient there, and its Hessian
    #: times each direction.
    outputs: Tensor
    slopes: Tensor | None = None
    bends: list[Tensor] = field(default_factory=list)


@dataclass
class _Latch:
    shut: bool = False


class _Gate(torch.autograd.Function):
    """Gives `leaf` for `result`, and while it is shut passes no gradient on to the latter."""

    @staticmethod
    def forward(ctx: Any, result: Tensor, leaf: Tensor, latch: _Latch) -> Tensor:
        ctx.latch = latch
        return leaf.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor, None]:
        return None if ctx.latch.shut else gradient, gradient, None


class Tap(Interceptor):
    """Serves one call. `params` are the weight and perhaps its bias."""

    lazy = True

    def __init__(
        self, params: list[Tensor], directions: list[Direction], live: Tensor | None = None
    ) -> None:
        """If `live` is given, the weight is zero in all other columns."""
        super().__init__(params[:1])
        self._layer, self._directions, self._live = params, directions, live
        self._latch, self._differentiated = _Latch(), False
        self.parts: list[Part] = []
        #: Each parameter's gradient by all ways but the products.
        self.direct: dict[Tensor, Tensor] = {}
        #: Did the closure's `backward` add to a gradient from outside the step?
        self.accumulates = False

    def run(self, closure: Closure) -> Any:
        """Call the closure, and differentiate its loss if it calls no `backward` itself."""
        loss = closure()
        if not isinstance(loss, Tensor):
            return loss
        if loss.requires_grad and loss.numel() == 1 and not self._differentiated:
            self._differentiate(loss, None)
        return loss.detach()

    def handle(self, product: Product, ordinary: Callable[[], Tensor]) -> Tensor:
        if not torch.is_grad_enabled():
            return ordinary()
        result = product.compute(None if product.sparse else self._live)
        leaf = self._outputs(result.detach()).requires_grad_()
        arranged = product.arrange(_Gate.apply(result, leaf, self._latch))
        if len(self._layer) > 1:
            bias = self._layer[1].detach().reshape(-1)
            bias = bias if len(bias) == product.outputs else bias.new_zeros(())
        else:
            # The layer may have a bias that is not ours. This brings it back into (n, k) order.
            alone = product.arrange(torch.zeros_like(leaf)).detach()
            (bias,) = torch.autograd.grad(arranged, leaf, alone, retain_graph=True)
        self.parts.append(Part(product, leaf, (leaf.detach() + bias).T))
        return arranged

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not Tensor.backward and func is not torch.autograd.backward:
            return super().__torch_function__(func, types, args, kwargs)
        kwargs, stale = kwargs or {}, self._layer[0].grad
        if stale is not None and not self._differentiated:
            self.accumulates = bool(stale.to_dense().any())
        self._differentiate(args[0], kwargs.get("gradient", kwargs.get("grad_tensors")))
        return func(*args, **self._backward_options(kwargs))

    def _outputs(self, result: Tensor) -> Tensor:
        return result

    def _backward_options(self, options: dict[str, Any]) -> dict[str, Any]:
        return options

    def _differentiate(self, loss: Any, seed: Any) -> None:
        self._differentiated = self._latch.shut = True
        inputs = [*self._layer, *(part.leaf for part in self.parts)]
        with torch.enable_grad(), torch.autocast(inputs[0].device.type, enabled=False):
            found = torch.autograd.grad(loss, inputs, seed, create_graph=True, allow_unused=True)
            for param, gradient in zip(self._layer, found, strict=False):
                if gradient is not None:
                    self.direct[param] = _plus(self.direct.get(param), gradient.detach())
            for part, slopes in zip(self.parts, found[len(self._layer) :], strict=True):
                if slopes is not None:
                    bends = [_bend(part, slopes, it(part.outputs)) for it in self._directions]
                    part.slopes = _plus(part.slopes, slopes.detach().T)
                    part.bends = list(map(torch.add, part.bends, bends)) if part.bends else bends
        self._latch.shut = False


class Rehearsal(Tap):
    """For a call that must leave no gradients in a backbone. It keeps the graph."""

    def _backward_options(self, options: dict[str, Any]) -> dict[str, Any]:
        return options | {"inputs": self._layer, "retain_graph": True}


class Probe(Rehearsal):
    """Gives the closure patternless outputs in place of the true ones."""

    def _outputs(self, result: Tensor) -> Tensor:
        return irregular(result) * (_PROBE_REACH if result.itemsize > 2 else _HALF_REACH)


def _bend(part: Part, slopes: Tensor, direction: Tensor) -> Tensor:
    if not slopes.requires_grad:
        return torch.zeros_like(slopes).T
    try:
        (bend,) = torch.autograd.grad(
            slopes, part.leaf, direction.T, retain_graph=True, materialize_grads=True
        )
    except RuntimeError as error:
        raise NoCurvature(str(error)) from error
    return bend.detach().T


def _plus(total: Tensor | None, more: Tensor) -> Tensor:
    return more if total is None else total + more
