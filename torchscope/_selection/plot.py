"""The pictures of a sparsity path and of a cross-validation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._budget.budget import Budget
from .._optimizer.series import Snapshot

# More names than this cannot be read; the remaining weights are drawn in grey.
_MAX_NAMED = 20


def weight_curves(
    budget: Budget, snapshots: list[Snapshot], names: list[str] | None
) -> list[tuple[str, np.ndarray]]:
    """A label and the values along the path for each selected weight, the earliest first."""
    # The model may have moved to another device since the snapshots were taken.
    selected = [snapshot.coords.cpu().numpy() for snapshot in snapshots]
    coords = np.unique(np.concatenate(selected))
    table = np.zeros((len(coords), len(snapshots)))
    for index, snapshot in enumerate(snapshots):
        table[coords.searchsorted(selected[index]), index] = snapshot.values.cpu().numpy()
    counted = budget.unit_of.cpu().numpy()[coords] >= 0
    coords, table = coords[counted], table[counted]
    labels = []
    for param in budget.params:
        span, width = (
            budget.layout.span(param),
            param.numel() // (len(param) if param.ndim > 1 else 1),
        )
        if names is not None and len(names) != width:
            raise ValueError(
                f"feature_names has {len(names)} names but the weight has {width} columns; give "
                "one for each."
            )
        for coord in coords[(coords >= span.start) & (coords < span.stop)].tolist():
            row, column = divmod(coord - span.start, width)
            name = f"x{column}" if names is None else names[column]
            labels.append(name if width == param.numel() else f"{name} [{row}]")
    order = np.argsort(-(table != 0).sum(1), kind="stable")
    return [(labels[index], table[index]) for index in order]


def draw_path(
    sparsities: Sequence[int],
    label: str,
    values: Sequence[float],
    curves: list[tuple[str, np.ndarray]],
) -> Any:
    pyplot = _pyplot()
    figure, (top, bottom) = pyplot.subplots(
        2, sharex=True, figsize=(8, 7), height_ratios=(1, 2), layout="constrained"
    )
    best = sparsities[int(np.argmin(values))]
    top.plot(sparsities, values, "o-", color="black", markersize=4)
    top.set(ylabel=label, title=f"{label} is lowest at sparsity {best}")
    colours = pyplot.get_cmap("tab10")
    for index, (name, curve) in enumerate(curves[:_MAX_NAMED]):
        style = "-" if index < 10 else "--"
        bottom.plot(sparsities, curve, style, marker=".", color=colours(index % 10), label=name)
    for _, curve in curves[_MAX_NAMED:]:
        bottom.plot(sparsities, curve, color="0.8", linewidth=0.8, zorder=1)
    # Weights in raw units can differ by orders of magnitude.
    peaks = [peak for _, curve in curves if (peak := np.abs(curve).max())]
    if peaks and max(peaks) > 10 * np.median(peaks):
        bottom.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.median(peaks))))
    bottom.set(xlabel="sparsity", ylabel="weight")
    bottom.xaxis.set_major_locator(pyplot.MaxNLocator(integer=True))
    for axes in (top, bottom):
        axes.axvline(best, color="0.4", linestyle=":")
    if curves:
        figure.legend(loc="outside right center", frameon=False, fontsize="small")
    return figure


def draw_held_out(
    sparsities: Sequence[int],
    l2s: Sequence[float],
    means: np.ndarray,
    errors: np.ndarray,
    choices: tuple[int, int],
) -> Any:
    """A curve with error bars for each ridge. `choices` are the sizes by rule "min" and "1se"."""
    pyplot = _pyplot()
    figure, axes = pyplot.subplots(figsize=(8, 5), layout="constrained")
    for l2, mean, error in zip(l2s, means, errors, strict=True):
        axes.errorbar(
            sparsities, mean, error, fmt="o-", markersize=4, capsize=3, label=f"l2={l2:g}"
        )
    axes.axvline(choices[0], color="0.4", linestyle=":", label="lowest")
    axes.axvline(choices[1], color="0.4", linestyle="--", label="within one standard error")
    axes.set(xlabel="sparsity", ylabel="held-out loss")
    axes.xaxis.set_major_locator(pyplot.MaxNLocator(integer=True))
    axes.legend(frameon=False)
    return figure


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot() needs matplotlib; run: pip install matplotlib") from error
    return pyplot
