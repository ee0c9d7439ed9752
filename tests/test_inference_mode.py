"""Inside `inference_mode`, as in Lightning's test loop, all is as under `no_grad`."""

import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from support import BEST, closure_for, flat, linear, problem_b

from torchscope import HeadLoss, SpliceOptimizer, cross_validate, sparsity_path

X, y = map(torch.tensor, problem_b())


def closure_of(kind, head, X, y):
    if kind == "custom":
        scale = torch.ones_like(y)
        return HeadLoss(head, X, y, lambda z, y: scale * (z - y).square())
    if kind == "composed":
        loss = HeadLoss(head, X, y, F.mse_loss)
        return lambda: loss() + 0 * head.weight.square().sum()
    if kind == "sparse":
        sparse = X.to_sparse()
        return lambda: F.mse_loss(torch.sparse.mm(sparse, head.weight.T)[:, 0] + head.bias, y)
    return closure_for(kind, head, X, y)


@pytest.mark.parametrize("inside", ["the call", "the data too", "the head too"])
@pytest.mark.parametrize("kind", ["head", "plain", "opaque", "custom", "composed", "sparse"])
def test_a_fit(kind, inside):
    with torch.inference_mode(inside == "the head too"):
        head = linear(8)
    with torch.inference_mode(inside != "the call"):
        closure = closure_of(kind, head, X.clone(), y.clone())
        optimizer = SpliceOptimizer(head, 3)
    with torch.inference_mode():
        result = optimizer.solve(closure)
        assert torch.is_inference_mode_enabled()
        assert F.mse_loss(head(X)[:, 0], y).item() == approx(BEST, rel=1e-5)
    assert result.support.tolist() == [1, 4, 6]
    assert result.structure == ("opaque" if kind == "opaque" else "head")


@pytest.mark.parametrize("modes", [(True, False), (False, True)])
def test_a_search_goes_on_across_the_mode(kind, modes):
    head = linear(8)
    optimizer, closure = SpliceOptimizer(head, 2), closure_for(kind, head, X, y)
    for sparsity, mode in zip((2, 3), modes, strict=True):
        optimizer.param_groups[0]["sparsity"] = sparsity
        with torch.inference_mode(mode):
            result = optimizer.solve(closure)
    assert result.loss == approx(BEST, rel=1e-5)
    head(X).sum().backward()


@pytest.mark.parametrize("kind", ["head", "custom", "plain"])
def test_paths_and_folds(kind):
    found = []
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            torch.manual_seed(0)
            head = linear(3)
            closure = closure_of(kind, head, X[:, :3].clone(), y.clone())
            if kind == "plain":
                sparsity_path(SpliceOptimizer(head, 1), closure, [1, 2, 3]).load(1)
            else:
                cross_validate(SpliceOptimizer(head, 1), closure, [0, 1], folds=2)
            found.append(flat(head))
    assert found[0].count_nonzero() == 2 and torch.allclose(*found)
