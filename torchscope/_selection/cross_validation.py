"""Choosing the sparsity and the ridge on held-out rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._head.head_loss import HeadLoss, problem_of, reweighted, row_weights
from .._optimizer.optimizer import SpliceOptimizer
from .._optimizer.result import Result
from .._optimizer.series import Series
from .._support import checks
from .._support.progress_bar import progress_bar
from .._support.ranks import Ranks
from .path import sorted_sparsities, sparsity_path


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """What `cross_validate` chose, and why.

    Attributes:
        sparsity, l2: the pair with the lowest mean held-out loss.
        result: the fit of that pair on all rows, which is in the model.
        sparsities, l2s: the grid.
        losses: held-out losses without the ridge, (len(l2s), len(sparsities), folds), on the CPU.
    """

    sparsity: int
    l2: float
    result: Result
    sparsities: tuple[int, ...]
    l2s: tuple[float, ...]
    losses: Tensor = field(repr=False)


def cross_validate(
    optimizer: SpliceOptimizer,
    closure: HeadLoss,
    sparsities: Iterable[int],
    *,
    l2: float | Iterable[float] | None = None,
    folds: Any = 5,
    seed: int = 0,
    progress: bool | None = None,
) -> CrossValidation:
    """Fit a path on each fold's training rows, then refit the best setting on all rows.

    Folds are row weights, so X is never copied. The optimizer keeps the chosen sparsity; `closure`
    is not changed. On an error the model and the optimizer are left as they were.

    Args:
        optimizer: a `SpliceOptimizer` on the head.
        closure: a `HeadLoss`.
        sparsities: the sizes to try.
        l2: the ridges to try; by default the closure's own.
        folds: how many random folds (stratified by class or event), or a fold label for each row,
            which keeps related rows together.
            Under a process group, labels run from 0 up.
        seed: seeds the random folds.
        progress: show a bar? By default only on long runs at a terminal or in a notebook.
    """
    if not isinstance(optimizer, SpliceOptimizer) or not isinstance(closure, HeadLoss):
        raise TypeError(
            f"optimizer is a {type(optimizer).__name__} and closure a {type(closure).__name__}; "
            "pass a SpliceOptimizer and a HeadLoss, since a plain closure's rows cannot be split."
        )
    sizes, ridges = sorted_sparsities(sparsities), _ridges(closure.l2 if l2 is None else l2)
    series = Series(optimizer)
    ranks = series.ranks
    weights = row_weights(closure, ranks)
    labels, count = _fold_labels(closure, weights, folds, checks.count("seed", seed), ranks)
    shares = ranks.sum(weights.new_zeros(count).index_add_(0, labels, weights)).cpu()
    if count < 2 or not shares.all():
        raise ValueError(
            f"folds={folds!r:.60} leaves a fold with no counted rows, or only one fold; use at "
            "least 2 folds, each with a row of positive weight."
        )
    losses = shares.new_empty(len(ridges), len(sizes), count)
    jobs = [(index, fold) for index in range(len(ridges)) for fold in range(count)]
    with series.undone_on_error() as original:
        for index, fold in progress_bar(progress, iterable=jobs, unit="path"):
            # A warm start from another fold would have seen this one's held-out rows.
            series.restore(original, cold=True)
            training = reweighted(closure, ridges[index], weights * (labels != fold))
            path = sparsity_path(optimizer, training, sizes, likelihood="nll", progress=False)
            held_out = _held_out_loss(closure, weights, labels == fold, ranks)
            for place, size in enumerate(sizes):
                path.load(size)
                losses[index, place, fold] = held_out()
        means = (losses @ shares).nan_to_num(torch.inf, torch.inf)
        place, index = divmod(int(means.T.argmin()), len(ridges))
        series.restore(original, cold=True)
        chosen = reweighted(closure, ridges[index], closure.sample_weight)
        result = series.solve(chosen, sizes[place])
    return CrossValidation(sizes[place], ridges[index], result, (*sizes,), (*ridges,), losses)


def _held_out_loss(
    closure: HeadLoss, weights: Tensor, held: Tensor, ranks: Ranks
) -> Callable[[], float]:
    def loss_on(rows: Tensor) -> Callable[[], float]:
        problem = problem_of(reweighted(closure, 0.0, rows), ranks, whole=False)
        return lambda: float(ranks.sum(problem.evaluate(gradient=False)))

    if closure.loss != "cox":
        return loss_on(weights * held)
    # A small fold has no risk sets of its own, so take what it adds to the loss on all rows.
    whole, training, share = loss_on(weights), loss_on(weights * ~held), float(weights[held].sum())
    return lambda: (whole() - (1 - share) * training()) / share


def _ridges(l2: Any) -> list[float]:
    listed = isinstance(l2, Iterable) and getattr(l2, "ndim", 1) > 0
    ridges = [checks.non_negative("l2", ridge) for ridge in (l2 if listed else [l2])]
    if not ridges:
        raise ValueError(f"l2={l2!r} lists no ridge; pass at least one, or None.")
    return ridges


def _fold_labels(
    closure: HeadLoss, weights: Tensor, folds: Any, seed: int, ranks: Ranks
) -> tuple[Tensor, int]:
    rows, device = len(weights), weights.device
    if isinstance(folds, Iterable) and getattr(folds, "ndim", 1) > 0:
        labels = checks.integers("folds", folds).to(device)
        if labels.shape != (rows,):
            raise ValueError(
                f"folds has shape {tuple(labels.shape)}; give a label for each of the "
                f"{rows} rows, or a number of folds."
            )
        if ranks.size > 1:
            # Each rank may lack some folds, so they cannot be renumbered.
            return labels, max(ranks.gather(int(labels.max()) + 1))
        distinct, labels = labels.unique(return_inverse=True)
        return labels, len(distinct)
    count = checks.count("folds", folds, 2)
    strata = torch.zeros_like(weights)
    if closure.loss in ("logistic", "multinomial", "cox"):
        y = closure.y.reshape(rows, -1).to(device, weights.dtype)
        strata = y[:, -1].round() if y.shape[1] <= 2 else y.argmax(1).to(weights.dtype)
    # Dealing the shuffled rows out in order of stratum gives each fold its share of every class.
    order = torch.from_numpy(np.random.default_rng(seed).permutation(rows)).to(device)
    order = order[strata.masked_fill(weights == 0, torch.inf)[order].argsort(stable=True)]
    places = torch.arange(rows, device=device)
    return torch.empty_like(order).index_copy_(0, order, places % count), count
