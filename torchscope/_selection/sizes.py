"""The estimators' search over sizes, which needs no list of them.

It walks up from zero, goes on while the score improves and the rows allow it, and stops once it is
clearly past the best. Many features of like strength make a score rise before it falls, because
each hides in the noise of the others. So before it stops, the walk looks at one far larger fit.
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
from .cross_validation import FoldFits, choice, summary
from .folds import Fold
from .likelihood import HeadLikelihood
from .path import PathFit, deviances, doubts, fit_size

# A walk tries this many sizes past the best, or a quarter of it more: features that help only in
# pairs or threes show up by then.
_PATIENCE = 3
# A difference of criteria that is "very strong" evidence (Kass and Raftery).
_MARGIN = 10.0
# The largest far fit. One of all columns needs no search, so it may be larger.
_FAR, _FAR_DENSE = 100, 1000


class Choice(NamedTuple):
    """The fit that is now in the model, and the warnings that go with it."""

    result: Result
    doubts: Sequence[str] = ()
    #: Might a size beyond those allowed have been better?
    on_ceiling: bool = False


def allowed_size(rows: float, width: int) -> int:
    """At most half the rows, and so few that the rows left over can tell the supports apart."""

    def allowed(size: int) -> bool:
        supports = math.lgamma(width + 1) - math.lgamma(size + 1) - math.lgamma(width - size + 1)
        return 2 * size <= rows and supports <= rows - size

    return max(itertools.takewhile(allowed, range(width + 1)), default=0) or 1


def _patience(best: int) -> int:
    return max(_PATIENCE, best // 4)


def _far_fit(limit: int, width: int) -> tuple[int, int | None]:
    """Its size and its most steps. One finds a strong signal, and more would polish noise."""
    return (width, None) if limit == width <= _FAR_DENSE else (min(limit, _FAR), 1)


def by_criterion(
    series: Series, closure: HeadLoss, declared: HeadLikelihood, name: str, ceiling: int | None
) -> Choice:
    width, rows, scale = closure.head.in_features, declared.rows, declared.scale
    limit = allowed_size(rows, width) if ceiling is None else min(ceiling, width)
    trusted = limit if ceiling is not None or limit == width else trusted_size(rows, width)
    (far_size, far_steps), far, stops = _far_fit(limit, width), None, []
    with series.on(closure), progress_bar(None, unit="size") as bar:
        for size in range(limit + 1):
            stops.append(fit_size(series, closure, size, declared, intermediate=size < limit))
            bar.update()
            values, credible = _criteria(stops, scale, name, trusted)
            best = credible.index(min(credible))
            if best == size:
                continue
            past = size - best >= _patience(best) and credible[size] > values[best] + _MARGIN
            if size + 1 < far_size and (past or far_size == width):
                if far is None:
                    far = fit_size(series, closure, far_size, declared, True, far_steps)
                    series.restore(stops[-1].snapshot)
                bound, likely = _outlook(stops, far, scale, name)
                past = (far_size == width and bound >= values[best]) or (
                    past and likely >= values[best]
                )
            if past:
                break
    series.restore(stops[best].snapshot)
    held_back = best == limit < width or (
        best == trusted and min(values[best : best + 2]) < values[best]
    )
    warnings = doubts(name, stops[best], scale, guarded=ceiling is None)
    return Choice(stops[best].result, warnings, held_back)


def _criteria(
    stops: list[PathFit], scale: Scale, name: str, trusted: int
) -> tuple[list[float], list[float]]:
    """The criterion of each size; and the same, but infinite where noise may explain it.

    Beyond the `trusted` size a fit has to beat all smaller ones under EBIC, with the price raised
    by n / (n - size) as in the corrected AIC, because noise is fitted ever faster as rows run out.
    """
    assert scale.rows is not None
    rows, values, credible, record = scale.rows, [], [], math.inf
    for size, (deviance, stop) in enumerate(zip(deviances(stops, scale), stops, strict=True)):
        values.append(deviance + stop.size.price(name, rows))
        strict = deviance + stop.size.price("ebic", rows) * rows / max(rows - size, 1)
        credible.append(values[-1] if size <= trusted or strict < record else math.inf)
        record = min(record, strict)
    return values, credible


def _outlook(stops: list[PathFit], far: PathFit, scale: Scale, name: str) -> tuple[float, float]:
    """How low the criterion can get up to the `far` size, and how low it is likely to.

    No size on the way has a lower deviance than the far fit. And that owes a part of its gain to
    noise, which a smaller fit goes without.
    """
    assert scale.rows is not None
    rows, last = scale.rows, stops[-1]
    size, far_size = last.result.sparsity, far.result.sparsity
    deviance = deviances([*stops, far], scale)[-1]
    near_price, far_price = last.size.price(name, rows), far.size.price(name, rows)
    # Prices are concave in the size, so they lie above this chord.
    price = min(far_price, near_price + (far_price - near_price) / (far_size - size))
    chosen = max(0.0, 2 * (far.size.log_supports - last.size.log_supports))
    noise = (far.size.weights - last.size.weights + chosen) * rows
    noise /= max(rows - (size + far_size) / 2, 1)
    return deviance + price, deviance + min(far_price, price + noise)


def by_folds(series: Series, closure: HeadLoss, folds: list[Fold], ceiling: int | None) -> Choice:
    """All folds go on by a few sizes at a time, so that only one holds its columns at once."""
    width, rows = closure.head.in_features, int(row_weights(closure, series.ranks).count_nonzero())
    limit = allowed_size(rows, width) if ceiling is None else min(ceiling, width)
    fits, blank = FoldFits(series, closure, folds), series.snapshot()
    starts: list[Snapshot | None] = [None] * len(folds)

    def held_out(
        sizes: Sequence[int], steps: int | None = None
    ) -> tuple[torch.Tensor, list[Snapshot | None]]:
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
            best = choice(table[None], fits.shares, "min")[1]
            wanted = best + _patience(best)
            if wanted <= top < far_size:
                far = held_out([far_size], far_steps)[0][0] if far is None else far
                gain, error = summary(table[best] - far, fits.shares)
                wanted = top + _patience(top) if gain > error else top
            top = min(limit, max(top, wanted))
    series.restore(blank, cold=True)
    return Choice(series.solve(closure, best), on_ceiling=best == limit < width)
