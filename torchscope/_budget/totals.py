"""What the option `total` asks of a support: enough weights to add up to it within the bounds."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._solvers.box_with_sums import SUM_ULPS
from .._support.devices import add_at
from .._support.ragged import places_by
from .options import Group, brief_bounds
from .units import GroupUnits


class Total:
    """The total of one param group. Units are numbered within that group.

    The *capacity* of a weight or a unit is how much of the total it can hold within the bounds.
    """

    def __init__(self, group: Group, units: GroupUnits, unit_of: Tensor, caps: Tensor) -> None:
        """`unit_of` has the unit of each weight, and `caps` its capacity."""
        total = group["total"]
        if total and not caps.any():
            raise ValueError(
                f"total={total!r} cannot be reached within bounds={brief_bounds(group['bounds'])}, "
                "which forbid weights of that sign; change one of them."
            )
        self._units = units
        self._needed = abs(total) * (1 - SUM_ULPS / 2 * torch.finfo(caps.dtype).eps)
        self._caps = caps.clamp_max(abs(total))
        self._capacities = add_at(caps.new_zeros(len(units.pool_of)), unit_of, self._caps)

    def require_reachable(self, group: Group) -> None:
        """Raise if no support within the group's sparsity can reach the total."""
        chosen = torch.zeros_like(self._capacities, dtype=torch.bool)
        most = self._capacity(self._largest_support(group, chosen))
        if most >= self._needed:
            return
        total, sparsity, cap = group["total"], group["sparsity"], float(self._caps.max())
        if (self._caps != cap).any():
            raise ValueError(
                f"total={total!r} cannot be reached: within their bounds, the weights that "
                f"sparsity={sparsity} selects add up to {math.copysign(most, total):g} at best; "
                "raise sparsity or widen the bounds."
            )
        fewest = math.ceil(self._needed / cap)
        within = f" within bounds={brief_bounds(group['bounds'])}" if fewest > 1 else ""
        raise ValueError(
            f"total={total!r} takes at least {fewest} non-zero weight(s){within}, but sparsity="
            f"{sparsity} selects at most {round(most / cap)}; raise sparsity"
            f"{' or widen the bounds' if within else ''}."
        )

    def completed(self, group: Group, chosen: Tensor) -> Tensor:
        """A mask of units that can reach the total, preferring those in the mask `chosen`.

        It is `chosen` itself if those suffice.
        """
        if self._capacity(chosen) >= self._needed:
            return chosen
        largest = self._largest_support(group, chosen)
        chosen, others = chosen & largest, self._capacities * (largest & ~chosen)
        before = self._capacity(chosen) + others.cumsum(0) - others
        return chosen | ((others > 0) & (before < self._needed))

    def _capacity(self, chosen: Tensor) -> float:
        return float((self._capacities * chosen).sum())

    def _largest_support(self, group: Group, preferred: Tensor) -> Tensor:
        """A mask of the allowed support with the most capacity. Ties go to the mask `preferred`."""
        units, ranks = self._units, self._capacities.unique(return_inverse=True)[1]
        scores = 2 * ranks + preferred
        scores.index_fill_(0, units.kept, torch.iinfo(scores.dtype).max)
        return places_by(scores, units.pool_of.contiguous()) < units.quotas(group)[units.pool_of]
