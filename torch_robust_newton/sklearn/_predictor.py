"""What a fitted estimator makes of new rows, and what it warns of."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_regressor
from sklearn.utils.validation import check_is_fitted, validate_data

from ._cells import Formula, Seen
from ._frames import check_time_units, complete_rows, with_nan
from ._rows import check_enough_complete, read_target, read_weights, table_of


class Predictor(BaseEstimator):
    coef_: np.ndarray
    intercept_: Any
    # What a pickle from an earlier release has not kept. `_seen` has an item per target.
    _time_units: list[str] | None = None
    _seen: Sequence[tuple] = ()

    def _predict(self, outputs: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _score(self, metric: Callable[..., float], X: Any, y: Any, sample_weight: Any) -> float:
        X = self._features(X)
        y, present = read_target(y, X, has_columns=is_regressor(self))
        check_enough_complete(present)
        table = table_of(
            X, y, np.asarray(present.all(axis=1)), read_weights(sample_weight, len(y)), None
        )
        predicted = self._predict(self._outputs_for_user(table.X, is_validated=True))
        return float(metric(table.y, predicted, sample_weight=table.weights))

    def _feature_names(self) -> list[str]:
        numbered = (f"x{place}" for place in range(self.n_features_in_))
        return list(getattr(self, "feature_names_in_", numbered))

    def _validated(self, X: Any, reset: bool) -> Any:
        options = {"accept_sparse": "csr", "dtype": np.float64, "ensure_all_finite": False}
        return validate_data(self, with_nan(X), reset=reset, **options)

    def _features(self, X: Any) -> Any:
        check_is_fitted(self, "coef_")
        check_time_units(X, self._time_units)
        return self._validated(X, reset=False)

    def _formulas(self, count: int) -> list[Formula]:
        """The coefficients and intercepts of each of so many fits."""
        parts = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        return list(zip(*(np.split(part, count) for part in parts)))

    def _outputs(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """The linear formula without bad cells, and each row's column at fault, or else -1."""
        seen = [Seen(*each) for each in self._seen] or [Seen.of_format_4([], X.shape[1])]
        with np.errstate(invalid="ignore", over="ignore"):
            found = [s.predicted(X, formula) for s, formula in zip(seen, self._formulas(len(seen)))]
        outputs, at_fault = np.hstack([f[0] for f in found]), np.max([f[1] for f in found], axis=0)
        # An infinite cell would otherwise pass for certainty.
        is_incomplete = ~complete_rows(X)
        outputs[is_incomplete], at_fault[is_incomplete] = np.nan, -1
        return outputs[:, 0] if self.coef_.ndim == 1 else outputs, at_fault

    def _outputs_for_user(
        self, X: Any, outcome: str = "their predictions are NaN", is_validated: bool = False
    ) -> np.ndarray:
        """With warnings, since one NaN can spoil a calibration or a score in silence."""
        outputs, at_fault = self._outputs(X if is_validated else self._features(X))
        if unknown := np.isnan(outputs).reshape(len(outputs), -1).any(axis=1).sum():
            warnings.warn(
                f"{unknown} of {len(outputs)} rows have a missing or infinite cell, so {outcome}. "
                "Drop those rows, or impute the cells, as with a SimpleImputer in a Pipeline.",
                stacklevel=3,
            )
        if columns := np.unique(at_fault[at_fault >= 0]).tolist():
            names = ", ".join(str(self._feature_names()[place]) for place in columns)
            warnings.warn(
                f"Some rows lie far beyond all that the fit kept in {names}, so their predictions "
                "are in doubt. find_suspects lists them. Where the fit set such rows aside, these "
                "are predicted within the others' range. If they are good, fit with trusted=.",
                stacklevel=3,
            )
        return outputs
