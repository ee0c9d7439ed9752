"""Huber's delta from the data, so that a robust fit is the same in any unit of y."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

# A delta of 1.345 standard deviations keeps 95% of the efficiency of least squares under normal
# noise, and the median absolute value of such noise is 0.6745 standard deviations.
_DELTA_PER_MEDIAN = 1.345 / 0.6745
# The scale has settled once it changes by less than this share, about its own sampling error.
_SETTLED = 0.05
_MAX_ROUNDS = 10
# Residuals below this share of the targets' spread are those of an exact fit.
_EXACT = 1e-6


def weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The median of each column of the (n, k) `values`, under the (n,) `weights`."""
    order = values.argsort(0)
    totals = weights[order].cumsum(0)
    middle = (totals < totals[-1] / 2).sum(0, keepdims=True)
    return np.take_along_axis(values, np.take_along_axis(order, middle, 0), 0)[0]


def automatic_delta(
    centred: np.ndarray, weights: np.ndarray, fit: Callable[[float], tuple[np.ndarray, int]]
) -> float:
    """A delta of 1.345 robust standard deviations of the residuals.

    It starts from the spread of the (n, k) `centred` targets, and then alternates between a fit and
    the spread of that fit's residuals. `fit(delta)` returns the (n, k) residuals and the number of
    fitted weights for each output.
    """
    rows, entry_weights = int(np.count_nonzero(weights)), np.repeat(weights, centred.shape[1])

    def delta_for(residuals: np.ndarray) -> float:
        return _DELTA_PER_MEDIAN * float(
            weighted_median(abs(residuals).reshape(-1, 1), entry_weights)[0]
        )

    delta = (
        delta_for(centred) or float(np.average(abs(centred).ravel(), weights=entry_weights)) or 1.0
    )
    least = _EXACT * delta
    for _ in range(_MAX_ROUNDS):
        residuals, size = fit(delta)
        previous, delta = delta, delta_for(residuals) * (rows / max(rows - size, 1)) ** 0.5
        if delta < least:
            return previous
        if abs(delta - previous) <= _SETTLED * previous:
            break
    return delta
