"""Linear models for scikit-learn that set bad rows aside. See docs/sklearn.md."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ._checks import check_count, check_range
from ._precision import widen
from ._report import Report
from ._solvers import RobustNewton, RobustNewtonCG
from ._verdict import Verdict

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.metrics import accuracy_score, r2_score
    from sklearn.utils import Tags, check_consistent_length, column_or_1d
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "torch_robust_newton.sklearn needs scikit-learn 1.6 or later. Install the `sklearn` "
        'extra: pip install "torch_robust_newton[sklearn]"'
    ) from error

__all__ = ["RobustNewtonClassifier", "RobustNewtonRegressor"]

# Beyond this many parameters the Hessian is slow to form, and the standard errors need it too.
_MOST_FOR_HESSIAN = 1000

_Loss = Callable[[Tensor, Tensor], Tensor]
_Self = TypeVar("_Self", bound="_LinearModel")


@dataclass
class _Fit:
    """`values` and `errors` have a row per output, with the intercept in the last column."""

    values: np.ndarray
    errors: np.ndarray
    report: Report
    doubts: list[Warning | str]

    @property
    def is_separable(self) -> bool:
        return Verdict.SEPARABLE.value in self.report.reason


class _LinearModel(BaseEstimator):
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
        fit = self._fit_rows(X[complete], _select(y, complete))
        self._store(fit)
        assert fit.report.weights is not None
        self.n_iter_ = fit.report.steps
        self.weights_ = np.zeros(len(X))
        self.weights_[complete] = _to_array(fit.report.weights)
        self.outliers_ = self.weights_ < 0.5
        _warn_about(fit, self.max_iter)
        return self

    def _score(self, metric: Callable[..., float], X: Any, y: Any, sample_weight: Any) -> float:
        X = self._features(X)
        y, complete = self._complete_rows(X, y)
        if sample_weight is not None:
            check_consistent_length(y, sample_weight)
            sample_weight = np.asarray(sample_weight)[complete]
        predicted = self._predict(self._outputs(X[complete]))
        return float(metric(_select(y, complete), predicted, sample_weight=sample_weight))

    def _predict(self, outputs: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _fit_rows(self, X: np.ndarray, y: np.ndarray) -> _Fit:
        raise NotImplementedError

    def _store(self, fit: _Fit) -> None:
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
        complete = np.isfinite(X).all(axis=1) & _is_present(y)
        if not complete.any():
            raise ValueError(
                "Every row has a NaN or infinite cell in X or y. Look for a column of missing "
                "values, and drop or impute it."
            )
        return y, complete

    @torch.inference_mode(False)
    def _solve(self, X: np.ndarray, y: np.ndarray, loss: _Loss, outputs: int, alpha: float) -> _Fit:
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
        values = _to_array(torch.column_stack([coef, intercept]))
        fit = _Fit(values, np.full_like(values, np.nan), report, doubts)
        if is_small and not fit.is_separable:
            errors = optimizer.standard_errors(closure, data=data)
            fit.errors = _to_array(torch.column_stack(errors))
        return fit

    def _features(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return validate_data(self, X, reset=False, dtype=np.float64, ensure_all_finite=False)

    def _outputs(self, X: np.ndarray) -> np.ndarray:
        # An infinite cell would otherwise pass for certainty.
        return np.where(np.isfinite(X), X, np.nan) @ self.coef_.T + self.intercept_


class RobustNewtonRegressor(RegressorMixin, _LinearModel):
    """Linear or Poisson regression that finds bad rows and sets them aside.

    Args:
        loss: "squared_error", or "poisson" for counts, with a log link.
        alpha: Adds `alpha / 2 * ||coef_||²` to the mean loss, which is half the deviance.
        fit_intercept: Whether to fit an intercept. It is never penalized.
        max_iter: The most Newton steps to take.
        device: The torch device on which to fit. Results are NumPy arrays.

    Attributes:
        coef_: Shape (n_features,).
        intercept_: A float.
        standard_errors_: Those of `coef_`: infinite where the data leave a coefficient open, and
            NaN with more than 1,000 parameters or with no finite fit.
        intercept_standard_error_: That of `intercept_`, or NaN if none was fitted.
        weights_: A value in [0, 1] for each training row.
        outliers_: Whether each row's weight is below 0.5.
        n_iter_: The Newton steps taken after the search for a start.
    """

    def __init__(
        self,
        *,
        loss: str = "squared_error",
        alpha: float = 0.0,
        fit_intercept: bool = True,
        max_iter: int = 100,
        device: str | torch.device = "cpu",
    ) -> None:
        self.loss = loss
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.device = device

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags

    def predict(self, X: Any) -> np.ndarray:
        """The expected target of each row: NaN if it has a missing or infinite cell."""
        return self._predict(self._outputs(self._features(X)))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² on the rows without missing or infinite cells. Outliers count like any others."""
        return self._score(r2_score, X, y, sample_weight)

    def _check_options(self) -> None:
        super()._check_options()
        check_range("alpha", self.alpha, 0, math.inf)
        if self.loss not in ("squared_error", "poisson"):
            raise ValueError(f'loss must be "squared_error" or "poisson", but it is {self.loss!r}.')

    def _fit_rows(self, X: np.ndarray, y: np.ndarray) -> _Fit:
        y = y.astype(np.float64)
        if self.loss == "poisson" and (y < 0).any():
            raise ValueError('loss="poisson" needs y >= 0. Mark missing counts with NaN.')
        return self._solve(X, y, _poisson if self.loss == "poisson" else _squared, 1, self.alpha)

    def _store(self, fit: _Fit) -> None:
        self.coef_, self.intercept_ = fit.values[0, :-1], float(fit.values[0, -1])
        self.standard_errors_ = fit.errors[0, :-1]
        self.intercept_standard_error_ = float(fit.errors[0, -1])

    def _predict(self, outputs: np.ndarray) -> np.ndarray:
        return np.exp(outputs) if self.loss == "poisson" else outputs


class RobustNewtonClassifier(ClassifierMixin, _LinearModel):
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
        return _to_array(torch.from_numpy(logits).log_softmax(dim=1))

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

    def _fit_rows(self, X: np.ndarray, y: np.ndarray) -> _Fit:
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

    def _store(self, fit: _Fit) -> None:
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


def _squared(outputs: Tensor, y: Tensor) -> Tensor:
    return F.mse_loss(outputs[:, 0], y, reduction="none") / 2


def _poisson(outputs: Tensor, y: Tensor) -> Tensor:
    return F.poisson_nll_loss(outputs[:, 0], y, reduction="none")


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


def _is_present(y: np.ndarray) -> np.ndarray:
    if y.dtype == object:
        return np.array([not _is_missing(value) for value in y], dtype=bool)
    return np.isfinite(y) if y.dtype.kind == "f" else np.ones(len(y), dtype=bool)


def _is_missing(value: Any) -> bool:
    try:
        return bool(value is None or value != value or value in (math.inf, -math.inf))
    except TypeError:  # pandas.NA has no truth value
        return True


def _select(y: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`y[rows]`, in the dtype that it would have had without the missing values."""
    return np.array(y[rows].tolist()) if y.dtype == object and not rows.all() else y[rows]


def _to_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _warn_about(fit: _Fit, max_iter: int) -> None:
    for doubt in fit.doubts:
        warnings.warn(doubt, stacklevel=3)
    if fit.report.converged:
        return
    if fit.is_separable:
        reason = Verdict.SEPARABLE.value.replace("Set weight_decay", "Raise alpha")
    elif fit.report.steps == max_iter:
        reason = f"It stopped at max_iter={max_iter}. Raise max_iter or alpha."
    else:
        reason = "No step lowers the robust loss. Rescale the data, or raise alpha."
    warnings.warn(f"The fit did not converge. {reason}", ConvergenceWarning, stacklevel=3)
