"""The Gram matrix of a layer's inputs, summed one product at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.devices import chunk_length
from .layers import Layer
from .products import Product, Window

# Entries of the rows that are converted and multiplied at a time.
_CHUNK = 1 << 22


class Gram:
    """The sum of x x' over the rows x that a layer multiplies, up to a positive factor."""

    def __init__(self, layer: Layer) -> None:
        self._layer, weight = layer, layer.by_outputs
        width, dtype = weight[0].numel(), torch.promote_types(weight.dtype, torch.float32)
        #: (groups, p, p), in the order of the columns of `Layer.table`.
        self.matrix = weight.new_zeros(layer.groups, width, width, dtype=dtype)
        self.rows = 0
        #: Rows are divided by this, their largest magnitude, so that no square leaves the range.
        self._scale = 0.0

    def add(self, product: Product, masks: list[Tensor]) -> None:
        """Add the product's rows, without the tokens that the batch's attention `masks` hide."""
        groups, width, _ = self.matrix.shape
        visible = None
        if product.window is None:
            rows, tokens = product.input.to_dense(), product.input.shape[:-1]
        else:
            rows = _patches(product.input, product.window, groups)
            tokens = rows.shape[: 1 + len(product.window.kernel)]
        if len(tokens) <= 2:
            visible = _visible(tokens, masks)
        if visible is not None:
            rows = rows[visible.to(rows.device)]
        for chunk in _chunks(rows, groups * width) if rows.numel() else ():
            self._add_rows(chunk.reshape(-1, groups, width).transpose(0, 1))

    def _add_rows(self, rows: Tensor) -> None:
        """`rows` is (groups, n, p)."""
        largest = float(rows.abs().max())
        if not math.isfinite(largest):
            raise ValueError(
                f"the input of layer {self._layer.names[0]!r} holds {largest}; check the batches, "
                "and the model for overflow."
            )
        if largest > self._scale:
            self.matrix *= (self._scale / largest) ** 2
            self._scale = largest
        self.rows += rows.shape[1]
        if largest > 0:
            rows = rows.to(self.matrix.dtype) / self._scale
            self.matrix.baddbmm_(rows.mT, rows)


def _patches(images: Tensor, window: Window, groups: int) -> Tensor:
    """A view (batch, *positions, groups, *kernel, channels) of what a convolution multiplies."""
    axes = len(window.kernel)
    images = images if images.dim() == axes + 2 else images[None]
    images = F.pad(images, [side for sides in reversed(window.padding) for side in sides])
    patches = images.movedim(1, -1).contiguous().unflatten(-1, (groups, -1))
    for axis, (size, stride, dilation, _) in enumerate(zip(*window, strict=True), start=1):
        patches = patches.unfold(axis, dilation * (size - 1) + 1, stride)[..., ::dilation]
    return patches.movedim(axes + 2, -1)


def _visible(tokens: torch.Size, masks: list[Tensor]) -> Tensor | None:
    """Which rows count, of an input whose leading shape is `tokens`. None if no mask matches it.

    A (batch, sequence) mask also matches its flattened and its transposed shape. Where an encoder's
    and a decoder's both match, only the tokens that both hide are left out.
    """
    visible = None
    for mask in masks:
        forms = (form for form in (mask, mask.T, mask.flatten()) if form.shape == tokens)
        if (form := next(forms, None)) is not None:
            visible = form if visible is None else visible | form
    return visible


def _chunks(rows: Tensor, width: int) -> Iterator[Tensor]:
    """Split along the leading axes into views of whole rows, each of which is `width` entries."""
    if rows.numel() == width:
        yield rows
    elif len(rows) == 1:
        yield from _chunks(rows[0], width)
    else:
        for part in rows.split(chunk_length(rows, rows[0].numel(), _CHUNK)):
            yield from _chunks(part, width) if len(part) == 1 else (part,)
