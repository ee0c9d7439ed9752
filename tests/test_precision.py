"""Collinear float32 data: the answer does not depend on the number of outputs."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from support import best_subset, closure_for, least_squares, numpy, run

from torchscope import HeadLoss, SpliceOptimizer
from torchscope._kernel import binding
from torchscope._optimizer.optimizer import driver_of
from torchscope._support import devices

pytestmark = pytest.mark.usefixtures("engine")


def factors(noise=1e-4):
    """Ten columns that three factors explain but for `noise`, which is what y depends on."""
    X = torch.randn(300, 3) @ torch.randn(3, 10) + noise * torch.randn(300, 10)
    return X, X[:, :5] @ torch.randn(5) + 0.3 * noise * torch.randn(300), 5


def near_copy():
    """One pair among independent columns, whose difference matters."""
    X, difference = torch.randn(300, 10), torch.randn(300)
    X[:, 1] = X[:, 0] + 1e-4 * difference
    return X, 3 * X[:, 0] + difference + X[:, 5] + 0.1 * torch.randn(300), 3


def powers():
    t = torch.rand(300)
    return t[:, None] ** torch.arange(1, 11), torch.sin(9 * t) + 0.01 * torch.randn(300), 7


def errors(head, X, Y):
    outputs = F.linear(X.double(), head.weight.double(), head.bias.double())
    return (outputs - Y).square().mean(0).tolist()


def working_dtype(optimizer):
    return driver_of(optimizer).stepper.source.problem.dtype


@pytest.mark.parametrize("data", [factors, near_copy, powers])
@pytest.mark.parametrize("way", ["head", "plain", "stream", "steps", "columns"])
def test_nine_outputs_reach_the_best_subset(data, way):
    X, y, size = data()
    head, Y = torch.nn.Linear(10, 9), y[:, None].repeat(1, 9)
    closure = closure_for("plain" if way == "plain" else "head", head, X, Y)
    if way == "stream":
        batches = list(zip(X.split(64), Y.split(64), strict=True))
        closure = HeadLoss.from_loader(head, batches, "squared", stream=True)
    budget = {"unit": "column"} if way == "columns" else {"per": "row"}
    optimizer = SpliceOptimizer(head, size, **budget)
    run(optimizer, closure) if way == "steps" else optimizer.solve(closure)
    best = best_subset(numpy(X), numpy(y), size)[0]
    assert errors(head, X, Y) == approx([best] * 9, rel=0.02)


def test_one_output_of_many_is_enough():
    X, y, size = near_copy()
    Y = X[:, 2:] @ torch.randn(8, 30)
    Y[:, 17] = y
    head = torch.nn.Linear(10, 30)
    SpliceOptimizer(head, size, per="row").solve(HeadLoss(head, X, Y, "squared"))
    expected = least_squares(numpy(X), numpy(y), [0, 1, 5])[0]
    assert errors(head, X, Y)[17] == approx(expected, rel=1e-3)


@pytest.mark.parametrize("loss", ["logistic", "multinomial", F.smooth_l1_loss])
def test_other_losses_reach_the_fit_in_float64(loss):
    X, y, size = near_copy()
    noisy = y[:, None] + torch.randn(300, 9)
    labels = torch.bucketize(y + torch.randn(300), torch.linspace(-4, 4, 8))
    Y = {"logistic": noisy > 0, "multinomial": labels}.get(loss, noisy)
    found = []
    for dtype in (torch.float32, torch.float64):
        head = torch.nn.Linear(10, 9, dtype=dtype)
        optimizer = SpliceOptimizer(head, size, unit="column")
        found.append(optimizer.solve(HeadLoss(head, X, Y, loss)))
    assert found[0].support.tolist() == found[1].support.tolist() == [0, 1, 5]
    assert found[0].loss == approx(found[1].loss, rel=1e-2)


@pytest.mark.parametrize("case", ["independent", "sparse", "constant", "offset", "ridge"])
def test_other_data_stays_in_float32(case):
    X = factors()[0] if case == "ridge" else torch.randn(2000, 40)
    X = {
        "sparse": X * (torch.rand_like(X) < 0.02),
        "constant": X.index_fill(1, torch.tensor([3]), 0.7),
        "offset": X + 1e3,
    }.get(case, X)
    head, Y = torch.nn.Linear(X.shape[1], 9), (X - X.mean(0)) @ torch.randn(X.shape[1], 9)
    optimizer = SpliceOptimizer(head, 5, per="row")
    optimizer.solve(HeadLoss(head, X, Y, "squared", l2=0.1 * (case == "ridge")))
    assert working_dtype(optimizer) == torch.float32


@pytest.mark.parametrize("outputs", [1, 9])
@pytest.mark.parametrize(("noise", "warned"), [(1e-4, 1), (1.0, 0)])
def test_a_device_without_float64_warns_once(monkeypatch, engine, outputs, noise, warned):
    X, y, size = factors(noise)
    monkeypatch.setattr(devices, "_NO_FLOAT64", {"cpu"})
    head = torch.nn.Linear(10, outputs)
    loss = HeadLoss(head, X, y[:, None].repeat(1, outputs), "squared")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SpliceOptimizer(head, size, per="row").solve(loss)
    if engine == "kernel" and binding.library() is not None:
        # It works in float64 on the host, so there is nothing to warn of.
        best, warned = best_subset(numpy(X), numpy(y), size)[0], 0
        assert errors(head, X, y[:, None]) == approx([best] * outputs, rel=0.02)
    assert ["has no float64" in str(each.message) for each in caught] == [True] * warned
