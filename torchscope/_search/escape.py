"""Ways out of a local minimum, and how much effort each is worth."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .._support.ragged import places_by
from . import greedy, kicks, tuning
from .descent import Descent, Fits
from .prices import Prices


class Escape:
    """For batches with one member for each problem of one working set."""

    def __init__(self, descent: Descent, rows: int) -> None:
        self.descent, self._budget, self._rows = descent, descent.budget, rows
        problems, blocks, _ = descent.subproblem.coords.shape
        self._problems, self._outputs = problems, problems * blocks
        #: When backward elimination drops each unit, and how many it has dropped.
        self._order: Tensor | None = None
        self._dropped = 0
        #: The budget's size when elimination was last tried.
        self._eliminated_at = -1
        self._judged: tuple[Fits, bool] | None = None

    def well_posed(self, batch: Fits) -> bool:
        """Many rows and little collinearity: the case of the paper's theory, where a descent is
        all it takes."""
        budget, descent = self._budget, self.descent
        size, count = budget.size / self._problems, budget.count / self._problems
        if self._rows < max(tuning.ROWS_EACH * size * math.log(count), tuning.LEAST_ROWS):
            return False
        if self._judged is None or self._judged[0] is not batch:
            model = descent.model(batch)
            calm = descent.pools.aligned and model.hessians is not None
            for at, part in model.chunks(batch.support.shape[1]) if calm else ():
                inflation = Prices(part, batch.support[at]).tableau.inflation()
                calm = calm and bool(inflation.max() < tuning.MAX_INFLATION)
            self._judged = batch, calm
        return self._judged[1]

    def worth_kicking(self, batch: Fits) -> bool:
        """Does the default search kick at all?"""
        affordable = sum(kicks.kick_cost(self.descent, batch)) <= tuning.DEAREST_KICK
        return affordable and not self.well_posed(batch)

    def kick(self, batch: Fits, seed: int, rounds: int, chain: bool) -> tuple[Fits, float]:
        """A round of kicks, short unless it is part of a `chain` of rounds.

        It ends early once many kicks have led back to fits that were known. Returns the best batch,
        and the effort as a share of what a whole chain may take.
        """
        descent, cost = self.descent, kicks.kick_cost(self.descent, batch)
        single, problems = sum(cost), self._problems
        # Later rounds get ever less, so that all together cost under two of the first.
        allowance, patience = tuning.QUICK_EFFORT / (1 + rounds) ** 2, tuning.QUICK_RETURNS
        if chain:
            allowance = max(tuning.CHAIN_EFFORT, tuning.CHAIN_KICKS * single)
            patience = tuning.CHAIN_RETURNS
        elif not self.worth_kicking(batch):
            return batch, 0.0
        most = tuning.MAX_COPIES if descent.subproblem.exact else tuning.INEXACT_COPIES
        copies = min(max(int(max(tuning.GENERATION, cost.fixed) / cost.each), 1), most)
        rng = np.random.default_rng([seed, rounds])
        best, returns, effort = batch, torch.zeros_like(batch.problems), 0.0
        if chain and rounds % tuning.RESTART_PERIOD:
            best = kicks.kicked(descent, batch, rng, 1, far=True)[0]
        parents = best
        while effort < allowance and not descent.limits.expired():
            each = max(1, copies * problems // len(parents.losses))
            trials, returned = kicks.kicked(descent, parents, rng, each)
            effort += cost.fixed + cost.each * each * len(parents.losses) / problems
            parents = kicks.survivors(parents, trials, problems, -(-copies // tuning.COPIES_EACH))
            better = descent.better(best, parents.best_of_each(len(parents.losses) // problems))
            best, returns = better, (returns + returned) * (better.losses == best.losses)
            if not ((returns < patience) & descent.beatable(best)).any():
                break
        best = descent.better(batch, best)
        total = max(tuning.TOTAL_EFFORT, tuning.TOTAL_KICKS * single)
        return best if best is batch else descent.descend(best)[0], effort / total

    def can_eliminate(self, batch: Fits, complete: bool, thorough: bool) -> bool:
        """Is backward elimination from all coordinates possible, affordable and yet untried?"""
        descent, width = self.descent, self._budget.layout.size / self._outputs
        if self._eliminated_at == self._budget.size or descent.limits.expired():
            return False
        if not self._rows:
            return complete and descent.model(batch).hessians is not None
        hessians = 1 if descent.subproblem.exact else self._outputs
        work = width**2 * (hessians * self._rows + self._outputs * width)
        allowed = tuning.ELIMINATION_WORK * (tuning.THOROUGH_ELIMINATION if thorough else 1)
        if self._rows <= width or work > allowed:
            return False
        return thorough or self._rows > tuning.SPARE_ROWS * width or not self.well_posed(batch)

    def eliminate(self, batch: Fits) -> Fits:
        """Try what backward elimination leaves: it sees units that help only together."""
        descent = self.descent
        if descent.model(batch).hessians is None:
            return batch
        support = self._survivors(batch)
        rivals = torch.stack([descent.walk(batch, support)[0].sort().values, support], 1)
        known = torch.stack([batch.support.sort().values, rivals[:, 0]], 1)
        new = (rivals != known).any(2) & (rivals != known[:, :1]).any(2)
        better = descent.contest(batch, (rivals, new))
        return better if better is batch else descent.descend(better)[0]

    def shortcut(self, batch: Fits) -> Fits:
        """Where much of the working set stays, as in pruning, elimination is the better start."""
        descent, budget = self.descent, self._budget
        positions = descent.pools.positions - 1
        complete = positions * self._outputs >= budget.layout.size
        dense = tuning.DENSE_SHARE * budget.count <= budget.size < budget.count
        if not (complete and dense and self._rows > positions > tuning.SPLICE_FROM):
            return batch
        if self._eliminated_at == budget.size or descent.model(batch).hessians is None:
            return batch
        support = self._survivors(batch)[:, None]
        return descent.contest(batch, (support, torch.ones_like(support[..., 0], dtype=torch.bool)))

    def _survivors(self, batch: Fits) -> Tensor:
        model, pools = self.descent.model(batch), self.descent.pools
        self._eliminated_at = self._budget.size
        everything = pools.support(pools.present)
        excess = -pools.room(batch.problems, everything)
        if not pools.aligned:
            kept = pools.chosen(greedy.resized(model, everything, -excess))
            return pools.support(kept, batch.support.shape[1])
        # A single pool's order serves the larger budgets of a path too.
        if self._order is None or pools.pool is not None or int(excess.max()) > self._dropped:
            common = everything[:1] if (everything == everything[:1]).all() else everything
            order = greedy.elimination_order(model, common, excess)
            self._order = places_by(-order.masked_fill(order < 0, order.numel()))
            self._dropped = int(excess.max())
        gone = self._order < excess.sum(1, keepdim=True)
        return pools.support(pools.present & ~gone, batch.support.shape[1])
