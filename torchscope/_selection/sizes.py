"""The estimators' search over sizes, which needs no list of them.

It fits sizes 0, 1, 2, ... in turn, as far as the rows allow, and stops once the score is clearly
past its best. With many features of similar strength the score worsens before it improves, since
those that are still missing act as noise. So before it stops, it looks at one much larger fit, the
*far fit*, and goes on if that promises a better score.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from .._head.head_loss import HeadLoss, row_weights
from .._optimizer.result import Result
from .._optimizer.series import Series, Snapshot
from .._support.progress_bar import progress_bar
from .criteria import Scale, trusted_size
from .cross_validation import FoldFits, best_indices, mean_and_error
from .folds import Fold
from .likelihood import HeadLikelihood
from .path import PathFit, deviances, dispersion_warnings, fit_size, size_warnings

# The search tries this many sizes past the best one, or a quarter of that size if that is more.
# Features that help only in pairs or threes show up by then.
_PATIENCE = 3
# A difference of criteria that is "very strong" evidence (Kass and Raftery).
_MARGIN = 10.0
# The largest size of a far fit; and the same for one of all columns, which needs no search.
_FAR, _FAR_DENSE = 100, 1000


class Choice(NamedTuple):
    """The fit that is now in the model, and the warnings that go with it."""

    result: Result
    warnings: Sequence[str] = ()
    #: Might a size beyond those allowed have been better?
    on_ceiling: bool = False


def allowed_size(rows: float, width: int) -> int:
    """The largest size to try among `width` columns, and at least 1.

    It is at most half the rows. And the logarithm of the number of its supports is at most the
    residual degrees of freedom, since with more supports one of them fits any noise.
    """

    def allowed(size: int) -> bool:
        supports = math.lgamma(width + 1) - math.lgamma(size + 1) - math.lgamma(width - size + 1)
        return 2 * size <= rows and supports <= rows - size

    return max(itertools.takewhile(allowed, range(width + 1)), default=0) or 1


def _patience(best: int) -> int:
    return max(_PATIENCE, best // 4)


def _far_fit(limit: int, width: int) -> tuple[int, int | None]:
    """The far fit's size and its `max_steps`. One step is enough to find a strong signal."""
    return (width, None) if limit == width <= _FAR_DENSE else (min(limit, _FAR), 1)


def by_criterion(
    series: Series, closure: HeadLoss, declared: HeadLikelihood, name: str, ceiling: int | None
) -> Choice:
    """Choose the size, up to `ceiling`, by the criterion `name`, and load its fit."""
    width, rows, scale = closure.head.in_features, declared.rows, declared.scale
    limit = allowed_size(rows, width) if ceiling is None else min(ceiling, width)
    trusted = limit if ceiling is not None or limit == width else trusted_size(rows, width)
    (far_size, far_steps), far, fits = _far_fit(limit, width), None, []
    with series.on(closure), progress_bar(None, unit="size") as bar:
        for size in range(limit + 1):
            fits.append(fit_size(series, closure, size, declared, intermediate=size < limit))
            bar.update()
            values, credible = _criteria(fits, scale, name, trusted)
            best = credible.index(min(credible))
            if best == size:
                continue
            past = size - best >= _patience(best) and credible[size] > values[best] + _MARGIN
            if size + 1 < far_size and (past or far_size == width):
                if far is None:
                    far = fit_size(series, closure, far_size, declared, True, far_steps)
                    series.restore(fits[-1].snapshot)
                bound, likely = _criterion_ahead(fits, far, scale, name)
                # A fit of all columns bounds every size, so no patience is needed then.
                ruled_out = far_size == width and bound >= values[best]
                past = ruled_out or (past and likely >= values[best])
            if past:
                break
    series.restore(fits[best].snapshot)
    on_ceiling = best == limit < width or (
        best == trusted and min(values[best : best + 2]) < values[best]
    )
    # Without a ceiling, `_criteria` has already ruled out the sizes that may fit noise.
    warnings = [] if ceiling is None else size_warnings(name, fits[best], scale)
    warnings += dispersion_warnings(name, fits[best])
    return Choice(fits[best].result, warnings, on_ceiling)


def _criteria(
    fits: list[PathFit], scale: Scale, name: str, trusted: int
) -> tuple[list[float], list[float]]:
    """The criterion of each size; and the same, but infinite where noise may explain it.

    Beyond the `trusted` size a fit has to beat all smaller ones under EBIC, with the penalty raised
    by n / (n - size) as in the corrected AIC, because noise is fitted ever faster as rows run out.
    """
    assert scale.rows is not None
    rows, values, credible, record = scale.rows, [], [], math.inf
    for size, (deviance, fit) in enumerate(zip(deviances(fits, scale), fits, strict=True)):
        values.append(deviance + fit.size.penalty(name, rows))
        strict = deviance + fit.size.penalty("ebic", rows) * rows / max(rows - size, 1)
        credible.append(values[-1] if size <= trusted or strict < record else math.inf)
        record = min(record, strict)
    return values, credible


def _criterion_ahead(
    fits: list[PathFit], far: PathFit, scale: Scale, name: str
) -> tuple[float, float]:
    """For the sizes between the last of `fits` and `far`: a lower bound on the criterion, and an
    estimate of its lowest value.

    The bound holds because none of those sizes has a lower deviance than the far fit. The estimate
    adds back the part of the far fit's gain that comes from fitting noise.
    """
    assert scale.rows is not None
    rows, last = scale.rows, fits[-1]
    size, far_size = last.result.sparsity, far.result.sparsity
    deviance = deviances([*fits, far], scale)[-1]
    near_penalty, far_penalty = last.size.penalty(name, rows), far.size.penalty(name, rows)
    # Penalties are concave in the size, so they lie above this chord.
    penalty = min(far_penalty, near_penalty + (far_penalty - near_penalty) / (far_size - size))
    chosen = max(0.0, 2 * (far.size.log_supports - last.size.log_supports))
    noise = (far.size.weights - last.size.weights + chosen) * rows
    noise /= max(rows - (size + far_size) / 2, 1)
    return deviance + penalty, deviance + min(far_penalty, penalty + noise)


def by_folds(series: Series, closure: HeadLoss, folds: list[Fold], ceiling: int | None) -> Choice:
    """Choose the size, up to `ceiling`, by the mean held-out loss, and fit it on all rows.

    Each round extends every fold's path by a few sizes. The folds take turns, so that only one
    holds its gathered columns at a time.
    """
    width, rows = closure.head.in_features, int(row_weights(closure, series.ranks).count_nonzero())
    limit = allowed_size(rows, width) if ceiling is None else min(ceiling, width)
    fits, blank = FoldFits(series, closure, folds), series.snapshot()
    starts: list[Snapshot | None] = [None] * len(folds)

    def held_out(
        sizes: Sequence[int], steps: int | None = None
    ) -> tuple[torch.Tensor, list[Snapshot | None]]:
        """The (sizes, folds) held-out losses from `starts` on, and each fold's last fit."""
        columns, ends = [], list(starts)
        for fold, start in enumerate(starts):
            columns.append(fits.held_out(fold, closure.l2, sizes, limit, start, steps))
            ends[fold] = series.snapshot()
        return torch.stack(columns, 1), ends

    table = fits.shares.new_empty(0, len(folds))
    (far_size, far_steps), far, top = _far_fit(limit, width), None, min(limit, _PATIENCE + 1)
    with progress_bar(None, unit="size") as bar:
        while len(table) <= top:
            more, starts = held_out(range(len(table), top + 1))
            table = torch.cat([table, more])
            bar.update(len(more))
            best = best_indices(table[None], fits.shares, "min")[1]
            wanted = best + _patience(best)
            if wanted <= top < far_size:
                far = held_out([far_size], far_steps)[0][0] if far is None else far
                gain, error = mean_and_error(table[best] - far, fits.shares)
                wanted = top + _patience(top) if gain > error else top
            top = min(limit, max(top, wanted))
    series.restore(blank, cold=True)
    return Choice(series.solve(closure, best), on_ceiling=best == limit < width)
