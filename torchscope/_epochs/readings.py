"""Differentiating a batch's loss in the head's outputs, and finding out what kind of loss it is."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NoReturn

import torch
from torch import Tensor

from .._head.losses.named import Canonical
from .._support.devices import widest_dtype
from .._support.memory import require_room
from .._support.noise import irregular
from .families import FAMILIES, Form, directions, extent, inferred, slack
from .graph import Graph, Observer, derivative

# A loss that couples its outputs gets one Hessian product for each, but at most this many.
_MAX_PRODUCTS = 32
# At zero outputs the known losses have the same gradient and curvature, so this many further
# derivatives are compared.
_FURTHER_DERIVATIVES = 2
# About this many tables of a batch's rows by its outputs are alive at once.
_TABLES = 24


def refuse(reason: str) -> NoReturn:
    raise ValueError(
        f"steps_per_epoch cannot serve this: {reason}. It takes one linear layer, and a smooth "
        "loss of that layer's outputs plus at most a ridge. To make a network sparse, use "
        "torchscope.prune. For any other model or penalty, leave steps_per_epoch out and use a "
        "full-batch closure, which may sum over the batches."
    )


def require_batch_fits(rows: int, outputs: int, device: torch.device) -> None:
    require_room(rows, outputs, _TABLES, widest_dtype(device), device, "use smaller batches")


@dataclass
class Reading:
    """What one backward pass showed. No tensor in it has a graph."""

    #: (n, p), or only the working set's columns once the loop has taken it in.
    features: Tensor
    transposed: bool
    #: The (n, k) outputs, the gradient in them, and the (d, n, k) products of the Hessian with the
    #: form's `directions`.
    outputs: Tensor
    gradient: Tensor
    products: Tensor
    value: Tensor
    #: See `penalty_of`. None if the weight enters the loss through the outputs alone.
    penalty: Tensor | None
    #: The constants that the loss was last multiplied by, as in `Graph.factors`.
    factors: list[Tensor | float]
    #: What a sum was divided by. That is the part of the factors that belongs to the loss.
    divisor: Tensor | float = 1.0
    #: The loss's form, if it was identified on this batch.
    form: Form | None = None

    def is_finite(self) -> bool:
        return bool((self.value + self.gradient.sum() + self.products.sum()).isfinite())

    def is_blank(self) -> bool:
        """Are all derivatives zero, as when every label is ignored?"""
        return not (self.gradient.any() or self.products.any())

    def describe(self) -> str:
        """The first row's first outputs and derivatives, for a message."""
        tables = self.outputs, self.gradient, self.products[0]
        texts = (", ".join(f"{number:.3g}" for number in it[0, :3].tolist()) for it in tables)
        return "outputs ({}), gradient ({}) and curvature ({})".format(*texts)

    def divided(self, scale: Tensor | float) -> Reading:
        """The reading of the loss over `scale`."""
        if not isinstance(scale, Tensor) and scale == 1:
            return self
        return replace(
            self,
            gradient=self.gradient / scale,
            products=self.products / scale,
            value=self.value / scale,
            penalty=None if self.penalty is None else self.penalty / scale,
            form=self.form and self.form.divided(float(scale)),
        )

    def unscaled(self, form: Form) -> Reading:
        """The reading without its `factors`, for a loss that no closure has returned.

        On a mean they are a loss scale, or the divisor of gradient accumulation. On a sum, those
        below one make it a mean, so they are noted in `divisor`.
        """
        small = (it.clamp_max(1) if isinstance(it, Tensor) else min(it, 1) for it in self.factors)
        divisor = 1.0 if form.is_mean else 1 / math.prod(small)
        return replace(self.divided(math.prod(self.factors)), divisor=divisor)


def penalty_of(gradient: Tensor, weight: Tensor) -> Tensor:
    """A penalty's `gradient` times the `weight`, and its norm. Those tell a ridge and its size."""
    dtype = torch.promote_types(weight.dtype, torch.float32)
    gradient, weight = (it.detach().to_dense().reshape(-1).to(dtype) for it in (gradient, weight))
    return torch.stack([gradient @ weight, torch.linalg.vector_norm(gradient)])


def joined(readings: list[Reading]) -> Reading:
    """The reading of the sum of these losses, each on rows of its own."""
    if len(readings) == 1:
        return readings[0]
    penalties = [it.penalty for it in readings if it.penalty is not None]
    form = next((it.form for it in readings if it.form), None)
    if form is not None:
        # It was identified on one part, and is to describe the whole batch.
        parts = sum(len(it.outputs) for it in readings) / form.rows
        form = replace(form, rows=form.rows * parts, mass=form.mass * parts)
    return replace(
        readings[0],
        features=torch.cat([it.features for it in readings]),
        outputs=torch.cat([it.outputs for it in readings]),
        gradient=torch.cat([it.gradient for it in readings]),
        products=torch.cat([it.products for it in readings], 1),
        value=torch.stack([it.value for it in readings]).sum(),
        penalty=torch.stack(penalties).sum(0) if penalties else None,
        form=form,
    )


class Derivatives:
    """The gradient of a graph's root in the calls that `observer` noted, and in a penalty.

    `layer` is the weight and perhaps its bias. If the graph `uses` either, this must be used inside
    `graph.cut_at_heads()`.
    """

    def __init__(self, graph: Graph, observer: Observer, layer: list[Tensor]) -> None:
        self._graph, self._layer = graph, layer
        self._edges, self._calls = map(list, zip(*graph.calls(observer), strict=True))
        if len({(call.features.shape[-1], call.transposed) for call in self._calls}) > 1:
            refuse("the weight is used in two different shapes")
        outputs = self._calls[0].outputs.shape[-1]
        rows = sum(call.outputs.numel() for call in self._calls) // outputs
        require_batch_fits(rows, outputs, layer[0].device)
        used = [param for param in layer if graph.uses(param)]
        found = torch.autograd.grad(
            graph.root, [*self._edges, *used], create_graph=True, allow_unused=True
        )
        self._gradients = [
            torch.zeros_like(call.outputs) if gradient is None else gradient
            for call, gradient in zip(self._calls, found, strict=False)
        ]
        pairs = zip(used, found[len(self._calls) :], strict=True)
        #: Each parameter's gradient by all ways but the head's outputs.
        self._direct = {param: gradient for param, gradient in pairs if gradient is not None}
        self._dtype = torch.promote_types(layer[0].dtype, torch.float32)
        self._outputs = self._joined([call.outputs for call in self._calls])

    def reading(self, form: Form) -> Reading:
        with torch.no_grad():
            products = [self._product(it) for it in directions(form, self._outputs)]
            direct, factors = self._direct.get(self._layer[0]), self._graph.factors()
            return Reading(
                _rows([call.features.detach() for call in self._calls]),
                self._calls[0].transposed,
                self._outputs,
                self._joined(self._gradients).detach(),
                products[0][None] if len(products) == 1 else torch.stack(products),
                self._graph.root.detach().reshape(()).to(self._dtype),
                None if direct is None else penalty_of(direct, self._layer[0]),
                factors[:-1] if form.divides_by_weights else factors,
            )

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return _rows(parts).to(self._dtype)

    def _split(self, matrix: Tensor) -> list[Tensor]:
        """The inverse of `_joined`."""
        if len(self._gradients) == 1:
            return [matrix.view_as(self._gradients[0]).to(self._gradients[0].dtype)]
        parts = matrix.split([it.numel() // matrix.shape[1] for it in self._gradients])
        return [a.view_as(b).to(b.dtype) for a, b in zip(parts, self._gradients, strict=True)]

    def _product(self, direction: Tensor) -> Tensor:
        """The Hessian times an (n, k) direction."""
        try:
            return self._joined(derivative(self._gradients, self._edges, self._split(direction)))
        except RuntimeError as error:
            refuse(f"the loss has no second derivative ({error})")

    # The rest runs once, on the first batch.

    def identify(self, families: list[type[Canonical]]) -> Form | None:
        """The form of the loss: one of `families`, or a general one. Raises if it is not served.

        None if this batch cannot tell, because all its labels are ignored or it is not finite.
        """
        graph, gradient = self._graph, self._joined(self._gradients).detach()
        if graph.has_later_layer():
            refuse("the layer's outputs go on into another trainable layer, as in a network")
        sources = [Graph(call.features) for call in self._calls if call.features.requires_grad]
        if any(source.uses(param) for source in sources for param in self._layer):
            refuse("the features depend on params")
        with torch.no_grad():
            product = self._product(irregular(gradient))
        if not (gradient + product).isfinite().all() or not (gradient.any() or product.any()):
            return None
        eps = max(torch.finfo(it.dtype).eps for it in (graph.root, *self._gradients))
        l2 = self._ridge(self._layer[0], eps)
        # Where the bias is added outside the head's call, its direct gradient is a difference.
        noises = (16 * eps * it.abs().sum(0).max() for it in (gradient, product))
        bias_l2 = self._ridge(self._layer[1], eps, *noises) if self._layer[1:] else 0.0
        with torch.no_grad():
            diagonal = self._product(torch.ones_like(gradient)) * irregular(gradient)
        coupled = gradient.shape[1] > 1 and not _is_close(product, diagonal, eps)
        products = min(gradient.shape[1], _MAX_PRODUCTS) if coupled else 1
        general = Form(None, products, eps, l2, bias_l2)
        named = (replace(general, family=family.name, products=1) for family in families)
        form = next((form for form in named if self._has_form(form)), general)
        rows, mass = (float(it) for it in self._extent(form))
        return _with_reduction(replace(form, rows=rows, mass=mass), graph.factors())

    def _extent(self, form: Form) -> tuple[Tensor, Tensor]:
        reading = self.reading(form)
        found = inferred(form, reading.outputs.T, reading.gradient.T, reading.products.mT)
        return extent(found, 1)

    def _has_form(self, form: Form) -> bool:
        """Do the derivatives along one direction equal those of the form's family?"""
        assert form.family is not None
        family, reading = FAMILIES[form.family], self.reading(form)
        if family.softmax and self._outputs.shape[1] < 2:
            return False
        found = inferred(form, reading.outputs.T, reading.gradient.T, reading.products.mT)
        if found.mismatch or not found.loss.weights.any():
            return False
        direction, outputs = irregular(self._outputs), self._outputs.clone().requires_grad_()
        weights = found.loss.weights.T
        actual, expected = self._gradients, [family.mean(outputs.T).T * weights]
        for _ in range(1 + _FURTHER_DERIVATIVES):
            try:
                actual = derivative(actual, self._edges, self._split(direction))
            except RuntimeError:
                return False
            expected = derivative(expected, [outputs], [direction])
            if not _is_close(self._joined(actual), expected[0], form.eps, weights.max()):
                return False
        return True

    def _ridge(
        self, param: Tensor, eps: float, noise: Tensor | float = 0.0,
        product_noise: Tensor | float = 0.0,
    ) -> float:  # fmt: skip
        """The ridge on `param`. Raises if it enters the loss in another way.

        Its direct gradient, and that gradient's derivative, may be off by the two noises.
        """
        if (direct := self._direct.get(param)) is None:
            return 0.0
        # At zero weights, only the second derivative shows a ridge.
        direction = irregular(param)
        try:
            with torch.no_grad():
                product = derivative([direct], [param], [direction])[0].nan_to_num(0, 0, 0)
        except RuntimeError:
            direction, product = param, direct
        values, direct, direction, product = (
            it.detach().to_dense().reshape(-1).to(self._dtype)
            for it in (param, direct, direction, product)
        )
        ridge = 0.0
        if not _is_small(product, product_noise):
            ridge = float(product @ direction / (direction @ direction))
        if (
            (ridge > 0 or not (ridge or self._graph.takes_absolute_value_of(param)))
            and _is_close(product, ridge * direction, eps, product_noise / slack(eps))
            and _is_close(direct, ridge * values, eps, noise / slack(eps))
        ):
            return ridge
        refuse(
            f"the parameter of shape {tuple(param.shape)} enters the loss in another way than by "
            "the layer and a ridge (use weight_decay for a penalty)"
        )


def _with_reduction(form: Form, factors: list[Tensor | float]) -> Form:
    """`form`, knowing whether its loss is a mean. The loss was last multiplied by `factors`."""
    if form.family is None:
        return form
    # The weights of a mean add up to one, and those of a sum to its rows. A square doubles both.
    total = form.mass / float(math.prod(factors)) / (2 if FAMILIES[form.family].quadratic else 1)
    divisor = 1 / float(factors[-1]) if factors else 1.0
    # A whole number may be that of the accumulated batches, and is left to the next rule.
    is_whole = math.isclose(divisor, round(divisor), rel_tol=1e-6)
    if not is_whole and math.isclose(total, divisor, rel_tol=slack(form.eps)):
        return replace(form, is_mean=True, divides_by_weights=True)
    # A single row could be either. It counts as a sum, which keeps what it was divided by.
    return replace(form, is_mean=total < 0.9 * math.sqrt(form.rows))


def _rows(parts: list[Tensor]) -> Tensor:
    """The rows of all `parts`, each of shape (..., m), as one matrix."""
    parts = [part if part.ndim == 2 else part.reshape(-1, part.shape[-1]) for part in parts]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _is_small(values: Tensor, noise: Tensor | float) -> bool:
    return bool(values.abs().max() <= noise)


def _is_close(found: Tensor, expected: Tensor, eps: float, least: Tensor | float = 0.0) -> bool:
    """Are they equal up to rounding, relative to the larger of `expected` and `least`?"""
    return _is_small(found - expected, slack(eps) * expected.abs().max().clamp_min(least))
