"""`compact` and the scikit-learn estimators."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_sample_weight_equivalence_on_dense_data,
    parametrize_with_checks,
)
from support import fit, least_squares, linear, problem_b

import torchscope
from torchscope.estimators import SparseClassifier, SparseRegressor

X, y = problem_b()


@pytest.mark.parametrize("columns", [[], [1, 4]])
@pytest.mark.parametrize("bias", [False, True])
def test_compact(device, columns, bias):
    head = linear(8, 3, bias=bias, device=device)
    with torch.no_grad():
        head.weight[:, [c for c in range(8) if c not in columns]] = 0
    small, inputs = torchscope.compact(head), torch.randn(2, 5, 8, device=device).double()
    assert small.weight.shape == (3, len(columns)) and small.columns.tolist() == columns
    expected = head(inputs)
    inputs[..., 0] = torch.nan
    assert torch.allclose(small(inputs), expected)
    assert torch.allclose(torch.export.export(small, (inputs,)).module()(inputs), expected)
    with pytest.raises(ValueError, match="all 8 columns"):
        small(inputs[..., :7])


def checks_that_cannot_hold(estimator):
    if isinstance(estimator.sparsity, int):
        return {}
    reason = "repeated rows are more evidence, while only the ratios of the weights matter"
    return {f"check_sample_weight_equivalence_on_{x}_data": reason for x in ("dense", "sparse")}


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [SparseRegressor(), SparseRegressor(3), SparseClassifier(), SparseClassifier(2)],
    expected_failed_checks=checks_that_cannot_hold,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("model", [SparseRegressor, SparseClassifier])
def test_frequency_weights_pass_the_check_of_repeated_rows(model):
    # The check has so few distinct rows that larger supports all fit them exactly, and tie.
    estimator = model(frequency_weights=True, max_sparsity=4)
    check_sample_weight_equivalence_on_dense_data(model.__name__, estimator)


@pytest.mark.parametrize("sparsity", [3, "ebic", "bic"])
def test_regressor_keeps_column_names(sparsity):
    model = SparseRegressor(sparsity).fit(pd.DataFrame(X, columns=list("abcdefgh")), y)
    assert model.selected_features_.tolist() == ["b", "e", "g"] and model.sparsity_ == 3
    assert [*model.coef_[model.support_], model.intercept_] == approx(
        least_squares(X, y, [1, 4, 6])[1]
    )


def test_cross_validated_size():
    assert {1, 4, 6} <= set(SparseRegressor("cv", max_sparsity=4).fit(X, y).support_)


def test_poisson_predictions():
    counts = np.round(np.exp(X[:, 1] + 1))
    expected = PoissonRegressor(alpha=0, tol=1e-10).fit(X[:, [1]], counts).predict(X[:, [1]])
    assert SparseRegressor(1, loss="poisson").fit(X, counts).predict(X) == approx(expected)


def test_classifier_probabilities():
    data, labels = load_iris(return_X_y=True)
    labels = np.array(["c", "a", "b"])[labels]
    model = SparseClassifier(2, l2=0.01).fit(data, labels)
    kept = data[:, model.support_]
    expected = LogisticRegression(C=1 / 1.5, tol=1e-12, max_iter=2000).fit(kept, labels)
    assert model.predict_proba(data) == approx(expected.predict_proba(kept), abs=1e-5)
    assert (np.count_nonzero(SparseClassifier(1, per="row").fit(data, labels).coef_, 1) == 1).all()


def test_separable_classes_warn():
    with pytest.warns(ConvergenceWarning, match="l2"):
        SparseClassifier(3, l2=0.0).fit(X, y > 0.5)


def test_grid_search_in_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), SparseRegressor(1))
    grid = GridSearchCV(pipeline, {"sparseregressor__sparsity": np.arange(1, 4)}, cv=3).fit(X, y)
    assert grid.best_estimator_[-1].support_.tolist() == [1, 4, 6]


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_estimators_pickled_in_format_1():
    stored = Path(__file__).parent / "stored" / "estimators-1.pkl"
    regressor, classifier = pickle.loads(stored.read_bytes())
    assert regressor.predict(X) == approx(SparseRegressor(3).fit(X, y).predict(X))
    expected = SparseClassifier(3, l2=0.01).fit(X, y > 0.5)
    assert classifier.predict_proba(X) == approx(expected.predict_proba(X))
    assert classifier.get_params() == expected.get_params()
    assert regressor.get_params() == SparseRegressor(3).get_params()
    assert regressor.transform(X) == approx(X[:, [1, 4, 6]])
    assert pickle.loads(pickle.dumps(regressor)).fit(X, y).get_support().sum() == 3
    with pytest.raises(ValueError, match="upgrade"):
        regressor.__setstate__(regressor.__getstate__() | {"format_version": 99})


@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_compact_takes_sparse_rows():
    head, _ = fit("head", X, y, 3)
    rows = torch.tensor(X)
    assert torch.allclose(torchscope.compact(head)(rows.to_sparse_csr()), head(rows))
