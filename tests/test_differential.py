"""Random combinations of the options against independent refits of all supports.

`differential.draw(seed)` shows what a failing seed stands for.
"""

import itertools
import math

import differential
import numpy as np
import pytest
import torch

BATCH = 12


@pytest.mark.parametrize("first", range(0, 4 * BATCH, BATCH))
def test_small_problems_against_enumeration(first):
    """Each fit is within 5% of what the best support gains, and all but one of a batch are best."""
    missed = {}
    for seed in range(first, first + BATCH):
        case = differential.draw(seed)
        with pytest.MonkeyPatch.context() as monkeypatch:
            differential.lower(monkeypatch, case.lowered)
            loss = differential.check(case)
        # The paper's algorithm promises nothing on correlated columns.
        if case.search != "paper" and loss > (best := differential.best_loss(case, loss)) + 1e-5:
            missed[seed] = (loss - best) / (differential.refit(case, case.units < 0)[0] - best)
    assert len(missed) <= 1, missed
    assert max(missed.values(), default=0) < 0.05, missed


@pytest.mark.parametrize("seed", range(2008, 2018))
def test_larger_problems_keep_every_promise(seed, monkeypatch):
    case = differential.draw(seed, scale=3)
    differential.lower(monkeypatch, case.lowered)
    differential.check(case)


def test_bounded_groups_of_many_outputs_in_single_precision():
    case = differential.draw(1072, scale=3)
    assert (case.k, case.budget, case.dtype, case.bounds) == (9, "rows", torch.float32, (0, None))
    differential.check(case)


@pytest.mark.parametrize("budget", ["entries", "groups", "runs", "labels"])
def test_the_pruned_enumeration_is_the_full_one(budget):
    cases = map(differential.draw, itertools.count())
    case = next(case for case in cases if (case.budget, case.k) == (budget, 1))
    choices = [itertools.combinations(units, quota) for units, quota in differential.quotas(case)]
    supports = [sum(parts, ()) for parts in itertools.product(*choices)]
    masks = [np.isin(case.units, units) for units in supports if set(units) >= set(case.keep)]
    best = min(differential.refit(case, mask)[0] for mask in masks)
    assert differential.best_loss(case, math.inf) == pytest.approx(best, abs=1e-7)
