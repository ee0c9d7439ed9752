"""Curves of several methods over one setting, as a table and as a panel of a figure."""

from pathlib import Path

import numpy as np
from common import header, parser, row

SEARCHES = {"torchscope": "swap", 'search="paper"': "paper"}
MEASURES = [("share of the support found", "linear"), ("seconds", "log")]
STYLES = {
    "torchscope": {"color": "#c0392b", "linewidth": 2.5, "zorder": 3},
    'search="paper"': {"color": "#e59866", "linewidth": 1.8},
    "abess": {"color": "#1f77b4"},
    "skscope": {"color": "#17becf"},
    "GraSP": {"color": "#2ca02c"},
    "GraHTP, fixed step": {"color": "#9467bd", "linestyle": ":"},
    "GraHTP, tuned step": {"color": "#9467bd"},
    "lasso": {"color": "0.45"},
    "certify": {"color": "#7b241c", "linestyle": "--", "zorder": 4},
    "Gurobi": {"color": "black"},
}


def figure_parser(description, repetitions):
    arguments = parser(description)
    arguments.add_argument("--repetitions", type=int, default=repetitions)
    arguments.add_argument("--out", type=Path, default=Path("figures"), help="the figure's folder")
    return arguments


def grid(rows, columns):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.7 * columns + 1.6, 2.9 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def means(trial, values, repetitions):
    """`trial(value, seed)` gives each method's measures. Returns them as (values, measures)."""
    runs = [[trial(value, seed) for seed in range(repetitions)] for value in values]
    return {
        method: np.array([[run[method] for run in each] for each in runs]).mean(1)
        for method in runs[0][0]
    }


def show(panels, title, setting, values, curves, measures):
    """Print and draw each measure, which is a (label, axis scale) pair."""
    for index, (panel, (label, scale)) in enumerate(zip(panels, measures, strict=True)):
        header(f"{title}: {label} at {setting} =", *values)
        for method, table in curves.items():
            row(method, *(f"{value:.3f}" for value in table[:, index]))
            style = STYLES.get(method, {})
            panel.plot(values, table[:, index], marker="o", markersize=3, label=method, **style)
        panel.set(xlabel=setting, ylabel=label, yscale=scale, title="" if index else title)
        panel.grid(alpha=0.25)


def save(figure, path, legend=True):
    if legend:
        entries = figure.axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"\nwrote {path}")


def recovered(weight, truth):
    """The share of the true support that has a non-zero weight."""
    return np.isin(np.asarray(truth), np.flatnonzero(np.asarray(weight))).mean()
