"""Validates the input, and runs the optimizer on a linear model."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_consistent_length, column_or_1d
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .._checks import check_count
from .._precision import widen
from .._solvers import RobustNewton, RobustNewtonCG
from .._verdict import Verdict
from ._fit import Fit, to_array, warn_about
from ._missing import is_present, select

# Beyond this many parameters the Hessian is slow to form, and the standard errors need it too.
_MOST_FOR_HESSIAN = 1000

_Loss = Callable[[Tensor, Tensor], Tensor]
_Self = TypeVar("_Self", bound="LinearEstimator")


class LinearEstimator(BaseEstimator):
    """What the regressor and the classifier share."""

    fit_intercept: bool
    max_iter: int
    device: str | torch.device

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self: _Self, X: Any, y: Any) -> _Self:
        """Fit the model. Rows with a missing or infinite cell, in X or y, get weight 0."""
        self._check_options()
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        X = validate_data(self, X, dtype=np.float64, ensure_all_finite=False)
        y, complete = self._complete_rows(X, y)
        fit = self._fit_rows(X[complete], select(y, complete))
        self._store(fit)
        assert fit.report.weights is not None
        self.n_iter_ = fit.report.steps
        self.weights_ = np.zeros(len(X))
        self.weights_[complete] = to_array(fit.report.weights)
        self.outliers_ = self.weights_ < 0.5
        warn_about(fit, self.max_iter)
        return self

    def _score(self, metric: Callable[..., float], X: Any, y: Any, sample_weight: Any) -> float:
        X = self._features(X)
        y, complete = self._complete_rows(X, y)
        if sample_weight is not None:
            check_consistent_length(y, sample_weight)
            sample_weight = np.asarray(sample_weight)[complete]
        predicted = self._predict(self._outputs(X[complete]))
        return float(metric(select(y, complete), predicted, sample_weight=sample_weight))

    def _predict(self, outputs: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _fit_rows(self, X: np.ndarray, y: np.ndarray) -> Fit:
        raise NotImplementedError

    def _store(self, fit: Fit) -> None:
        raise NotImplementedError

    def _check_options(self) -> None:
        check_count("max_iter", self.max_iter)
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise ValueError(f"fit_intercept must be a bool, but it is {self.fit_intercept!r}.")

    def _complete_rows(self, X: np.ndarray, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """`y` as a vector, and which rows have all their cells."""
        if isinstance(y, list | tuple) and any(isinstance(label, str) for label in y):
            y = np.array(y, dtype=object)  # or NumPy would turn a NaN into the label "nan"
        y = column_or_1d(y, warn=True)
        check_consistent_length(X, y)
        complete = np.isfinite(X).all(axis=1) & is_present(y)
        if not complete.any():
            raise ValueError(
                "Every row has a NaN or infinite cell in X or y. Look for a column of missing "
                "values, and drop or impute it."
            )
        return y, complete

    @torch.inference_mode(False)
    def _solve(self, X: np.ndarray, y: np.ndarray, loss: _Loss, outputs: int, alpha: float) -> Fit:
        like = widen(torch.zeros((), device=self.device))
        data = [torch.as_tensor(array, dtype=like.dtype, device=like.device) for array in (X, y)]
        coef = like.new_zeros(outputs, X.shape[1]).requires_grad_()
        intercept = like.new_zeros(outputs).requires_grad_(bool(self.fit_intercept))

        def closure(X: Tensor, y: Tensor) -> Tensor:
            return loss(F.linear(X, coef, intercept if self.fit_intercept else None), y)

        is_small = coef.numel() + outputs * self.fit_intercept <= _MOST_FOR_HESSIAN
        groups: list[dict[str, Any]] = [
            {"params": [coef], "weight_decay": alpha},
            {"params": [intercept]},
        ]
        optimizer = (RobustNewton if is_small else RobustNewtonCG)(groups)
        # Held back, since this fit may be discarded for another.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            report = optimizer.minimize(closure, data=data, max_steps=self.max_iter)
        doubts = [w.message for w in caught if str(w.message) != Verdict.SEPARABLE.value]
        values = to_array(torch.column_stack([coef, intercept]))
        fit = Fit(values, np.full_like(values, np.nan), report, doubts)
        if is_small and not fit.is_separable:
            errors = optimizer.standard_errors(closure, data=data)
            fit.errors = to_array(torch.column_stack(errors))
        return fit

    def _features(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return validate_data(self, X, reset=False, dtype=np.float64, ensure_all_finite=False)

    def _outputs(self, X: np.ndarray) -> np.ndarray:
        # An infinite cell would otherwise pass for certainty.
        return np.where(np.isfinite(X), X, np.nan) @ self.coef_.T + self.intercept_
