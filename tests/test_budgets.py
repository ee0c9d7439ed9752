"""Every shape of budget against enumeration."""

import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from scipy.optimize import lsq_linear
from support import closure_for, correlated, fit, least_squares, linear, numpy, problem_b

from torchscope import SpliceOptimizer

X, y = problem_b()


@pytest.mark.parametrize("search", ["paper", "swap"])
@pytest.mark.parametrize(
    ("sparsity", "options", "columns", "loss"),
    [
        (3, {"keep": [0]}, [0, 1, 4], 2.37168),
        (2, {"unit": [0, 0, 1, 1, 2, 2, 3, 3]}, [0, 1, 4, 5], 2.36945),
        (2, {"bounds": (0, None)}, [1, 6], 4.26576),
        (1, {"per": 4}, [1, 4], 2.42992),
    ],
)
def test_known_answers(kind, device, search, sparsity, options, columns, loss):
    head, result = fit(kind, X, y, sparsity, search=search, layer={"device": device}, **options)
    assert head.weight[0].nonzero()[:, 0].tolist() == columns
    assert result.loss == approx(loss, rel=1e-5)


def enumerate_best(X, Y, units, pools, sparsity, keep=()):
    """The least loss over all supports, for (k, p) tables of unit and pool labels."""
    units, pools = np.broadcast_arrays(units, pools, np.empty((Y.shape[1], X.shape[1])))[:2]
    members = [np.unique(units[pools == pool]) for pool in np.unique(pools)]
    choices = [itertools.combinations(each, min(sparsity, len(each))) for each in members]
    losses = []
    for choice in itertools.product(*choices):
        chosen = sum(choice, ())
        if set(keep) <= set(chosen):
            rows = zip(Y.T, np.isin(units, chosen), strict=True)
            losses.append(np.mean([least_squares(X, t, m.nonzero()[0])[0] for t, m in rows]))
    return min(losses)


ENTRY, COLUMN, ROW = np.arange(12).reshape(2, 6), np.arange(6), np.arange(2)[:, None]
UNEVEN, HALVES = np.array([5, 5, 5, 7, 20, 20]), np.array([0, 0, 0, 1, 1, 1])
SCATTERED = np.array([[0, 1, 2, 3, 4, 4], [4, 3, 3, 1, 0, 5]])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("sparsity", "options", "units", "pools"),
    [
        (4, {}, ENTRY, 0),
        (3, {"unit": "column"}, COLUMN, 0),
        (1, {"unit": "row"}, ROW, 0),
        (2, {"unit": UNEVEN}, UNEVEN, 0),
        (2, {"unit": UNEVEN, "keep": [7]}, UNEVEN, 0),
        (3, {"unit": SCATTERED}, SCATTERED, 0),
        (2, {"per": "row"}, ENTRY, ROW),
        (2, {"per": "row", "keep": [0, 11]}, ENTRY, ROW),
        (2, {"per": 3}, ENTRY, ENTRY // 3),
        (2, {"per": UNEVEN}, ENTRY, UNEVEN),
        (1, {"unit": "column", "per": HALVES}, COLUMN, HALVES),
        (1, {"unit": ENTRY // 2, "per": "row"}, ENTRY // 2, ROW),
    ],
)
def test_two_outputs(kind, seed, sparsity, options, units, pools):
    data, targets = correlated(seed, p=6, outputs=2)
    _, result = fit(kind, data, targets, sparsity, outputs=2, **options)
    assert result.loss == approx(
        enumerate_best(data, targets, units, pools, sparsity, options.get("keep", ()))
    )
    assert set(result.support.tolist()) <= set(np.ravel(units))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["unit", "per"])
def test_labels_on_one_output(kind, seed, name):
    data, target = correlated(seed, p=12)
    labels = np.array([0, 0, 1, 1, 1, 2, 3, 3, 4, 4, 4, 4])
    units, pools, sparsity = (labels, 0, 2) if name == "unit" else (np.arange(12), labels, 1)
    _, result = fit(kind, data, target, sparsity, **{name: labels})
    assert result.loss == approx(enumerate_best(data, target[:, None], units, pools, sparsity))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("bounds", [(0, None), (None, 0), (-0.5, 0.8)])
@pytest.mark.parametrize("width", [1, 2])
def test_bounds_are_solved_for(kind, seed, bounds, width):
    data, target = correlated(seed, p=8)
    labels = np.arange(8) // width
    limits = (
        -np.inf if bounds[0] is None else bounds[0],
        np.inf if bounds[1] is None else bounds[1],
    )

    def loss(units):
        columns = data[:, np.isin(labels, units)]
        centred = columns - columns.mean(0), target - target.mean()
        return lsq_linear(*centred, limits, method="bvls").cost / 20

    head, result = fit(kind, data, target, 3, bounds=bounds, unit=labels)
    assert result.loss == approx(min(map(loss, itertools.combinations(range(8 // width), 3))))
    assert limits[0] <= numpy(head.weight).min() and numpy(head.weight).max() <= limits[1]


@pytest.mark.parametrize(("shared", "support"), [(False, [1, 4]), (True, [1, 4, 6])])
def test_several_tensors(shared, support):
    left, right, bias = (torch.zeros(k, dtype=torch.float64, requires_grad=True) for k in (4, 4, 1))
    groups = [{"params": left}, {"params": right}, {"params": bias, "free": True}]
    optimizer = SpliceOptimizer([left, right, bias], 3) if shared else SpliceOptimizer(groups, 1)
    data, target = torch.tensor(X), torch.tensor(y)
    result = optimizer.solve(
        lambda: F.mse_loss(data[:, :4] @ left + data[:, 4:] @ right + bias, target)
    )
    assert result.support.tolist() == support
    assert result.loss == approx(least_squares(X, y, support)[0])


def test_pruning_a_trained_layer_to_two_in_four(kind):
    data = np.random.default_rng(0).standard_normal((60, 8))
    head = linear(8, 3)
    targets = numpy(head(torch.tensor(data)))
    optimizer = SpliceOptimizer(head, 2, per=4, start="weights")
    result = optimizer.solve(closure_for(kind, head, data, targets))
    assert (head.weight.view(-1, 4).count_nonzero(1) == 2).all()
    each = [enumerate_best(data, t[:, None], np.arange(8), np.arange(8) // 4, 2) for t in targets.T]
    assert result.loss == approx(np.mean(each))


def test_input_channels_of_a_convolution():
    layer, inputs = torch.nn.Conv1d(5, 2, 3), torch.randn(20, 5, 12)
    targets = F.conv1d(inputs[:, [1, 3]], torch.randn(2, 2, 3))
    result = SpliceOptimizer(layer, 2, unit="column").solve(
        lambda: F.mse_loss(layer(inputs), targets)
    )
    assert result.support.tolist() == [1, 3] and result.loss < 1e-8


@pytest.mark.parametrize("activation", [torch.nn.Tanh, torch.nn.ReLU])
@pytest.mark.parametrize("start", ["zero", "weights"])
def test_input_columns_of_a_small_network(activation, start):
    data = torch.randn(300, 12)
    target = data[:, 2].mul(2).tanh() + data[:, 7] + 0.5 * data[:, 7].square()
    target += 0.05 * torch.randn(300)
    model = torch.nn.Sequential(torch.nn.Linear(12, 8), activation(), torch.nn.Linear(8, 1))
    groups = [{"params": model[0].parameters()}, {"params": model[2].parameters(), "free": True}]
    optimizer = SpliceOptimizer(groups, 2, unit="column", start=start)
    result = optimizer.solve(lambda: F.mse_loss(model(data)[:, 0], target), max_steps=60)
    assert result.support.tolist() == [2, 7] and result.status.startswith("converged")
    # The noise is 0.0025 and a linear model leaves 0.5. ReLU units may die on the way.
    assert result.loss < (0.004 if activation is torch.nn.Tanh else 0.2)
