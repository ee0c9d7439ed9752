"""The estimators' search over sizes, their weights and folds, and their place in a pipeline."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from pytest import approx
from scipy.optimize import least_squares
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline
from support import build, problem_b

from torchscope import cross_validate, sparsity_path
from torchscope._optimizer.series import Series
from torchscope.estimators import SparseClassifier, SparseRegressor

X, y = problem_b()
COLUMNS = dict(zip("abcdefgh", X.T, strict=True))


def equal_effects(n, p, size, noise, seed=0):
    rng = np.random.default_rng(seed)
    data = rng.standard_normal((n, p))
    return data, data[:, :size].sum(1) + noise * rng.standard_normal(n)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("rule", "n", "p", "size"),
    [("ebic", 40, 12, 12), ("cv", 24, 8, 8), ("ebic", 60, 50, 14)],
)
def test_the_search_goes_on_while_the_rows_allow_it(rule, n, p, size):
    model = SparseRegressor(rule).fit(*equal_effects(n, p, size, 0.01))
    assert model.support_[:size].tolist() == list(range(size)) and model.sparsity_ <= 1.1 * size


@pytest.mark.parametrize("rule", ["ebic", "bic", "cv"])
def test_the_search_stops_once_it_is_clearly_past_the_best(rule, monkeypatch):
    solve, sizes = Series.solve, []

    def counted(self, closure, size, *args, **kwargs):
        sizes.append(size)
        return solve(self, closure, size, *args, **kwargs)

    monkeypatch.setattr(Series, "solve", counted)
    model = SparseRegressor(rule).fit(*equal_effects(400, 60, 3, 1.0, seed=1))
    assert {0, 1, 2} <= set(model.support_) and len(set(sizes)) <= model.sparsity_ + 8 <= 14


@pytest.mark.parametrize("seed", range(2))
def test_stopping_early_finds_the_best_of_the_whole_path(seed):
    rng = np.random.default_rng(seed)
    data = rng.standard_normal((100, 12)) + rng.standard_normal((100, 1))
    target = data @ ((-0.6) ** np.arange(12)) + 0.3 * rng.standard_normal(100)
    path = sparsity_path(*build("head", data, target, 1)[1:], range(13))
    for rule in ("aic", "bic", "ebic", "sic"):
        assert SparseRegressor(rule).fit(data, target).sparsity_ == path.select(rule).sparsity


def test_noise_in_many_columns_is_not_chosen():
    assert SparseRegressor().fit(*equal_effects(50, 500, 0, 1.0)).sparsity_ <= 1


@pytest.mark.parametrize("rule", ["ebic", "cv"])
def test_a_choice_on_the_ceiling_warns(rule):
    with pytest.warns(ConvergenceWarning, match="max_sparsity=2"):
        assert SparseRegressor(rule, max_sparsity=2).fit(X, y).sparsity_ == 2
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        SparseRegressor(rule).fit(X[:, [1, 4, 6]], y)


def test_a_choice_on_the_ceiling_of_the_rows_warns():
    with pytest.warns(ConvergenceWarning, match="so few rows"):
        assert SparseRegressor("aic").fit(*equal_effects(50, 500, 2, 1.0)).sparsity_ <= 5


def test_the_origin_of_y_and_the_scale_of_the_weights():
    weights = np.random.default_rng(0).integers(500, 3000, 40)
    plain = SparseRegressor().fit(X, y, weights / weights.mean())
    moved = SparseRegressor().fit(X, 1e3 * y + 1.7e12, weights)
    assert moved.support_.tolist() == [1, 4, 6] and moved.coef_ == approx(1e3 * plain.coef_)
    assert moved.predict(X) - 1.7e12 == approx(1e3 * plain.predict(X), abs=0.01)


def test_frequency_weights():
    counts = np.arange(40) % 4 * 10
    model = SparseRegressor(frequency_weights=True).fit(X, y, counts)
    repeated = SparseRegressor().fit(X.repeat(counts, 0), y.repeat(counts))
    assert model.coef_ == approx(repeated.coef_) and model.sparsity_ > 3


@pytest.mark.parametrize("class_weight", ["balanced", {"rare": 20}])
def test_class_weights(class_weight):
    rng = np.random.default_rng(0)
    data = rng.standard_normal((1000, 30))
    labels = np.where(1.5 * (data[:, 1] - data[:, 4]) + rng.logistic(size=1000) > 4.5, "rare", "no")
    model = SparseClassifier(class_weight=class_weight, l2=0.0).fit(data, labels)
    assert model.support_.tolist() == [1, 4]
    expected = LogisticRegression(C=1e12, class_weight=class_weight, tol=1e-10)
    assert model.coef_[:, [1, 4]] == approx(expected.fit(data[:, [1, 4]], labels).coef_, rel=1e-4)


def test_overdispersed_counts():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((300, 10))
    counts = rng.poisson(30 * np.exp(data[:, 2] / 2) * rng.gamma(2, 1 / 2, 300))
    with pytest.warns(UserWarning, match="likelihood='quasi'"):
        assert SparseRegressor(loss="poisson").fit(data, counts).sparsity_ > 1
    model = SparseRegressor(loss="poisson", likelihood="quasi").fit(data, counts)
    assert model.support_.tolist() == [2]


def test_groups_keep_copies_of_a_row_in_one_fold():
    data, target = equal_effects(30, 8, 1, 1.0)
    data, target, groups = data.repeat(5, 0), target.repeat(5), np.arange(30).repeat(5)
    leaky = SparseRegressor("cv", cv=3).fit(data, target).sparsity_
    for cv in (3, GroupKFold(3)):
        model = SparseRegressor("cv", cv=cv).fit(data, target, groups=groups)
        whole = cross_validate(
            *build("head", data, target, 1)[1:], range(9), folds=cv, groups=groups
        )
        assert model.sparsity_ == whole.sparsity < leaky


def test_a_rare_class_is_named_with_its_fold():
    with pytest.raises(ValueError, match=r"fold \d of cv has no row of class 'rare'"):
        SparseClassifier("cv").fit(X, ["rare"] + ["common"] * 39)


def test_a_given_delta():
    model = SparseRegressor(3, loss="huber", delta=0.05).fit(X, y)
    design = np.column_stack([X[:, [1, 4, 6]], np.ones(40)])
    options = {"loss": "huber", "f_scale": 0.05, "ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
    expected = least_squares(lambda w: design @ w - y, [3, -2, 1.5, 0.5], **options)
    assert [*model.coef_[[1, 4, 6]], model.intercept_] == approx(expected.x, abs=1e-5)
    assert model.loss_ == approx(expected.cost / 40)


@pytest.mark.parametrize("sparsity", [3, "ebic"])
def test_an_automatic_delta_gives_the_same_fit_in_any_unit(sparsity):
    data, target = equal_effects(200, 10, 3, 0.5)
    target[:15] += 60 * np.random.default_rng(2).standard_normal(15)
    one, small = (
        SparseRegressor(sparsity, loss="huber", delta="auto").fit(data, unit * (target + 50))
        for unit in (1, 1e-4)
    )
    assert one.coef_ == approx([1] * 3 + [0] * 7, abs=0.15) and one.delta_ == approx(0.7, rel=0.25)
    assert small.coef_ == approx(1e-4 * one.coef_, rel=1e-4)


@pytest.mark.parametrize("target", [np.ones(40), X[:, 2], 1.0 * (X[:, 2] > 1)])
def test_an_automatic_delta_without_noise(target):
    model = SparseRegressor(1, loss="huber", delta="auto").fit(X, target)
    assert model.delta_ > 0 and np.median(abs(model.predict(X) - target)) < 0.05


@pytest.mark.parametrize(
    "model",
    [
        SparseRegressor(loss="huber", delta=0),
        SparseRegressor(loss="huber", delta="mad"),
        SparseRegressor(likelihood="normal"),
        SparseRegressor(frequency_weights="yes"),
        SparseRegressor("cv", cv=1),
        SparseClassifier(class_weight="even"),
        SparseClassifier(class_weight={True: -1}),
    ],
)
def test_bad_arguments(model):
    with pytest.raises(ValueError, match=r"(delta|likelihood|frequency_weights|cv|class_weight)="):
        model.fit(X, y > 0.5)


@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_a_selector_in_the_middle_of_a_pipeline(output):
    frame = pd.DataFrame(COLUMNS)
    pipeline = make_pipeline(SparseRegressor(), LinearRegression()).set_output(transform=output)
    selector, last = pipeline.fit(frame, y)
    assert last.feature_names_in_.tolist() == selector.get_feature_names_out().tolist() == [*"beg"]
    assert selector.get_support(indices=True).tolist() == [1, 4, 6]
    assert pipeline.predict(frame) == approx(selector.predict(frame))


def test_select_from_model_keeps_what_was_selected():
    selector = SelectFromModel(SparseRegressor(6)).fit(*load_diabetes(return_X_y=True))
    assert selector.get_support(indices=True).tolist() == selector.estimator_.support_.tolist()


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_tables(table):
    assert SparseRegressor(3).fit(table(COLUMNS), y).selected_features_.tolist() == [*"beg"]
    days = np.datetime64("2020-01-01") + np.arange(40)
    for odd in (["text"] * 40, days, np.r_[np.nan, y[1:]]):
        with pytest.raises(ValueError, match="column 'odd'"):
            SparseRegressor(3).fit(table(COLUMNS | {"odd": odd}), y)


def test_masks_are_refused():
    model, masked = SparseRegressor(3).fit(X, y), np.ma.masked_greater(X, 2)
    calls = [(model.predict, masked), (model.transform, masked), (model.fit, masked, y)]
    calls += [(model.fit, X, np.ma.masked_greater(y, 2)), (model.fit, X, y, np.ma.masked_all(40))]
    for method, *arguments in calls:
        with pytest.raises(ValueError, match="is masked"):
            method(*arguments)


@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
def test_tensors(device, layout):
    data, target = torch.tensor(X, device=device), torch.tensor(y, device=device)
    model = SparseRegressor(device=device).fit(layout(data), target, torch.ones_like(target))
    assert model.predict(layout(data)) == approx(SparseRegressor().fit(X, y).predict(X))
    assert model.transform(layout(data)) == approx(X[:, [1, 4, 6]])
    assert model.score(layout(data), target) == model.score(X, y)
    with pytest.raises(ValueError, match="7 features"):
        model.predict(data[:, :7])
