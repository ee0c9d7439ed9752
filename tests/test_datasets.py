"""The generators and the Ising model."""

import itertools

import numpy as np
import pytest
import torch
from pytest import approx

from torchscope import IsingModel, SpliceOptimizer, datasets, sparsity_path


def test_linear_design():
    X, y, weights = datasets.make_linear(20000, 70, 5, seed=1)
    lags = np.abs(np.arange(70) - np.arange(70)[:, None])
    assert np.cov(X.numpy().T) == approx(0.6**lags, abs=0.04)
    assert (X @ weights).var() / (y - X @ weights).var() == approx(6, rel=0.05)
    assert weights.count_nonzero() == 5 and y.var() == approx(1, abs=1e-3)


def test_logistic_labels_follow_the_model():
    X, y, weights = datasets.make_logistic(20000, 5, 2, magnitude=1.0)
    assert (X.T @ (y - (X @ weights).sigmoid()) / 20000).abs().max() < 0.01


@pytest.mark.parametrize(
    "make", [datasets.make_linear, datasets.make_logistic, datasets.make_ising]
)
def test_generators_are_seeded(make):
    first, again, other = (make(20, 6, 3, seed=seed)[0] for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    with pytest.raises(ValueError, match="sparsity=99"):
        make(20, 6, 99)


def all_states(couplings):
    states = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=len(couplings)))).double()
    return states, ((states @ couplings * states).sum(1) / 2).softmax(0)


@pytest.mark.parametrize("exact_up_to", [22, 0], ids=["exact", "gibbs"])
def test_the_ising_sampler_has_the_right_correlations(monkeypatch, exact_up_to):
    monkeypatch.setattr(datasets, "_MAX_EXACT_SPINS", exact_up_to)
    spins, couplings = datasets.make_ising(20000, 6, 8, sweeps=60)
    states, chances = all_states(couplings)
    assert (spins.T @ spins / 20000 - states.T * chances @ states).abs().max() < 0.025


def test_pseudo_likelihood_against_the_conditionals():
    model = IsingModel(4, dtype=torch.float64)
    torch.nn.init.normal_(model.weight)
    states, chances = all_states(model.couplings)
    flipped = torch.arange(16)[:, None] ^ (1 << torch.arange(4))
    expected = -(chances[:, None] / (chances[:, None] + chances[flipped])).log().sum(1).mean()
    assert model(states).item() == approx(expected.item())
    assert model(states.numpy() > 0) == model(states)
    with pytest.raises(ValueError, match=r"spins\[0, 0\] is -2"):
        model(2 * states)


@pytest.mark.parametrize("search", ["paper", "swap"])
def test_the_graph_is_recovered(device, search):
    spins, truth = datasets.make_ising(3000, 20, 40)
    model, spins = IsingModel(20, device=device), spins.to(device)
    result = SpliceOptimizer(model, 40, search=search).solve(lambda: model(spins))
    assert torch.equal(model.couplings.sign().cpu(), truth.sign().float())
    assert torch.equal(model.pairs[result.support].cpu(), truth.triu().nonzero())


def test_bic_counts_the_edges():
    spins, _ = datasets.make_ising(1500, 6, 4)
    model = IsingModel(6)
    path = sparsity_path(SpliceOptimizer(model, 1), lambda: model(spins), range(8), n_samples=1500)
    assert path.select("ebic").sparsity == 4
