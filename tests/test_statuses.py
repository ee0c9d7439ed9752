"""A status is true, and the reported loss is the loss at the weights left in the model."""

import dataclasses
from functools import partialmethod

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from support import BEST, build, closure_for, fit, flat, linear, problem_b

from torchscope import HeadLoss, SpliceOptimizer, datasets, sparsity_path
from torchscope._optimizer.optimizer import driver_of
from torchscope._optimizer.sources.readings import Change
from torchscope._search.loop import Search
from torchscope._solvers.common import Stop

X, y = map(torch.tensor, problem_b())
FLOAT32 = {"dtype": torch.float32}


def stopping(monkeypatch, stop, spoil=lambda: 0.0):
    """Make every search end for this reason, a share `spoil()` short of its weights."""

    def unfinished(self, iterate, *args):
        found = iterate(self, *args)
        fit = dataclasses.replace(found.fit, stop=stop)
        if short := spoil():
            fit = dataclasses.replace(fit, values=fit.values * (1 - short), gradient=None)
            fit.loss = self.objective.loss_at(fit)
        return found._replace(fit=fit)

    for name in ("begin", "advance"):
        monkeypatch.setattr(Search, name, partialmethod(unfinished, getattr(Search, name)))


@pytest.mark.parametrize(
    ("stop", "reason"),
    [
        (Stop.ITERATIONS, "iterations"),
        (Stop.LINE_SEARCH, "line search"),
        (Stop.UNBOUNDED, "unbounded"),
    ],
)
def test_a_refit_short_of_a_minimum_stalls_with_its_reason(monkeypatch, stop, reason):
    stopping(monkeypatch, stop)
    head, optimizer, closure = build("head", X, y, 3)
    status = optimizer.solve(closure, max_steps=20).status
    assert status.startswith("stalled") and reason in status and optimizer.converged
    resumed = SpliceOptimizer(head, 3)
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.converged and resumed.solve(closure).status == status


def test_an_unfinished_refit_goes_on_while_it_gains(monkeypatch):
    # Each step gains less than would make a finished refit go on.
    shortfalls = iter(np.linspace(5e-4, 0, 6))
    stopping(monkeypatch, Stop.ITERATIONS, lambda: next(shortfalls, 0.0))
    _, result = fit("head", X, y, 3)
    assert result.steps >= 6 and result.loss == approx(BEST, rel=1e-6)


@pytest.mark.parametrize(
    ("loss", "dtype"),
    [(lambda z, y: (z * y).mean(), torch.float64), (lambda z, y: -F.mse_loss(z, y), torch.float32)],
)
def test_a_loss_that_is_unbounded_below(kind, loss, dtype):
    head, optimizer, closure = build(kind, X[:, :2], y, 2, loss, layer={"dtype": dtype})
    result = optimizer.solve(closure, max_steps=30)
    assert "unbounded" in result.status and optimizer.converged
    assert flat(head).isfinite().all() and result.loss == approx(closure().item(), rel=1e-5)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
def test_the_reported_loss_is_that_of_the_rounded_weights(kind, dtype):
    head, optimizer, closure = build(kind, X, y, 3, layer={"dtype": dtype})
    assert optimizer.solve(closure).loss == approx(closure().item(), rel=1e-6)
    path = sparsity_path(SpliceOptimizer(head, 1), closure, [1, 2, 3])
    assert path.load(2).loss == approx(closure().item(), rel=1e-6)


def timestamps(seed=0):
    """Column 0 is a Unix time within one minute, and explains most of the target."""
    rng = np.random.default_rng(seed)
    data, time = rng.normal(size=(100, 6)), rng.uniform(size=100)
    target = 4 * time + data[:, 2] + 0.3 * data[:, 5] + 0.1 * rng.normal(size=100)
    data[:, 0] = 1.7e9 + 60 * time
    return data, target


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_timestamp_in_float32_is_named_once_and_the_reported_loss_is_true(loss, seed):
    data, target = timestamps(seed)
    target = target > 2 if loss == "logistic" else target
    _, optimizer, closure = build("head", data, target, 2, loss, layer=FLOAT32)
    with pytest.warns(UserWarning, match="column 0 .*float32") as caught:
        result = optimizer.solve(closure, max_steps=20)
    assert len(caught) == 1
    assert result.loss == approx(closure().item(), rel=1e-6) and optimizer.converged


def test_a_timestamp_is_named_along_a_path_and_fitted_in_float64():
    data, target = timestamps()
    frame, head = pd.DataFrame(data, columns=["time", *"abcde"]), linear(6, **FLOAT32)
    with pytest.warns(UserWarning, match="'time'"):
        sparsity_path(SpliceOptimizer(head, 0), HeadLoss(head, frame, target, "squared"), [1, 2])
    assert fit("head", data, target, 2)[1].support.tolist() == [0, 2]


@pytest.mark.parametrize("kind", ["head", "plain"])
def test_two_shifted_columns_and_two_outputs(kind):
    data, target = timestamps()
    data[:, 1] = 3e8 + data[:, 1]
    targets = np.c_[target, data[:, 1] - 3e8 + data[:, 3]]
    head = linear(6, 2, **FLOAT32)
    features, targets = torch.tensor(data), torch.tensor(targets)

    def closure():
        return F.mse_loss(F.linear(features, head.weight.double(), head.bias.double()), targets)

    with pytest.warns(UserWarning, match="column [01]"):
        result = SpliceOptimizer(head, 1, per="row").solve(
            HeadLoss(head, features, targets, "squared") if kind == "head" else closure
        )
    assert result.loss == approx(closure().item(), rel=1e-6)


def inverse_gaussian(z, y):
    return (y * z / 2 - z.sqrt()).mean()


def test_a_custom_loss_starts_from_the_users_bias():
    eta = X[:, 1] - X[:, 4]
    target, results = (eta - eta.min() + 1) ** -0.5, []
    for kind in ("head", "opaque"):
        head, optimizer, closure = build(kind, X, target, 2, inverse_gaussian)
        torch.nn.init.ones_(head.bias)
        results.append(optimizer.solve(closure))
    assert results[0].support.tolist() == [1, 4] and results[0].loss == approx(results[1].loss)


def test_an_infinite_gradient_at_the_start_is_an_error(kind):
    head, optimizer, closure = build(kind, X, y.abs(), 2, inverse_gaussian)
    torch.nn.init.zeros_(head.bias)
    before = flat(head)
    with pytest.raises(ValueError, match="gradient is not finite"):
        optimizer.solve(closure)
    assert torch.equal(flat(head), before)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("noise", ["last bit", "order of the rows"])
def test_gradients_that_differ_by_rounding_leave_a_search_converged(noise, dtype):
    data, target, _ = datasets.make_linear(200, 3000, 3)
    data, target, head = data.to(dtype), target.to(dtype), linear(3000, dtype=dtype)
    rng, calls = np.random.default_rng(0), []

    def closure():
        rows = rng.permutation(200) if noise == "order of the rows" and settled else slice(None)
        loss = F.mse_loss(head(data[rows])[:, 0], target[rows])
        loss.backward()
        if noise == "last bit" and head.weight.grad is not None:
            signs = torch.tensor(rng.integers(-1, 2, 3000))
            head.weight.grad *= 1 + torch.finfo(dtype).eps * signs.to(dtype)
        calls.append(None)
        return loss

    settled, optimizer = False, SpliceOptimizer(head, 3)
    optimizer.solve(closure)
    settled, before = True, flat(head)
    for _ in range(5):
        calls.clear()
        optimizer.step(closure)
        assert optimizer.converged and len(calls) <= (1 if noise == "last bit" else 2)
    assert torch.equal(flat(head), before)


@pytest.mark.parametrize("kind", ["head", "plain"])
def test_a_step_tells_what_became_of_the_data(kind):
    data, target, _ = datasets.make_linear(200, 100, 3)
    head = linear(100)
    optimizer = SpliceOptimizer(head, 3)

    def change(data, target):
        optimizer.solve(closure_for(kind, head, data[:100], target[:100]), max_steps=1)
        found = driver_of(optimizer).stepper.change
        optimizer.solve(closure_for(kind, head, data[:100], target[:100]))
        return found

    assert change(data, target) is Change.UNKNOWN
    assert change(data, target) is Change.NONE
    assert change(data + 0.01 * torch.randn_like(data), target) is Change.DRIFT
    assert change(data[100:], target[100:]) is Change.BATCH


def test_a_negative_minimum_is_not_taken_for_an_unbounded_loss(kind):
    _, held = fit(kind, X, y, 2, lambda z, y: (z * y).mean(), layer={"bias": False}, bounds=(-1, 1))
    assert held.status.startswith("converged") and held.support.tolist() == [1, 4]
    _, shifted = fit(kind, X, y, 3, lambda z, y: F.mse_loss(z, y) - 100)
    assert shifted.status.startswith("converged") and shifted.loss == approx(BEST - 100)
