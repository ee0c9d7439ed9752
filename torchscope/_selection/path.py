"""A warm-started path over sparsities, and the choice of one by an information criterion."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .._budget.budget import Budget
from .._budget.options import check_sparsity
from .._closure.calls import Closure
from .._head.head_loss import HeadLoss, feature_names, is_streamed, row_weights
from .._optimizer.optimizer import SpliceOptimizer
from .._optimizer.result import SKIPPED, Result
from .._optimizer.series import Series, Snapshot
from .._support import checks
from .._support.progress_bar import progress_bar
from . import criteria, plot
from .criteria import Noise, Scale, Size
from .likelihood import HeadLikelihood, probed_class_axes, probed_scale
from .streams import held_for_path


class PathFit(NamedTuple):
    """One fit of a path."""

    result: Result
    snapshot: Snapshot
    size: Size
    #: The mean loss that the criteria read: without the weight decay, or a `HeadLoss`'s ridge.
    data_loss: float
    noise: Noise | None = None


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
        stops: list[PathFit],
        scale: Scale,
        feature_names: list[str] | None,
    ) -> None:
        self.sparsities = tuple(sparsities)
        self.results = tuple(fit.result for fit in stops)
        # Released pickles hold the fits under the name `_stops`.
        self._optimizer, self._stops, self._scale = optimizer, stops, scale
        self._feature_names = feature_names

    def __repr__(self) -> str:
        return f"SparsityPath(sparsities={self.sparsities})"

    def criterion(self, name: str = "bic") -> tuple[float, ...]:
        """The "aic", "bic", "ebic" or "sic" of each fit, up to a constant. Lower is better."""
        checks.choice("criterion", name, criteria.NAMES)
        rows = self._scale.rows
        if rows is None:
            raise ValueError(
                f"criterion={name!r} needs the sample size, which a plain closure does not tell; "
                "pass n_samples to sparsity_path."
            )
        pairs = zip(deviances(self._stops, self._scale), self._stops, strict=True)
        return tuple(deviance + fit.size.penalty(name, rows) for deviance, fit in pairs)

    def select(self, criterion: str = "bic") -> Result:
        """Load the fit with the lowest criterion into the model and the optimizer."""
        values = self.criterion(criterion)
        best = values.index(min(values))
        fit = self._stops[best]
        too_large = size_warnings(criterion, fit, self._scale)
        for message in too_large + dispersion_warnings(criterion, fit):
            warnings.warn(message, stacklevel=2)
        return self.load(self.sparsities[best])

    def load(self, sparsity: int) -> Result:
        """Load the fit of this size into the model and the optimizer."""
        if sparsity not in self.sparsities:
            raise ValueError(
                f"sparsity={sparsity!r} is not on the path; use one of {self.sparsities}."
            )
        fit = self._stops[self.sparsities.index(sparsity)]
        series = Series(self._optimizer)
        series.restore(fit.snapshot)
        # The model may have moved since the fit.
        support = fit.result.support.to(series.budget.layout.device)
        if support is fit.result.support:
            return fit.result
        return dataclasses.replace(fit.result, support=support)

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
        snapshots = [fit.snapshot for fit in self._stops]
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
    frequency_weights: bool = False,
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
            "nll" (a mean negative log-likelihood), "quasi" (the same over a dispersion that the
            residuals give, as for overdispersed counts) or "pseudo" (an `IsingModel`'s). By default
            a quadratic loss is "squared", and any other that has no name "nll".
        frequency_weights: is a `HeadLoss`'s `sample_weight` a count of repeated rows? Otherwise
            only the ratios of the weights matter.
        progress: show a bar? By default only on long runs at a terminal or in a notebook.
    """
    series = Series(optimizer)
    with series.ranks.together():
        sizes = sorted_sparsities(sparsities)
        rows = None if n_samples is None else float(checks.count("n_samples", n_samples, 1))
    if isinstance(closure, HeadLoss) and is_streamed(closure):
        closure = held_for_path(series, closure, sizes)
    with series.ranks.together():
        declared = _declared_likelihood(series, closure, rows, likelihood, frequency_weights)
    with series.undone_on_error(), series.on(closure):
        fits = [
            fit_size(series, closure, size, declared, intermediate=size < sizes[-1])
            for size in progress_bar(progress, iterable=sizes, unit="size")
        ]
        if declared is not None and not callable(getattr(closure, "loss", None)):
            scale = declared.scale
        else:
            last = fits[-1].snapshot
            scale = probed_scale(series, last, likelihood, declared.rows if declared else rows)
            if scale.likelihood != "squared" and (axes := probed_class_axes(series, last)):
                fits = [_recounted(fit, series.budget, axes) for fit in fits]
    names = feature_names(closure) if isinstance(closure, HeadLoss) else None
    return SparsityPath(optimizer, sizes, fits, scale, names)


def _declared_likelihood(
    series: Series, closure: Closure, rows: float | None, likelihood: str | None, frequencies: bool
) -> HeadLikelihood | None:
    """Check the options of the criteria. Returns the likelihood, or None for a plain closure."""
    if likelihood is not None:
        checks.choice("likelihood", likelihood, criteria.LIKELIHOODS)
    if checks.flag("frequency_weights", frequencies) and rows is not None:
        raise ValueError(
            f"frequency_weights=True and n_samples={rows:g} both give the sample size; pass one."
        )
    if not isinstance(closure, HeadLoss):
        if frequencies or likelihood == "quasi":
            option = "frequency_weights=True" if frequencies else "likelihood='quasi'"
            raise ValueError(
                f"{option} needs the rows, which a plain closure hides; pass a HeadLoss, which "
                "also takes a loss function of your own."
            )
        return None
    counts = None if rows is None else rows * row_weights(closure, series.ranks)
    if frequencies and closure.sample_weight is not None:
        counts = closure.sample_weight.reshape(-1).to(series.ranks.device)
    return HeadLikelihood(series, closure, likelihood, counts)


def fit_size(
    series: Series,
    closure: Closure,
    size: int,
    declared: HeadLikelihood | None,
    intermediate: bool,
    max_steps: int | None = None,
) -> PathFit:
    """Run `series.solve` with these arguments, and record what the criteria need of the fit."""
    result = series.solve(closure, size, intermediate, max_steps)
    if result.status == SKIPPED:
        raise ValueError("the closure returned None; for a path it must return the loss.")
    snapshot = series.snapshot()
    counted = Size.of(series.budget, snapshot.coords, declared.class_axes if declared else {})
    budget, loss = series.budget, result.loss
    if budget.weight_decays:
        loss -= float(budget.decay_penalty(budget.layout.read())[0])
    if declared is None:
        return PathFit(result, snapshot, counted, loss)
    noise = declared.noise(loss, counted.weights)
    return PathFit(result, snapshot, counted, declared.data_loss(loss), noise)


def _recounted(fit: PathFit, budget: Budget, class_axes: dict[Tensor, int]) -> PathFit:
    """`fit` with the degrees of freedom that are left once these matrices feed a softmax."""
    weights = Size.of(budget, fit.snapshot.coords, class_axes).weights
    return fit._replace(size=dataclasses.replace(fit.size, weights=weights))


def deviances(fits: Sequence[PathFit], scale: Scale) -> list[float]:
    return scale.deviances([fit.data_loss for fit in fits], [fit.noise for fit in fits])


def size_warnings(criterion: str, fit: PathFit, scale: Scale) -> list[str]:
    """A warning if the chosen `fit` has so many weights for its rows that it may fit noise."""
    size, rows = fit.size, scale.rows or 0.0
    cap = criteria.trusted_size(rows * scale.terms, size.units)
    if size.units <= rows or size.weights <= cap:
        return []
    return [
        f"criterion={criterion!r} chose {size.weights} weights, but with {rows:g} rows and "
        f"{size.units} units any more than {cap} can be fitted to noise; "
        "shorten the path, or use cross_validate."
    ]


def dispersion_warnings(criterion: str, fit: PathFit) -> list[str]:
    """A warning if the residuals of the chosen `fit` vary more than its likelihood assumes."""
    if fit.noise is None or not fit.noise.overdispersed:
        return []
    return [
        f"the counts are overdispersed: they vary {fit.noise.dispersion:.3g} times as much as "
        f"Poisson counts would, so criterion={criterion!r} may keep features that fit noise; "
        "pass likelihood='quasi'."
    ]
