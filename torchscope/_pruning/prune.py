"""`prune`: check the arguments, then fit and write one layer after another."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._support import checks
from .._support.progress_bar import progress_bar
from . import fit
from .batches import read_calls
from .calibration import Calibration
from .gram import Gram
from .layers import Layer, find_layers
from .passes import ModelRunner
from .quota import Amount, Pattern, read_quota
from .result import Pruning


def prune(
    model: nn.Module,
    batches: Iterable[Any],
    amount: float | None = None,
    *,
    pattern: str | None = None,
    per: str = "row",
    layers: Iterable[nn.Module | str] | nn.Module | str | None = None,
    damping: float | None = None,
    progress: bool | None = None,
) -> Pruning:
    """Prune a model in place, so that each layer's outputs on `batches` change little.

    Layers are pruned in the order in which the model uses them, each on the inputs that the pruned
    ones before it give. The weights that stay are refitted, and biases are left alone. It covers
    `nn.Linear`, `nn.Conv1d`, `nn.Conv2d` and the `Conv1D` of transformers.

    Args:
        model: It runs in eval mode, and each module's mode is restored.
        batches: Calibration inputs on the model's device, which are read once. A tensor is passed
            as `model(batch)`, a tuple or list as `model(*batch)` and a dict as `model(**batch)`.
            Tokens that an `attention_mask` hides are left out.
        amount: The share of weights to remove, or as an int their number.
        pattern: In place of `amount`: "N:M" keeps N of every M neighbours along the input axis.
        per: Whether `amount` is removed from each "row", which is one output, or each "layer".
        layers: Modules or their names. A container stands for all its layers. The default is all.
        damping: How strongly weights are held to their dense values, as a share of the inputs' mean
            square. The default is 0.005 + 0.25 (inputs / calibration rows)^2, and at most 2.
        progress: Show a progress bar. By default one appears after two seconds at a terminal.

    Returns:
        The masks and errors of the pruned layers, and the reasons why others were skipped.

    After an error or Ctrl-C each layer is either pruned or untouched, and the message says which.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model is a {type(model).__name__}; pass a torch.nn.Module.")
    quota = read_quota(amount, pattern, per)
    damping = None if damping is None else checks.non_negative("damping", damping)
    progress = None if progress is None else checks.flag("progress", progress)
    candidates, skipped = find_layers(model, layers)
    for layer in candidates:
        quota.check(layer)
        checks.require_finite(f"{layer.names[0] or 'model'}.weight", layer.weight.detach())
    result, runner = Pruning(skipped=skipped), ModelRunner(candidates)
    with contextlib.ExitStack() as stack:
        # Masks that were made in inference mode could not be used in training.
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        calls = read_calls(model, batches)
        stack.enter_context(_reporting_pruned_layers(result))
        stack.enter_context(_eval_mode(model))
        stack.enter_context(runner.autocast({}))
        bar = stack.enter_context(progress_bar(progress, desc="pruning", unit="layer"))
        calibration = stack.enter_context(contextlib.closing(Calibration(runner, calls)))
        bar.total = len(calibration.order)
        for layer in calibration.order:
            bar.set_postfix_str(layer.names[0], refresh=False)
            _prune_layer(layer, calibration.gram(layer), quota, damping, result)
            bar.update()
    for name in (name for layer in candidates for name in layer.names):
        if name not in result.masks:
            result.skipped[name] = "never called on these batches, or not with its weight as it is"
    if not result.masks:
        reasons = "; ".join(f"{name or 'model'}: {why}" for name, why in result.skipped.items())
        warnings.warn(f"no layer was pruned ({reasons or 'none was found'}).", stacklevel=2)
    return result


def _prune_layer(
    layer: Layer, gram: Gram, quota: Amount | Pattern, damping: float | None, result: Pruning
) -> None:
    """Write the layer's sparse weights and enter them in `result`, or do neither."""
    if not gram.rows:
        return
    dense = layer.table().to(gram.matrix.dtype)
    if damping is None:
        damping = fit.default_damping(dense.shape[2], gram.rows)
    select = functools.partial(quota.select, layer)
    sparse, mask = fit.sparse_weights(dense, gram.matrix, select, damping)
    sparse = sparse.to(layer.weight.dtype)
    if not sparse.isfinite().all():
        raise ValueError(
            f"the refitted weights of layer {layer.names[0]!r} overflow {sparse.dtype}; raise "
            f"damping={damping:.3g}, or prune the model in float32."
        )
    error = fit.relative_error(sparse.to(dense.dtype), dense, gram.matrix)
    saved = layer.weight.clone()
    try:
        _write(layer, layer.as_weight(sparse))
        result.errors.update(dict.fromkeys(layer.names, error))
        result.masks.update(dict.fromkeys(layer.names, layer.as_weight(mask)))
    except BaseException:
        if layer.names[0] not in result.masks:
            _write(layer, saved)
        raise


def _write(layer: Layer, weight: Tensor) -> None:
    # Only in this mode can a model that was created in it be changed.
    with torch.inference_mode():
        layer.weight.copy_(weight)


@contextlib.contextmanager
def _eval_mode(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for module, training in modes.items():
            # Parents come first, so each child's own mode has the last word.
            if module.training != training:
                module.train(training)


@contextlib.contextmanager
def _reporting_pruned_layers(result: Pruning) -> Iterator[None]:
    """Add to the message of any exception which layers are done. Its type stays."""
    try:
        yield
    except BaseException as error:
        note = "No layer was pruned."
        if result.masks:
            note = f"Pruned so far: {', '.join(result.masks)}. The other layers are unchanged."
        if len(error.args) <= 1 and all(isinstance(text, str) for text in error.args):
            error.args = ("\n".join([*error.args, note]),)
        if note not in str(error):
            # The exception builds its message from other fields. Tracebacks show its notes too.
            vars(error).setdefault("__notes__", []).append(note)
        raise
