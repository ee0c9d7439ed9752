"""A loss that sets `.grad` when it is computed, and can still be part of a larger one.

A `HeadLoss` that is used as a whole closure has to leave its gradient in `.grad`. If the user
scales it or adds a term and calls `backward`, that gradient is wrong, and `backward` would add to
it. So the gradient is *provisional*: when a backward pass reaches the loss, it first puts back
whatever `.grad` held before.
"""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary


class _Provisional(NamedTuple):
    """What is needed to take one parameter's provisional gradient back."""

    #: The tensor in `.grad`, and its version when it was put there.
    grad: weakref.ref[Tensor]
    version: int
    #: Its values at that time, and the gradient that it displaced.
    values: Tensor
    displaced: Tensor | None


# By parameter, since several losses may share a head.
_PROVISIONAL = WeakTensorKeyDictionary()


def _is_untouched(param: Tensor) -> bool:
    """Is `param.grad` just as a loss's call left it, with no backward pass since?"""
    record, grad = _PROVISIONAL.get(param), param.grad
    if record is None or grad is None:
        return False
    return record.grad() is grad and grad._version == record.version


def withdraw_provisional(params: Sequence[Tensor]) -> None:
    """Take back each provisional gradient that no backward pass has added to."""
    for param in filter(_is_untouched, params):
        _withdraw(param)


def _withdraw(param: Tensor) -> None:
    """Remove the provisional part from `param.grad`, if it is still in there."""
    untouched, record, grad = _is_untouched(param), _PROVISIONAL.pop(param, None), param.grad
    if record is None or grad is None or record.grad() is not grad:
        return
    if untouched:
        param.grad = record.displaced
    elif grad.any():
        # It has changed, and not by `zero_grad`, so another term's backward pass has added to it.
        grad.sub_(record.values if record.displaced is None else record.values - record.displaced)


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: Sequence[Tensor], *inputs: Tensor) -> Tensor:
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    def backward(ctx: Any, factor: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "a HeadLoss has no second derivative, which create_graph=True asks for; write the "
                "loss with torch operations."
            )
        return None, None, *(factor * gradient for gradient in ctx.gradients)


def with_gradients(value: Tensor, inputs: Sequence[Tensor], gradients: Sequence[Tensor]) -> Tensor:
    """`value` as a function of `inputs` in the graph, given its gradient in each."""
    return _KnownGradient.apply(value, gradients, *inputs)


class LossValue(Tensor):
    """A loss in the graph that is logged, plotted and copied as if it were detached."""

    # Whatever is computed from it is an ordinary tensor.
    __torch_function__ = torch.nn.Parameter.__torch_function__

    def numpy(self, *, force: bool = False) -> Any:
        return self.detach().numpy(force=force)

    def __float__(self) -> float:
        return float(self.detach())

    def __format__(self, spec: str) -> str:
        return format(self.detach(), spec)

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return repr(self.detach())

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.detach().clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)


def set_provisional(value: Tensor, params: Sequence[Tensor], gradients: Sequence[Tensor]) -> Tensor:
    """Put `gradients` in `.grad` until a backward pass reaches `value`, and return that."""
    # An optimizer could not update or zero a gradient that was made in inference mode.
    with torch.inference_mode(False), torch.no_grad():
        for param, gradient in zip(params, gradients, strict=True):
            _withdraw(param)
            grad = torch.empty_like(param).copy_(gradient)
            _PROVISIONAL[param] = _Provisional(
                weakref.ref(grad), grad._version, gradient, param.grad
            )
            param.grad = grad
    if not value.requires_grad:
        return value

    def withdraw(_: Any) -> None:
        for param in params:
            _withdraw(param)

    # The hook is on the graph's node and not on the tensor, so it survives `loss += penalty`.
    assert value.grad_fn is not None
    value.grad_fn.register_prehook(withdraw)
    result = value.clone()
    result.__class__ = LossValue
    return result
