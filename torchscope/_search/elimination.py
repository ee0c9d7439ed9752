"""Backward elimination from all units. It finds units that help only together, such as the dummies
of a factor, which neither forward selection nor single exchanges can see."""

from __future__ import annotations

import torch
from torch import Tensor

from .._support.ragged import places_by
from . import greedy
from .descent import Candidates, Descent, Fits


class Elimination:
    """For a working set that holds all coordinates, and batches with one member a problem."""

    def __init__(self, descent: Descent) -> None:
        self._descent = descent
        #: The place of each unit in the order of dropping, and how many were dropped.
        self._places: Tensor | None = None
        self._dropped = 0
        self._last_size = -1

    @property
    def tried(self) -> bool:
        """Has it run at the budget's present size?"""
        return self._last_size == self._descent.budget.size

    def improved(self, fits: Fits) -> Fits | None:
        """`fits` with each member replaced, if that is better, by the refit of what elimination
        leaves or of where a walk leads from there. None if no member is."""
        descent = self._descent
        if descent.model(fits).hessians is None:
            return None
        remaining = self._remaining(fits)
        present, walked = (
            support.sort().values for support in (fits.support, descent.walk(fits, remaining)[0])
        )
        supports = torch.stack([walked, remaining], 1)
        valid = (supports != present[:, None]).any(2)
        valid[:, 1] &= (remaining != walked).any(1)
        return descent.try_candidates(fits, Candidates(supports, valid))

    def _remaining(self, fits: Fits) -> Tensor:
        """The supports (b, S) that are left when each pool is down to its quota."""
        model, pools = self._descent.model(fits), self._descent.pools
        self._last_size = self._descent.budget.size
        everything = pools.support(pools.present)
        excess = -pools.room(fits.problems, everything)
        if not pools.aligned:
            kept = pools.chosen(greedy.resized(model, everything, -excess))
            return pools.support(kept, fits.support.shape[1])
        # With a single pool, one order serves the larger budgets of a path too.
        if self._places is None or pools.pool is not None or int(excess.max()) > self._dropped:
            common = everything[:1] if (everything == everything[:1]).all() else everything
            order = greedy.elimination_order(model, common, excess)
            self._places = places_by(-order.masked_fill(order < 0, order.numel()))
            self._dropped = int(excess.max())
        gone = self._places < excess.sum(1, keepdim=True)
        return pools.support(pools.present & ~gone, fits.support.shape[1])
