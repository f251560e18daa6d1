"""The classifier's alpha="auto"."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ._cells import dense
from ._fit import MOST_FOR_HESSIAN, Fit, Posed
from ._rows import Table

# The standard deviation of a Gaussian, over its median deviation.
_DEVIATIONS = 1.4826
# The strength that holds separable classes: a standard prior on the effect of a median deviation.
_SEPARABLE_STRENGTH = _DEVIATIONS**-2
_MAX_NAMED_COLUMNS = 10


def automatic_fit(posed: Posed, table: Table) -> Fit:
    """With the penalty that held-out rows call for, or else the least that keeps it finite."""
    spreads, rows = _DEVIATIONS * _spreads(table.X), len(table.y)
    tuning, separating = posed.tuned(spreads), _separating_columns(table.X, table.y)
    is_separable = rows <= table.X.shape[1]
    # Without a Hessian, a fit with no penalty would be slow, and have no standard errors anyway.
    if tuning.is_needed or posed.options.l1_ratio or posed.problem.size > MOST_FOR_HESSIAN:
        fit = posed.fit(tuning.strength / rows, spreads, tuning.weighing)
        factor = tuning.inverse_temperature
        fit = replace(fit, values=factor * fit.values, errors=factor * fit.errors)
    else:
        if not (is_separable or len(separating)):
            fit = posed.fit(0.0, weighing=tuning.weighing)
            if not (is_separable := fit.is_separable):
                return fit
        fit = posed.fit(min(tuning.strength, _SEPARABLE_STRENGTH) / rows, spreads, tuning.weighing)
    # Where only the penalty bounds a coefficient, a standard error would flatter it.
    fit.errors[:, slice(None) if is_separable else separating] = np.nan
    return replace(fit, separating=separating[: _MAX_NAMED_COLUMNS * (not is_separable)].tolist())


def _separating_columns(X: Any, labels: np.ndarray) -> np.ndarray:
    """Those of one sign, in whose rows other than zero some class never occurs."""
    members = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    above, below = (dense(members @ cells) > 0 for cells in (X > 0, X < 0))
    has_one_sign = above.any(axis=0) != below.any(axis=0)
    return np.flatnonzero(has_one_sign & ~(above | below).all(axis=0))


def _spreads(X: Any) -> np.ndarray:
    if sparse.issparse(X):
        return _sparse_spreads(sparse.csc_array(X))
    return np.array([_spread(column) for column in X.T])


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
