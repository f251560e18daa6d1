"""What alpha="auto" needs to know of the features, dense or sparse."""

from typing import Any

import numpy as np
from scipy import sparse

# A model is wide beyond the second count of coefficients, or beyond the first with few rows each.
_MANY, _VERY_MANY, _ROWS_EACH = 50, 1000, 5


def is_wide(X: Any, classes: int) -> bool:
    """Whether a fit without a penalty would be slow, or would follow the noise of its rows."""
    count = (classes - 1) * X.shape[1]
    return count > _VERY_MANY or count > max(_MANY, X.shape[0] / _ROWS_EACH)


def is_plainly_separable(X: Any, labels: np.ndarray) -> bool:
    """Whether there are too few rows, or a column of one sign in which some class never occurs."""
    if X.shape[0] <= X.shape[1]:
        return True
    members = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    above, below = (_dense(members @ cells) > 0 for cells in (X > 0, X < 0))
    has_one_sign = above.any(axis=0) != below.any(axis=0)
    return bool((has_one_sign & ~(above | below).all(axis=0)).any())


def standardized(X: Any) -> tuple[Any, np.ndarray]:
    """`X` with each column divided by its spread, and those spreads."""
    if not sparse.issparse(X):
        spreads = np.array([_spread(column) for column in X.T])
        return X / spreads, spreads
    spreads = _sparse_spreads(sparse.csc_array(X))
    return sparse.csr_array((X.data / spreads[X.indices], X.indices, X.indptr), X.shape), spreads


def _spread(column: np.ndarray) -> float:
    """The median deviation from the median. Ties are left out, so an indicator's is 1."""
    deviations = np.abs(column - np.quantile(column, 0.5, method="lower"))
    return float(np.median(deviations[deviations > 0])) if deviations.any() else 1.0


def _sparse_spreads(columns: Any) -> np.ndarray:
    """A column that is mostly zero has the median size of its entries as its spread."""
    columns.sum_duplicates()
    columns.eliminate_zeros()
    counts, sizes = np.diff(columns.indptr), np.abs(columns.data)
    ordered = sizes[np.lexsort((sizes, np.repeat(np.arange(len(counts)), counts)))]
    spreads, starts, filled = np.ones(len(counts)), columns.indptr[:-1], counts > 0
    lower, upper = (ordered[(starts + (counts - side) // 2)[filled]] for side in (1, 0))
    spreads[filled] = (lower + upper) / 2
    for place in np.flatnonzero(2 * counts >= columns.shape[0]):
        spreads[place] = _spread(columns[:, [place]].toarray()[:, 0])
    return spreads


def _dense(counts: Any) -> np.ndarray:
    return counts.toarray() if sparse.issparse(counts) else counts
