"""Pickles of every public type, written by release d0cf1ff, open and work."""

import pickle
from pathlib import Path

import pytest
import torch
from pytest import approx
from support import BEST, problem_b

import torchscope

X, y = problem_b()


@pytest.fixture
def stored():
    return pickle.loads((Path(__file__).parent / "stored" / "objects-d0cf1ff.pkl").read_bytes())


def test_result(stored):
    result = stored["result"]
    assert isinstance(result, torchscope.Result) and result.support.tolist() == [1, 4, 6]
    assert result.loss == approx(BEST) and "converged" in repr(result)


@pytest.mark.parametrize("name", ["converged", "separable"])
def test_a_finished_optimizer_stays_finished(stored, name):
    _, optimizer, loss = stored[name]
    assert optimizer.converged and optimizer.support.tolist() == [1, 4, 6]
    result = optimizer.solve(loss)
    assert result.steps == 1 and result.status.startswith(name)


def test_an_optimizer_in_mid_search_goes_on(stored):
    _, optimizer, loss = stored["searching"]
    assert not optimizer.converged and optimizer.support.tolist() == [0, 1, 2]
    assert optimizer.solve(loss).loss == approx(BEST) == loss().item()


def test_head_loss_keeps_its_column_names(stored):
    pytest.importorskip("matplotlib").use("Agg")
    _, optimizer, loss = stored["converged"]
    figure = torchscope.sparsity_path(optimizer, loss, [1, 2, 3]).plot()
    assert figure.axes[1].get_legend_handles_labels()[1] == ["b", "e", "g"]


def test_path(stored):
    head, optimizer, path = stored["path"]
    for name, values in stored["criteria"].items():
        assert path.criterion(name) == approx(values)
    pytest.importorskip("matplotlib").use("Agg")
    assert path.plot("aic").axes[0].lines[0].get_ydata() == approx(stored["criteria"]["aic"])
    assert path.select("ebic").support.tolist() == head.weight[0].nonzero()[:, 0].tolist()
    assert optimizer.converged and optimizer.support.tolist() == [1, 4, 6]


def test_cross_validation(stored):
    found = stored["cross_validation"]
    assert (found.sparsity, found.l2, found.losses.shape) == (3, 0.0, (2, 2, 4))
    assert found.result.loss == approx(BEST) and "sparsity=3" in repr(found)
    assert found.means.numpy() == approx(found.losses.mean(2).numpy()) and found.sparsity_1se == 3
    assert found.standard_errors.numpy() == approx(found.losses.std(2).numpy() / 2)
    pytest.importorskip("matplotlib").use("Agg")
    assert len(found.plot().axes[0].containers) == 2


def test_models(stored):
    rows = torch.tensor(X)
    assert torch.allclose(stored["compact"](rows), stored["converged"][0](rows))
    model, spins, loss = stored["ising"]
    assert model(spins).item() == approx(loss) and model.couplings.count_nonzero() == 6
