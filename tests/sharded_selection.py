"""Paths and folds on shards: a scenario for the ranks that test_distributed.py starts."""

import numpy as np
import pytest
import torch
from support import flat, linear, problem_b

from torchscope import HeadLoss, SpliceOptimizer, cross_validate, sparsity_path


class Alternating:
    """A splitter that spares the ranks the import of scikit-learn."""

    def get_n_splits(self):
        return 2

    def split(self, X, y, groups):
        return [(X[:, 0] > 0, X[:, 0] <= 0), (X[:, 0] <= 0, X[:, 0] > 0)]


def weighted_selection(group, shard):
    """Unequal weights and every form of folds, on unequal shards and with an empty one."""
    values = []
    for cut in (None, 0):
        columns = *problem_b(), 1.0 + np.arange(40) % 4, np.array(list("abcdefghij")).repeat(4)
        X, y, weights, sites = shard(group, *columns, cut=cut)
        head = linear(8)
        optimizer = SpliceOptimizer(head, 1, process_group=group)
        closure = HeadLoss(head, X, y > 0.5, "logistic", l2=0.1, sample_weight=weights)
        squared = HeadLoss(head, X, y, "squared", sample_weight=weights)
        values += sparsity_path(optimizer, closure, [0, 1]).criterion()
        values += sparsity_path(optimizer, squared, [0, 1], frequency_weights=True).criterion()
        for folds, groups in (
            (np.where(sites < "e", "x", "y"), None),
            (2, sites),
            (Alternating(), None),
        ):
            found = cross_validate(optimizer, closure, [1], folds=folds, groups=groups)
            values += found.losses.flatten().tolist()
    if group is not None:
        before, guilty = flat(head), group.rank() == 1
        with pytest.raises(
            (ValueError, RuntimeError), match="3 labels" if guilty else "other rank"
        ):
            cross_validate(optimizer, closure, [1], folds=[0, 1, 0] if guilty else sites)
        with pytest.raises(
            (ValueError, RuntimeError), match="no sizes" if guilty else "other rank"
        ):
            sparsity_path(optimizer, closure, [] if guilty else [1])
        assert torch.equal(flat(head), before)
    return found.result.support.tolist(), found.result.loss, values
