"""What the two scikit-learn estimators share. Only `torchscope.estimators` imports this."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
from torch import Tensor, nn

from .._head.data.design import design_of
from .._head.head_loss import HeadLoss, with_loss_parameters
from .._optimizer.optimizer import SpliceOptimizer, driver_of
from .._optimizer.series import Series
from .._support import checks, frames
from .._support.devices import widest_dtype
from . import criteria, sizes
from .folds import make_folds
from .likelihood import HeadLikelihood

_FORMAT_VERSION = 2
_FEATURES: dict[str, Any] = {
    "accept_sparse": ("csr", "csc", "coo"),
    "dtype": (np.float64, np.float32),
}
_CPU = torch.device("cpu")


class TrainingSet(NamedTuple):
    """The validated arguments of `fit`, and the loss to fit them with."""

    X: Any
    y: np.ndarray
    outputs: int
    loss: str
    #: The rows' weights times those of their classes.
    weights: np.ndarray
    #: The weights as they were given, without those of the classes.
    counts: np.ndarray
    likelihood: str | None = None
    classes: list[Any] | None = None
    loss_parameters: Mapping[str, float] = {}


class TensorScores:
    """Lets `score` take tensors on any device. List it before scikit-learn's mixin."""

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² for a regressor, accuracy for a classifier."""
        given = (_on_host(x) if isinstance(x, Tensor) else x for x in (y, sample_weight))
        return super().score(X, *given)  # type: ignore[misc]


class SparseModel(SelectorMixin, BaseEstimator):
    """Fitted state is NumPy arrays and numbers only, so that pickles outlive our internals."""

    sparsity: int | str
    l2: float
    search: str
    per: str
    max_sparsity: int | None
    fit_intercept: bool
    device: Any
    cv: Any
    frequency_weights: bool
    # No such penalty is applied. It is how `SelectFromModel` learns that zeros mark the features
    # to drop; otherwise it drops all those below the mean size.
    penalty = "l1"

    def _validated(
        self, X: Any, y: Any, sample_weight: Any, **options: Any
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        """X, y and the rows' weights. A tensor X stays where it is."""
        checks.require_unmasked("y", y)
        if isinstance(y, Tensor):
            y = _on_host(y)
        if isinstance(X, Tensor):
            y = validate_data(self, y=y, **options)
            validate_data(self, _matrix(X), y, skip_check_array=True)
            check_consistent_length(X, y)
        else:
            with _named_errors(X):
                X, y = validate_data(self, X, y, **options, **_FEATURES)
        rows = X.shape[0]
        if sample_weight is None:
            return X, y, np.ones(rows)
        weights = checks.as_tensor("sample_weight", sample_weight, _CPU).double()
        if weights.shape not in ((rows,), (rows, 1)):
            raise ValueError(
                f"sample_weight has shape {tuple(weights.shape)} but X has {rows} rows; pass a "
                "weight for each row."
            )
        checks.require_weights(weights)
        if not weights.any():
            raise ValueError("sample_weight is zero in every row; give some row a positive weight.")
        return X, y, weights.numpy().reshape(-1)

    def _fit(self, data: TrainingSet, sparsity: int | str, groups: Any) -> sizes.Choice:
        """Fit at `sparsity`, a count or the name of a rule, and set the fitted attributes."""
        device, width = torch.device(self.device), data.X.shape[1]
        checks.choice("per", self.per, ("group", "row"))
        checks.flag("frequency_weights", self.frequency_weights)
        head = nn.utils.skip_init(
            nn.Linear,
            width,
            data.outputs,
            bias=bool(self.fit_intercept),
            device=device,
            dtype=widest_dtype(device),
        )
        for param in head.parameters():
            nn.init.zeros_(param)
        closure = HeadLoss(head, data.X, data.y, data.loss, l2=self.l2, sample_weight=data.weights)
        closure = with_loss_parameters(closure, **data.loss_parameters)
        optimizer = SpliceOptimizer(
            head,
            0 if isinstance(sparsity, str) else sparsity,
            search=self.search,
            unit="column" if self.per == "group" else "entry",
            per=self.per,
        )
        # An estimator takes no process group, and always fits the rows that it is given.
        driver_of(optimizer).checks_group = False
        if isinstance(sparsity, str):
            choice = self._choose(Series(optimizer), closure, data, sparsity, groups)
        else:
            choice = sizes.Choice(optimizer.solve(closure))
        self.coef_ = _on_host(head.weight)
        self.intercept_ = np.zeros(data.outputs) if head.bias is None else _on_host(head.bias)
        self.support_ = _on_host(optimizer.masks[head.weight].any(0).nonzero()[:, 0])
        self.sparsity_, self.loss_ = min(choice.result.sparsity, width), choice.result.loss
        return choice

    def _choose(
        self, series: Series, closure: HeadLoss, data: TrainingSet, rule: str, groups: Any
    ) -> sizes.Choice:
        """Choose the size by `rule`, a criterion or "cv", and leave that fit in the model."""
        checks.choice("sparsity", rule, (*criteria.NAMES, "cv"), ", or a count")
        ceiling = self.max_sparsity
        if ceiling is not None:
            ceiling = checks.count("max_sparsity", ceiling)
        if rule == "cv":
            folds = make_folds(closure, self.cv, groups, 0, series.ranks, "cv", data.classes)
            return sizes.by_folds(series, closure, folds, ceiling)
        counts = None
        if self.frequency_weights:
            counts = checks.as_tensor("sample_weight", data.counts, series.ranks.device)
        declared = HeadLikelihood(series, closure, data.likelihood, counts)
        return sizes.by_criterion(series, closure, declared, rule, ceiling)

    def _warn(self, choice: sizes.Choice) -> None:
        if not choice.result.status.startswith("converged"):
            warnings.warn(choice.result.status, ConvergenceWarning, stacklevel=3)
        if choice.on_ceiling:
            ceiling = f"max_sparsity={self.max_sparsity}"
            if self.max_sparsity is None:
                ceiling = "the most that so few rows can tell from noise"
            warnings.warn(
                f"sparsity={self.sparsity!r} chose {self.sparsity_} features, which is its ceiling "
                f"({ceiling}), so more may belong; pass a larger max_sparsity to try them.",
                ConvergenceWarning,
                stacklevel=3,
            )
        for message in choice.warnings:
            warnings.warn(message, stacklevel=3)

    def _outputs(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        if isinstance(X, Tensor):
            return self._linear(self._checked_tensor(X))
        with _named_errors(X):
            return self._linear(validate_data(self, X, reset=False, **_FEATURES))

    def _linear(self, X: Any) -> np.ndarray:
        if not isinstance(X, np.ndarray | Tensor):
            return X @ self.coef_.T + self.intercept_
        return self._selected(X) @ self.coef_[..., self.support_].T + self.intercept_

    def _checked_tensor(self, X: Tensor) -> Tensor:
        validate_data(self, _matrix(X), reset=False, skip_check_array=True)
        design_of(X.detach(), torch.float32).require_finite()
        return X

    def _selected(self, X: np.ndarray | Tensor) -> np.ndarray:
        if not isinstance(X, Tensor):
            return X[:, self.support_]
        X = X if X.layout == torch.strided else X.to_sparse_coo()
        return _on_host(X.index_select(1, torch.as_tensor(self.support_, device=X.device)))

    def transform(self, X: Any) -> Any:
        """The selected columns of X."""
        check_is_fitted(self)
        if isinstance(X, Tensor):
            return self._selected(self._checked_tensor(X))
        checks.require_unmasked("X", X)
        return super().transform(X)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return np.isin(np.arange(self.n_features_in_), self.support_)

    @property
    def selected_features_(self) -> np.ndarray:
        """The names of the selected columns: a data frame's own, or x0, x1, ..."""
        return self.get_feature_names_out()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"format_version": _FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("format_version", None)) not in (1, _FORMAT_VERSION):
            raise ValueError(
                f"the pickled estimator has format_version={version!r}, but this release reads up "
                f"to {_FORMAT_VERSION}; upgrade torchscope."
            )
        if version == 1:
            # The arguments that format 2 added take their defaults, and Huber's delta was 1.
            state = type(self)().get_params() | state
            if state.get("loss") == "huber" and "coef_" in state:
                state["delta_"] = 1.0
        super().__setstate__(state)


def _on_host(tensor: Tensor) -> np.ndarray:
    tensor = tensor.detach().cpu().to_dense()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()


def _matrix(X: Tensor) -> Tensor:
    if X.ndim != 2:
        raise ValueError(f"X has shape {tuple(X.shape)}; pass a matrix of shape (n, p).")
    return X


@contextlib.contextmanager
def _named_errors(X: Any) -> Iterator[None]:
    """Add our checks of X to scikit-learn's validation, which runs inside.

    That alone drops masks, reads some dates as numbers, and names no column in its errors.
    """
    checks.require_unmasked("X", X)
    try:
        frames.require_numeric("X", X)
    except TypeError as error:
        raise ValueError(str(error)) from error
    try:
        yield
    except ValueError:
        if frames.column_names(X) is not None:
            # Raises the error that names the column, if one is at fault.
            frames.as_array("X", X)
        raise
