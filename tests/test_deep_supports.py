"""`SpliceOptimizer` on least squares with many outputs and deep supports, which ADMM serves."""

import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from torch import nn

from torchscope import HeadLoss, SpliceOptimizer, sparsity_path
from torchscope._head.objective import deep
from torchscope._search import tuning

WIDTH, OUTPUTS = 48, 24


@pytest.fixture(autouse=True)
def annealings(monkeypatch):
    """The sizes at which ADMM ran. Problems count as large, so that it has the last word."""
    sizes, anneal = [], deep.admm.anneal

    def counted(dense, hessian, select, share, *args):
        sizes.append(round(share * WIDTH * OUTPUTS))
        return anneal(dense, hessian, select, share, *args)

    monkeypatch.setattr(deep.admm, "anneal", counted)
    for name in ("SMALL_TABLEAUS", "EXCHANGE_TABLEAUS", "EXCHANGE_DEPTH"):
        monkeypatch.setattr(tuning, name, 0)
    return sizes


def problem(dtype=torch.float32, rows=300):
    X = torch.randn(rows, WIDTH) @ (torch.eye(WIDTH) + 0.2 * torch.randn(WIDTH, WIDTH)) + 1
    Y = X @ torch.randn(WIDTH, OUTPUTS) + torch.randn(rows, OUTPUTS) + 3
    return nn.Linear(WIDTH, OUTPUTS, dtype=dtype), X.to(dtype), Y.to(dtype)


def solved(head, X, Y, sparsity, **options):
    head = copy.deepcopy(head)
    return head, SpliceOptimizer(head, sparsity, **options).solve(HeadLoss(head, X, Y, "squared"))


def least_loss(head, X, Y, l2=0.0, weights=None):
    """On the head's support, by NumPy."""
    X, Y = X.double().numpy(), Y.double().numpy()
    roots = np.ones(len(X)) if weights is None else weights.double().numpy() ** 0.5
    roots, total = roots / np.linalg.norm(roots) / OUTPUTS**0.5, 0.0
    for live, y in zip((head.weight != 0).numpy(), Y.T, strict=True):
        A = X[:, live] if head.bias is None else np.c_[X[:, live], np.ones(len(X))]
        A = np.r_[A * roots[:, None], (l2 / 2) ** 0.5 * np.eye(live.sum(), A.shape[1])]
        b = np.r_[y * roots, np.zeros(live.sum())]
        total += np.square(A @ np.linalg.lstsq(A, b)[0] - b).sum()
    return total


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "sparsity, per, run", [(2, 4, 4), (24, "row", WIDTH), (500, None, WIDTH * OUTPUTS)]
)
def test_the_fit_is_the_minimum_on_its_support(sparsity, per, run, dtype, annealings):
    head, X, Y = problem(dtype)
    options = {"per": per} if per else {}
    fitted, result = solved(head, X, Y, sparsity, **options)
    assert len(annealings) == 1 and result.status.startswith("converged")
    assert (fitted.weight.view(-1, run).count_nonzero(1) == sparsity).all()
    assert result.loss == approx(least_loss(fitted, X, Y), rel=1e3 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("sparsity, per", [(2, 4), (24, "row")])
def test_the_loss_is_lower_on_average_than_without_admm(sparsity, per, monkeypatch):
    # With the real thresholds, under which the whole search follows on so few columns.
    monkeypatch.undo()
    problems = [problem() for _ in range(6)]
    annealed = [solved(*each, sparsity, per=per)[1].loss for each in problems]
    monkeypatch.setattr(tuning, "ANNEAL_DEPTH", 1000)
    without = [solved(*each, sparsity, per=per)[1].loss for each in problems]
    assert sum(annealed) < sum(without)


@pytest.mark.parametrize("bias", [True, False])
def test_a_ridge_row_weights_kept_units_and_unequal_quotas(bias, annealings):
    _, X, Y = problem()
    head, weights = nn.Linear(WIDTH, OUTPUTS, bias), torch.rand(len(X))
    quotas, kept = [20 + row % 5 for row in range(OUTPUTS)], [0, 1, 2, 50]
    X[:, :3] *= 1e-3
    optimizer = SpliceOptimizer(head, quotas, per="row", keep=kept)
    result = optimizer.solve(HeadLoss(head, X, Y, "squared", l2=0.01, sample_weight=weights))
    assert annealings and head.weight.count_nonzero(1).tolist() == quotas
    assert head.weight.flatten()[kept].all()
    assert result.loss == approx(least_loss(head, X, Y, 0.01, weights), rel=1e-4)


def test_plain_closures_get_it_too(annealings):
    head, X, Y = problem()
    declared = solved(head, X, Y, 2, per=4)[1]
    plain = SpliceOptimizer(head, 2, per=4).solve(lambda: F.mse_loss(head(X), Y))
    assert plain.loss == approx(declared.loss, rel=1e-2)
    weight = torch.zeros(WIDTH, OUTPUTS, requires_grad=True)
    SpliceOptimizer(weight, 2, per=4).solve(lambda: F.mse_loss(X @ weight, Y))
    assert (weight.view(-1, 4).count_nonzero(1) == 2).all() and len(annealings) == 3


def test_exchanges_follow_at_high_sparsity_and_under_thorough(monkeypatch):
    head, X, Y = problem()
    annealed = solved(head, X, Y, 20, per="row")[1].loss
    monkeypatch.setattr(tuning, "EXCHANGE_DEPTH", 20)
    exchanged = solved(head, X, Y, 20, per="row")[1].loss
    monkeypatch.setattr(tuning, "EXCHANGE_DEPTH", 19)
    monkeypatch.setattr(tuning, "THOROUGH_EFFORT", 10.0)
    monkeypatch.setattr(tuning, "THOROUGH_KICKS", 1)
    thorough = solved(head, X, Y, 20, per="row", search="thorough")[1].loss
    assert thorough <= exchanged * (1 + 1e-5) and exchanged < 0.999 * annealed


def test_a_better_start_is_kept(monkeypatch):
    head, X, Y = problem()
    with monkeypatch.context() as patch:
        patch.setattr(tuning, "SMALL_TABLEAUS", 1 << 30)
        best, result = solved(head, X, Y, 20, per="row")
    start = best.weight.flatten().nonzero()[:, 0]
    again = solved(head, X, Y, 20, per="row", start=start)[1]
    assert again.loss == approx(result.loss) and torch.equal(again.support, result.support)


def test_a_path_and_a_smaller_budget(annealings):
    head, X, Y = problem()
    optimizer, loss = SpliceOptimizer(head, 1, per="row"), HeadLoss(head, X, Y, "squared")
    losses = [result.loss for result in sparsity_path(optimizer, loss, [4, 20, 30, 48]).results]
    assert losses == sorted(losses, reverse=True) and annealings == [20 * OUTPUTS, 30 * OUTPUTS]
    optimizer.param_groups[0]["sparsity"] = 20
    assert optimizer.solve(loss).loss == approx(losses[1], rel=0.03)
    assert (head.weight.count_nonzero(1) == 20).all()


@pytest.mark.parametrize("columns", ["copies", "nearly copies", "constant", "scales", "exact fit"])
def test_hard_columns_are_refitted_to_the_minimum(columns, annealings):
    head, X, Y = problem()
    if columns == "exact fit":
        Y = X[:, :20] @ torch.randn(20, OUTPUTS)
    elif columns == "scales":
        X = X * torch.logspace(-4, 4, WIDTH)
    else:
        copies = X[:, :30:3].repeat(1, 3) + (columns != "copies") * 1e-3 * torch.randn(len(X), 30)
        X = torch.cat([X[:, 30:], X[:, :30] * 0 + 2 if columns == "constant" else copies], 1)
    fitted, result = solved(head, X, Y, 24, per="row")
    assert annealings and result.status.startswith("converged")
    assert result.loss == approx(least_loss(fitted, X, Y), rel=1e-3, abs=1e-8)


def test_collinear_columns_do_not_freeze_the_supports(monkeypatch):
    head, _, _ = problem(torch.float64)
    rotation = torch.linalg.qr(torch.randn(WIDTH, WIDTH)).Q
    X = (torch.randn(300, WIDTH) * torch.logspace(0, -3, WIDTH) @ rotation).double()
    Y = head(X).detach()
    annealed = solved(head, X, Y, 2, per=4)[1].loss
    monkeypatch.setattr(tuning, "ANNEAL_DEPTH", 1000)
    assert annealed < 1.25 * solved(head, X, Y, 2, per=4)[1].loss


def test_a_refit_that_does_not_converge_is_left_to_the_other_solvers(monkeypatch):
    head, X, Y = problem()
    monkeypatch.setattr(deep, "_MAX_STEPS", 1)
    fitted, result = solved(head, X, Y, 2, per=4)
    assert result.loss == approx(least_loss(fitted, X, Y), rel=1e-5)


def test_a_time_limit_leaves_a_fit_that_the_next_call_improves():
    head, X, Y = problem()
    optimizer, loss = SpliceOptimizer(head, 2, per=4), HeadLoss(head, X, Y, "squared")
    hurried = optimizer.solve(loss, max_time=0)
    assert (head.weight.view(-1, 4).count_nonzero(1) == 2).all()
    assert not hurried.status.startswith("converged") and optimizer.solve(loss).loss < hurried.loss


@pytest.mark.parametrize(
    "rows, options",
    [(40, {}), (300, {"bounds": (0, None)}), (300, {"search": "paper", "max_swap": 1})],
)
def test_other_problems_are_left_alone(rows, options, annealings):
    head, X, Y = problem(rows=rows)
    SpliceOptimizer(head, 20, per="row", **options).step(HeadLoss(head, X, Y, "squared"))
    assert not annealings
