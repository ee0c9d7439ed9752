"""A warm-started path over sparsities, and the choice of one by an information criterion."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from .._budget.options import check_sparsity
from .._closure.calls import Closure
from .._head.head_loss import HeadLoss, feature_names
from .._optimizer.optimizer import SpliceOptimizer
from .._optimizer.result import SKIPPED, Result
from .._optimizer.series import Series, Snapshot
from .._support import checks
from .._support.progress_bar import progress_bar
from . import criteria, plot


class _Stop(NamedTuple):
    result: Result
    snapshot: Snapshot
    size: criteria.Size
    data_loss: float


class _Scale(NamedTuple):
    likelihood: str
    rows: float | None
    terms: int
    null_loss: float


class SparsityPath:
    """The fits that `sparsity_path` found, by rising sparsity.

    Attributes:
        sparsities: the sizes, sorted.
        results: a `Result` for each.
    """

    def __init__(
        self,
        optimizer: SpliceOptimizer,
        sparsities: list[int],
        stops: list[_Stop],
        scale: _Scale,
        feature_names: list[str] | None,
    ) -> None:
        self.sparsities = tuple(sparsities)
        self.results = tuple(stop.result for stop in stops)
        self._optimizer, self._stops, self._scale = optimizer, stops, scale
        self._feature_names = feature_names

    def __repr__(self) -> str:
        return f"SparsityPath(sparsities={self.sparsities})"

    def criterion(self, name: str = "bic") -> tuple[float, ...]:
        """The "aic", "bic", "ebic" or "sic" of each fit, up to a constant. Lower is better."""
        checks.choice("criterion", name, criteria.NAMES)
        likelihood, rows, terms, null_loss = self._scale
        if rows is None:
            raise ValueError(
                f"criterion={name!r} needs the sample size, which a plain closure does not tell; "
                "pass n_samples to sparsity_path."
            )
        return tuple(
            criteria.deviance(likelihood, stop.data_loss, null_loss, rows * terms)
            + stop.size.price(name, rows)
            for stop in self._stops
        )

    def select(self, criterion: str = "bic") -> Result:
        """Load the fit with the lowest criterion into the model and the optimizer."""
        values = self.criterion(criterion)
        best = values.index(min(values))
        size, (_, rows, terms, _) = self._stops[best].size, self._scale
        assert rows is not None
        if size.units > rows and size.weights > (
            cap := criteria.trusted_size(rows * terms, size.units)
        ):
            warnings.warn(
                f"criterion={criterion!r} chose {size.weights} weights, but with {rows:g} rows and "
                f"{size.units} units any more than {cap} can be fitted to noise; "
                "shorten the path, or use cross_validate.",
                stacklevel=2,
            )
        return self.load(self.sparsities[best])

    def load(self, sparsity: int) -> Result:
        """Load the fit of this size into the model and the optimizer."""
        if sparsity not in self.sparsities:
            raise ValueError(
                f"sparsity={sparsity!r} is not on the path; use one of {self.sparsities}."
            )
        stop = self._stops[self.sparsities.index(sparsity)]
        Series(self._optimizer).restore(stop.snapshot)
        return stop.result

    def plot(self, criterion: str = "bic", *, feature_names: Sequence[str] | None = None) -> Any:
        """Draw the criterion and the weights against sparsity. Returns the matplotlib figure.

        Names default to the columns of a `HeadLoss`'s data frame. Without a sample size the loss
        is drawn in place of the criterion.
        """
        checks.choice("criterion", criterion, criteria.NAMES)
        if self._scale.rows is None:
            label, values = "loss", tuple(result.loss for result in self.results)
        else:
            label, values = criterion.upper(), self.criterion(criterion)
        names = self._feature_names if feature_names is None else list(map(str, feature_names))
        snapshots = [stop.snapshot for stop in self._stops]
        curves = plot.weight_curves(Series(self._optimizer).budget, snapshots, names)
        return plot.draw_path(self.sparsities, label, values, curves)


def sorted_sparsities(sparsities: Iterable[int]) -> list[int]:
    sizes = sparsities if isinstance(sparsities, Iterable) else []
    distinct = sorted({check_sparsity(size, "sparsities") for size in sizes})
    if not distinct:
        raise ValueError(
            f"sparsities={sparsities!r} lists no sizes; pass some, as in range(1, 11)."
        )
    return distinct


def sparsity_path(
    optimizer: SpliceOptimizer,
    closure: Closure,
    sparsities: Iterable[int],
    *,
    n_samples: int | None = None,
    likelihood: str | None = None,
    progress: bool | None = None,
) -> SparsityPath:
    """Solve at each sparsity in rising order, each from the last, so that the loss never rises.

    The model is left at the largest size, or as it was if there is an error.

    Args:
        optimizer: its `sparsity` is overwritten, in every budgeted group.
        closure: a plain closure or a `HeadLoss`.
        sparsities: the sizes to fit.
        n_samples: how many terms the mean loss has. Criteria need it for a plain closure; a
            `HeadLoss` counts its rows of positive weight.
        likelihood: how criteria read the loss: "squared" (a mean squared error of unknown noise),
            "nll" (a mean negative log-likelihood) or "pseudo" (an `IsingModel`'s). By default a
            quadratic loss is "squared", and any other that has no name "nll".
        progress: show a bar? By default only on long runs at a terminal or in a notebook.
    """
    series = Series(optimizer)
    sizes = sorted_sparsities(sparsities)
    rows = None if n_samples is None else float(checks.count("n_samples", n_samples, 1))
    if likelihood is not None:
        checks.choice("likelihood", likelihood, criteria.LIKELIHOODS)
    declared, names = None, None
    if isinstance(closure, HeadLoss):
        declared, names = criteria.HeadLikelihood(closure, series.ranks), feature_names(closure)
        likelihood, rows = likelihood or declared.kind, rows or declared.rows
    stops = []
    with series.undone_on_error(), series.on(closure):
        for size in progress_bar(progress, iterable=sizes, unit="size"):
            result = series.solve(closure, size, intermediate=size < sizes[-1])
            if result.status == SKIPPED:
                raise ValueError("the closure returned None; for a path it must return the loss.")
            snapshot = series.snapshot()
            loss = result.loss if declared is None else declared.data_loss(result.loss)
            size_of_fit = criteria.Size.of(series.budget, snapshot.coords)
            stops.append(_Stop(result, snapshot, size_of_fit, loss))
        quadratic, null_loss = _along_ray(series, snapshot)
    likelihood = likelihood or ("squared" if quadratic else "nll")
    scale = _Scale(likelihood, rows, declared.terms if declared else 1, null_loss)
    return SparsityPath(optimizer, sizes, stops, scale, names)


def _along_ray(series: Series, snapshot: Snapshot) -> tuple[bool, float]:
    """Is the loss a parabola on the line from zero through the fit? And what is it at zero?"""
    (a, b, c, d), eps = series.losses_along(snapshot, (0.0, 1.0, 2.0, 3.0))
    return abs(d - 3 * c + 3 * b - a) <= min(100 * eps, 0.05) * (abs(a) + abs(d)), abs(a)
