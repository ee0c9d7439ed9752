"""How much work the search does, and what that work must achieve.

A mechanism that is switched off fails a test of quality here, and one that runs where it is not
needed fails a count.
"""

import collections

import numpy as np
import pytest
import torch
from support import best_subset, build, correlated, fit

from torchscope import cross_validate, datasets, sparsity_path
from torchscope._head.objective.fused import FusedPosition
from torchscope._search import loop, tuning
from torchscope._search.descent import Descent
from torchscope._search.torch_engine import TorchPosition

pytestmark = pytest.mark.usefixtures("engine")


@pytest.fixture
def work(monkeypatch):
    """Counts screenings, refits or calls of the kernel, eliminations and rounds of kicks."""
    counts = collections.Counter()

    def count(name, owner, attribute):
        function = getattr(owner, attribute)

        def counted(*args, **kwargs):
            counts[name] += 1
            return function(*args, **kwargs)

        monkeypatch.setattr(owner, attribute, counted)

    count("screenings", loop, "screen")
    count("refits", Descent, "refit")
    count("refits", FusedPosition, "_after")
    for position in (TorchPosition, FusedPosition):
        count("eliminations", position, "eliminated")
        count("kicks", position, "kicked")
    return counts


def planted(n, p, outputs=1, true=5, seed=0):
    rng = np.random.default_rng(seed)
    X, weights = rng.standard_normal((n, p)), np.zeros((p, outputs))
    for column in weights.T:
        column[rng.choice(p, true, replace=False)] = 1
    return X, (X @ weights + 0.5 * rng.standard_normal((n, outputs))).squeeze()


EASY = {
    "one output": (1, 5, {}),
    "groups": (1, 5, {"unit": torch.arange(600) // 4}),
    "a budget for each output": (4, 5, {"per": "row"}),
    "one budget for all outputs": (4, 20, {}),
    "shared columns": (2, 10, {"unit": "column"}),
    "bounds": (1, 5, {"bounds": (0, None)}),
}


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("name", EASY)
def test_an_easy_problem_gets_a_descent_and_nothing_more(work, name, loss):
    outputs, size, options = EASY[name]
    X, y = planted(2000, 600, outputs)
    fit("head", X, y > 0 if loss == "logistic" else y, size, loss, 1e-3, outputs=outputs, **options)
    assert work["eliminations"] == work["kicks"] == 0
    assert work["screenings"] <= 3 and work["refits"] <= 12


def test_an_easy_path_and_its_folds_share_screenings_and_never_escape(work):
    _, optimizer, closure = build("head", *planted(1500, 1000), 1)
    sparsity_path(optimizer, closure, range(1, 21))
    assert work["screenings"] <= 8 and work["refits"] <= 30
    cross_validate(optimizer, closure, range(1, 9), folds=3)
    assert work["eliminations"] == work["kicks"] == 0


@pytest.mark.parametrize(("true", "kicked"), [(4, False), (3, True)])
def test_few_rows_are_kicked_unless_the_support_is_clear(work, true, kicked):
    """With a fourth unit that fits only noise, many supports are about as good."""
    fit("head", *planted(120, 300, true=true), 4)
    assert bool(work["kicks"]) == kicked


@pytest.mark.parametrize(("correlation", "kicked"), [(0.5, False), (0.97, True)])
def test_collinear_columns_are_kicked(work, correlation, kicked):
    fit("head", *datasets.make_linear(600, 700, 5, correlation=correlation)[:2], 5)
    assert bool(work["kicks"]) == kicked


@pytest.mark.parametrize(("p", "eliminations"), [(100, 1), (600, 0)])
def test_an_easy_problem_is_eliminated_only_where_that_is_cheap(work, p, eliminations):
    fit("head", *planted(1000, p), 5)
    assert work["eliminations"] == eliminations


def test_the_kicks_of_a_hard_problem_are_bounded(work):
    rng = np.random.default_rng(0)
    fit("head", rng.standard_normal((40, 1000)), rng.standard_normal(40), 8)
    assert 1 <= work["kicks"] <= tuning.MAX_ROUNDS


@pytest.fixture(scope="module")
def enumerated():
    """Small, collinear problems with their size and their least loss."""
    problems = [(*correlated(seed, n=20, p=14), 5) for seed in range(12)]
    return [(X, y, size, best_subset(X, y, size)[0]) for X, y, size in problems]


#: For `correlated(seed, 40, 200)` at size 6, the least loss of two thorough searches.
BEST_KNOWN = [9.79927, 22.187, 11.0618, 7.30125, 10.2805, 11.6038]


def mean_excess(cases):
    return np.mean([fit("head", X, y, size)[1].loss / best - 1 for X, y, size, best in cases])


def without_escapes(monkeypatch):
    for name in ("EASY_FACTOR", "HARD_FACTOR"):
        monkeypatch.setattr(tuning, name, 0)


def test_mean_excess_over_enumeration(enumerated, monkeypatch):
    assert mean_excess(enumerated) < 1e-3
    without_escapes(monkeypatch)
    assert mean_excess(enumerated) > 0.01


def test_mean_excess_with_more_columns_than_rows(monkeypatch):
    cases = [(*correlated(seed, 40, 200), 6, best) for seed, best in enumerate(BEST_KNOWN)]
    assert mean_excess(cases) < 0.03
    without_escapes(monkeypatch)
    assert mean_excess(cases) > 0.1
