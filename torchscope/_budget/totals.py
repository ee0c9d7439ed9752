"""What the option `total` asks of a support: enough weights to add up to it within the bounds."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._solvers.box_with_sums import SUM_ULPS
from .._support.ragged import places_by
from .options import Group
from .units import GroupUnits


class Total:
    """One group's. Its units are numbered within the group."""

    def __init__(self, group: Group, units: GroupUnits, sizes: Tensor, dtype: torch.dtype) -> None:
        """`sizes` counts each unit's weights."""
        self._units, self._sizes = units, sizes
        total, (low, high) = group["total"], group["bounds"] or (None, None)
        cap = high if total > 0 else low
        if total and cap == 0:
            raise ValueError(
                f"total={total!r} cannot be reached within bounds={group['bounds']!r}, which "
                "forbid weights of that sign; change one of them."
            )
        share = total / cap * (1 - SUM_ULPS / 2 * torch.finfo(dtype).eps) if cap else 0.0
        #: The fewest weights that can reach the total.
        self._least = max(math.ceil(share), 1 if total else 0)

    def require_reach(self, group: Group) -> None:
        chosen = torch.zeros_like(self._sizes, dtype=torch.bool)
        most = int((self._sizes * self._largest(group, chosen)).sum())
        if most < self._least:
            within = f" within bounds={group['bounds']!r}" if self._least > 1 else ""
            raise ValueError(
                f"total={group['total']!r} takes at least {self._least} non-zero weight(s){within}"
                f", but sparsity={group['sparsity']} selects at most {most}; raise sparsity"
                f"{' or widen the bounds' if within else ''}."
            )

    def completed(self, group: Group, chosen: Tensor) -> Tensor:
        """The mask `chosen` if its units reach the total, and else one that does."""
        if (self._sizes * chosen).sum() >= self._least:
            return chosen
        largest = self._largest(group, chosen)
        chosen, others = chosen & largest, self._sizes * (largest & ~chosen)
        before = (self._sizes * chosen).sum() + others.cumsum(0) - others
        return chosen | ((others > 0) & (before < self._least))

    def _largest(self, group: Group, preferred: Tensor) -> Tensor:
        """A mask of a full support with the most weights."""
        units, scores = self._units, 2 * self._sizes + preferred
        scores.index_fill_(0, units.kept, torch.iinfo(scores.dtype).max)
        return places_by(scores, units.pool_of.contiguous()) < units.quotas(group)[units.pool_of]
