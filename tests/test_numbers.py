"""Numerically awkward problems, with answers from enumeration or closed forms."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from support import BEST, build, fit, flat, least_squares, linear, numpy, problem_b

from torchscope import HeadLoss, SpliceOptimizer, datasets

X, y, noise = problem_b(with_noise=True)


@pytest.mark.parametrize("search", ["paper", "swap", "thorough"])
@pytest.mark.parametrize(
    ("sparsity", "support", "loss"),
    [
        (0, [], 12.6615),
        (1, [1], 5.58146),
        (2, [1, 4], 2.42992),
        (3, [1, 4, 6], BEST),
        (8, list(range(8)), 0.00746113),
        (20, list(range(8)), 0.00746113),
    ],
)
def test_every_size(kind, device, search, sparsity, support, loss):
    head, result = fit(kind, X, y, sparsity, search=search, layer={"device": device})
    assert result.support.tolist() == support == head.weight[0].nonzero()[:, 0].tolist()
    assert result.loss == approx(loss, rel=1e-5)
    assert result.status.startswith("converged")
    expected = least_squares(X, y, support)[1]
    assert numpy(flat(head))[[*support, 8]] == approx(expected, abs=1e-7)


def test_nothing_to_fit(kind):
    assert fit(kind, X, y, 0, layer={"bias": False})[1].loss == approx(13.4792, rel=1e-5)


@pytest.mark.parametrize("sparsity", [3, 8])
@pytest.mark.parametrize("constant", [1.0, 0.1])
def test_dead_and_constant_columns(kind, sparsity, constant):
    data = X.copy()
    data[:, 0], data[:, 2] = 0, constant
    head, result = fit(kind, data, y, sparsity)
    support = [1, 4, 6] if sparsity == 3 else list(range(8))
    assert result.support.tolist() == support
    assert result.loss == approx(least_squares(data, y, support)[0])
    assert flat(head).abs().max() < 10


def test_duplicated_column(kind):
    _, result = fit(kind, np.column_stack([X, X[:, 1]]), y, 3)
    assert result.support.tolist() in ([1, 4, 6], [4, 6, 8])
    assert result.loss == approx(BEST, rel=1e-5)


@pytest.mark.parametrize("search", ["paper", "swap", "thorough"])
@pytest.mark.parametrize("sparsity", range(1, 7))
def test_fewer_distinct_rows_than_weights(kind, search, sparsity):
    head, result = fit(kind, np.tile(X[:4], (3, 1)), np.tile(y[:4], 3), sparsity, search=search)
    assert flat(head).isfinite().all() and result.status.startswith("converged")
    assert (result.loss < 1e-12) == (sparsity >= 3)


@pytest.mark.parametrize(
    "data",
    [X * [1e3, 1e-3, 1, 1, 1, 1, 1, 1e3], X + 1e5, X * 1e-8],
    ids=["units", "offset", "tiny"],
)
def test_units_and_offsets(kind, data):
    _, result = fit(kind, data, y, 3)
    assert result.support.tolist() == [1, 4, 6]
    assert result.loss == approx(BEST, rel=1e-5)


@pytest.mark.parametrize("kind", ["head", "plain"])
def test_raw_units_in_single_precision(kind):
    data = X * [1e3, 1e-3, 1, 1, 1, 1, 1, 1e3] + [0, 0, 0, 0, 1e3, 0, 0, 0]
    _, result = fit(kind, data, 1e3 * y + 1e5, 3, layer={"dtype": torch.float32})
    assert result.support.tolist() == [1, 4, 6]
    assert result.loss == approx(1e6 * BEST, rel=1e-2)


@pytest.mark.parametrize("factor", [1e-9, 1e6])
@pytest.mark.parametrize("shift", [0, -20])
def test_scale_of_the_loss(kind, factor, shift):
    head, result = fit(kind, X, y, 3, lambda z, t: factor * (F.mse_loss(z, t) + shift))
    assert result.support.tolist() == [1, 4, 6]
    assert numpy(flat(head))[[1, 4, 6, 8]] == approx(least_squares(X, y, [1, 4, 6])[1], abs=1e-6)


@pytest.mark.parametrize("warm", [False, True])
def test_decoy_column(kind, warm):
    target = X[:, 1] - X[:, 4]
    _, optimizer, closure = build(kind, np.column_stack([X, target + noise / 2]), target, 1)
    if warm:
        assert optimizer.solve(closure).support.tolist() == [8]
    optimizer.param_groups[0]["sparsity"] = 2
    result = optimizer.solve(closure)
    assert result.support.tolist() == [1, 4] and result.loss < 1e-15


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_overflowing_counts(kind, dtype):
    counts = np.round(np.exp(5 * X[:, 1]))
    head, result = fit(kind, X, counts, 1, "poisson", layer={"dtype": dtype, "bias": False})
    assert result.support.tolist() == [1]
    assert head.weight[0, 1].item() == approx(5.004, abs=5e-3)
    assert result.loss == approx(-2132.55, rel=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_backs_off_from_a_non_finite_trial(dtype):
    weight = torch.tensor([0.5], dtype=dtype, requires_grad=True)
    SpliceOptimizer(weight, 1, start="weights").solve(lambda: (100 * weight - weight.log()).sum())
    assert weight.item() == approx(0.01, rel=1e-4)


def test_logistic(kind):
    _, result = fit(kind, X, y > 0.5, 3, "logistic", 0.01)
    assert result.support.tolist() == [1, 4, 6]
    assert result.loss == approx(0.234635, rel=1e-5)
    assert result.status.startswith("converged")


@pytest.mark.parametrize("search", ["paper", "swap", "thorough"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_separable(kind, search, dtype):
    head, result = fit(kind, X, y > 0.5, 3, "logistic", search=search, layer={"dtype": dtype})
    assert flat(head).isfinite().all() and result.steps <= 3 and result.evaluations < 1000
    assert result.status.startswith("separable") and "l2" in result.status


@pytest.mark.parametrize("kind", ["head", "plain"])
def test_partly_separable_is_told_from_a_strong_signal(kind):
    rng = np.random.default_rng(1)
    data = rng.standard_normal((400, 5))
    labels = 4 * data[:, 0] + rng.logistic(size=400) > 0
    assert fit(kind, data, labels, 2, "logistic")[1].status.startswith("converged")
    data[:, 3] = labels & (data[:, 0] < 0.3)
    head, result = fit(kind, data, labels, 2, "logistic")
    assert result.support.tolist() == [0, 3] and result.status.startswith("separable")
    assert flat(head).isfinite().all()


def test_rare_class(kind):
    data = np.random.default_rng(2).standard_normal((2000, 30))
    labels = data[:, 7] > np.sort(data[:, 7])[-4]
    _, result = fit(kind, data, labels, 1, "logistic", 1e-4)
    assert result.support.tolist() == [7] and result.status.startswith("converged")


@pytest.mark.parametrize("limit", [{"max_steps": 1}, {"max_time": 1e-6}])
def test_cut_short(kind, limit):
    data, target, _ = datasets.make_linear(256, 1024, 200)
    head, optimizer, closure = build(kind, data, target, 200)
    result = optimizer.solve(closure, **limit)
    assert result.status.startswith("cut short") and next(iter(limit)) in result.status
    assert head.weight.count_nonzero() == 200 and not optimizer.converged
    assert result.loss == approx(closure().item()) and result.loss < 0.5


@pytest.mark.parametrize("copied", [False, True])
def test_wide_closure_in_chunks(copied):
    data, target, _ = datasets.make_linear(64, 65536, 5, snr=100)
    head = linear(65536)

    def closure():
        for rows, part in zip(data.chunk(4), target.chunk(4), strict=True):
            loss = (head(rows.clone() if copied else rows)[:, 0] - part).square().sum() / 64
            loss.backward()
            yield loss.detach()

    result = SpliceOptimizer(head, 5).solve(lambda: sum(closure()))
    expected = fit("head", data, target, 5)[1]
    assert result.support.tolist() == expected.support.tolist()
    assert result.loss == approx(expected.loss)


def test_rows_of_weight_zero_do_not_count():
    head, weights = linear(8), np.repeat([1.0, 0.0], 40)
    closure = HeadLoss(head, np.vstack([X, -X]), np.tile(y, 2), "squared", sample_weight=weights)
    result = SpliceOptimizer(head, 3).solve(closure)
    assert result.support.tolist() == [1, 4, 6] and result.loss == approx(BEST, rel=1e-5)
