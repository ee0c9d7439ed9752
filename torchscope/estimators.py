"""scikit-learn estimators on top of `SpliceOptimizer`. They need the `sklearn` extra."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

try:
    from sklearn.base import ClassifierMixin, RegressorMixin
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
except ImportError as error:
    raise ImportError(
        "torchscope.estimators needs scikit-learn 1.6 or later; run: pip install scikit-learn"
    ) from error

from ._head.losses.named import LOSSES
from ._selection.estimator import SparseModel, TensorScores, TrainingSet
from ._selection.huber import automatic_delta, weighted_median
from ._support import checks

__all__ = ["SparseClassifier", "SparseRegressor"]


class SparseRegressor(TensorScores, RegressorMixin, SparseModel):
    """A linear model of one or several targets that uses `sparsity` features, and selects them.

    Args:
        sparsity: a count, or how to choose it: "aic", "bic", "ebic", "sic" or "cv".
        loss: "squared", "huber", "poisson" or "gamma". The last two predict `exp` of the outputs.
        l2: the ridge penalty, as in `HeadLoss`.
        search: as in `SpliceOptimizer`.
        per: "group" if all targets share their features, "row" if each has its own.
        max_sparsity: the largest size tried when choosing; by default, what the rows allow.
        fit_intercept: add a free intercept?
        device: where the fit runs.
        cv: the folds of `sparsity="cv"`, in any form that `cross_validate` takes.
        frequency_weights: is `sample_weight` a count of repeated rows? Otherwise only the ratios of
            the weights matter.
        likelihood: how criteria read the loss: by default its own way; "quasi" for overdispersed
            counts; "nll" to take the loss at its word.
        delta: where the Huber loss turns linear, in the units of y; or "auto", for 1.345 robust
            standard deviations of the residuals.

    After `fit`: `coef_`, `intercept_`, `support_` (column indices), `selected_features_` (their
    names), `sparsity_`, `loss_` and, for the Huber loss, `delta_`.
    """

    def __init__(
        self,
        sparsity: int | str = "ebic",
        *,
        loss: str = "squared",
        l2: float = 0.0,
        search: str = "swap",
        per: str = "group",
        max_sparsity: int | None = None,
        fit_intercept: bool = True,
        device: Any = "cpu",
        cv: Any = 5,
        frequency_weights: bool = False,
        likelihood: str | None = None,
        delta: float | str = 1.0,
    ) -> None:
        self.sparsity, self.loss, self.l2, self.search, self.per = sparsity, loss, l2, search, per
        self.max_sparsity, self.fit_intercept, self.device = max_sparsity, fit_intercept, device
        self.cv, self.frequency_weights = cv, frequency_weights
        self.likelihood, self.delta = likelihood, delta

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> SparseRegressor:
        """`groups` labels the rows that `sparsity="cv"` must keep in one fold."""
        checks.choice("loss", self.loss, tuple(it for it in LOSSES if LOSSES[it].regression))
        if self.likelihood is not None:
            checks.choice("likelihood", self.likelihood, ("nll", "quasi"), ", or None")
        X, y, weights = self._validated(X, y, sample_weight, multi_output=True, y_numeric=True)
        targets = checks.as_array("y", y.toarray() if hasattr(y, "toarray") else y)
        targets = targets.astype(np.float64)
        outputs = 1 if y.ndim == 1 else y.shape[1]
        origin = np.zeros(outputs)
        if self.fit_intercept and LOSSES[self.loss].of_residuals:
            # The search's tolerances are relative to the size of y, so a large mean would loosen
            # them. The intercept takes it back afterwards.
            origin = weighted_median(targets.reshape(-1, outputs), weights)
        centred = targets - origin
        data = TrainingSet(X, centred, outputs, self.loss, weights, weights, self.likelihood)
        if self.loss == "huber":
            self.delta_ = self._delta(data)
            data = data._replace(loss_parameters={"delta": self.delta_})
        self._warn(self._fit(data, self.sparsity, groups))
        self.intercept_ = self.intercept_ + origin
        if y.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def _delta(self, data: TrainingSet) -> float:
        if not isinstance(self.delta, str):
            if not checks.non_negative("delta", self.delta):
                raise ValueError(f"delta={self.delta!r} must be positive, or 'auto'.")
            return float(self.delta)
        checks.choice("delta", self.delta, ("auto",), ", or a positive number")
        targets = data.y.reshape(-1, data.outputs)

        def fit(delta: float) -> tuple[np.ndarray, int]:
            sparsity = "ebic" if self.sparsity == "cv" else self.sparsity
            self._fit(data._replace(loss_parameters={"delta": delta}), sparsity, None)
            return targets - self._linear(data.X), self.sparsity_ + self.fit_intercept

        return automatic_delta(targets, data.weights, fit)

    def predict(self, X: Any) -> np.ndarray:
        outputs = torch.from_numpy(self._outputs(X))
        return LOSSES[self.loss].mean(outputs).numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        positive = [name for name, loss in LOSSES.items() if loss.target_range[0] >= 0]
        tags.target_tags.positive_only = self.loss in positive
        return tags


class SparseClassifier(TensorScores, ClassifierMixin, SparseModel):
    """Logistic or multinomial regression that uses `sparsity` features, and selects them.

    Arguments and attributes are those of `SparseRegressor`, with `classes_` and without `loss`,
    `likelihood` and `delta`. `class_weight` is "balanced" or a dict from class to weight.
    `per="row"` gives each of three or more classes its own features. `l2` is positive by default,
    because separable classes have no fit without it; standardise the columns first.
    """

    def __init__(
        self,
        sparsity: int | str = "ebic",
        *,
        l2: float = 1e-3,
        search: str = "swap",
        per: str = "group",
        max_sparsity: int | None = None,
        fit_intercept: bool = True,
        device: Any = "cpu",
        cv: Any = 5,
        frequency_weights: bool = False,
        class_weight: Any = None,
    ) -> None:
        self.sparsity, self.l2, self.search, self.per = sparsity, l2, search, per
        self.max_sparsity, self.fit_intercept, self.device = max_sparsity, fit_intercept, device
        self.cv, self.frequency_weights, self.class_weight = cv, frequency_weights, class_weight

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> SparseClassifier:
        """`groups` labels the rows that `sparsity="cv"` must keep in one fold."""
        X, y, given = self._validated(X, y, sample_weight)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        outputs, loss = (len(classes), "multinomial") if len(classes) > 2 else (1, "logistic")
        weights = given * self._class_weights(classes, y, np.bincount(labels, given))[labels]
        data = TrainingSet(X, labels, outputs, loss, weights, given, classes=classes.tolist())
        self._warn(self._fit(data, self.sparsity, groups))
        self.classes_ = classes
        return self

    def _class_weights(self, classes: np.ndarray, y: np.ndarray, totals: np.ndarray) -> np.ndarray:
        if self.class_weight is None or isinstance(self.class_weight, dict):
            weights = compute_class_weight(self.class_weight, classes=classes, y=y)
            return np.array([checks.non_negative("class_weight", float(w)) for w in weights])
        checks.choice("class_weight", self.class_weight, ("balanced",), ", a dict or None")
        return totals.mean() / np.where(totals > 0, totals, 1.0)

    def decision_function(self, X: Any) -> np.ndarray:
        outputs = self._outputs(X)
        return outputs[:, 0] if len(self.classes_) == 2 else outputs

    def predict_log_proba(self, X: Any) -> np.ndarray:
        scores = self._outputs(X)
        if len(self.classes_) == 2:
            scores = np.hstack([np.zeros_like(scores), scores])
        return scores - np.logaddexp.reduce(scores, axis=1, keepdims=True)

    def predict_proba(self, X: Any) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_log_proba(X).argmax(1)
        return self.classes_[best]
