"""Closures whose structure is hidden: their curvature, their answers and their statuses."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from scipy.optimize import nnls
from sklearn.linear_model import Lasso
from support import correlated, fit, linear

from torchscope import HeadLoss, SpliceOptimizer, datasets
from torchscope._closure.objective import curvature, screening
from torchscope._closure.objective.differences import Differences, Hessian
from torchscope._closure.objective.sketch import Sketch, balanced


def zeros(*shape, dtype=torch.float64):
    return torch.zeros(shape, dtype=dtype, requires_grad=True)


@pytest.fixture
def screened(monkeypatch):
    """Small problems take the way of large ones."""
    monkeypatch.setattr(curvature, "_MEASURE_ALL", 0)
    monkeypatch.setattr(curvature, "_MEASURE_ALL_ONCE", 0)


@pytest.mark.parametrize("design", ["tall", "wide", "cumulative", "diagonal"])
def test_the_estimated_diagonal_in_any_units(design):
    rng = np.random.default_rng(0)
    X = {
        "tall": rng.standard_normal((3000, 300)),
        "wide": rng.standard_normal((60, 300)) + 5,
        "cumulative": np.tri(300),
        "diagonal": np.eye(300),
    }[design] * 10 ** rng.uniform(-3, 3, 300)
    gram, origin = torch.tensor(X.T @ X), torch.zeros(300).double()

    def evaluate(w):
        return 1 + w @ gram @ w / 2, gram @ w

    differences = Differences(evaluate, origin, 1.0, None, 2.0**-52)
    hessian, nothing = Hessian(differences, evaluate, origin, origin == 0), gram[:0]
    sketch = Sketch(hessian, balanced(hessian, origin + 1, nothing))
    errors = (sketch.diagonal(nothing, convex=True) / gram.diagonal()).log().abs()
    assert errors.median() < 0.25 and errors.max() < 1.5


def best_segments(y, jumps):
    """The least mean squared error of a step function that starts at zero."""
    sums, squares = np.r_[0, y.cumsum()], np.r_[0, (y * y).cumsum()]
    i, j = np.ogrid[: len(y) + 1, : len(y) + 1]
    errors = squares[j] - squares[i] - (sums[j] - sums[i]) ** 2 / np.maximum(j - i, 1)
    best = squares
    for _ in range(jumps):
        best = (best[:, None] + np.where(j > i, errors, np.inf)).min(0)
    return best[-1] / len(y)


@pytest.mark.parametrize("size", [257, 513, 1500])
def test_change_points_against_dynamic_programming(size):
    y, w = torch.tensor(np.random.default_rng(0).standard_normal(size).cumsum()), zeros(size)
    result = SpliceOptimizer(w, 10).solve(lambda: (y - w.cumsum(0)).square().mean())
    assert result.loss < 1.03 * best_segments(y.numpy(), 10)


def test_a_convolution_by_fft_against_its_matrix():
    rng, w = np.random.default_rng(0), zeros(600)
    blur = torch.tensor(np.fft.rfft(np.exp(-(np.fft.fftfreq(600, 1 / 600) ** 2) / 30)))
    matrix = torch.fft.irfft(torch.fft.rfft(torch.eye(600).double()) * blur)
    y = matrix[rng.choice(600, 10)].sum(0) + 0.1 * torch.tensor(rng.standard_normal(600))
    seen = SpliceOptimizer(w, 10).solve(lambda: F.mse_loss(matrix @ w, y))
    hidden = SpliceOptimizer(w, 10).solve(
        lambda: F.mse_loss(torch.fft.irfft(torch.fft.rfft(w) * blur), y)
    )
    assert (seen.structure, hidden.structure) == ("head", "opaque")
    assert hidden.loss < 1.03 * seen.loss


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_columns_in_any_units(screened, loss, dtype):
    make = datasets.make_linear if loss == "squared" else datasets.make_logistic
    X, y, _ = make(500, 300, 4, seed=1)
    y = y if loss == "squared" else torch.where(torch.arange(500) % 10 == 0, 1 - y, y)
    rng = np.random.default_rng(0)
    X = (X + torch.tensor(rng.uniform(-5, 5, 300))) * torch.tensor(10 ** rng.uniform(-3, 3, 300))
    _, result = fit("opaque", X, y, 4, loss, layer={"dtype": dtype})
    assert result.loss == approx(fit("head", X, y, 4, loss)[1].loss, rel=1e-4)


def test_a_budget_too_large_for_rows_of_the_hessian(monkeypatch):
    monkeypatch.setattr(curvature, "_MAX_ROWS", 2)
    X, y, truth = datasets.make_linear(400, 600, 6, correlation=0.0, snr=100)
    _, result = fit("opaque", X * torch.logspace(-2, 2, 600), y, 6)
    assert torch.equal(result.support, truth.nonzero()[:, 0])


@pytest.mark.parametrize("seed", range(2))
def test_no_single_exchange_lowers_the_minimum_variance(seed):
    S = np.cov(correlated(seed, 60, 12)[0].T)
    w, covariance = torch.ones(12).double().requires_grad_(), torch.tensor(S)
    optimizer = SpliceOptimizer(w, 4, start="weights")
    result = optimizer.solve(lambda: w @ covariance @ w / w.sum() ** 2)
    subsets = torch.combinations(torch.arange(12), 4)
    subsets = subsets[torch.isin(subsets, result.support).sum(1) >= 3]
    sums = covariance[subsets[:, :, None], subsets[:, None]].inverse().sum((1, 2))
    assert result.loss == approx(1 / sums.max().item()) and result.status.startswith("converged")


def test_calls_stay_within_the_bounds(screened):
    X, y = map(torch.tensor, correlated(0, 60, 80))
    w = zeros(80)

    def closure():
        assert 0 <= w.min() <= w.max() <= 0.5
        return F.softplus(X @ (w * 1) - y).square().mean()

    assert SpliceOptimizer(w, 3, bounds=(0, 0.5)).solve(closure).status.startswith("converged")


@pytest.mark.parametrize("seed", range(3))
def test_bounded_least_squares_on_near_copies_equals_nnls(seed):
    rng, w = np.random.default_rng(seed), zeros(60)
    X = np.exp(-((np.linspace(0, 1, 200)[:, None] - np.linspace(0, 1, 60)) ** 2) / 0.005)
    y = X[:, rng.choice(60, 6)] @ rng.uniform(0.5, 2, 6) + 0.02 * rng.standard_normal(200)
    data, target = torch.tensor(X), torch.tensor(y)
    optimizer = SpliceOptimizer(w, 60, bounds=(0, None))
    result = optimizer.solve(lambda: F.mse_loss(data @ (w * 1), target))
    assert result.loss == approx(nnls(X, y)[1] ** 2 / 200, rel=1e-8)
    assert result.status.startswith("converged")


def test_an_l1_term_reaches_the_lasso():
    X, y = correlated(0, 200, 15)
    head, data, target = linear(15), torch.tensor(X), torch.tensor(y)
    result = SpliceOptimizer(head, 15).solve(
        lambda: F.mse_loss(head(data)[:, 0], target) + head.weight.abs().sum()
    )
    lasso = Lasso(0.5, tol=1e-12, max_iter=10**6).fit(X, y)
    best = np.mean((lasso.predict(X) - y) ** 2) + np.abs(lasso.coef_).sum()
    assert result.loss == approx(best, rel=1e-6) and result.status.startswith("converged")


@pytest.mark.parametrize("seed", range(4))
def test_a_bias_that_the_loss_ignores_stays_put(seed):
    torch.manual_seed(seed)
    X, head = torch.randn(100, 8), torch.nn.Linear(8, 1)
    times, order = (torch.empty(100).exponential_() * (X[:, 1] - X[:, 0]).exp()).sort(0, True)
    X, bias = X[order], head.bias.item()

    def cox():
        z = F.linear(X, head.weight * 1, head.bias)[:, 0]
        return (z.logcumsumexp(0) - z).mean()

    result = SpliceOptimizer(head, 2).solve(cox)
    assert head.bias.item() == approx(bias, abs=1e-3) and result.status.startswith("converged")
    declared = HeadLoss(head, X, torch.stack([times, torch.ones(100)], 1), "cox")
    assert result.loss == approx(SpliceOptimizer(head, 2).solve(declared).loss, rel=1e-5)


def test_a_loss_without_a_floor_is_not_converged():
    w = zeros(5)
    result = SpliceOptimizer(w, 2).solve(lambda: (w[:4] - 1).square().sum() - 9 * w[4])
    assert "unbounded" in result.status and w.isfinite().all()


def squared_hinge(z, y):
    return (1 - z * (2 * y - 1)).relu().square().mean()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("classes", "loss", "options", "status"),
    [
        ("apart", "logistic", {}, "separable"),
        ("apart", "logistic", {"l2": 1e-4}, "converged"),
        ("apart", "logistic", {"bounds": (-14, 14)}, "converged"),
        ("apart", squared_hinge, {}, "converged"),
        ("partly apart", "logistic", {}, "separable"),
        ("partly apart", squared_hinge, {}, "converged"),
        ("mixed", "logistic", {}, "converged"),
        ("mixed", "multinomial", {"outputs": 2, "unit": "column"}, "converged"),
        ("mixed", "multinomial", {"outputs": 3, "unit": "column", "l2": 1e-3}, "separable"),
    ],
)
def test_separable_means_that_there_is_no_minimiser(classes, loss, options, status, dtype):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 5))
    y = 1.0 * (X[:, 0] + (classes != "apart") * rng.logistic(size=200) > 0)
    X[:, 0] += (classes == "apart") * (2 * y - 1)
    X[:, 3] = y * (X[:, 1] > 0) if classes == "partly apart" else X[:, 3]
    _, result = fit("opaque", X, y, 2, loss, layer={"dtype": dtype}, **options)
    assert result.status.startswith(status)


def test_a_loss_that_ignores_the_scale_is_not_separable():
    points = torch.tensor(np.random.default_rng(0).standard_normal((40, 2)) * 3)
    kernel, w = torch.cdist(points, points).neg().exp(), torch.ones(40).double().requires_grad_()
    optimizer = SpliceOptimizer(w, 3, start="weights", bounds=(0, None))
    result = optimizer.solve(lambda: -(kernel @ (w / w.sum()) + 1e-7).log().mean())
    assert result.status.startswith("converged")


def test_a_minimum_is_confirmed_with_its_own_curvature():
    w = torch.full((2,), 30.0, dtype=torch.float64, requires_grad=True)
    optimizer = SpliceOptimizer(w, 2, start="weights")
    optimizer.solve(lambda: (w[0].exp() - 2 * w[0]) + (w[1] - 1).square() + 9)
    assert w.tolist() == approx([np.log(2), 1], abs=1e-5)


def principal_component(rng):
    X, start = rng.standard_normal((100, 60)), rng.standard_normal(60)
    X[:, :4] += 0.6 * rng.standard_normal((100, 1))
    S = torch.tensor(np.cov(X.T))
    return start, lambda w: -(w @ S @ w) / (w @ w)


def phase_retrieval(rng):
    X = torch.tensor(rng.standard_normal((60, 60)))
    return 0.1 * rng.standard_normal(60), lambda w: F.mse_loss((X @ w) ** 2, X[:, :4].sum(1) ** 2)


def bounded_residuals(rng):
    X = torch.tensor(correlated(int(rng.integers(99)), 50, 60)[0])
    y = X[:, :4].sum(1) + torch.tensor(rng.standard_cauchy(50))
    return np.zeros(60), lambda w: -(X @ w - y).square().div(-8).exp().mean()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("problem", [principal_component, phase_retrieval, bounded_residuals])
def test_without_convexity_the_default_is_no_worse_than_the_paper(problem, seed):
    start, loss = problem(np.random.default_rng(seed))

    def reached(search):
        w, how = torch.tensor(start, requires_grad=True), "weights" if start.any() else "zero"
        return SpliceOptimizer(w, 4, start=how, search=search).solve(lambda: loss(w)).loss

    assert reached("swap") <= reached("paper") + 1e-8


def test_screening_in_chunks_gives_the_same_fit(monkeypatch):
    X, y = correlated(0, 60, 400)
    whole = fit("opaque", X, y, 3)[1]
    monkeypatch.setattr(screening, "_MAX_RIGHT_SIDES", 64)
    chunked = fit("opaque", X, y, 3)[1]
    assert chunked.support.tolist() == whole.support.tolist()
    assert chunked.loss == pytest.approx(whole.loss)
