"""Learning a plain closure's structure by experiment.

If the closure passes its data through one linear layer, we can put any outputs in that layer's
place and read the loss and its gradient, at no cost in X. A few such probes show whether the
weights enter otherwise only through a ridge, and whether the loss is one that we know, with which
targets and row weights. The result only ranks moves: ordinary calls confirm every step.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._head.data.design import Design, blank_row, design_of, held_design
from .._head.data.problem import TABLES_TO_RECOGNISE, HeadProblem, require_tables
from .._head.losses.custom import Differentiated
from .._head.losses.named import LOSSES, Canonical, Loss
from .._support.noise import irregular
from .calls import Caller
from .tracing.interception import Observer, Substitute, Visitor
from .tracing.products import Product

# Inputs that are not slices of one matrix are copied, up to this many entries.
_MAX_COPY = 1 << 25
# The test weights repeat with this period. It is a prime, so that the rows of a matrix differ.
_PERIOD = 8191


def recognise(caller: Caller, seen: Observer) -> list[HeadProblem]:
    """The closure as linear-head problems, given what `seen` observed in one of its calls.

    Returns the problem with a named loss if one matches, and then the one with a general loss of
    the outputs. The list is empty if the closure is no such head. Overwrites the parameters.
    """
    on_all_ranks, first = caller.ranks.all, seen.first
    others = [p for p in caller.layout.params if first is None or p is not first.weight]
    plausible = (
        first is not None
        and seen.uniform
        and [param.numel() for param in others] in ([], [first.outputs])
    )
    if not on_all_ranks(plausible) or first is None:
        return []
    design, features = _design(caller, seen, first), first.rows()
    rows = seen.entries // first.width
    dtype = HeadProblem.working_dtype(first.weight, features, first.outputs)
    require_tables(TABLES_TO_RECOGNISE, rows, first.outputs, dtype, features.device)
    zero = torch.zeros(first.outputs, design.rows, dtype=dtype, device=features.device)
    # Under autocast the probes keep the weight's precision, so the search does too.
    precision = torch.promote_types(seen.dtype, first.weight.dtype)
    probe = _Probe(caller, first.weight, precision, zero, rows)
    bias = others[0] if others else None
    ridges = probe.ridges(bias)
    if not on_all_ranks(ridges is not None) or ridges is None:
        return []
    # TF32 products keep ten bits of their factors.
    uses_tf32 = features.is_cuda and seen.dtype == torch.float32 and _tf32_is_on()
    eps = max(caller.eps, torch.finfo(seen.dtype).eps, 2**-10 * uses_tf32)
    l2, bias_l2 = caller.ranks.sum(zero.new_tensor(ridges) * caller.share).tolist()
    weights = torch.full_like(zero[:1], min(rows, 1))
    general = HeadProblem(
        design,
        Differentiated(probe.evaluate, weights, caller.eps),
        first.weight,
        bias,
        l2=l2,
        eps=eps,
        bias_l2=bias_l2,
        transposed=first.transposed,
    )
    for family in LOSSES.values():
        if issubclass(family, Canonical) and (match := probe.identify(family)) is not None:
            loss, constant = match
            error = 8 * caller.eps * (abs(probe.loss) + abs(constant))
            sums = caller.ranks.sum(
                caller.layout.zeros().new_tensor([constant, error]) * caller.share
            )
            constant, error = sums.tolist()
            named = dataclasses.replace(general, loss=loss, constant=constant, uncertainty=error)
            probe.forget()
            return [named, general]
    return [general] if on_all_ranks(probe.gradient_matches_loss()) else []


def _design(caller: Caller, seen: Observer, first: Product) -> Design:
    """The layer's inputs as a design.

    It is a view if they are slices of one matrix, and otherwise a copy. If they are too large to
    copy it holds no columns, and later calls gather those that are needed.
    """
    on_all_ranks, features, rows = caller.ranks.all, seen.features, seen.entries // first.width
    in_view = on_all_ranks(features is not None)
    too_large = not in_view and not on_all_ranks(seen.dense_entries <= _MAX_COPY)
    if too_large:
        features = torch.empty(rows, 0, dtype=first.rows().dtype, device=first.weight.device)
    elif not in_view or features is None:
        parts: list[Tensor] = []
        caller.local(Visitor([first.weight], lambda it: parts.append(it.rows().clone())))
        parts = parts or [first.rows()]
        sparse = on_all_ranks(all(part.layout != torch.strided for part in parts))
        features = torch.cat(
            [part.to_sparse_coo() if sparse else part.to_dense() for part in parts]
        )
    layout = "dense" if features.layout == torch.strided else "sparse"
    caller.ranks.require_same({"the features": f"{layout} {features.dtype}, giving {seen.dtype}"})
    if not rows:
        features = blank_row(features)
    if too_large:
        return held_design(features, caller.budget.free[:0], first.width, first.weight.dtype)
    return design_of(features, first.weight.dtype)


def _tf32_is_on() -> bool:
    # Once the newer setting has been used, reading the older one raises.
    settings = torch.backends.cuda.matmul
    if hasattr(settings, "fp32_precision"):
        return settings.fp32_precision == "tf32"
    return settings.allow_tf32


def _gradient(param: Tensor, like: Tensor) -> Tensor:
    """`param.grad`, flattened and in the dtype of `like`. Zeros if there is none."""
    if param.grad is None:
        return torch.zeros_like(like)
    return param.grad.to_dense().reshape(-1).to(like.dtype)


class _Probe:
    """The closure as a function of the layer's outputs, with all parameters at zero.

    `zero` is the (k, n) predictor of zeros, and `loss` and `gradient` are those at it. The closure
    is given its outputs in `dtype`.
    """

    def __init__(
        self, caller: Caller, weight: Tensor, dtype: torch.dtype, zero: Tensor, rows: int
    ) -> None:
        self._caller, self._weight, self._dtype, self._zero = caller, weight, dtype, zero
        self._rows = rows
        self._zero_parameters()
        loss, self.gradient = self._call(zero)
        self.loss = float(loss)
        self._tolerance = min(64 * caller.eps, 0.03)
        self._pattern = irregular(zero)
        self._answers: dict[tuple[str, float], tuple[Tensor, Tensor]] = {}

    def _zero_parameters(self) -> None:
        for param in self._caller.layout.params:
            param.detach().zero_()
        torch.clear_autocast_cache()

    def _call(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and its gradient at test outputs, which the closure may fail on."""
        return self._substituted(predictor, self._caller.experiment)

    def _substituted(
        self, predictor: Tensor, call: Callable[[Substitute, Tensor], Tensor | None]
    ) -> tuple[Tensor, Tensor]:
        """Run `call` with `predictor` in place of the outputs. The loss is NaN if that fails."""
        leaf = predictor.detach().requires_grad_()
        mode = Substitute(self._weight, leaf, self._dtype, self._rows)
        loss = call(mode, leaf)
        if loss is None or leaf.grad is None or not mode.complete:
            return predictor.new_full((), math.nan), torch.zeros_like(predictor)
        return loss, leaf.grad.contiguous()

    def _cached_call(self, predictor: Tensor, name: tuple[str, float]) -> tuple[Tensor, Tensor]:
        """`_call`, made once for each `name`, since most losses are tested at the same points."""
        if name not in self._answers:
            self._answers[name] = self._call(predictor)
        return self._answers[name]

    def forget(self) -> None:
        """Free the tables of the tests. Only `evaluate` may be called afterwards."""
        del self._answers, self._pattern, self._zero, self.gradient

    def evaluate(self, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """This rank's share of the loss, and its gradient."""
        self._zero_parameters()
        loss, gradient = self._substituted(predictor, self._caller.local)
        return loss.to(gradient.dtype) * self._caller.share, gradient * self._caller.share

    def _close(self, found: Tensor, expected: Tensor, scale: Tensor | float) -> bool:
        return bool((found - expected).abs_().max() <= self._tolerance * scale)

    def ridges(self, bias: Tensor | None) -> tuple[float, float] | None:
        """The ridges on the weight and on the bias. None if the parameters enter in another way.

        It sets the parameters to test values but holds the outputs at zero. Then whatever changes
        in the loss and in the gradients is due to a penalty, and must be that of a ridge.
        """
        weight, predictor = self._weight, self._zero
        pattern = irregular(predictor.new_empty(min(weight.numel(), _PERIOD))).to(weight.dtype)
        pattern = pattern.repeat(-(-weight.numel() // len(pattern)))[: weight.numel()]
        weight.detach().copy_(pattern.view(weight.shape))
        shifts = (1 + torch.arange(len(predictor), device=weight.device) % 7).to(predictor.dtype)
        if bias is not None:
            # If this parameter is the layer's bias, it and the predictor add up to zero.
            bias.detach().copy_(shifts.view(bias.shape))
            predictor = predictor - shifts[:, None]
        torch.clear_autocast_cache()
        loss, gradient = self._call(predictor)
        self._zero_parameters()
        values = pattern.to(torch.promote_types(weight.dtype, torch.float32))
        direct, square = _gradient(weight, values), float(values.square().sum())
        l2, bias_l2 = float((direct * values).sum()) / square, 0.0
        valid = self._close(direct, l2 * values, l2) and l2 >= 0
        valid &= self._close(gradient, self.gradient, self.gradient.abs().max())
        penalty = l2 / 2 * square
        if bias is not None:
            direct, noise = _gradient(bias, shifts) - gradient.sum(1), gradient.abs().sum(1).max()
            if not self._close(direct, direct * 0, noise):
                bias_l2 = float(direct @ shifts / (shifts @ shifts))
                valid &= self._close(direct, bias_l2 * shifts, noise + 7 * bias_l2) and bias_l2 > 0
                penalty += bias_l2 / 2 * float(shifts @ shifts)
        valid &= self._close(loss, loss.new_tensor(self.loss + penalty), abs(self.loss) + penalty)
        return (l2, bias_l2) if valid else None

    def identify(self, family: type[Canonical]) -> tuple[Loss, float] | None:
        """The closure's loss as one of `family` and an added constant, or None if it is not.

        The gradients at two points give the weights and the targets, by the equation
        `gradient = weights * (mean - targets)`. A third point tests the result.
        """
        if family.softmax and len(self._zero) == 1:
            return None
        ranks = self._caller.ranks
        scale = self._target_scale() if family.quadratic else 1.0
        signs = torch.where(self._pattern > 0, scale, -scale).to(self._zero.dtype)
        if len(signs) > 1:
            # Each row needs both signs, since a softmax does not change if all outputs move alike.
            signs[0], signs[1] = scale, -scale
        change = self._cached_call(signs, ("signs", scale))[1] - self.gradient
        base = family.mean(self._zero)
        rise = family.mean(signs) - base
        if family.softmax:
            weights = (change * rise).sum(0, keepdim=True) / rise.square().sum(0)
        else:
            weights = change / rise
        noise = self._tolerance * (weights.abs().max() + self.gradient.abs().max() / scale)
        # Remove rounding noise: from weights that are all equal, and below from whole targets.
        if weights.max() - weights.min() <= noise:
            weights = weights.mean().expand_as(weights)
        if ranks.all(torch.equal(weights, weights[:1].expand_as(weights))):
            weights = weights[:1]
        weights = weights.contiguous()
        targets = torch.where(weights > 0, base - self.gradient / weights, base)
        if not family.quadratic:
            whole = targets.round()
            targets = torch.where((targets - whole).abs() <= self._tolerance, whole, targets)
        low, high = family.target_range
        valid = bool((weights.min() >= 0) & (targets.min() >= low) & (targets.max() <= high))
        loss = family(targets, weights)
        constant = self.loss - float(loss.value(self._zero))
        if abs(constant) <= self._tolerance * abs(self.loss):
            constant = 0.0
        if family.quadratic:
            # Any smooth loss is a parabola up close, so test as far out as the minimum would be.
            scale = max(scale, float(targets.abs().mean()))
        point = (4 * scale * self._pattern.flip(1)).to(self._dtype).to(self._zero.dtype)
        value, gradient = self._cached_call(point, ("test", scale))
        values, expected, _ = loss.derivatives(point)
        valid &= self._close(gradient, expected, 4 * expected.abs().max())
        valid &= self._close(value, values.sum() + constant, value.abs() + abs(self.loss))
        if not (ranks.all(valid) and ranks.any(bool(weights.max() > 0))):
            return None
        return family(targets, weights * self._caller.share).compacted(), constant

    def _target_scale(self) -> float:
        """A power of two near the size of the targets, if the loss is squared."""
        ratio = abs(self.loss) / (float(self.gradient.abs().sum()) or math.inf)
        return 2.0 ** round(math.log2(ratio)) if 0 < ratio < math.inf else 1.0

    def gradient_matches_loss(self) -> bool:
        """Does a small step change the loss as the gradient predicts? Not under loss scaling."""
        step = -0.01 * self._target_scale() * self.gradient.sign()
        value, gradient = self._call(step)
        expected = float(((self.gradient + gradient) * step).sum()) / 2
        slack = 0.25 * abs(expected) + self._tolerance * abs(self.loss)
        return abs(float(value) - self.loss - expected) <= slack
