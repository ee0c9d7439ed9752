"""Data that hides the right columns from a screening, and fits whose status is hard to tell."""

import itertools

import differential
import numpy as np
import pytest
import scipy.sparse
import torch
import torch.nn.functional as F
from scipy.optimize import nnls
from support import least_squares, linear, numpy

from torchscope import HeadLoss, SpliceOptimizer
from torchscope._head.data.design import DenseDesign
from torchscope._head.objective import columns, screening
from torchscope._support.ranks import Ranks

both_dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


def fit(X, y, sparsity, loss="squared", outputs=1, *, l2=0.0, layer=None, **options):
    head = linear(X.shape[1], outputs, **(layer or {}))
    closure = HeadLoss(head, X, y, loss, l2=l2)
    result = SpliceOptimizer(head, sparsity, **options).solve(closure)
    return numpy(head.weight), result


def solved(*args, **kwargs):
    return fit(*args, **kwargs)[1]


def status(X, y, loss, dtype, outputs=1, sparsity=2, **options):
    X, layer = torch.tensor(X, dtype=dtype), {"dtype": dtype}
    return solved(X, y, sparsity, loss, outputs, layer=layer, **options).status.split(":")[0]


def recorded(monkeypatch, owner, name):
    """A list that receives the `self`, the other arguments and the result of each call."""
    calls, method = [], getattr(owner, name)

    def record(self, *args):
        calls.append((self, args, method(self, *args)))
        return calls[-1][2]

    monkeypatch.setattr(owner, name, record)
    return calls


def test_the_differential_cases_that_ask_for_sampling_rank_by_a_sample(monkeypatch):
    estimates, sampled = recorded(monkeypatch, screening.Screen, "_estimate"), []
    differential.lower(monkeypatch, ["sampling"])
    cases = (differential.draw(seed, scale=3) for seed in itertools.count())
    heads = (c for c in cases if (c.kind, c.k, c.search) == ("head", 1, "swap"))
    for case in itertools.islice(heads, 4):
        estimates.clear()
        differential.check(case)
        sampled.append(any(result is not None for _, _, result in estimates))
    assert sum(sampled) >= 3


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_fit_computes_variances_once_and_on_a_sample(monkeypatch, without_kernel, loss):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 1500), dtype="f")
    y = X[:, :5].sum(1) + rng.logistic(size=3000)
    calls = recorded(monkeypatch, DenseDesign, "moments")
    result = solved(X, y if loss == "squared" else 1.0 * (y > 0), 5, loss, search="thorough")
    assert result.support.tolist() == [0, 1, 2, 3, 4]
    assert len(calls) == 2 and sum(design.rows for design, _, _ in calls) < 400


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(
    ("rows", "count"), [(512, 20), (513, 20), (9000, 0), (9000, 1), (9000, 300)]
)
def test_columns_are_gathered_alike_at_once_and_in_chunks(order, rows, count):
    rng = np.random.default_rng(0)
    X, index = np.asarray(rng.random((rows, 300), dtype="f"), order=order), rng.permutation(300)
    design = DenseDesign(torch.from_numpy(X), torch.float32)
    found = design.columns(torch.tensor(index[:count]), torch.float64)
    assert found.dtype == torch.float64 and np.array_equal(found, X.T[index[:count]])


def test_kept_columns_are_not_read_again(monkeypatch):
    X = torch.tensor(np.random.default_rng(0).normal(3, 1, (20, 30)))
    weights, ranks = X.new_full((20,), 1 / 20), Ranks(None, X.device)
    store = columns.ColumnStore(DenseDesign(X, X.dtype), weights, ranks, centred=True)
    store.gather(torch.cat([torch.arange(0, 10), torch.arange(15, 25)]))
    store.gather(torch.arange(5, 12), keep=False)
    reads = recorded(monkeypatch, DenseDesign, "columns")
    found = store.gather(torch.arange(3, 31))
    assert [args[0].tolist() for _, args, _ in reads] == [[*range(10, 15), *range(25, 30), 29]]
    expected = torch.cat([(X - X.mean(0)).T[3:], X.new_ones(1, 20), X.new_zeros(1, 20)])
    torch.testing.assert_close(found.block, expected)
    torch.testing.assert_close(found.means[:-2], X.mean(0)[3:])


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("sampled", [True, False])
def test_residual_variances_are_those_of_a_regression(monkeypatch, centred, sampled):
    if sampled:
        monkeypatch.setattr(screening, "_CHEAP_PASS", 1)
    rng = np.random.default_rng(0)
    X = torch.tensor(rng.normal(1, 1, (2000, 8)) + rng.standard_normal((2000, 1)))
    weights, ranks = torch.tensor(rng.dirichlet(np.full(2000, 5))), Ranks(None, X.device)
    design, slots = DenseDesign(X, X.dtype), torch.tensor([[0, 1], [2, 3]])
    store = columns.ColumnStore(design, weights, ranks, centred)
    screen = screening.Screen(design, store, weights, ranks, len(X))
    estimates = recorded(monkeypatch, screening.Screen, "_estimate")
    # Slot 3 is padding. All eight columns are on the shortlist, so none is left an estimate.
    found = screen.gains(store.gather(torch.arange(3)).block, slots, X.T[:2], lambda v, _: v)
    assert [result is not None for _, _, result in estimates] == [True] * sampled
    for row, live in zip(found, ([0, 1], [2]), strict=True):
        basis = torch.cat([X[:, live], X.new_ones(2000, int(centred))], 1) * weights.sqrt()[:, None]
        targets = X[:, 3:] * weights.sqrt()[:, None]
        errors = targets - basis @ torch.linalg.lstsq(basis, targets).solution
        torch.testing.assert_close(row[3:], errors.square().sum(0))


def test_the_order_of_the_rows_does_not_matter():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((5376, 1500))
    X[::7, 500:] *= 0.1
    y = X[:, :3] @ [0.15, 0.1, 0.08] + rng.standard_normal(len(X))
    for order in (slice(None), rng.permutation(len(X))):
        assert solved(X[order], y[order], 3).support.tolist() == [0, 1, 2]


def test_a_few_wild_rows_do_not_crowd_out_the_true_columns():
    rng = np.random.default_rng(1)
    X = rng.standard_normal((20_000, 1000), dtype="f")
    X[rng.choice(len(X), 30, replace=False), 300:] *= 300
    y = X[:, :3] @ [0.1, 0.08, 0.06] + rng.standard_normal(len(X))
    assert solved(X, y, 3).support.tolist() == [0, 1, 2]


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("options", [{"per": "row"}, {}, {"unit": "column"}])
def test_the_better_twin_is_found(form, options):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((500, 2500))
    X[:, 2000:2010] = X[:, :10] + 0.05 * rng.standard_normal((500, 10))
    truth = np.kron(np.eye(2), np.ones(5))
    Y = X[:, :10] @ truth.T + 0.01 * rng.standard_normal((500, 2))
    weight, _ = fit(form(X), Y, 5 if "per" in options else 10, outputs=2, **options)
    assert np.allclose(weight[:, :10], truth, atol=0.01)
    if "per" in options:
        assert solved(form(X), Y[:, 0], 5).support.tolist() == [0, 1, 2, 3, 4]


def test_twins_that_differ_in_three_rows():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 700))
    X[:, 300:304] = X[:, :4]
    X[rng.choice(2000, (3, 4)), np.arange(300, 304)] += 3
    X[:, 400:440] = np.tile(X[:, 300:304], 10) + 0.01 * rng.standard_normal((2000, 40))
    y = X[:, :4].sum(1) + 0.01 * rng.standard_normal(2000)
    assert solved(X, y, 4).support.tolist() == [0, 1, 2, 3]


def test_dummies_that_help_only_together(engine):
    rng = np.random.default_rng(0)
    level = np.r_[4, 4, rng.integers(4, size=1500)[2:]]
    X = np.c_[np.eye(5)[level][:, :4], rng.standard_normal((1500, 150))]
    y = X[:, 4:10].sum(1) + 0.12 * X[:, 10:30].sum(1) - 25 * (level == 4)
    y += 0.5 * rng.standard_normal(1500)
    result = solved(X, y, 10)
    assert result.support.tolist() == list(range(10))
    assert result.loss == pytest.approx(least_squares(X, y, range(10))[0])


@pytest.mark.parametrize(("loss", "n", "p"), [("squared", 1500, 900), ("logistic", 2500, 600)])
def test_thorough_finds_a_pair_that_helps_only_together(loss, n, p, monkeypatch):
    monkeypatch.setattr("torchscope._search.tuning.MAX_FRUITLESS", 1)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    X[:, 1] = X[:, 0] + 0.03 * rng.standard_normal(n)
    y = 40 * (X[:, 0] - X[:, 1]) + 0.6 * X[:, 2:5].sum(1) + 0.15 * X[:, 5:15].sum(1)
    y += rng.logistic(size=n)
    result = solved(X, y if loss == "squared" else 1.0 * (y > 0), 5, loss, search="thorough")
    assert result.support.tolist() == [0, 1, 2, 3, 4]


def test_non_negative_spikes_in_many_channels():
    rng = np.random.default_rng(0)
    truth, heights = np.sort(rng.choice(500, 10, replace=False)), np.zeros((500, 20))
    heights[truth] = 10 ** rng.uniform(3, 4, (10, 20))
    X = np.exp(-(np.subtract.outer(np.arange(500), np.arange(500)) ** 2) / 50)
    X[X < 1e-30] = 0
    X, y = torch.tensor(X), torch.tensor(rng.poisson(X @ heights)).double()
    weight = torch.zeros(500, 20, dtype=X.dtype, requires_grad=True)
    optimizer = SpliceOptimizer(weight, 10, unit="row", bounds=(0, None))
    result = optimizer.solve(lambda: ((y - X @ weight).square() / (y + 0.1)).sum())
    assert result.support.tolist() == truth.tolist()


@pytest.mark.parametrize("seed", range(2))
def test_groups_are_priced_under_their_bounds(seed):
    rng = np.random.default_rng(seed)
    X, groups = rng.standard_normal((100, 45)), np.arange(45) // 3
    # The groups that would gain most without the bounds have mostly forbidden signs.
    truth = np.r_[np.full(9, 0.7), np.tile([0.1, -1.5, -1.5], 4), np.zeros(24)]
    y = X @ truth + 0.1 * rng.standard_normal(100)
    supports = itertools.combinations(range(15), 3)
    best = min(nnls(X[:, np.isin(groups, support)], y)[1] ** 2 / 100 for support in supports)
    result = solved(X, y, 3, layer={"bias": False}, unit=groups, bounds=(0, None))
    assert result.loss == pytest.approx(best)


@pytest.mark.parametrize("seed", [1, 4])
def test_counts_from_zero_to_many_thousands(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(80, 400))
    y = rng.poisson(np.exp(2 * X[:, :5].sum(1)))
    assert solved(X, y, 5, "poisson", search="thorough").support.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("noise", [0.02, 1e-5])
@pytest.mark.parametrize("design", ["peaks", "wide", "decays", "powers"])
def test_bounded_least_squares_is_nnls(design, noise):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 200)[:, None]
    X = {
        "peaks": np.exp(-((t - np.linspace(0, 1, 60)) ** 2) / 0.005),
        "wide": np.exp(-((t[::5] - np.linspace(0, 1, 90)) ** 2) / 0.005),
        "decays": np.exp(-t * np.geomspace(0.1, 100, 50)),
        "powers": t ** np.arange(25),
    }[design]
    n, p = X.shape
    y = X[:, rng.choice(p, 6)] @ rng.uniform(0.5, 2, 6) + noise * rng.standard_normal(n)
    result = solved(X, y, p, layer={"bias": False}, bounds=(0, None))
    assert result.status.startswith("converged")
    assert result.loss == pytest.approx(nnls(X, y, maxiter=10_000)[1] ** 2 / n, rel=1e-5, abs=0)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_independent_outputs_equal_separate_fits(loss):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 3000)) + 0.7 * rng.standard_normal((300, 1))
    Y = X[:, :12].reshape(300, 4, 3).sum(2) + rng.logistic(size=(300, 4))
    Y = Y * [1e-6, 1, 1e3, 1e6] if loss == "squared" else 1.0 * (Y > 0)
    together = fit(X, Y, 3, loss, 4, per="row")[0]
    for row, y in zip(together, Y.T, strict=True):
        np.testing.assert_allclose(row, fit(X, y, 3, loss)[0][0], rtol=1e-5)


def noisy_labels(outputs=1):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 4))
    return X, 1.0 * (X[:, :1] + rng.logistic(size=(300, outputs)) > 0)


def test_a_minimum_on_a_bound_or_behind_a_hinge_is_not_separation():
    X = noisy_labels()[0]
    signs = np.sign(X[:, 0])
    X[:, 0] += signs
    assert status(X, signs, "logistic", torch.float64, sparsity=1, bounds=(-14, 14)) == "converged"
    head, X, signs = linear(4), torch.tensor(X), torch.tensor(signs)
    result = SpliceOptimizer(head, 1).solve(
        lambda: (1 - head(X)[:, 0] * signs).relu().square().mean()
    )
    assert result.status.startswith("converged")
    assert result.loss < 1e-12


@both_dtypes
def test_quasi_separation(dtype):
    X, y = noisy_labels()
    X[:, 3] = y[:, 0] * (X[:, 1] > 1)
    assert status(X, y, "logistic", dtype) == "separable"
    assert status(X, y, F.binary_cross_entropy_with_logits, dtype) == "separable"
    assert status(X, y, "logistic", dtype, bounds=(0, None)) == "separable"
    assert status(X, y, "logistic", dtype, bounds=(0, 30)) == "converged"
    assert status(X, y, "logistic", dtype, l2=1e-8) == "converged"


@both_dtypes
@pytest.mark.parametrize("options", [{"per": "row"}, {"unit": "column"}])
def test_one_separable_output_among_many(dtype, options):
    X, Y = noisy_labels(10)
    assert status(X, Y, "logistic", dtype, 10, **options) == "converged"
    Y[:, 3] = X[:, 2] > 0
    assert status(X, Y, "logistic", dtype, 10, **options) == "separable"


@both_dtypes
def test_classes_that_are_absent_or_recede_together(dtype):
    rng, X = np.random.default_rng(1), noisy_labels()[0]
    y = (X[:, :1] * rng.normal(0, 2, 10) + rng.gumbel(size=(300, 10))).argmax(1)
    y[:30] = np.arange(30) % 10
    options = {"unit": "column", "keep": [3]}
    assert status(X, y, "multinomial", dtype, 10, **options) == "converged"
    assert status(X, y, "multinomial", dtype, 11, l2=1e-3, **options) == "separable"
    for margins in (1.0, 0.1 + rng.random(300)):
        X[:, 3] = np.where(y < 2, margins, -margins)
        assert status(X, y, "multinomial", dtype, 10, **options) == "separable"


def test_cox_and_poisson_without_a_minimiser():
    dtype = torch.float64
    rng, X = np.random.default_rng(1), noisy_labels()[0]
    times, counts = rng.exponential(np.exp(-3 * X[:, 0])), rng.poisson(np.exp(1 + X[:, 0]))
    events, spared = np.ones(300), X[:, 1] > 1
    assert status(X, np.c_[times, events], "cox", dtype) == "converged"
    assert status(X, np.c_[np.exp(-X[:, 0]), events], "cox", dtype) == "separable"
    X[:, 3] = times < np.median(times)
    assert status(X, np.c_[times, events], "cox", dtype) == "separable"
    X[:, 3] = spared
    assert status(X, np.c_[times, ~spared], "cox", dtype) == "separable"
    assert status(X, counts, "poisson", dtype) == "converged"
    assert status(X, counts * ~spared, "poisson", dtype) == "separable"


@both_dtypes
@pytest.mark.parametrize("outputs", [1, 10])
def test_a_true_minimum_is_not_called_stalled(dtype, outputs):
    rng, X = np.random.default_rng(1), noisy_labels()[0]
    z = X[:, :2] @ rng.standard_normal((2, outputs))
    for loss, y in [
        ("squared", z),
        ("squared", z + rng.normal(1e4, 1, z.shape)),
        ("huber", 1e3 * (z + rng.standard_t(2, z.shape))),
        ("poisson", rng.poisson(np.exp(8 + z / 3))),
        ("gamma", 1e-8 * rng.gamma(2, np.exp(z))),
    ]:
        assert status(X, y, loss, dtype, outputs, unit="column") == "converged", loss
