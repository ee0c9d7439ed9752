"""A loader and a frozen backbone, as batches of feature rows and their targets."""

from __future__ import annotations

import contextlib
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    RandomSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from ..._support.checks import as_tensor
from ..._support.devices import sent
from ..._support.progress_bar import progress_bar
from ..._support.ranks import several_processes
from .eval_mode import evaluating
from .row_buffer import RowBuffer

#: A key, an index, or a function that picks the entry.
Selector = str | int | Callable[[Any], Any] | None

_TARGET_KEYS = ("labels", "label", "y", "target", "targets")


@dataclass
class Batches:
    loader: Iterable[Any]
    backbone: Any
    inputs: Selector
    features: Selector
    target: Selector
    #: How many features the head takes.
    width: int
    progress: bool | None
    #: The dtype of the autocast region that the backbone runs in, in every pass alike.
    autocast: torch.dtype | None

    @torch.no_grad()
    def run(self, device: torch.device, visit: Callable[[Tensor, Tensor], object]) -> None:
        """One pass. `visit` sees each batch's (rows, width) features and its targets."""
        with evaluating(self.backbone, self.inputs, self.features):
            home = _device_of(self.backbone) or device
            # Given the loader itself, tqdm would start it, and its workers, a second time.
            batches, total = iter(self.loader), self.count() or None
            for batch in progress_bar(
                self.progress, iterable=batches, total=total, desc="features", unit="batch"
            ):
                with torch.autocast(home.type, self.autocast, enabled=self.autocast is not None):
                    output, y = self._forward(batch, home)
                rows = as_tensor("the features of a batch", output, device)
                rows, y = self._matrix(rows.to_dense(), as_tensor("y", y, device))
                if len(rows):
                    visit(rows, y)

    def count(self) -> int:
        """How many batches the loader says it has, or 0."""
        # A DataLoader always has the method, but over an IterableDataset it raises.
        with contextlib.suppress(TypeError):
            return len(cast(Sized, self.loader))
        return 0

    def begins_with(self, y: Tensor) -> bool:
        """Does a new pass begin with the first of the targets `y`? True if there can be none."""
        if isinstance(self.loader, Iterator):
            return True
        for batch in self.loader:
            first = as_tensor("y", self._split(batch)[1], y.device).flatten().to(y.dtype)
            return torch.equal(first, y.flatten()[: len(first)])
        return True

    def _forward(self, batch: Any, home: torch.device) -> tuple[Any, Any]:
        """The batch's features and its target. The backbone runs on the device `home`."""
        given, y = self._split(batch)
        if self.inputs is not None:
            given = _pick("inputs", self.inputs, batch)
        output = given
        if self.backbone is not None:
            # A DataLoader pins fresh memory for each batch. Another loader may refill its own.
            pinned = isinstance(self.loader, DataLoader) and self.loader.pin_memory
            given = _move(given, home, sent if pinned else Tensor.to)
            output = _call(self.backbone, given, unwrap=isinstance(batch, Mapping))
        if self.features is not None:
            return _pick("features", self.features, output), y
        if isinstance(output, Mapping | tuple):
            if len(output) != 1:
                raise ValueError(
                    f"features=None, but there are the entries {_entries(output)} to choose from; "
                    "name the head's input, as in features='last_hidden_state' or features="
                    "lambda output: output.last_hidden_state[:, 0]."
                )
            output = output[_entries(output)[0]]
        return output, y

    def _split(self, batch: Any) -> tuple[Any, Any]:
        """The batch without its target, and the target."""
        target = self.target
        if isinstance(batch, Mapping):
            if target is None:
                target = _target_key(batch)
            rest = {key: value for key, value in batch.items() if key != target}
            return rest, _pick("target", target, batch)
        listed = isinstance(batch, list | tuple)
        if target is not None and (listed or self.inputs is not None):
            return batch[0] if listed else batch, _pick("target", target, batch)
        if not listed or len(batch) != 2:
            raise ValueError(
                f"loader gave the batch {batch!r:.60}; it must yield (inputs, y) pairs or dicts, "
                "or else name the entries with inputs= and target=."
            )
        return batch[0], batch[1]

    def _matrix(self, features: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The features as (rows, width), where each token is a row, and y to match."""
        if features.ndim and features.shape[1:].numel() == self.width:
            features = features.reshape(len(features), self.width)
        if features.ndim < 2 or features.shape[-1] != self.width:
            raise ValueError(
                f"a batch has features of shape {tuple(features.shape)} but the head takes "
                f"{self.width}; give (batch, {self.width}) or (batch, tokens, {self.width})."
            )
        y = by_row("y", y, features.shape[:-1])
        return features.flatten(0, -2), y


def by_row(name: str, data: Tensor, rows: torch.Size) -> Tensor:
    """`data` with its leading dimensions, which must be `rows`, flattened into one."""
    if data.shape[: len(rows)] != rows:
        raise ValueError(
            f"{name} has shape {tuple(data.shape)} but the features have "
            f"{' x '.join(map(str, rows))} rows; pass one for each row, or pool the tokens."
        )
    return data.flatten(0, len(rows) - 1)


def _entries(container: Any) -> list[Any]:
    return list(container if isinstance(container, Mapping) else range(len(container)))


def _target_key(batch: Mapping[Any, Any]) -> str:
    found = [key for key in _TARGET_KEYS if key in batch]
    if len(found) != 1:
        raise ValueError(
            f"target=None, but it is not clear which of the batch's entries {_entries(batch)} is "
            "the target; name it with target=."
        )
    return found[0]


def _pick(name: str, selector: Any, container: Any) -> Any:
    if callable(selector):
        return selector(container)
    if isinstance(selector, str) and not isinstance(container, Mapping):
        if hasattr(container, selector):
            return getattr(container, selector)
    elif isinstance(container, Mapping | list | tuple):
        with contextlib.suppress(LookupError):
            return container[selector]
    listed = isinstance(container, Mapping | list | tuple)
    known = f"one of {_entries(container)}, or " if listed else ""
    raise ValueError(
        f"{name}={selector!r} is no entry of the {type(container).__name__} that it picks from; "
        f"use {known}a function that returns the entry."
    )


def _call(backbone: Any, given: Any, unwrap: bool) -> Any:
    """The backbone's output for `given`.

    A mapping is passed as keywords if the backbone has parameters named like its keys. `unwrap`
    says that the batch itself was a mapping. If only one entry is left of it, a module whose
    parameter has another name then gets that entry's value.
    """
    if not isinstance(given, Mapping):
        return backbone(given)
    inner = getattr(backbone, "_orig_mod", backbone)
    if isinstance(inner, nn.parallel.DistributedDataParallel | nn.DataParallel):
        inner = inner.module
    try:
        parameters = inspect.signature(getattr(inner, "forward", inner)).parameters
    except ValueError:
        return backbone(given)
    kinds = {parameter.kind for parameter in parameters.values()}
    named = {key: value for key, value in given.items() if key in parameters}
    if inspect.Parameter.VAR_KEYWORD in kinds and (named or len(kinds) == 1):
        return backbone(**given)
    if named and (unwrap or len(parameters) > 1):
        return backbone(**named)
    if unwrap and len(given) == 1 and isinstance(backbone, nn.Module):
        return backbone(*given.values())
    return backbone(given)


def _move(inputs: Any, device: torch.device, to: Callable[[Tensor, torch.device], Tensor]) -> Any:
    if isinstance(inputs, Mapping):
        return {key: _move(value, device, to) for key, value in inputs.items()}
    if type(inputs) in (list, tuple):
        return type(inputs)(_move(value, device, to) for value in inputs)
    return to(inputs, device) if isinstance(inputs, Tensor) else inputs


def _device_of(backbone: Any) -> torch.device | None:
    backbone = getattr(backbone, "__self__", backbone)
    if not isinstance(backbone, nn.Module):
        return None
    tensors = itertools.chain(backbone.parameters(), backbone.buffers())
    return next((tensor.device for tensor in tensors), None)


def require_fixed_order(batches: Batches, y: Tensor) -> None:
    """Raise if the loader, which gave the targets `y`, shuffles its rows."""
    if _has_random_sampler(batches.loader) or not batches.begins_with(y):
        raise ValueError(
            "sample_weight follows the loader's order, but this loader shuffles, so the weights "
            "would go to the wrong rows. Use shuffle=False and no random sampler: the fit does not "
            "depend on the order."
        )


def _has_random_sampler(source: Any) -> bool:
    """Does a loader, or a sampler that it wraps at any depth, draw its indices at random?"""
    if isinstance(source, RandomSampler | SubsetRandomSampler | WeightedRandomSampler):
        return True
    if isinstance(source, DistributedSampler):
        return source.shuffle
    inner = (getattr(source, name, None) for name in ("sampler", "batch_sampler"))
    return any(
        each is not None and each is not source and _has_random_sampler(each) for each in inner
    )


def extract_features(batches: Batches, weight: Tensor) -> tuple[Tensor, Tensor]:
    """All features as (n, p), and all targets, on the device of the head's `weight`."""
    features, targets = RowBuffer(batches.count()), []

    def keep(rows: Tensor, y: Tensor) -> None:
        features.append(rows)
        targets.append(y.clone())

    batches.run(weight.device, keep)
    if not targets and several_processes():
        return weight.new_zeros(0, batches.width), weight.new_zeros(0)
    if not targets:
        raise ValueError(
            f"loader={batches.loader!r:.60} gave no batches; pass one with at least one row."
        )
    return features.join(), torch.cat(targets)
