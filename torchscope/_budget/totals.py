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
    """The total of one param group. Units are numbered within that group."""

    def __init__(self, group: Group, units: GroupUnits, sizes: Tensor, dtype: torch.dtype) -> None:
        """`sizes` counts each unit's weights."""
        self._units, self._sizes = units, sizes
        total, (low, high) = group["total"], group["bounds"] or (None, None)
        bound = high if total > 0 else low
        if total and bound == 0:
            raise ValueError(
                f"total={total!r} cannot be reached within bounds={group['bounds']!r}, which "
                "forbid weights of that sign; change one of them."
            )
        share = total / bound * (1 - SUM_ULPS / 2 * torch.finfo(dtype).eps) if bound else 0.0
        #: The fewest weights that can reach the total.
        self._fewest_weights = max(math.ceil(share), 1 if total else 0)

    def require_reachable(self, group: Group) -> None:
        """Raise if no support within the group's sparsity can reach the total."""
        chosen = torch.zeros_like(self._sizes, dtype=torch.bool)
        most = int((self._sizes * self._largest_support(group, chosen)).sum())
        if most < self._fewest_weights:
            within = f" within bounds={group['bounds']!r}" if self._fewest_weights > 1 else ""
            raise ValueError(
                f"total={group['total']!r} takes at least {self._fewest_weights} non-zero "
                f"weight(s){within}, but sparsity={group['sparsity']} selects at most {most}; "
                f"raise sparsity{' or widen the bounds' if within else ''}."
            )

    def completed(self, group: Group, chosen: Tensor) -> Tensor:
        """A mask of units that can reach the total, preferring those in the mask `chosen`.

        It is `chosen` itself if those suffice.
        """
        if (self._sizes * chosen).sum() >= self._fewest_weights:
            return chosen
        largest = self._largest_support(group, chosen)
        chosen, others = chosen & largest, self._sizes * (largest & ~chosen)
        before = (self._sizes * chosen).sum() + others.cumsum(0) - others
        return chosen | ((others > 0) & (before < self._fewest_weights))

    def _largest_support(self, group: Group, preferred: Tensor) -> Tensor:
        """A mask of the allowed support with the most weights. Ties go to the mask `preferred`."""
        units, scores = self._units, 2 * self._sizes + preferred
        scores.index_fill_(0, units.kept, torch.iinfo(scores.dtype).max)
        return places_by(scores, units.pool_of.contiguous()) < units.quotas(group)[units.pool_of]
