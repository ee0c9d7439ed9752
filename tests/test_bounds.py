"""A bound for each weight, against enumeration of supports and of the bounds that are reached."""

import copy
import io
import itertools

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from pytest import approx
from support import build, correlated, fit, linear, numpy, problem_b
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from torchscope import HeadLoss, SpliceOptimizer, certify, cross_validate, sparsity_path

CAPS = np.array([0.5, 1.0, 0.0, 0.2, 0.4, 0.3, np.inf, 0.6])
LOW = np.array([0.0, -1.0, 0.0, -np.inf, -0.7, 0.0, 0.0, -0.1])


def enumerated(X, y, size, low, high, total=None):
    """The least mean squared error, and its weights. The intercept is free."""
    X, y = X - X.mean(0), y - y.mean()
    gram, moments, fits = X.T @ X, X.T @ y, []
    for support in map(list, itertools.combinations(range(X.shape[1]), size)):
        for ends in itertools.product(*({low[j], high[j], np.inf} - {-np.inf} for j in support)):
            weights = np.zeros(X.shape[1])
            weights[support] = np.nan_to_num(ends, posinf=0.0)
            if free := [j for j, end in zip(support, ends, strict=True) if end == np.inf]:
                matrix, right = gram[np.ix_(free, free)], (moments - gram @ weights)[free]
                if total is not None:
                    matrix = np.pad(matrix, (0, 1), constant_values=1.0)
                    matrix[-1, -1], right = 0.0, np.append(right, total - weights.sum())
                weights[free] = np.linalg.solve(matrix, right)[: len(free)]
            inside = ((low - 1e-12 <= weights) & (weights <= high + 1e-12)).all()
            if inside and (total is None or abs(weights.sum() - total) < 1e-9):
                fits.append((np.mean((X @ weights - y) ** 2), weights.tolist()))
    return min(fits)


def drawn_bounds(case, seed):
    rng = np.random.default_rng(seed)
    if case == "caps":
        return rng.random((2, 8)) * (rng.random((2, 8)) < 0.7) * [[-1], [1]], None
    if case == "caps and a total":
        return (np.zeros(8), rng.uniform(0.2, 0.7, 8)), 1.0
    signs = rng.permutation(np.arange(8) % 3 - 1)
    sides = np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf)
    return sides, None if case == "signs" else -1.0


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", ["signs", "caps", "signs and a total", "caps and a total"])
def test_the_best_weights_are_found(kind, case, seed):
    (X, y), (bounds, total) = correlated(seed, p=8), drawn_bounds(case, seed)
    head, result = fit(kind, X, y, 3, bounds=bounds, total=total)
    best, weights = enumerated(X, y, 3, *bounds, total)
    assert result.loss == approx(best) and numpy(head.weight)[0] == approx(weights, abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_caps_that_few_supports_can_reach_the_total_with(seed):
    (X, y), rng = correlated(seed), np.random.default_rng(seed)
    caps = rng.permutation([*rng.uniform(0.02, 0.3, 7), 0.4, 0.45, 0.5])
    result = fit("head", X, y, 3, bounds=(0, caps), total=1.0)[1]
    assert result.loss == approx(enumerated(X, y, 3, 0 * caps, caps, 1.0)[0])


def test_each_output_may_have_its_own():
    X, Y = correlated(0, p=8, outputs=2)
    low, high = np.stack([LOW, LOW[::-1]]), torch.tensor([[0.3], [0.8]], dtype=torch.float64)
    head, _ = fit("head", X, Y, 2, outputs=2, per="row", bounds=(low.tolist(), high))
    for row, weights in enumerate(numpy(head.weight)):
        expected = enumerated(X, Y[:, row], 2, low[row], np.full(8, high[row, 0].item()))[1]
        assert weights == approx(expected, abs=1e-6)


def test_a_total_that_needs_the_largest_caps(kind):
    caps = np.array([0.5, 0.1, 0.1, 0.2, 0.1, 0.3, 0.1, 0.1])
    head, _ = fit(kind, *problem_b(), 3, bounds=(0, caps), total=1.0)
    assert numpy(head.weight)[0] == approx(caps * (caps > 0.1))
    with pytest.raises(ValueError, match=r"total=1.0 cannot be reached.* 0.8 at best"):
        SpliceOptimizer(head, 2, bounds=(0, caps), total=1.0)


def test_paths_folds_and_streams():
    X, y = problem_b()
    head, optimizer, closure = build("head", X, y, 1, bounds=(LOW, CAPS))
    best = [enumerated(X, y, size, LOW, CAPS)[0] for size in (1, 2, 3)]
    assert [r.loss for r in sparsity_path(optimizer, closure, [1, 2, 3]).results] == approx(best)
    held = np.arange(40) % 2 == 0
    found = cross_validate(optimizer, closure, [2], folds=[(~held, held)])
    errors = X @ enumerated(X[~held], y[~held], 2, LOW, CAPS)[1] - y
    assert found.losses.item() == approx(np.mean((errors[held] - errors[~held].mean()) ** 2))
    stream = HeadLoss.from_loader(
        head, [(X[:20], y[:20]), (X[20:], y[20:])], "squared", stream=True
    )
    assert SpliceOptimizer(head, 3, bounds=(LOW, CAPS)).solve(stream).loss == approx(best[2])
    with pytest.raises(ValueError, match="does not cover bounds"):
        certify(optimizer, closure)


def test_mini_batches():
    (X, y), head = map(torch.tensor, problem_b()), linear(8)
    optimizer = SpliceOptimizer(head, 3, bounds=(LOW, CAPS), steps_per_epoch=2)
    for rows in torch.arange(40).split(20) * 6:
        optimizer.step(lambda rows=rows: (head(X[rows])[:, 0] - y[rows]).square().mean())
    expected = enumerated(*problem_b(), 3, LOW, CAPS)[1]
    assert numpy(head.weight)[0] == approx(expected, abs=1e-3)


def test_a_change_in_place_is_noticed_however_small_or_deep():
    high = torch.ones(2000, dtype=torch.float64)
    weights = torch.zeros_like(high, requires_grad=True)
    optimizer = SpliceOptimizer(weights, 1, bounds=(0, high))
    for cap in (1.0, 1 - 1e-9):
        optimizer.param_groups[0]["bounds"][1][1000] = cap
        assert not optimizer.converged
        optimizer.solve(lambda: weights.square().sum() - 4 * weights[1000])
        assert weights[1000] == cap
    assert high[1000] == 1


def through_a_file(head, optimizer, other, folder):
    torch.save(optimizer.state_dict(), buffer := io.BytesIO())
    other.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    return other


def through_dcp(head, optimizer, other, folder):
    dcp.save({"optimizer": get_state_dict(head, optimizer)[1]}, checkpoint_id=folder)
    model, state = get_state_dict(head, other)
    dcp.load(loaded := {"optimizer": state}, checkpoint_id=folder)
    set_state_dict(head, other, model_state_dict=model, optim_state_dict=loaded["optimizer"])
    return other


def through_accelerate(head, optimizer, other, folder):
    return pytest.importorskip("accelerate").Accelerator(cpu=True).prepare(optimizer).optimizer


def through_a_copy(head, optimizer, other, folder):
    return copy.deepcopy(optimizer)


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("trip", [through_a_file, through_dcp, through_accelerate, through_a_copy])
def test_round_trips(trip, tmp_path):
    layer = {"dtype": torch.float32}
    head, optimizer, closure = build("head", *problem_b(), 3, layer=layer, bounds=(LOW, CAPS))
    optimizer.solve(closure)
    resumed = trip(head, optimizer, SpliceOptimizer(head, 3, bounds=(2 * LOW, 2 * CAPS)), tmp_path)
    low, high = resumed.param_groups[0]["bounds"]
    assert resumed.converged and (low.tolist(), high.tolist()) == (LOW.tolist(), CAPS.tolist())


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((0, CAPS[:5]), r"shape \(5,\), which does not broadcast"),
        ((CAPS, None), r"admit zero.* low\[0\] is 0.5"),
        ((None, [1.0] * 7 + [np.nan]), r"admit zero.* high\[7\] is nan"),
        ((0, ["a"] * 8), "must be a pair"),
        (CAPS, "must be a pair"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        SpliceOptimizer(linear(8), 3, bounds=bounds)
