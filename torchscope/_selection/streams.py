"""One working set for all sizes of a path on a stream, so that they share their passes."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._head.head_loss import HeadLoss
from .._optimizer.series import Series
from .._optimizer.sources.held_search import LAST_GAIN
from .._optimizer.sources.streamed import LoaderPasses
from .._optimizer.start import cold_start, warm_start
from .._search.protocol import Fit

# A pass ranks the columns at up to this many of a path's fits, evenly spaced.
_SCREENED = 12


def held_for_path(series: Series, closure: HeadLoss, sizes: Sequence[int]) -> HeadLoss:
    """A `HeadLoss` in memory, with enough of the stream's columns to fit every size.

    Each round makes one pass to rank all columns at the path's fits, and another to gather the
    best. It then fits the path on those. Rounds end when no size improves. The model is restored.
    """
    with series.undone_on_error() as start:
        series.resize(sizes[-1])
        passes = LoaderPasses(closure, series.budget, series.ranks)
        first = _starting_point(series)
        fits, losses = [first], [math.inf] * len(sizes)
        while True:
            with series.ranks.together():
                spaced = fits[:: -math.ceil(len(fits) / _SCREENED)]
                passes.screen(spaced)
                if not passes.hold([first, *fits]):
                    break
            series.restore(start)
            assert passes.held_loss is not None
            fits, before = _trace(series, passes.held_loss, sizes), losses
            losses = [min(old, fit.loss) for old, fit in zip(before, fits, strict=True)]
            pairs = zip(before, losses, strict=True)
            if all(old - new <= LAST_GAIN * abs(new) for old, new in pairs):
                break
        series.restore(start)
    assert passes.held_loss is not None
    return passes.held_loss


def _starting_point(series: Series) -> Fit:
    present, budget = series.snapshot(), series.budget
    weights = budget.layout.read()
    if present.progress.steps:
        return warm_start(budget, present.units, weights)[1]
    return cold_start(budget, series.ranks, weights)[1]


def _trace(series: Series, held: HeadLoss, sizes: Sequence[int]) -> list[Fit]:
    """The fit of each size on the `held` columns."""
    fits = []
    with series.on(held):
        for size in sizes:
            result = series.solve(held, size, intermediate=size < sizes[-1])
            snapshot = series.snapshot()
            fits.append(Fit(snapshot.coords, snapshot.values, result.loss))
    return fits
