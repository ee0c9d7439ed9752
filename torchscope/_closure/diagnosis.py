"""Checks on the first call of a step, each with its remedy."""

from __future__ import annotations

import contextlib
import functools
import math
import warnings

import torch
from torch import Tensor

from .calls import Caller
from .tracing.interception import NonFiniteFinder, WeightInterceptor

_ALTERED = (
    "the gradient was changed after backward(), probably by clipping, so it disagrees with the "
    "loss. Turn gradient clipping off (in Lightning, gradient_clip_val=None), and put any penalty "
    "into the loss."
)
_ACCUMULATED = (
    "step() found gradients from outside the closure, which it ignores: accumulation across "
    "batches does not work. Sum over the batches inside the closure (in Lightning, "
    "accumulate_grad_batches=1), or call zero_grad() if those gradients are left-overs."
)


def random_state(device: torch.device) -> Tensor:
    """The state of the random generators of the CPU and of `device`, to tell if a call drew."""
    state = torch.get_rng_state()
    if device.type in ("cuda", "mps"):
        return torch.cat([state, getattr(torch, device.type).get_rng_state(device)])
    return state


def watched_call(caller: Caller, mode: WeightInterceptor) -> tuple[Tensor, str]:
    """Call the closure under `mode`. Returns its loss, and a message if its gradients were clipped
    or meant to be accumulated; otherwise the message is empty."""
    params = caller.layout.params
    delivered: dict[Tensor, Tensor] = {}
    found = {param: param.grad for param in params if param.grad is not None and param.grad.any()}
    caller.layout.clear_gradients()
    # Zeros take the place of the gradients that were found. A closure that calls zero_grad()
    # replaces them or writes to them before its backward pass, and so is not accumulating.
    stand_ins = {param: torch.zeros_like(param) for param in found}
    for param, stand_in in stand_ins.items():
        param.grad = stand_in
    untouched = set()

    def note(param: Tensor) -> None:
        assert param.grad is not None
        if param not in delivered and param.grad is stand_ins.get(param):
            untouched.update([param] if param.grad._version == 1 else [])
        delivered[param] = param.grad.to_dense().norm()

    with contextlib.ExitStack() as hooks:
        for param in params:
            hooks.enter_context(param.register_post_accumulate_grad_hook(note))
        loss = caller.local(mode, clear=False)
    for param, stand_in in stand_ins.items():
        if param.grad is stand_in and not stand_in._version:
            param.grad = None
    now = {param: param.grad.to_dense() for param in delivered if param.grad is not None}
    differs = functools.partial(_differs, eps=caller.eps)
    if any(differs(gradient.norm(), delivered[param]) for param, gradient in now.items()):
        return loss, _ALTERED
    # Gradients that an extra call of this same closure left behind are harmless.
    if caller.differentiates and any(differs(now[p], found[p].to_dense()) for p in untouched):
        return loss, _ACCUMULATED
    return loss, ""


def _differs(first: Tensor, second: Tensor, eps: float) -> bool:
    return bool((first - second).norm() > eps**0.5 * second.norm())


def warn_if_flat(caller: Caller, loss: float, gradient: Tensor) -> None:
    """Warn if the loss is not zero, but the gradient of every budgeted weight is."""
    budget = caller.budget
    if loss and budget.size and gradient.count_nonzero() == gradient[budget.free].count_nonzero():
        warnings.warn(
            "the gradient is exactly zero at the starting weights, so the search has nothing to "
            "rank by (abs, a square, a ReLU or a product of weights is flat at zero). For "
            "non-negative weights, use them as they are and pass bounds=(0, None). Otherwise "
            "initialise the model and pass start='weights'.",
            stacklevel=2,
        )


def require_usable(caller: Caller, loss: float, gradient: Tensor) -> None:
    """Raise unless the last call gave the parameters a gradient, and it and the loss are finite."""
    if all(param.grad is None for param in caller.budget.params or caller.layout.params):
        raise ValueError(
            "the closure's loss does not depend on the parameters: they got no gradient. Compute "
            "it from the tensors given as params, outside torch.no_grad(), and do not detach it "
            "before backward()."
        )
    if math.isfinite(loss) and gradient.isfinite().all():
        return
    finder = NonFiniteFinder()
    caller.local(finder)
    what = f"loss is {loss}" if not math.isfinite(loss) else "gradient is not finite"
    raise ValueError(
        f"the closure's {what} at the starting weights; both loss and gradient must be finite."
        f"{finder.finding} Remove NaN and infinity from the data, or begin at a valid point "
        "with start='weights'."
    )
