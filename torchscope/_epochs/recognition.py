"""Finding out at the first step whether a plain closure is a known loss of one linear layer."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NoReturn

import torch
from torch import Tensor

from .._closure.calls import Caller, Closure
from .._head.data.design import Design, design_of
from .._head.losses.named import Canonical, Multinomial, Squared
from .._support.noise import irregular
from .families import FAMILIES, direction_for, extent, inferred
from .tap import NoCurvature, Probe, Rehearsal, Tap

_REMEDY = (
    "With steps_per_epoch, params must be one linear layer, and the closure a squared, logistic, "
    "cross-entropy or Poisson loss of its outputs, plus at most a ridge. For another loss of each "
    "row, step on HeadLoss(head, x, y, loss). Otherwise leave steps_per_epoch out and give each "
    "step all rows, for instance by summing over the batches inside the closure."
)
# Two computations of one derivative agree to this many times half of its digits, or this share.
_SLACK, _MAX_SLACK = 3.0, 0.05


def refuse(reason: str) -> NoReturn:
    raise ValueError(f"steps_per_epoch cannot serve this: {reason}. {_REMEDY}")


def refuse_non_finite(design: Design, value: Tensor) -> NoReturn:
    design.require_finite()
    raise ValueError(
        f"this batch's loss ({float(value)}) or its gradient is not finite; remove NaN and "
        "infinity from its features and targets."
    )


@dataclass(frozen=True)
class Form:
    family: str
    l2: float
    bias_l2: float
    #: The first batch's counted rows, and the sum of their weights.
    rows: float
    mass: float


class Call:
    """What a tap saw in one call, with the products joined. Its matrices are (k, n)."""

    def __init__(self, caller: Caller, closure: Closure, tap: Tap) -> None:
        weight, layout = caller.budget.params[0], caller.layout
        caller.closure = functools.partial(tap.run, closure)
        try:
            caller.local(tap, clear=False, synchronised=not isinstance(tap, Rehearsal))
        except NoCurvature as error:
            refuse(f"the loss has no second derivative ({error})")
        finally:
            layout.clear_gradients()
            # The tap holds the batch's rows.
            caller.closure = lambda: None
        parts = [part for part in tap.parts if part.slopes is not None]
        self.products = [part.product for part in parts]
        if len({(product.width, product.transposed) for product in self.products}) != 1:
            refuse("the loss was not seen to come from a product of the weight with features")
        self.design = design_of(_joined([it.rows() for it in self.products], 0), weight.dtype)
        dtype = torch.promote_types(self.design.dtype, weight.dtype)
        fields = zip(*((part.outputs, part.slopes, *part.bends) for part in parts), strict=True)
        self.outputs, self.slopes, *self.bends = (_joined([*it], 1).to(dtype) for it in fields)
        self.value, self.direct, self.accumulates = caller.last, tap.direct, tap.accumulates
        self.eps = max(caller.eps, torch.finfo(parts[0].leaf.dtype).eps)


def _joined(tensors: list[Tensor], dim: int) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors, dim)


def recognise(caller: Caller, closure: Closure, true: Call, layer: list[Tensor]) -> Form:
    """Infer the loss at patternless outputs and weights. It must also explain the `true` call,
    which was tapped along `DIRECTIONS`."""
    if not (true.value.isfinite() & true.slopes.isfinite().all()):
        refuse_non_finite(true.design, true.value)
    with torch.enable_grad():
        features = true.products[0].features()
        tied = features.requires_grad and torch.autograd.grad(
            features.sum(), layer, allow_unused=True
        )
    if any(gradient is not None for gradient in tied or ()):
        refuse("the features depend on params")
    if len(layer) > 1 and (layer[1].numel() != len(true.outputs) or layer[1] not in true.direct):
        refuse(f"the parameter of shape {tuple(layer[1].shape)} is not the layer's bias")
    layout, held = caller.layout, caller.layout.read()
    try:
        layout.write(irregular(held) / 2)
        probe = Call(caller, closure, Probe(layer, DIRECTIONS))
        l2 = _ridge(probe, layer[0])
        bias_l2 = _ridge(probe, layer[1], probe.slopes) if len(layer) > 1 else 0.0
    finally:
        layout.write(held)
    for name, family in FAMILIES.items():
        bends = probe.bends[family is Multinomial]
        loss, saturated = inferred(family, probe.outputs, probe.slopes, bends, caller.eps)
        if _explains(loss, probe) and _explains(loss, true):
            return Form(name, l2, bias_l2, *torch.stack(extent(loss, saturated)).tolist())
    refuse("the loss is none of those below, or its batch is drawn inside the closure")


DIRECTIONS = [direction_for(Squared), direction_for(Multinomial)]


def _ridge(call: Call, param: Tensor, carried: Tensor | None = None) -> float:
    """The ridge on `param`. A bias's direct gradient also holds the row sums of `carried`."""
    if param not in call.direct:
        return 0.0
    values, direct = (it.reshape(-1).to(call.slopes.dtype) for it in (param, call.direct[param]))
    noise = direct.new_zeros(())
    if carried is not None:
        direct, noise = direct - carried.sum(1), 8 * call.eps * carried.abs().sum(1).max()
    if direct.abs().max() <= noise:
        return 0.0
    ridge = float(direct @ values / (values @ values))
    if not (ridge > 0 and _close(direct, ridge * values, call.eps, noise / _slack(call.eps))):
        refuse("params enter the loss in another way than by the layer and a ridge")
    return ridge


def _explains(loss: Canonical, call: Call) -> bool:
    if call.outputs.shape != loss.targets.shape:
        return False
    slopes, curvature = loss.curvature(call.outputs)
    # A softmax is blind to a common shift.
    bends = torch.zeros_like(curvature) if isinstance(loss, Multinomial) else curvature
    return (
        bool(curvature.max() > 0)
        and _close(call.slopes, slopes, call.eps, loss.weights.max())
        and _close(call.bends[0], bends, call.eps, loss.weights.max())
    )


def _slack(eps: float) -> float:
    return min(_SLACK * max(eps, torch.finfo(torch.float32).eps) ** 0.5, _MAX_SLACK)


def _close(found: Tensor, expected: Tensor, eps: float, least_size: Tensor) -> bool:
    size = expected.abs().max().maximum(least_size)
    return bool((found - expected).abs().max() <= _slack(eps) * size)
