"""Pickles of every public type, and checkpoints, as each release wrote them, open and work."""

import functools
import pickle
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from support import BEST, problem_b

import torchscope

X, y = problem_b()
FOLDER = Path(__file__).parent / "stored"


def objects_of(release):
    return pickle.loads((FOLDER / f"objects-{release}.pkl").read_bytes())


@pytest.fixture(params=["d0cf1ff", "d382ec7"])
def stored(request):
    return objects_of(request.param)


@pytest.fixture
def later():
    """With the kinds of object that d0cf1ff did not have."""
    return objects_of("d382ec7")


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


def test_certificate(later):
    certificate = later["certificate"]
    assert certificate.proved and certificate.support.tolist() == [1, 4, 6]
    assert certificate.lower_bound <= certificate.loss == approx(BEST)


def test_an_optimizer_with_a_total(later):
    head, optimizer, loss = later["total"]
    assert optimizer.converged and optimizer.solve(loss).loss == approx(later["total loss"])
    assert head.weight.sum().item() == approx(1)


@pytest.mark.parametrize("name", ["huber", "poisson", "gamma", "logistic", "cox"])
def test_a_path_with_weights_and_offsets(later, name):
    loss, path, criterion, value = later["weighted paths"][name]
    assert loss().item() == approx(value) and path.criterion("bic") == approx(criterion)
    assert path.load(2).loss == approx(loss().item())


def test_a_stream(later):
    _, optimizer, loss = later["stream"]
    assert optimizer.solve(loss).loss == approx(BEST)


@pytest.mark.parametrize("name", ["regressor", "huber", "classifier"])
def test_estimators(later, name):
    frame = pytest.importorskip("pandas").DataFrame(X, columns=list("abcdefgh"))
    estimator, predictions = later["estimators"][name]
    assert estimator.predict(frame) == approx(predictions)
    support = estimator.support_.tolist()
    assert estimator.fit(frame, y > 0.5 if name == "classifier" else y).support_.tolist() == support


def finish_epochs(head, optimizer, loss, first_step):
    """Go on with batches of 10 rows to the end of epoch 12, and return the loss on all rows.

    No epoch may end above the stored weights.
    """

    def loss_on(rows):
        outputs, target = head(torch.tensor(X[rows]))[:, 0], torch.tensor(y[rows])
        if loss == "squared":
            return F.mse_loss(outputs, target)
        labels, ridge = (target > 0.5).double(), 0.005 * head.weight.square().sum()
        return F.binary_cross_entropy_with_logits(outputs, labels) + ridge

    stored = loss_on(slice(None)).item()
    assert optimizer.state_dict()["state"][0]["format_version"] == 3
    for step in range(first_step, 48):
        first = step % 4 * 10
        optimizer.step(functools.partial(loss_on, slice(first, first + 10)))
        assert first < 30 or loss_on(slice(None)).item() <= stored * (1 + 1e-9)
    assert optimizer.support.tolist() == [1, 4, 6]
    return loss_on(slice(None)).item()


@pytest.mark.parametrize("steps", [2, 6, 8])
@pytest.mark.parametrize(("loss", "best"), [("squared", BEST), ("logistic", 0.234635)])
def test_a_checkpoint_of_the_mini_batch_loop_goes_on(loss, best, steps):
    """An epoch has four steps, so two of these were written in mid-epoch."""
    saved = torch.load(FOLDER / "checkpoints-d382ec7.pt", weights_only=True)
    saved = saved[f"{loss} after {steps} steps"]
    head = torch.nn.Linear(8, 1, dtype=torch.float64)
    optimizer = torchscope.SpliceOptimizer(head, 1, steps_per_epoch=4)
    head.load_state_dict(saved["head"])
    optimizer.load_state_dict(saved["optimizer"])
    assert finish_epochs(head, optimizer, loss, steps) == approx(best, rel=1e-3)


def test_an_optimizer_pickled_in_mid_epoch_goes_on(later):
    assert finish_epochs(*later["mid-epoch"], "squared", 6) == approx(BEST, rel=1e-3)


def test_a_checkpoint_of_a_thorough_search_goes_on():
    saved = torch.load(FOLDER / "checkpoints-d382ec7.pt", weights_only=True)["thorough"]
    head = torch.nn.Linear(8, 1, dtype=torch.float64)
    optimizer = torchscope.SpliceOptimizer(head, 1)
    head.load_state_dict(saved["head"])
    optimizer.load_state_dict(saved["optimizer"])
    assert not optimizer.converged and optimizer.param_groups[0]["search"] == "thorough"
    assert optimizer.solve(torchscope.HeadLoss(head, X, y, "squared")).loss == approx(BEST)
