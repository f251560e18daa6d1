"""The cell screen by itself, for any model."""

from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._outliers.gaps import find_gaps
from ._frames import check_time_units, time_units, with_nan


class CellScreen(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Turns codes such as 999, slips of units and infinite cells into NaN.

    Put it before an imputer, or a model that takes NaN, to keep the rest of a row with a bad cell.
    It needs no target, and so cannot tell that a far group of cells is real: see `findings_`.

    Attributes:
        findings_: For each group of bad cells, its `column`, `lowest` and `highest` value, and
            `count`, as a dict of arrays, which pd.DataFrame takes.

    Example:
        >>> X = np.random.default_rng(0).normal(70, 9, size=(500, 1))
        >>> X[:20] = 999
        >>> screen = CellScreen().fit(X)
        >>> screen.findings_['count'], screen.transform([[999], [75]]).ravel()
        (array([20]), array([nan, 75.]))
    """

    # A pickle from an earlier release has not kept them.
    _time_units: list[str] | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None) -> "CellScreen":
        """Find each column's limits. `y` is ignored."""
        units, X = time_units(X), self._validated(X, reset=True)
        self._time_units = units
        table = torch.tensor(np.ascontiguousarray(X), dtype=torch.float64, device="cpu")
        limits = find_gaps(table, table.new_ones(X.shape[1], dtype=torch.bool)).limits()
        self._low, self._high = limits.low.numpy(), limits.high.numpy()
        self.findings_ = self._findings(X)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """A copy with NaN for the cells like those that `fit` found, or far beyond all it saw."""
        check_is_fitted(self, "findings_")
        check_time_units(X, self._time_units)
        X = self._validated(X, reset=False)
        return np.where((self._low > X) | (self._high < X) | np.isinf(X), np.nan, X)

    def _findings(self, X: np.ndarray) -> dict[str, np.ndarray]:
        is_bad = np.stack([self._low > X, self._high < X], axis=2)
        columns, sides = np.nonzero(is_bad.any(axis=0))
        cells, is_bad = X[:, columns], is_bad[:, columns, sides]
        names = getattr(self, "feature_names_in_", np.arange(X.shape[1]))
        return {
            "column": names[columns],
            "lowest": cells.min(axis=0, where=is_bad, initial=np.inf),
            "highest": cells.max(axis=0, where=is_bad, initial=-np.inf),
            "count": is_bad.sum(axis=0),
        }

    def _validated(self, X: Any, reset: bool) -> np.ndarray:
        options = {"dtype": [np.float64, np.float32], "ensure_all_finite": False}
        return validate_data(self, with_nan(X), reset=reset, **options)
