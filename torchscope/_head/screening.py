"""The variance of every column, and what the live columns leave of it.

These only choose the working set, where all is computed exactly. So they come from a sample of
the rows whenever the sample can be trusted, which saves several passes over X.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._solvers.common import jitter_for, robust_cholesky
from .._support.ranks import Ranks
from .design import DenseDesign, Design

_LEAST_ROWS = 256
_MAX_LIVE = 256


def sample_stride(rows: int, live: int) -> int:
    """Sample one row in this many: a regression on `live` columns must leave most of them free."""
    wanted = _LEAST_ROWS
    while wanted < 4 * min(live, _MAX_LIVE):
        wanted *= 2
    # Odd, so that rows which alternate between two kinds are both sampled.
    return (rows // wanted) | 1 if rows >= 3 * wanted else 1


class Screen:
    def __init__(
        self, design: Design, weights: Tensor, ranks: Ranks, centred: bool, stride: int
    ) -> None:
        self.stride = stride
        self._design, self._ranks, self._centred = design, ranks, centred
        self._rows = slice(None)
        self._pivot = ranks.first(design.pivot(int(weights.argmax())))
        sums = self._sampled_moments(weights) if stride > 1 else None
        self._weights = weights[self._rows] / ranks.sum(weights[self._rows].sum())
        if sums is None:
            sums = ranks.sum(design.moments(weights, self._pivot))
        self.means = self._pivot + sums[0]
        self.variances = (sums[1] - sums[0].square()).clamp_min_(0)
        if not centred:
            self.variances += self.means.square()

    def _sampled_moments(self, weights: Tensor) -> Tensor | None:
        """The sample's moments, unless its halves disagree: rare or heavy-tailed columns do."""
        design, ranks, stride = self._design, self._ranks, self.stride
        if not isinstance(design, DenseDesign):
            return None
        # Counted over all ranks, so that they sample the rows that one process would.
        before = sum(ranks.gather(design.rows)[: ranks.rank])
        halves = []
        for phase in (0, stride):
            rows = slice((phase - before) % (2 * stride), None, 2 * stride)
            share = weights[rows] / ranks.sum(weights[rows].sum())
            halves.append(ranks.sum(design.sample(rows).moments(share, self._pivot)))
        first, second = (sums[1] - sums[0].square() for sums in halves)
        if not ((first < 4 * second) & (second < 4 * first)).all():
            return None
        self._rows = slice(-before % stride, None, stride)
        self._design = design.sample(self._rows)
        return (halves[0] + halves[1]) / 2

    def unexplained(self, live: Tensor) -> Tensor:
        """Each column's residual variance after a regression on the `live` columns, (a, n).

        The gain of adding a column divides by this, and bounds that of any exchange for it. The
        plain variance would hide a better twin of a live column.
        """
        design = self._design
        if not 0 < len(live) <= _MAX_LIVE or not isinstance(design, DenseDesign):
            return self.variances
        live = live[:, self._rows]
        if self._centred:
            live = live - self._ranks.sum(live @ self._weights)[:, None]
        weighted = live * self._weights
        factor, _ = robust_cholesky(self._ranks.sum(weighted @ live.T), jitter_for(live.dtype))
        basis = torch.linalg.solve_triangular(factor, weighted, upper=False).to(design.dtype)
        left = self.variances.clone()
        for part in basis.split(max(1, (1 << 24) // design.width)):
            left -= self._ranks.sum(design.correlate(part)).square_().sum(0)
        return torch.maximum(left, self.variances * torch.finfo(design.dtype).eps ** 0.5)
