"""Linear and Poisson regression."""

import math
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from torch import Tensor

from .._checks import check_range
from ._base import LinearEstimator
from ._fit import Fit


class RobustNewtonRegressor(RegressorMixin, LinearEstimator):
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

    def _fit_rows(self, X: np.ndarray, y: np.ndarray) -> Fit:
        y = y.astype(np.float64)
        if self.loss == "poisson" and (y < 0).any():
            raise ValueError('loss="poisson" needs y >= 0. Mark missing counts with NaN.')
        return self._solve(X, y, _poisson if self.loss == "poisson" else _squared, 1, self.alpha)

    def _store(self, fit: Fit) -> None:
        self.coef_, self.intercept_ = fit.values[0, :-1], float(fit.values[0, -1])
        self.standard_errors_ = fit.errors[0, :-1]
        self.intercept_standard_error_ = float(fit.errors[0, -1])

    def _predict(self, outputs: np.ndarray) -> np.ndarray:
        return np.exp(outputs) if self.loss == "poisson" else outputs


def _squared(outputs: Tensor, y: Tensor) -> Tensor:
    return F.mse_loss(outputs[:, 0], y, reduction="none") / 2


def _poisson(outputs: Tensor, y: Tensor) -> Tensor:
    return F.poisson_nll_loss(outputs[:, 0], y, reduction="none")
