"""Logistic and softmax regression."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets
from torch import Tensor

from .._checks import check_range
from ._base import LinearEstimator
from ._fit import Fit, to_array


class RobustNewtonClassifier(ClassifierMixin, LinearEstimator):
    """Logistic or softmax regression that finds bad rows and sets them aside.

    Args:
        alpha: Adds `alpha / 2 * ||coef_||²` to the mean log loss. "auto" adds nothing unless the
            classes are separable, and then a weak penalty that does not depend on units.
        fit_intercept: Whether to fit an intercept. It is never penalized.
        max_iter: The most Newton steps to take.
        device: The torch device on which to fit. Results are NumPy arrays.

    Attributes:
        classes_: The sorted labels.
        coef_: Shape (1, n_features) for two classes. Otherwise (n_classes, n_features), centred
            over the classes.
        intercept_: One per row of `coef_`.
        standard_errors_: Those of `coef_`: infinite where the data leave a coefficient open, and
            NaN with more than 1,000 parameters or if the classes were found separable.
        intercept_standard_error_: Those of `intercept_`, or NaN if none was fitted.
        weights_: A value in [0, 1] for each training row.
        outliers_: Whether each row's weight is below 0.5.
        n_iter_: The Newton steps taken after the search for a start.
    """

    def __init__(
        self,
        *,
        alpha: float | str = "auto",
        fit_intercept: bool = True,
        max_iter: int = 100,
        device: str | torch.device = "cpu",
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.device = device

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of the second of two classes, or else a logit per class."""
        outputs = self._outputs(self._features(X))
        return outputs[:, 0] if len(self.classes_) == 2 else outputs

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, without underflow."""
        logits = _logits(self._outputs(self._features(X)))
        return to_array(torch.from_numpy(logits).log_softmax(dim=1))

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class: NaN for a row with a missing or infinite cell."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class. An incomplete row gets the commonest one, with a warning."""
        return self._predict(self._outputs(self._features(X)))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy on the rows without missing or infinite cells."""
        return self._score(accuracy_score, X, y, sample_weight)

    def _check_options(self) -> None:
        super()._check_options()
        if self.alpha != "auto":
            check_range('alpha, if not "auto",', self.alpha, 0, math.inf)

    def _fit_rows(self, X: np.ndarray, y: np.ndarray) -> Fit:
        check_classification_targets(y)
        classes, y, counts = np.unique(y, return_inverse=True, return_counts=True)
        if len(classes) < 2:
            raise ValueError(f"A classifier needs two classes, but y has one class: {classes[0]}.")
        self.classes_, self._commonest = classes, int(counts.argmax())
        loss, outputs = (_logistic, 1) if len(classes) == 2 else (_softmax, len(classes))
        fit = self._solve(X, y, loss, outputs, 0.0 if self.alpha == "auto" else float(self.alpha))
        if self.alpha != "auto" or not fit.is_separable:
            return fit
        # A standard normal prior on the effect of each feature's typical deviation.
        spreads = np.array([_spread(column) for column in X.T])
        held = self._solve(X / spreads, y, loss, outputs, 1 / len(X))
        # Only the penalty bounds these coefficients, so standard errors would flatter them.
        return replace(held, values=held.values / np.append(spreads, 1), errors=fit.errors)

    def _store(self, fit: Fit) -> None:
        # Softmax ignores a shift of all classes, and the errors are those of centred values.
        values = fit.values - fit.values.mean(axis=0) if len(fit.values) > 1 else fit.values
        self.coef_, self.intercept_ = values[:, :-1].copy(), values[:, -1].copy()
        self.standard_errors_ = fit.errors[:, :-1].copy()
        self.intercept_standard_error_ = fit.errors[:, -1].copy()

    def _predict(self, outputs: np.ndarray) -> np.ndarray:
        unknown = np.isnan(outputs).any(axis=1)
        # A label cannot be NaN, and scikit-learn forbids an error where `fit` takes such rows.
        if unknown.any():
            warnings.warn(
                f"{unknown.sum()} of {len(unknown)} rows have a NaN or infinite cell, and were "
                "given the commonest class. predict_proba is NaN for them. Impute the cells for a "
                "real prediction.",
                stacklevel=3,
            )
        return self.classes_[np.where(unknown, self._commonest, _logits(outputs).argmax(axis=1))]


def _logistic(outputs: Tensor, y: Tensor) -> Tensor:
    return F.binary_cross_entropy_with_logits(outputs[:, 0], y, reduction="none")


def _softmax(outputs: Tensor, y: Tensor) -> Tensor:
    return F.cross_entropy(outputs, y.long(), reduction="none")


def _logits(outputs: np.ndarray) -> np.ndarray:
    """One column per class, also where there are two."""
    return np.hstack([np.zeros_like(outputs), outputs]) if outputs.shape[1] == 1 else outputs


def _spread(column: np.ndarray) -> float:
    """The median deviation from the median. Ties are left out, so an indicator's is 1."""
    deviations = np.abs(column - np.quantile(column, 0.5, method="lower"))
    return float(np.median(deviations[deviations > 0])) if deviations.any() else 1.0
