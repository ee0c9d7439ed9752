"""`weight_decay` in each full-batch mode, groups of biases, and schedulers."""

import copy
import inspect
import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from support import build, closure_for, correlated, flat, linear, problem_b
from torch.optim import lr_scheduler

from torchscope import HeadLoss, SpliceOptimizer, certify, cross_validate, sparsity_path
from torchscope._closure import recognition


def ridge_loss(X, y, columns, ridges):
    """The least mean squared error plus `ridges / 2` times the squared weights, with a bias."""
    columns = list(columns)
    X, y, ridges = (X - X.mean(0))[:, columns], y - y.mean(), ridges[columns]
    weights = np.linalg.solve(X.T @ X / len(X) + np.diag(ridges / 2), X.T @ y / len(X))
    return np.mean((X @ weights - y) ** 2) + ridges @ weights**2 / 2


def best_ridge(X, y, size, ridge):
    ridges, subsets = np.full(X.shape[1], ridge), itertools.combinations(range(X.shape[1]), size)
    return min((ridge_loss(X, y, subset, ridges), list(subset)) for subset in subsets)


@pytest.mark.parametrize("l2", [0.0, 0.3])
def test_it_is_a_ridge_on_top_of_the_closures_own(kind, l2):
    X, y = problem_b()
    _, optimizer, closure = build(kind, X, y, 3, l2=l2, weight_decay=0.5)
    result = optimizer.solve(closure)
    best, support = best_ridge(X, y, 3, l2 + 0.5)
    assert (result.loss, result.support.tolist()) == (approx(best), support)
    assert result.structure == ("opaque" if kind == "opaque" else "head")
    assert float(optimizer.step(closure)) == approx(best) and optimizer.converged


def test_a_change_takes_effect_at_the_next_step(kind):
    X, y = problem_b()
    _, optimizer, closure = build(kind, X, y, 3)
    for decay in (0.0, 2.0, 0.0):
        optimizer.param_groups[0]["weight_decay"] = decay
        assert not optimizer.converged
        assert optimizer.solve(closure).loss == approx(best_ridge(X, y, 3, decay)[0])


def test_each_group_has_its_own():
    X, y = problem_b()
    first, second, bias = (torch.zeros(n, dtype=torch.float64).requires_grad_() for n in (4, 4, 1))
    groups = [{"params": [first], "weight_decay": 0.1}, {"params": [second]}, {"params": [bias]}]
    result = SpliceOptimizer(groups, 1, weight_decay=3.0).solve(
        lambda: F.mse_loss(torch.tensor(X) @ torch.cat([first, second]) + bias, torch.tensor(y))
    )
    assert result.support.tolist() == [1, 4]
    assert result.loss == approx(ridge_loss(X, y, [1, 4], np.repeat([0.1, 3.0], 4)))


def test_a_budgeted_bias_decays(kind):
    X, y = problem_b()
    head, design = linear(8), np.column_stack([X, np.ones(40)])
    groups = [{"params": [head.weight]}, {"params": [head.bias], "sparsity": 1, "weight_decay": 2}]
    SpliceOptimizer(groups, 8, weight_decay=0.5).solve(closure_for(kind, head, X, y))
    ridges = np.diag([0.5] * 8 + [2.0])
    expected = np.linalg.solve(design.T @ design / 40 + ridges / 2, design.T @ y / 40)
    assert flat(head).tolist() == approx(expected, abs=1e-5)


@pytest.mark.parametrize("mode", ["stream", "summed", "narrowed"])
def test_wide_data_ends_as_under_l2(mode, monkeypatch):
    monkeypatch.setattr(recognition, "_MAX_COPY", 10)
    X = torch.randn(600, 1000, dtype=torch.float64) * torch.rand(1000)
    y, head = (X[:, :5] / X[:, :5].std(0)).sum(1), linear(1000)
    batches = [(x.clone(), part) for x, part in zip(X.split(200), y.split(200), strict=True)]
    expected = SpliceOptimizer(head, 3).solve(HeadLoss(head, X, y, "squared", l2=0.5))
    closure = {
        "stream": HeadLoss.from_loader(head, batches, "squared", stream=True),
        "summed": lambda: sum(F.mse_loss(head(x)[:, 0], part) for x, part in batches) / 3,
        "narrowed": lambda: F.mse_loss(head(X)[:, 0], y) + 1e-9 * head.weight.pow(4).sum(),
    }[mode]
    result = SpliceOptimizer(head, 3, weight_decay=0.5).solve(closure)
    assert result.loss == approx(expected.loss) and torch.equal(result.support, expected.support)
    assert result.structure == ("narrowed" if mode == "narrowed" else "head")


def test_criteria_leave_it_out(kind):
    X, y = problem_b()
    _, optimizer, closure = build(kind, X, y, 1, weight_decay=0.5)
    path = sparsity_path(optimizer, closure, range(1, 6), n_samples=40)
    expected = sparsity_path(*build("head", X, y, 1, l2=0.5)[1:], range(1, 6))
    assert [r.loss for r in path.results] == approx([r.loss for r in expected.results])
    assert path.criterion() == approx(expected.criterion(), abs=1e-3)


def test_folds_are_fitted_with_it_and_scored_without():
    X, y = problem_b()
    found = cross_validate(*build("head", X, y, 1, weight_decay=0.5)[1:], [2, 3], l2=[0, 0.25])
    expected = cross_validate(*build("head", X, y, 1)[1:], [2, 3], l2=[0.5, 0.75])
    assert torch.allclose(found.losses, expected.losses)
    assert found.result.loss == approx(expected.result.loss)


def test_certify_proves_the_decayed_loss():
    X, y = correlated(0)
    proof = certify(*build("head", X, y, 3, l2=0.5, weight_decay=1.0)[1:])
    best, support = best_ridge(X, y, 3, 1.5)
    assert (proof.loss, proof.support.tolist()) == (approx(best), support)
    assert proof.lower_bound == approx(best, rel=1e-5)
    X, y = problem_b()
    proof = certify(*build("head", X, y > 0.5, 3, "logistic", weight_decay=0.01)[1:])
    assert proof.lower_bound == approx(0.234635, abs=1e-5)


@pytest.mark.parametrize("value", [-1, float("nan"), "0.1"])
def test_a_bad_value_is_refused(value):
    with pytest.raises(ValueError, match="weight_decay="):
        SpliceOptimizer(linear(3), 1, weight_decay=value)
    with pytest.raises(ValueError, match="weight_decay="):
        SpliceOptimizer([{"params": linear(3).parameters(), "weight_decay": value}], 1)


def test_it_is_stored_and_zero_keeps_the_checksum():
    head, optimizer, closure = build("head", *problem_b(), 3)
    optimizer.solve(closure)
    optimizer.param_groups[0]["weight_decay"] = 0.0
    assert optimizer.converged
    optimizer.param_groups[0]["weight_decay"] = 0.5
    optimizer.solve(closure)
    resumed = SpliceOptimizer(head, 3)
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.converged and resumed.param_groups[0]["weight_decay"] == 0.5


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("keys", [{}, {"weight_decay": 0.0}])
def test_a_group_of_biases_is_free(order, keys):
    X, Y = correlated(0, outputs=5)
    head = linear(10, 5)
    closure = HeadLoss(head, X, Y + 5, "squared")
    expected = SpliceOptimizer(head, 2, weight_decay=0.1).solve(closure)
    groups = [{"params": [head.weight]}, {"params": [head.bias], **keys}][::order]
    result = SpliceOptimizer(groups, 2, weight_decay=0.1).solve(closure)
    assert (result.loss, result.sparsity) == (approx(expected.loss), 2)


@pytest.mark.parametrize(
    ("length", "keys", "counted"),
    [
        (5, {}, False),
        (10, {"weight_decay": 0.0}, False),
        (5, {"sparsity": 2, "weight_decay": 0.0}, True),
        (5, {"free": False}, True),
        (5, {"bounds": (0, None)}, True),
        (10, {}, True),
        (7, {"weight_decay": 0.0}, True),
    ],
)
def test_a_vector_with_a_budget_of_its_own_keeps_it(length, keys, counted):
    vector, optimizer = (
        torch.zeros(length, requires_grad=True),
        SpliceOptimizer(torch.nn.Linear(10, 5), 2),
    )
    optimizer.add_param_group({"params": [vector], **keys})
    assert (vector in optimizer.masks) == counted


SCHEDULERS = {
    "LambdaLR": {"lr_lambda": lambda epoch: 0.5},
    "MultiplicativeLR": {"lr_lambda": lambda epoch: 0.5},
    "StepLR": {"step_size": 1},
    "MultiStepLR": {"milestones": [1]},
    "ExponentialLR": {"gamma": 0.5},
    "CosineAnnealingLR": {"T_max": 5},
    "CosineAnnealingWarmRestarts": {"T_0": 2},
    "CyclicLR": {"base_lr": 0.01, "max_lr": 0.1},
    "OneCycleLR": {"max_lr": 0.1, "total_steps": 10},
}


@pytest.mark.parametrize("name", sorted({*lr_scheduler.__all__} - {"LRScheduler"}))
def test_every_scheduler_runs_and_changes_nothing(name):
    _, optimizer, closure = build("head", *problem_b(), 3)
    make, arguments = getattr(lr_scheduler, name), dict(SCHEDULERS.get(name, {}))
    if "schedulers" in inspect.signature(make).parameters:
        arguments["schedulers"] = [lr_scheduler.ConstantLR(optimizer) for _ in range(2)]
        arguments |= {"milestones": [1]} if name == "SequentialLR" else {}
    scheduler = make(optimizer=optimizer, **arguments)
    for _ in range(4):
        loss = optimizer.step(closure)
        scheduler.step(*[loss] * (name == "ReduceLROnPlateau"))
    optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert optimizer.converged and optimizer.support.tolist() == [1, 4, 6]
