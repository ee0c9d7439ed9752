"""Paths, information criteria, cross-validation and the plot."""

import math

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from scipy import stats
from sklearn.linear_model import Ridge
from support import BEST, best_subset, build, correlated, flat, linear, numpy, problem_b

from torchscope import (
    HeadLoss,
    IsingModel,
    SpliceOptimizer,
    cross_validate,
    datasets,
    sparsity_path,
)

matplotlib.use("Agg")
X, y = problem_b()


def test_a_path_has_the_best_subsets_and_the_textbook_criteria(kind, device):
    head, optimizer, closure = build(kind, X, y, 5, layer={"device": device})
    path = sparsity_path(optimizer, closure, np.arange(9)[::-1], n_samples=40)
    losses, sizes = np.array([best_subset(X, y, s)[0] for s in range(9)]), np.arange(9)
    assert [result.loss for result in path.results] == approx(losses)
    prices = {
        "aic": 2 * sizes,
        "bic": sizes * np.log(40),
        "ebic": sizes * np.log(40) + 2 * np.log([math.comb(8, s) for s in sizes]),
        "sic": sizes * np.log(8) * np.log(np.log(40)),
    }
    for name, price in prices.items():
        assert path.criterion(name) == approx(40 * np.log(losses) + price)
    result = path.select("ebic")
    assert result.sparsity == optimizer.param_groups[0]["sparsity"] == 3 and optimizer.converged
    assert optimizer.support.tolist() == head.weight[0].nonzero()[:, 0].tolist() == [1, 4, 6]
    assert closure().item() == approx(BEST, rel=1e-5) == optimizer.step(closure).item()


@pytest.mark.parametrize("search", ["paper", "swap"])
@pytest.mark.parametrize("l2", [0.0, 0.01])
def test_the_loss_never_rises_along_a_path(kind, search, l2):
    data, target = correlated(0, p=30)
    layer = {"dtype": torch.float32}
    head, optimizer, closure = build(
        kind, data, target > 0, 1, "logistic", l2, search=search, layer=layer
    )
    path = sparsity_path(optimizer, closure, range(12))
    assert (np.diff([result.loss for result in path.results]) <= 0).all()
    assert [len(result.support) for result in path.results] == list(range(12))
    assert flat(head).isfinite().all()


@pytest.mark.parametrize("kind", ["head", "plain"])
@pytest.mark.parametrize("loss", ["logistic", "poisson", "multinomial", "two labels"])
def test_criteria_use_the_log_likelihood(kind, loss):
    rng = np.random.default_rng(0)
    data = rng.standard_normal((300, 6))
    outputs = {"multinomial": 3, "two labels": 2}.get(loss, 1)
    signal = data[:, :outputs]
    target = {
        "poisson": rng.poisson(np.exp(signal[:, 0])),
        "multinomial": (signal + rng.gumbel(size=signal.shape)).argmax(1),
    }.get(loss, (signal + rng.logistic(size=signal.shape) > 0).squeeze())
    name = "logistic" if loss == "two labels" else loss
    head, optimizer, closure = build(kind, data, target, 1, name, outputs=outputs, unit="column")
    terms = 600 if loss == "two labels" else 300
    path = sparsity_path(optimizer, closure, [0, 2], n_samples=terms if kind == "plain" else None)

    def deviance(size):
        path.load(size)
        z = head(torch.tensor(data)).detach().squeeze()
        family = {"poisson": lambda: torch.distributions.Poisson(z.exp())}.get(
            loss,
            lambda: (
                torch.distributions.Categorical(logits=z)
                if loss == "multinomial"
                else torch.distributions.Bernoulli(logits=z)
            ),
        )()
        return -2 * family.log_prob(torch.tensor(target).double()).sum().item()

    freedom = 2 * (outputs - (loss == "multinomial"))
    assert np.diff(path.criterion("aic"))[0] == approx(deviance(2) - deviance(0) + 2 * freedom)


def test_the_gamma_criterion_profiles_the_shape():
    rng = np.random.default_rng(0)
    target = rng.gamma(8, np.exp(0.5 * X[:, 1]) / 8)
    head, optimizer, closure = build("head", X, target, 1, "gamma")
    path = sparsity_path(optimizer, closure, [0, 1])

    def deviance(size):
        path.load(size)
        mean = np.exp(numpy(head(torch.tensor(X)))[:, 0])
        shapes = np.geomspace(0.5, 50, 2000)[:, None]
        return -2 * stats.gamma.logpdf(target, shapes, scale=mean / shapes).sum(1).max()

    assert np.diff(path.criterion("aic"))[0] == approx(deviance(1) - deviance(0) + 2, abs=0.02)


def test_criteria_ignore_the_ridge_and_rows_of_weight_zero():
    head, weights = linear(8), np.repeat([1.0, 0.0], 40)
    stacked = HeadLoss(
        head, np.vstack([X, -X]), np.tile(y, 2), "squared", l2=0.1, sample_weight=weights
    )
    path = sparsity_path(SpliceOptimizer(head, 3), stacked, [3])
    error = np.mean((numpy(head(torch.tensor(X)))[:, 0] - y) ** 2)
    assert path.criterion("bic")[0] == approx(40 * np.log(error) + 3 * np.log(40))


def test_an_exact_fit_gets_its_smallest_size():
    _, optimizer, closure = build("head", X, X[:, 2] - X[:, 5], 1)
    assert sparsity_path(optimizer, closure, range(8)).select("aic").sparsity == 2


def test_path_errors_cost_nothing():
    head, optimizer, closure = build("plain", X, y, 3, keep=[0])
    before = flat(head)
    for sizes, message in [([], "no sizes"), (4, "no sizes"), ([0.5], "0.5"), ([0, 1], "keep")]:
        with pytest.raises(ValueError, match=message):
            sparsity_path(optimizer, closure, sizes)
    assert torch.equal(flat(head), before) and optimizer.param_groups[0]["sparsity"] == 3
    path = sparsity_path(optimizer, closure, [1, 2])
    with pytest.raises(ValueError, match="n_samples"):
        path.select("bic")
    with pytest.raises(ValueError, match=r"criterion='cp'.*'bic'"):
        path.select("cp")


def test_the_plot_shows_the_criterion_and_named_weights():
    _, optimizer, closure = build("head", pd.DataFrame(X, columns=list("abcdefgh")), y, 1)
    path = sparsity_path(optimizer, closure, range(4))
    top, bottom = path.plot("aic").axes
    assert top.lines[0].get_ydata() == approx(path.criterion("aic"))
    assert bottom.get_legend_handles_labels()[1] == ["b", "e", "g"]
    assert bottom.lines[1].get_ydata()[[1, 3]] == approx([0, -2], abs=0.05)
    with pytest.raises(ValueError, match="feature_names has 2"):
        path.plot(feature_names="ab")


def test_cross_validation_against_scikit_learn():
    head, optimizer, closure = build("head", X, y, 1)
    folds = np.arange(40) % 4
    found = cross_validate(optimizer, closure, [2, 3], l2=[1e-3, 0.3], folds=folds)
    for index, l2 in enumerate(found.l2s):
        for fold in range(4):
            data, held = X[:, [1, 4, 6]], folds == fold
            predicted = Ridge(l2 * 15).fit(data[~held], y[~held]).predict(data[held])
            assert found.losses[index, 1, fold] == approx(np.mean((predicted - y[held]) ** 2))
    assert (found.sparsity, found.l2, closure.l2) == (3, 1e-3, 0.0)
    assert numpy(head.weight)[0, [1, 4, 6]] == approx(Ridge(0.02).fit(X[:, [1, 4, 6]], y).coef_)
    assert found.result.support.tolist() == [1, 4, 6]


def test_folds_are_stratified():
    data, _, _ = datasets.make_linear(100, 5, 1)
    labels = data[:, 2] >= data[:, 2].topk(5).values[-1]
    _, optimizer, closure = build("head", data, labels, 1, "logistic", 1e-3)
    found = cross_validate(optimizer, closure, [0, 1])
    assert found.result.support.tolist() == [2]
    assert found.losses[0, 0] == approx(stats.bernoulli(0.05).entropy())


def test_cross_validation_errors():
    _, optimizer, closure = build("head", X, y, 1)
    for arguments in ({"folds": 1}, {"folds": 41}, {"folds": [0, 1]}, {"l2": []}, {"l2": -1}):
        with pytest.raises(ValueError, match=next(iter(arguments))):
            cross_validate(optimizer, closure, [1], **arguments)
    with pytest.raises(TypeError, match="HeadLoss"):
        cross_validate(optimizer, lambda: closure(), [1])


@pytest.mark.parametrize("seed", range(3))
def test_a_path_finds_columns_that_help_only_beside_their_partners(seed):
    rng = np.random.default_rng(seed)
    data = rng.standard_normal((1500, 2000))
    data[:, 1000:1010] = 0.8 * data[:, :10] + 0.6 * data[:, 1000:1010]
    target = 2 * data[:, 20:30].sum(1) + (data[:, :10] - 0.8 * data[:, 1000:1010]).sum(1)
    _, optimizer, closure = build("head", data, target + 0.3 * rng.standard_normal(1500), 1)
    best = sparsity_path(optimizer, closure, range(1, 41)).select("ebic")
    assert best.support.tolist() == [*range(10), *range(20, 30), *range(1000, 1010)]


def test_a_choice_that_noise_can_explain_gets_a_warning():
    data, target, _ = datasets.make_linear(50, 500, 2)
    _, optimizer, closure = build("head", data, target, 1)
    with pytest.warns(UserWarning, match="shorten the path"):
        sparsity_path(optimizer, closure, [2, 25]).select("bic")


def test_bic_on_the_pseudo_likelihood_counts_the_edges():
    spins, _ = datasets.make_ising(1000, 12, 8)
    model = IsingModel(12, dtype=torch.float64)
    options = {"n_samples": 1000, "likelihood": "pseudo"}
    path = sparsity_path(SpliceOptimizer(model, 1), lambda: model(spins), range(7, 12), **options)
    assert path.select("bic").sparsity == 8


def test_cox_can_be_cross_validated_on_single_rows():
    times = np.exp(-2 * X[:, 1]) * np.random.default_rng(0).exponential(size=40)
    _, optimizer, closure = build("head", X, np.column_stack([times, np.ones(40)]), 1, "cox")
    assert cross_validate(optimizer, closure, [0, 1], folds=40).result.support.tolist() == [1]


def test_fold_labels_may_have_gaps():
    _, optimizer, closure = build("head", X, y, 1)
    plain, years = (
        cross_validate(optimizer, closure, [2, 3], folds=labels).losses
        for labels in (np.arange(40) % 3, 2000 + 5 * (np.arange(40) % 3))
    )
    assert torch.equal(plain, years)


def test_a_path_follows_its_head_to_the_host(device):
    head, optimizer, closure = build("head", X, y, 1, layer={"device": device})
    path = sparsity_path(optimizer, closure, range(5))
    head.cpu().float()
    assert head.weight[0, path.select("ebic").support].tolist() == approx([3, -2, 1.5], abs=0.05)
    assert path.plot().axes[1].get_legend_handles_labels()[1][:3] == ["x1", "x4", "x6"]
