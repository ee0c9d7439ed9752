"""The searches against Algorithm 1 in NumPy and enumeration, and their seeded properties."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
import torch
from pytest import approx
from support import KINDS, best_subset, build, correlated, fit, flat, least_squares, run

from torchscope import datasets


def algorithm_1(X, y, size, k_max):
    def refit(support):
        weight = np.zeros(X.shape[1])
        weight[support] = np.linalg.lstsq(X[:, support], y, rcond=None)[0]
        return np.mean((X @ weight - y) ** 2), sorted(support), weight

    loss, support, weight = refit(list(np.argsort(-((X.T @ y) ** 2))[:size]))
    while True:
        yield support
        slope = X.T @ (X @ weight - y)
        worst = sorted(support, key=lambda j: weight[j] ** 2)
        best = sorted(set(range(X.shape[1])) - set(support), key=lambda j: -(slope[j] ** 2))
        trial = min((refit(worst[k:] + best[:k]) for k in range(1, k_max + 1)), key=lambda t: t[0])
        if trial[0] >= loss:
            return
        loss, support, weight = trial


@pytest.mark.parametrize("max_swap", [None, 2])
@pytest.mark.parametrize("seed", range(3))
def test_paper_search_visits_the_supports_of_algorithm_1(kind, device, seed, max_swap):
    X, y, _ = datasets.make_linear(80, 60, 12, correlation=0.8, seed=seed)
    expected = list(algorithm_1(X.numpy(), y.numpy(), 12, max_swap or 12))
    assert len(expected) > 2
    layer = {"bias": False, "device": device}
    _, optimizer, closure = build(kind, X, y, 12, search="paper", max_swap=max_swap, layer=layer)
    visited = []
    while not optimizer.converged:
        optimizer.step(closure)
        visited.append(optimizer.support.tolist())
    assert visited == [*expected, expected[-1]]


@pytest.mark.parametrize("seed", range(6))
def test_thorough_equals_enumeration(kind, seed):
    X, y = correlated(seed, n=25, p=13)
    loss, support = best_subset(X, y, 2 + seed)
    _, result = fit(kind, X, y, 2 + seed, search="thorough")
    assert result.support.tolist() == support and result.loss == approx(loss)


@pytest.mark.parametrize("seed", range(2))
def test_thorough_equals_enumeration_for_logistic(seed):
    from sklearn.linear_model import LogisticRegression

    X, y = correlated(seed, n=50, p=9)

    def objective(columns):
        model = LogisticRegression(C=1 / (0.01 * 50), solver="newton-cholesky", tol=1e-10)
        margins = model.fit(X[:, columns], y > 0).decision_function(X[:, columns]) * np.sign(y)
        return np.logaddexp(0, -margins).mean() + 0.005 * np.sum(model.coef_**2)

    best = min(map(objective, map(list, itertools.combinations(range(9), 3))))
    assert fit("head", X, y > 0, 3, "logistic", 0.01, search="thorough")[1].loss == approx(best)


@pytest.mark.parametrize("seed", range(4))
def test_no_single_exchange_improves_the_default(kind, seed):
    X, y = correlated(seed, p=25)
    _, result = fit(kind, X, y, 5)
    support = set(result.support.tolist())
    for out, into in itertools.product(support, set(range(25)) - support):
        assert least_squares(X, y, support - {out} | {into})[0] >= result.loss * (1 - 1e-9)


@pytest.mark.parametrize("search", ["paper", "swap"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("loss", ["squared", "logistic", "huber"])
def test_every_step_keeps_the_budget_and_never_raises_the_loss(kind, device, search, dtype, loss):
    X, y = correlated(3, n=60, p=40)
    y = y > 0 if loss == "logistic" else y
    layer = {"dtype": dtype, "device": device}
    head, optimizer, closure = build(kind, X, y, 6, loss, 1e-2, search=search, layer=layer)
    last = np.inf
    while not optimizer.converged:
        value = optimizer.step(closure).item()
        assert value <= last and value == approx(closure().item(), rel=1e-6)
        assert torch.equal(head.weight != 0, optimizer.masks[head.weight])
        assert head.weight.count_nonzero() == 6
        last = value


@pytest.mark.parametrize("kind", ["head", "plain"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("shape", [(300, 40), (1000, 2000)], ids=["whole", "screened"])
@pytest.mark.parametrize("seed", range(2))
def test_permuting_and_rescaling_columns_changes_only_the_labels(kind, loss, shape, seed):
    X, y = correlated(seed, *shape, factors=12)
    rng = np.random.default_rng(seed)
    y = y + y.std() * rng.standard_normal(len(y))
    y = y > 0 if loss == "logistic" else y
    order = rng.permutation(shape[1])
    changed = (X + 100 * rng.standard_normal(shape[1])) * 10 ** rng.uniform(-3, 3, shape[1])
    first, second = (fit(kind, data, y, 5, loss)[1] for data in (X, changed[:, order]))
    assert sorted(order[second.support]) == first.support.tolist()
    assert second.loss == approx(first.loss)


@pytest.mark.parametrize("make", [datasets.make_linear, datasets.make_logistic])
@pytest.mark.parametrize("seed", range(3))
def test_the_three_kinds_of_objective_agree(make, seed):
    X, y, truth = make(300, 400, 6, seed=seed)
    loss = "squared" if make is datasets.make_linear else "logistic"
    fits = [fit(kind, X, y, 6, loss, 1e-3) for kind in KINDS]
    for head, result in fits:
        assert torch.equal(result.support, truth.nonzero()[:, 0])
        assert torch.allclose(flat(head), flat(fits[0][0]), atol=1e-5)


def test_screening_finds_the_better_twin_and_the_rare_feature():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1500, 3000))
    X[:, 1] = X[:, 0] + 0.02 * X[:, 1]
    y = X[:, 0] + 0.2 * rng.standard_normal(1500)
    assert fit("head", X, y, 1, start=[1])[1].support.tolist() == [0]
    X[:, 2] = 0
    X[[1, 2], 2] = 1e-3
    assert fit("head", X, y + 3e3 * X[:, 2], 2)[1].support.tolist() == [0, 2]


def test_thorough_is_repeatable_and_no_worse_than_the_default():
    X, y = correlated(0, n=30, p=80)
    runs = [fit("head", X, y, 8, search="thorough", seed=seed)[1] for seed in (1, 1)]
    assert runs[0].history == runs[1].history
    assert runs[0].loss <= fit("head", X, y, 8, seed=1)[1].loss * (1 + 1e-12)


@pytest.mark.parametrize("search", ["swap", "thorough"])
def test_the_loop_and_solve_agree(kind, search):
    X, y = correlated(1, n=30, p=50)
    _, optimizer, closure = build(kind, X, y, 6, search=search)
    assert run(optimizer, closure)[-1] == approx(fit(kind, X, y, 6, search=search)[1].loss)


@pytest.mark.parametrize("kind", ["head", "plain"])
def test_large_supports_move_in_bulk(kind):
    X, y, truth = datasets.make_linear(1500, 900, 300, snr=100)
    assert torch.equal(fit(kind, X, y, 300)[1].support, truth.nonzero()[:, 0])


def best_exchange(X, y, support):
    """The least loss after any one exchange, by a regression for each column that leaves."""
    X, y, least = X - X.mean(0), y - y.mean(), np.inf
    for out in support:
        basis = np.linalg.qr(X[:, [j for j in support if j != out]])[0]
        others, left = np.delete(X, support, 1), y - basis @ (basis.T @ y)
        others = others - basis @ (basis.T @ others)
        least = min(least, left @ left - ((left @ others) ** 2 / (others**2).sum(0)).max())
    return least / len(y)


@pytest.mark.parametrize("size", [23, 26, 94, 97], ids="{} deep".format)
def test_no_single_exchange_improves_any_output_of_a_deep_fit(size):
    """On both sides of the depths at which walks splice, and go through small models."""
    X, Y = correlated(size, n=150, p=420, outputs=2, factors=30)
    Y = Y + Y.std() * np.random.default_rng(0).standard_normal(Y.shape)
    head, _ = fit("head", X, Y, size, outputs=2, per="row")
    for weight, target in zip(head.weight, Y.T, strict=True):
        support = weight.nonzero()[:, 0].tolist()
        assert len(support) == size
        assert best_exchange(X, target, support) >= least_squares(X, target, support)[0] * (
            1 - 1e-6
        )


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_a_budget_too_large_for_a_hessian_is_fitted_under_a_cap_on_memory():
    script = """
import resource, torch, torchscope
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
torch.manual_seed(0)
X, y, head = torch.randn(40, 60_000).double(), torch.randn(40).double(), torch.nn.Linear(60_000, 1)
loss = torchscope.HeadLoss(head.double(), X, y, "squared", l2=1e-2)
result = torchscope.SpliceOptimizer(head, 30_000).solve(loss, max_steps=1)
live, y = X[:, result.support] - X[:, result.support].mean(0), y - y.mean()
print(result.loss / float(y @ torch.linalg.solve(live @ live.T / 0.2 + torch.eye(40), y) / 40))
"""
    assert float(subprocess.check_output([sys.executable, "-c", script])) == approx(1, rel=1e-4)
