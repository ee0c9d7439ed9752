"""Marking the largest scores in each run of neighbours, which is half of the work of ADMM."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

# Up to this length, comparing whole columns of runs is faster than a selection within each run.
_SHORT_RUN = 16


def largest_in_runs(scores: Tensor, count: int, length: int) -> Tensor:
    """A mask of exactly `count` largest entries in each `length` neighbours of the flat `scores`.

    `scores` is float32 or float64, and has no NaN.
    """
    runs = scores.reshape(-1, length)
    if runs.is_cpu and 0 < count < length:
        # On a CPU, NumPy does this several times faster than `topk`.
        select = _by_ranks if length <= _SHORT_RUN else _by_threshold
        return torch.from_numpy(select(runs.numpy(), count)).view(scores.shape)
    places = runs.topk(count, sorted=False).indices
    return torch.zeros_like(runs, dtype=torch.bool).scatter_(1, places, True).view(scores.shape)


def _by_ranks(runs: np.ndarray, count: int) -> np.ndarray:
    """Count for each entry how many others of its run beat it. Of equal ones the first wins."""
    columns = np.ascontiguousarray(runs.T)
    ranks = np.zeros(columns.shape, np.uint8)
    for place in range(1, len(columns)):
        beaten = columns[:place] >= columns[place]
        ranks[place] += beaten.sum(0, dtype=np.uint8)
        ranks[:place] += ~beaten
    return np.stack(list(ranks < count), 1)


def _by_threshold(runs: np.ndarray, count: int) -> np.ndarray:
    """Keep what reaches the `count`-th largest entry of its run. Of equal ones the first win."""
    threshold = np.partition(runs, -count, axis=1)[:, -count, None]
    mask = runs >= threshold
    if np.count_nonzero(mask) > count * len(runs):
        tied = np.flatnonzero(np.count_nonzero(mask, axis=1) > count)
        above, equal = runs[tied] > threshold[tied], runs[tied] == threshold[tied]
        room = count - above.sum(1, keepdims=True)
        mask[tied] = above | (equal & (equal.cumsum(1) <= room))
    return mask
