"""Calibration batches as the arguments of a model."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._support.modes import map_tensors


class Call:
    """The model's call on one batch."""

    def __init__(self, model: nn.Module, batch: Any) -> None:
        self._model = model
        args: tuple[Any, ...] = ()
        kwargs: dict[str, Any] = {}
        if isinstance(batch, Mapping):
            kwargs = dict(batch)
        else:
            args = tuple(batch) if isinstance(batch, tuple | list) else (batch,)
        signature = inspect.signature(model.forward)
        try:
            named = signature.bind(*args, **kwargs).arguments | kwargs
        except TypeError as error:
            raise TypeError(
                f"batches holds a {type(batch).__name__} that the model does not take: {error}. A "
                "tuple or list is passed as model(*batch) and a dict as model(**batch), so leave "
                "out any labels. Wrap an input that is itself a list or dict in a tuple."
            ) from None
        if "use_cache" in signature.parameters and "use_cache" not in named:
            # A cache of keys and values would grow with the model's depth.
            kwargs["use_cache"] = False
        # The copy is for an iterator that refills one buffer.
        self._args, self._kwargs = map_tensors(Tensor.clone, (args, kwargs))
        #: Boolean (batch, sequence) masks of the tokens that count.
        self.masks = _token_masks(named)

    def run(self) -> None:
        # The copy is for a model that changes its input in place.
        args, kwargs = map_tensors(Tensor.clone, (self._args, self._kwargs))
        self._model(*args, **kwargs)


def read_calls(model: nn.Module, batches: Any) -> list[Call]:
    """Iterate over `batches` once. A lone tensor or dict is one batch."""
    if isinstance(batches, Tensor | Mapping):
        batches = [batches]
    if not isinstance(batches, Iterable) and not hasattr(batches, "__getitem__"):
        raise TypeError(f"batches is a {type(batches).__name__}; pass an iterable of model inputs.")
    calls = [Call(model, batch) for batch in batches]
    if not calls:
        raise ValueError("batches is empty, or an iterator that is used up; pass at least one.")
    return calls


def _token_masks(arguments: dict[str, Any]) -> list[Tensor]:
    masks = [arguments.get("attention_mask"), arguments.get("decoder_attention_mask")]
    if masks[1] is None and isinstance(decoded := arguments.get("decoder_input_ids"), Tensor):
        masks[1] = torch.ones_like(decoded)
    # A mask with negative entries is one that is added to the attention scores.
    return [
        mask == 0 if (mask < 0).any() else mask != 0
        for mask in masks
        if isinstance(mask, Tensor) and mask.dim() == 2
    ]
