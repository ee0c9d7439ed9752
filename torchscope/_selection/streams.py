"""One working set for all sizes of a path on a stream, so that they share their passes."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._head.head_loss import HeadLoss
from .._optimizer.series import Series
from .._optimizer.sources.held_columns import holds
from .._optimizer.sources.held_search import LAST_GAIN
from .._optimizer.sources.streamed import Passes
from .._optimizer.start import cold_start, warm_start
from .._search.protocol import Fit

# A pass ranks the columns at no more of a path's fits than this; the others lie between them.
_SCREENED = 12


def held_for_path(series: Series, closure: HeadLoss, sizes: Sequence[int]) -> HeadLoss:
    """The stream's loss on enough columns for every size. The model is left as it is.

    The path is traced on the columns kept so far, a pass ranks all columns at its fits, and the
    next gathers the best, until no size gains any more.
    """
    with series.undone_on_error() as start:
        series.resize(sizes[-1])
        passes = Passes(closure, series.budget, series.ranks)
        first = _starting_point(series)
        fits, losses = [first], [math.inf] * len(sizes)
        while True:
            with series.ranks.together():
                spaced = fits[:: -math.ceil(len(fits) / _SCREENED)]
                wanted = passes.columns.including(passes.screen(spaced).wanted, [first, *fits])
                if holds(passes.kept, wanted):
                    break
                passes.gather(wanted)
            series.restore(start)
            assert passes.held is not None
            fits, before = _trace(series, passes.held, sizes), losses
            losses = [min(old, fit.loss) for old, fit in zip(before, fits, strict=True)]
            pairs = zip(before, losses, strict=True)
            if all(old - new <= LAST_GAIN * abs(new) for old, new in pairs):
                break
        series.restore(start)
    assert passes.held is not None
    return passes.held


def _starting_point(series: Series) -> Fit:
    present, budget = series.snapshot(), series.budget
    weights = budget.layout.read()
    if present.progress.steps:
        return warm_start(budget, present.units, weights)[1]
    return cold_start(budget, series.ranks, weights)[1]


def _trace(series: Series, held: HeadLoss, sizes: Sequence[int]) -> list[Fit]:
    fits = []
    with series.on(held):
        for size in sizes:
            result = series.solve(held, size, intermediate=size < sizes[-1])
            snapshot = series.snapshot()
            fits.append(Fit(snapshot.coords, snapshot.values, result.loss))
    return fits
