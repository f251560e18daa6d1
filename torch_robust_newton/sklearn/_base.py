"""What the regressor and the classifier share."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from sklearn.base import BaseEstimator, is_regressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._tools.checks import check_count, check_range
from .._weighing.account import Account
from ._fit import Fit, Fitter
from ._missing import complete_rows, select, time_units, with_nan
from ._rows import Table, read_target, read_weights, table_of
from ._summary import Summary, coefficient_lines, describe_rows

_Self = TypeVar("_Self", bound="LinearEstimator")


class LinearEstimator(BaseEstimator):
    l1_ratio: float
    fit_intercept: bool
    max_iter: int
    device: str | torch.device

    # What a pickle from before `summary` has not kept.
    _left_out: tuple[int, int] = (0, 0)
    _doubts: tuple[str, ...] = ("This model was saved without its doubts. Fit it again for them.",)
    _accounts: tuple[dict[str, Any], ...] = ()
    _time_units: list[str] | None = None
    _target_names: list[str] | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle can be older than this argument.
        super().__setstate__({"l1_ratio": 0.0} | state)

    def fit(self: _Self, X: Any, y: Any, sample_weight: Any = None) -> _Self:
        """Fit the model. Rows with a missing or infinite cell, in X or y, get weight 0.

        `sample_weight` says how much each row counts. Only the ratios between rows matter.
        """
        # A fit that fails must not leave half of an earlier one.
        before = dict(vars(self))
        try:
            raised = self._fit(X, y, sample_weight)
        except BaseException:
            self.__dict__ = before
            raise
        for warning in raised:
            warnings.warn(warning, stacklevel=2)
        return self

    def summary(self) -> Summary:
        """A table of the coefficients and their intervals, the rows set aside, and any doubts."""
        check_is_fitted(self, "coef_")
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        values = np.column_stack([np.atleast_2d(self.coef_), self.intercept_])
        errors = np.column_stack(
            [np.atleast_2d(self.standard_errors_), self.intercept_standard_error_]
        )
        columns = slice(None if self.fit_intercept else -1)
        terms = [*names, "intercept"][columns]
        lines, notes = coefficient_lines(
            self._output_names(), terms, values[:, columns], errors[:, columns]
        )
        accounts = [Account(**saved) for saved in self._accounts]
        rows = describe_rows(self.outliers_, accounts, self._output_names(), names, *self._left_out)
        return Summary(" ".join(repr(self).split()), lines, [*rows, *notes], list(self._doubts))

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> list[Warning]:
        self._check_options()
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        self._time_units = time_units(X)
        self._target_names = [str(name) for name in y.columns] if hasattr(y, "columns") else None
        X = self._validated(X, reset=True)
        y, complete = read_target(y, X, has_columns=is_regressor(self))
        weights = self._row_weights(y, complete, read_weights(sample_weight, len(y)))
        used = complete if weights is None else complete & (weights > 0)
        fitter = Fitter(float(self.l1_ratio), bool(self.fit_intercept), self.max_iter, self.device)
        self._see_targets(select(y, complete))
        fits = self._fit_table(fitter, table_of(X, y, weights, used))

        self._store(np.vstack([f.values for f in fits]), np.vstack([f.errors for f in fits]))
        self.n_iter_ = max(fit.steps for fit in fits)
        self.weights_ = np.zeros(len(y))
        self.weights_[used] = np.min([fit.weights for fit in fits], axis=0)
        self.outliers_ = self.weights_ < 0.5
        self._left_out = int((~complete).sum()), int((complete & ~used).sum())
        self._accounts = tuple(vars(fit.account) for fit in fits)
        raised = self._warnings(fits)
        self._doubts = tuple(map(str, raised))
        return raised

    def _warnings(self, fits: list[Fit]) -> list[Warning]:
        raised: list[Warning] = []
        for fit, name in zip(fits, self._output_names()):
            prefix = f"Target {name}: " if len(fits) > 1 else ""
            raised += [UserWarning(prefix + doubt) for doubt in fit.account.doubts]
            if failure := fit.failure:
                raised.append(ConvergenceWarning(prefix + failure))
        if self.l1_ratio and not np.any(np.ravel(self.alpha) != 0):
            raised.append(UserWarning("l1_ratio has no effect while alpha is 0. Raise alpha."))
        return raised

    def _score(self, metric: Callable[..., float], X: Any, y: Any, sample_weight: Any) -> float:
        X = self._features(X)
        y, complete = read_target(y, X, has_columns=is_regressor(self))
        table = table_of(X, y, read_weights(sample_weight, len(y)), complete)
        predicted = self._predict(self._outputs(table.X))
        return float(metric(table.y, predicted, sample_weight=table.weights))

    def _see_targets(self, y: np.ndarray) -> None:
        """Take note of all targets, those of weight zero included."""

    def _fit_table(self, fitter: Fitter, table: Table) -> list[Fit]:
        """One fit, or one for each column of the target."""
        raise NotImplementedError

    def _store(self, values: np.ndarray, errors: np.ndarray) -> None:
        raise NotImplementedError

    def _predict(self, outputs: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _output_names(self) -> list[str]:
        """One for each row of `coef_`."""
        raise NotImplementedError

    def _row_weights(
        self, y: np.ndarray, complete: np.ndarray, given: np.ndarray | None
    ) -> np.ndarray | None:
        return given

    def _check_options(self) -> None:
        check_range("l1_ratio", self.l1_ratio, 0, 1, "[]")
        check_count("max_iter", self.max_iter)
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise ValueError(f"fit_intercept must be a bool, but it is {self.fit_intercept!r}.")

    def _validated(self, X: Any, reset: bool) -> Any:
        options = {"accept_sparse": "csr", "dtype": np.float64, "ensure_all_finite": False}
        return validate_data(self, with_nan(X), reset=reset, **options)

    def _features(self, X: Any) -> Any:
        check_is_fitted(self, "coef_")
        if self._time_units and (units := time_units(X)) and units != self._time_units:
            raise ValueError(
                f"The times in X are {units}, but were {self._time_units} in fit. Convert them "
                "with astype."
            )
        return self._validated(X, reset=False)

    def _outputs(self, X: Any) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            outputs = X @ self.coef_.T + self.intercept_
        outputs[~complete_rows(X)] = np.nan  # an infinite cell would otherwise pass for certainty
        return outputs

    def _outputs_for_user(self, X: Any, outcome: str = "their predictions are NaN") -> np.ndarray:
        """With a warning, since one NaN can spoil a calibration or a score in silence."""
        outputs = self._outputs(self._features(X))
        if unknown := np.isnan(outputs).reshape(len(outputs), -1).any(axis=1).sum():
            warnings.warn(
                f"{unknown} of {len(outputs)} rows have a missing or infinite cell, so {outcome}. "
                "Drop those rows, or impute the cells, as with a SimpleImputer in a Pipeline.",
                stacklevel=3,
            )
        return outputs
