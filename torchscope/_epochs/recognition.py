"""Finding the `Form` of a loss from the derivatives of one batch."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._head.losses.named import Canonical
from .._support.noise import irregular
from .derivatives import Derivatives
from .errors import refuse
from .families import FAMILIES, Form, Inferred, extent, inferred, slack
from .graph import Graph, derivative

# A loss that couples its outputs gets one Hessian product for each, but at most this many.
_MAX_PRODUCTS = 32
# At zero outputs the known losses have the same gradient and curvature, so this many further
# derivatives are compared.
_FURTHER_DERIVATIVES = 2


def identify(batch: Derivatives, families: list[type[Canonical]]) -> Form | None:
    """The form of the loss: one of `families`, or a general one. Raises if it is not served.

    None if this batch cannot tell, because all its labels are ignored or it is not finite.
    """
    _require_last_layer(batch)
    gradient, direction = batch.gradient, irregular(batch.gradient)
    with torch.no_grad():
        product, row_sums = batch.product(direction), batch.product(torch.ones_like(gradient))
    if not (gradient + product).isfinite().all() or not (gradient.any() or product.any()):
        return None
    l2, bias_l2 = _ridge(batch, batch.layer[0]), 0.0
    if len(batch.layer) > 1:
        bias_l2 = _ridge(batch, batch.layer[1], _noise(batch, gradient), _noise(batch, product))
    # Only a diagonal Hessian multiplies each entry of a direction by its row's sum.
    coupled = gradient.shape[1] > 1 and not _is_close(product, row_sums * direction, batch.eps)
    products = min(gradient.shape[1], _MAX_PRODUCTS) if coupled else 1
    general = Form(None, products, batch.eps, l2, bias_l2)
    named = (replace(general, family=family.name, products=1) for family in families)
    form = next((form for form in named if _has_form(batch, form)), general)
    rows, mass = (float(it) for it in extent(_inferred(batch, form), 1))
    return _with_reduction(replace(form, rows=rows, mass=mass), batch.graph.factors())


def require_free_bias(batch: Derivatives) -> None:
    """Raise if the loss has a penalty on the bias. For the batches after one that showed none."""
    direct = batch.direct.get(batch.layer[1]) if len(batch.layer) > 1 else None
    if direct is not None and direct.abs().max() > _noise(batch, batch.gradient):
        refuse("the loss has a penalty on the bias, which its first batch did not show")


def _require_last_layer(batch: Derivatives) -> None:
    if batch.graph.has_later_layer():
        refuse("the layer's outputs go on into another trainable layer, as in a network")
    sources = [Graph(call.features) for call in batch.calls if call.features.requires_grad]
    if any(source.uses(param) for source in sources for param in batch.layer):
        refuse("the features depend on params")


def _inferred(batch: Derivatives, form: Form) -> Inferred:
    reading = batch.reading(form)
    return inferred(form, reading.outputs.T, reading.gradient.T, reading.products.mT)


def _has_form(batch: Derivatives, form: Form) -> bool:
    """Do the derivatives along one direction equal those of the form's family?"""
    assert form.family is not None
    family = FAMILIES[form.family]
    if family.softmax and batch.outputs.shape[1] < 2:
        return False
    found = _inferred(batch, form)
    if found.mismatch or not found.loss.weights.any():
        return False
    direction, outputs = irregular(batch.outputs), batch.outputs.clone().requires_grad_()
    weights, derivatives = found.loss.weights.T, batch.repeated(direction)
    expected = family.mean(outputs.T).T * weights
    for _ in range(1 + _FURTHER_DERIVATIVES):
        try:
            actual = next(derivatives)
        except RuntimeError:
            return False
        (expected,) = derivative([expected], [outputs], [direction])
        if not _is_close(actual, expected, form.eps, weights.max()):
            return False
    return True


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


def _noise(batch: Derivatives, table: Tensor) -> Tensor:
    """The rounding error in the column sums of an (n, k) table.

    Where the bias is added outside the head's call, its direct gradient is a difference of two.
    """
    return 16 * batch.eps * table.abs().sum(0).max()


def _ridge(
    batch: Derivatives, param: Tensor, noise: Tensor | float = 0.0,
    product_noise: Tensor | float = 0.0,
) -> float:  # fmt: skip
    """The ridge on `param`. Raises if it enters the loss in another way.

    Its direct gradient, and that gradient's derivative, may be off by the two noises.
    """
    if (direct := batch.direct.get(param)) is None:
        return 0.0
    # At zero weights, only the second derivative shows a ridge.
    direction = irregular(param)
    try:
        with torch.no_grad():
            product = derivative([direct], [param], [direction])[0].nan_to_num(0, 0, 0)
    except RuntimeError:
        direction, product = param, direct
    values, direct, direction, product = (
        it.detach().to_dense().reshape(-1).to(batch.dtype)
        for it in (param, direct, direction, product)
    )
    ridge, eps = 0.0, batch.eps
    if not _is_small(product, product_noise):
        ridge = float(product @ direction / (direction @ direction))
    if (
        (ridge > 0 or not (ridge or batch.graph.takes_absolute_value_of(param)))
        and _is_close(product, ridge * direction, eps, product_noise / slack(eps))
        and _is_close(direct, ridge * values, eps, noise / slack(eps))
    ):
        return ridge
    refuse(
        f"the parameter of shape {tuple(param.shape)} enters the loss in another way than by "
        "the layer and a ridge (use weight_decay for a penalty)"
    )


def _is_small(values: Tensor, noise: Tensor | float) -> bool:
    return bool(values.abs().max() <= noise)


def _is_close(found: Tensor, expected: Tensor, eps: float, least: Tensor | float = 0.0) -> bool:
    """Are they equal up to rounding, relative to the larger of `expected` and `least`?"""
    return _is_small(found - expected, slack(eps) * expected.abs().max().clamp_min(least))
