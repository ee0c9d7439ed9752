"""Huber's delta from the data, so that a robust fit is the same in any unit of y."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

# Huber's 1.345 standard deviations keep 95% of the efficiency of least squares under normal noise,
# whose median size is 0.6745 of them.
_DELTA_PER_MEDIAN = 1.345 / 0.6745
# The scale has settled once it changes by less than this share, about its own sampling error.
_SETTLED = 0.05
_MAX_ROUNDS = 10
# Residuals below this share of the targets' spread are those of an exact fit.
_EXACT = 1e-6


def weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of each column of (n, k) `values`."""
    order = values.argsort(0)
    totals = weights[order].cumsum(0)
    middle = (totals < totals[-1] / 2).sum(0, keepdims=True)
    return np.take_along_axis(values, np.take_along_axis(order, middle, 0), 0)[0]


def automatic_delta(
    centred: np.ndarray, weights: np.ndarray, fit: Callable[[float], tuple[np.ndarray, int]]
) -> float:
    """Alternate between a fit and the scale of its residuals, from the scale of the targets.

    `centred` is (n, k). `fit(delta)` returns its residuals and its number of weights an output.
    """
    rows, every = int(np.count_nonzero(weights)), np.repeat(weights, centred.shape[1])

    def delta_for(residuals: np.ndarray) -> float:
        return _DELTA_PER_MEDIAN * float(weighted_median(abs(residuals).reshape(-1, 1), every)[0])

    delta = delta_for(centred) or float(np.average(abs(centred).ravel(), weights=every)) or 1.0
    least = _EXACT * delta
    for _ in range(_MAX_ROUNDS):
        residuals, size = fit(delta)
        previous, delta = delta, delta_for(residuals) * (rows / max(rows - size, 1)) ** 0.5
        if delta < least:
            return previous
        if abs(delta - previous) <= _SETTLED * previous:
            break
    return delta
