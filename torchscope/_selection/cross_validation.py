"""Choosing the sparsity and the ridge on held-out rows."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._head.head_loss import HeadLoss, problem_of, reweighted, row_weights
from .._head.losses.named import loss_class
from .._optimizer.optimizer import SpliceOptimizer
from .._optimizer.result import Result
from .._optimizer.series import Series, Snapshot
from .._support import checks
from .._support.progress_bar import progress_bar
from . import plot
from .criteria import EXACT
from .folds import Fold, make_folds
from .path import sorted_sparsities


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """What `cross_validate` chose, and why.

    Attributes:
        sparsity, l2: the pair that `rule` chose; by default, that of the lowest mean held-out loss.
        result: the fit of that pair on all rows, which is in the model.
        sparsities, l2s: the grid.
        losses: held-out losses without the ridge, (len(l2s), len(sparsities), folds), on the CPU.
        shares: each fold's share of the held-out weight. None in a result that was stored before
            this was recorded, whose folds then count equally.
    """

    sparsity: int
    l2: float
    result: Result
    sparsities: tuple[int, ...]
    l2s: tuple[float, ...]
    losses: Tensor = field(repr=False)
    shares: Tensor | None = field(default=None, repr=False)

    @property
    def means(self) -> Tensor:
        """The mean held-out losses, (len(l2s), len(sparsities))."""
        return mean_and_error(self.losses, self.shares)[0]

    @property
    def standard_errors(self) -> Tensor:
        """The standard errors of `means` over the folds; zero if there is only one fold."""
        return mean_and_error(self.losses, self.shares)[1]

    @property
    def sparsity_1se(self) -> int:
        """The smallest size whose mean is within one standard error of the lowest."""
        return self.sparsities[best_indices(self.losses, self.shares, "1se")[1]]

    def plot(self) -> Any:
        """Draw the held-out loss against sparsity, with error bars. Returns the figure."""
        best = self.sparsities[best_indices(self.losses, self.shares, "min")[1]]
        means, errors = self.means.numpy(), self.standard_errors.numpy()
        return plot.draw_held_out(
            self.sparsities, self.l2s, means, errors, (best, self.sparsity_1se)
        )


def mean_and_error(losses: Tensor, shares: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean and its standard error over the last dimension, which is the folds'."""
    count = losses.shape[-1]
    shares = losses.new_full((count,), 1 / count) if shares is None else shares
    means = losses @ shares
    errors = ((losses - means[..., None]).square() @ shares / max(count - 1, 1)).sqrt()
    return means.nan_to_num(torch.inf, torch.inf), errors.nan_to_num(0.0, 0.0)


def best_indices(losses: Tensor, shares: Tensor | None, rule: str) -> tuple[int, int]:
    """The indices of the ridge and of the size that `rule` chooses from the held-out `losses`."""
    means, errors = mean_and_error(losses, shares)
    # Exact fits differ by rounding alone, so the smallest of them wins.
    slack = EXACT * means.nan_to_num(posinf=0.0).abs().max()
    if rule == "1se":
        slack = slack + errors.flatten()[means.argmin()]
    position = int((means <= means.min() + slack).any(0).nonzero()[0])
    return int(means[:, position].argmin()), position


def cross_validate(
    optimizer: SpliceOptimizer,
    closure: HeadLoss,
    sparsities: Iterable[int],
    *,
    l2: float | Iterable[float] | None = None,
    folds: Any = 5,
    groups: Any = None,
    rule: str = "min",
    seed: int = 0,
    progress: bool | None = None,
) -> CrossValidation:
    """Fit a path on each fold's training rows, then refit the best setting on all rows.

    Folds are row weights, so X is never copied. They start from zero whatever `start` is, since
    present weights may have seen the held-out rows. The optimizer keeps the chosen sparsity;
    `closure` is not changed. On an error the model and the optimizer are left as they were.

    Args:
        optimizer: a `SpliceOptimizer` on the head.
        closure: a `HeadLoss`.
        sparsities: the sizes to try.
        l2: the ridges to try; by default the closure's own. `weight_decay` is added to each.
        folds: how many random folds (stratified by class or event), a fold label of any type for
            each row, a scikit-learn splitter, or (train, test) pairs of row indices or masks.
            Under a process group, each rank describes its own rows.
        groups: a label for each row. No fold trains on a group that it holds out.
        rule: "min" for the lowest mean held-out loss, or "1se" for the smallest size within one
            standard error of it.
        seed: seeds the random folds.
        progress: show a bar? By default only on long runs at a terminal or in a notebook.
    """
    if not isinstance(optimizer, SpliceOptimizer) or not isinstance(closure, HeadLoss):
        raise TypeError(
            f"optimizer is a {type(optimizer).__name__} and closure a {type(closure).__name__}; "
            "pass a SpliceOptimizer and a HeadLoss, since a plain closure's rows cannot be split."
        )
    series = Series(optimizer)
    with series.ranks.together():
        sizes, ridges = sorted_sparsities(sparsities), _ridges(closure.l2 if l2 is None else l2)
        checks.choice("rule", rule, ("min", "1se"))
        made = make_folds(closure, folds, groups, checks.count("seed", seed), series.ranks)
    fits = FoldFits(series, closure, made)
    losses = fits.shares.new_empty(len(ridges), len(sizes), len(made))
    jobs = [(index, fold) for index in range(len(ridges)) for fold in range(len(made))]
    with series.undone_on_error() as original:
        with _started_at_zero(optimizer.param_groups):
            for index, fold in progress_bar(progress, iterable=jobs, unit="path"):
                losses[index, :, fold] = fits.held_out(fold, ridges[index], sizes, sizes[-1])
        index, position = best_indices(losses, fits.shares, rule)
        chosen = reweighted(closure, ridges[index], closure.sample_weight)
        start_too_large = [
            group
            for group in optimizer.param_groups
            if not isinstance(group["start"], str) and len(group["start"]) > sizes[position]
        ]
        with _started_at_zero(start_too_large):
            series.restore(original, cold=True)
            result = series.solve(chosen, sizes[position])
    return CrossValidation(
        sizes[position], ridges[index], result, (*sizes,), (*ridges,), losses, fits.shares
    )


@contextlib.contextmanager
def _started_at_zero(groups: list[dict[str, Any]]) -> Iterator[None]:
    """Inside, these parameter groups have `start="zero"`."""
    starts = [group["start"] for group in groups]
    try:
        for group in groups:
            group["start"] = "zero"
        yield
    finally:
        for group, start in zip(groups, starts, strict=True):
            group["start"] = start


class FoldFits:
    """Fits on the training rows of folds, scored on their held-out rows."""

    def __init__(self, series: Series, closure: HeadLoss, folds: list[Fold]) -> None:
        self._series, self._closure, self._folds = series, closure, folds
        self._weights = row_weights(closure, series.ranks)
        held = series.ranks.sum(torch.stack([fold.split(self._weights)[1].sum() for fold in folds]))
        self.shares = (held / held.sum()).cpu()
        present = series.snapshot()
        self._blank = dataclasses.replace(present, values=torch.zeros_like(present.values))

    def held_out(
        self,
        fold: int,
        l2: float,
        sizes: Sequence[int],
        last: int,
        start: Snapshot | None = None,
        max_steps: int | None = None,
    ) -> Tensor:
        """Fit `sizes` in turn on the fold's training rows, and return their held-out losses.

        `last` is the largest size of the whole path, which later calls may go on to. The fits start
        from zero, or from `start`. That must be a fit of this same fold, since any other has seen
        the held-out rows.
        """
        series = self._series
        train, test = self._folds[fold].split(self._weights)
        training, score = reweighted(self._closure, l2, train), self._scorer(train, test)
        series.restore(start or self._blank, cold=start is None)
        losses = self.shares.new_empty(len(sizes))
        with series.on(training):
            for position, size in enumerate(sizes):
                series.solve(training, size, size < last, max_steps)
                losses[position] = score()
        return losses

    def _scorer(self, train: Tensor, test: Tensor) -> Callable[[], float]:
        """A function that gives the held-out loss of the model's weights, without the ridge."""
        ranks = self._series.ranks

        def loss_on(rows: Tensor) -> Callable[[], float]:
            problem = problem_of(reweighted(self._closure, 0.0, rows), ranks, whole=False)
            return lambda: float(ranks.sum(problem.evaluate(gradient=False)))

        if loss_class(self._closure.loss).sums_over_rows:
            return loss_on(test)
        # The held-out rows have no loss of their own (a small fold has few of Cox's risk sets), so
        # take what they add to the loss of the training rows.
        both, training = loss_on(train + test), loss_on(train)
        share = float(test.sum() / (train + test).sum())
        return lambda: (both() - (1 - share) * training()) / share


def _ridges(l2: Any) -> list[float]:
    listed = isinstance(l2, Iterable) and getattr(l2, "ndim", 1) > 0
    ridges = [checks.non_negative("l2", ridge) for ridge in (l2 if listed else [l2])]
    if not ridges:
        raise ValueError(f"l2={l2!r} lists no ridge; pass at least one, or None.")
    return ridges
