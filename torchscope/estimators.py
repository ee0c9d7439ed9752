"""scikit-learn estimators on top of `SpliceOptimizer`. They need the `sklearn` extra."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from torch import nn

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "torchscope.estimators needs scikit-learn 1.6 or later; run: pip install scikit-learn"
    ) from error

from ._head.head_loss import HeadLoss
from ._optimizer.optimizer import SpliceOptimizer
from ._optimizer.result import SEPARABLE, Result
from ._selection import criteria
from ._selection.cross_validation import cross_validate
from ._selection.path import sparsity_path
from ._support import checks
from ._support.devices import widest_dtype

__all__ = ["SparseClassifier", "SparseRegressor"]

_FORMAT_VERSION = 1
_FEATURES: dict[str, Any] = {
    "accept_sparse": ("csr", "csc", "coo"),
    "dtype": (np.float64, np.float32),
}


class _SparseModel(BaseEstimator):
    """Fitted state is NumPy arrays and numbers only, so that pickles outlive our internals."""

    sparsity: int | str
    l2: float
    search: str
    per: str
    max_sparsity: int | None
    fit_intercept: bool
    device: Any

    def _fit(self, X: Any, y: np.ndarray, outputs: int, loss: str, sample_weight: Any) -> None:
        device = torch.device(self.device)
        checks.choice("per", self.per, ("group", "row"))
        head = nn.utils.skip_init(
            nn.Linear,
            X.shape[1],
            outputs,
            bias=bool(self.fit_intercept),
            device=device,
            dtype=widest_dtype(device),
        )
        for param in head.parameters():
            nn.init.zeros_(param)
        closure = HeadLoss(head, X, y, loss, l2=self.l2, sample_weight=sample_weight)
        chosen = isinstance(self.sparsity, str)
        optimizer = SpliceOptimizer(
            head,
            0 if chosen else self.sparsity,  # type: ignore[arg-type]
            search=self.search,
            unit="column" if self.per == "group" else "entry",
            per=self.per,
        )
        result = self._choose(optimizer, closure) if chosen else optimizer.solve(closure)
        if result.status == SEPARABLE:
            warnings.warn(result.status, ConvergenceWarning, stacklevel=3)
        self.coef_ = head.weight.detach().cpu().numpy()
        self.intercept_ = (
            np.zeros(outputs) if head.bias is None else head.bias.detach().cpu().numpy()
        )
        self.support_ = optimizer.masks[head.weight].any(0).nonzero()[:, 0].cpu().numpy()
        self.sparsity_, self.loss_ = min(result.sparsity, X.shape[1]), result.loss

    def _choose(self, optimizer: SpliceOptimizer, closure: HeadLoss) -> Result:
        rule = checks.choice("sparsity", self.sparsity, (*criteria.NAMES, "cv"), ", or a count")
        (rows, width), weights = closure.X.shape, closure.sample_weight
        if weights is not None:
            # scikit-learn reads whole-number weights as repeated rows.
            rows = int((weights if (weights % 1 == 0).all() else weights > 0).sum())
        if self.max_sparsity is None:
            largest = min(100, criteria.trusted_size(rows, width))
        else:
            largest = checks.count("max_sparsity", self.max_sparsity)
        sizes = range(min(largest, width) + 1)
        if rule == "cv":
            return cross_validate(optimizer, closure, sizes).result
        return sparsity_path(optimizer, closure, sizes, n_samples=rows).select(rule)

    def _outputs(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **_FEATURES)
        if not isinstance(X, np.ndarray):
            return X @ self.coef_.T + self.intercept_
        return X[:, self.support_] @ self.coef_[..., self.support_].T + self.intercept_

    @property
    def selected_features_(self) -> np.ndarray:
        """The names of the selected columns: a data frame's own, or x0, x1, ..."""
        check_is_fitted(self)
        if hasattr(self, "feature_names_in_"):
            return self.feature_names_in_[self.support_]
        return np.array([f"x{index}" for index in self.support_], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"format_version": _FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("format_version", None)) != _FORMAT_VERSION:
            raise ValueError(
                f"the pickled estimator has format_version={version!r}, but this release reads up "
                f"to {_FORMAT_VERSION}; upgrade torchscope."
            )
        super().__setstate__(state)


class SparseRegressor(RegressorMixin, _SparseModel):
    """A linear model of one or several targets that uses `sparsity` features.

    Args:
        sparsity: a count, or how to choose it: "aic", "bic", "ebic", "sic" or "cv".
        loss: "squared", "huber", "poisson" or "gamma". The last two predict `exp` of the outputs.
        l2: the ridge penalty, as in `HeadLoss`.
        search: as in `SpliceOptimizer`.
        per: "group" if all targets share their features, "row" if each has its own.
        max_sparsity: the largest size tried when choosing; by default n / (2 log p), at most 100.
        fit_intercept: add a free intercept?
        device: where the fit runs.

    After `fit`: `coef_`, `intercept_`, `support_` (column indices), `selected_features_` (their
    names), `sparsity_` and `loss_`.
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
    ) -> None:
        self.sparsity, self.loss, self.l2, self.search, self.per = sparsity, loss, l2, search, per
        self.max_sparsity, self.fit_intercept, self.device = max_sparsity, fit_intercept, device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> SparseRegressor:
        checks.choice("loss", self.loss, ("squared", "huber", "poisson", "gamma"))
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_FEATURES)
        self._fit(X, y, 1 if y.ndim == 1 else y.shape[1], self.loss, sample_weight)
        if y.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any) -> np.ndarray:
        outputs = self._outputs(X)
        return np.exp(outputs) if self.loss in ("poisson", "gamma") else outputs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = self.loss in ("poisson", "gamma")
        return tags


class SparseClassifier(ClassifierMixin, _SparseModel):
    """Logistic or multinomial regression that uses `sparsity` features.

    Arguments and attributes are those of `SparseRegressor`, with `classes_` and without `loss`.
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
    ) -> None:
        self.sparsity, self.l2, self.search, self.per = sparsity, l2, search, per
        self.max_sparsity, self.fit_intercept, self.device = max_sparsity, fit_intercept, device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> SparseClassifier:
        X, y = validate_data(self, X, y, **_FEATURES)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        outputs, loss = (len(classes), "multinomial") if len(classes) > 2 else (1, "logistic")
        self._fit(X, labels, outputs, loss, sample_weight)
        self.classes_ = classes
        return self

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
