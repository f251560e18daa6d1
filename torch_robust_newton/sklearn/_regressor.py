"""Linear and Poisson regression."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from .._outliers.suspects import Suspects
from .._problem.family import Poisson, SquaredError
from .._tools.checks import check_range
from ._base import LinearEstimator
from ._fit import Estimates, TableProblem
from ._rows import Table


class RobustNewtonRegressor(RegressorMixin, LinearEstimator):
    """Linear or Poisson regression that finds bad rows and sets them aside.

    Each column of a target with several is fitted on its own, so their units do not matter.

    Args:
        loss: "squared_error", or "poisson" for counts, with a log link.
        alpha: Adds `alpha / 2 * ||coef_||²` to the mean loss, which is half the deviance. An array
            gives each target its own.
        l1_ratio: The share of `alpha` that goes to an L1 penalty instead, as in `ElasticNet`.
        fit_intercept: Whether to fit an intercept. It is never penalized.
        max_iter: The most Newton steps to take.
        device: The torch device on which to fit. Results are NumPy arrays.

    Attributes:
        coef_: Shape (n_features,), or (n_targets, n_features).
        intercept_: A float, or one per target.
        standard_errors_: Those of `coef_`: infinite where the data leave a coefficient open, and
            NaN with more than 1,000 parameters, with no finite fit, or at an L1 penalty's zeros.
        intercept_standard_error_: That of `intercept_`, or NaN if none was fitted.
        weights_: A value in [0, 1] for each training row: the least over its targets.
        outliers_: Whether each row's weight is below 0.5.
        suspects_: A table of all training rows, the most suspect first, which pd.DataFrame takes.
        alpha_: The penalty that was used.
        n_iter_: The Newton steps taken after the rows were judged.

    Example:
        >>> X = np.random.default_rng(0).normal(size=(300, 3))
        >>> y = X[:, 0] - 2 * X[:, 1] + 0.1 * X[:, 2]
        >>> X[5, 0] = 999
        >>> model = RobustNewtonRegressor().fit(X[:, :2], y)
        >>> model.coef_.round(1), int(model.suspects_['row'][0])
        (array([ 1., -2.]), 5)
    """

    def __init__(
        self,
        *,
        loss: str = "squared_error",
        alpha: float | np.ndarray = 0.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        max_iter: int = 100,
        device: str | torch.device = "cpu",
    ) -> None:
        self.loss = loss
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.device = device

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        # Counts may have columns too, but scikit-learn's check of this tag uses negative targets.
        tags.target_tags.multi_output = self.loss != "poisson"
        return tags

    def predict(self, X: Any) -> np.ndarray:
        """The expected target of each row: NaN if it has a missing or infinite cell."""
        return self._predict(self._outputs_for_user(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² on the rows without missing or infinite cells. Outliers count like any others."""
        return self._score(r2_score, X, y, sample_weight)

    def _check_options(self) -> None:
        super()._check_options()
        for alpha in np.ravel(self.alpha):
            check_range("alpha", alpha, 0, math.inf)
        if self.loss not in ("squared_error", "poisson"):
            raise ValueError(f'loss must be "squared_error" or "poisson", but it is {self.loss!r}.')

    def _fit_tables(self, tables: list[Table]) -> list[Estimates]:
        if np.size(self.alpha) not in (1, len(tables)):
            raise ValueError(f"alpha must be a number, or one for each of {len(tables)} targets.")
        alphas = np.resize(self.alpha, len(tables))
        fits = [self._posed(table).fit(float(alpha)) for table, alpha in zip(tables, alphas)]
        return [replace(fit, suspects=self._with_targets(fit.suspects)) for fit in fits]

    def _posed(self, table: Table) -> TableProblem:
        if table.y.dtype.kind == "c":
            raise ValueError("Complex data not supported. Pass y's two parts as two columns.")
        y = table.y.astype(np.float64)
        if self.loss == "poisson" and (y < 0).any():
            raise ValueError('loss="poisson" needs y >= 0. Mark missing counts with NaN.')
        loss = Poisson if self.loss == "poisson" else SquaredError
        return TableProblem(self, replace(table, y=y), loss)

    def _with_targets(self, suspects: Suspects) -> Suspects:
        with np.errstate(over="ignore"):
            return suspects | {"expected": self._predict(suspects["expected"])}

    def _store(self, fits: list[Estimates]) -> None:
        self.coef_, self.intercept_ = _split(np.vstack([fit.values for fit in fits]))
        errors = np.vstack([fit.errors for fit in fits])
        self.standard_errors_, self.intercept_standard_error_ = _split(errors)
        alphas = [fit.alpha for fit in fits]
        self.alpha_ = np.array(alphas) if np.ndim(self.alpha) else alphas[0]

    def _output_names(self) -> list[str]:
        return self._target_names or [f"y{k}" for k in range(np.size(self.intercept_))]

    def _predict(self, outputs: np.ndarray) -> np.ndarray:
        return np.exp(outputs) if self.loss == "poisson" else outputs


def _split(rows: np.ndarray) -> tuple[np.ndarray, Any]:
    """Coefficients and intercepts, in scikit-learn's shapes."""
    return (rows[0, :-1], float(rows[0, -1])) if len(rows) == 1 else (rows[:, :-1], rows[:, -1])
