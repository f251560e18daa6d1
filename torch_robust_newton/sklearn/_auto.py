"""The classifier's alpha="auto"."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._newton.separation import MAX_NAMED
from ._cells import dense
from ._fit import MAX_FOR_ERRORS, Fit, Posed
from ._rows import Table

# The strength that holds separable classes: a standard prior on the effect of a deviation.
_SEPARABLE_STRENGTH = 1.0


def automatic_fit(posed: Posed, table: Table) -> Fit:
    """With the penalty that held-out rows call for, or else the least that keeps it finite."""
    tuning, rows = posed.tuned(), len(table.y)
    separating = _separating_columns(table.X, table.y)
    is_separable = rows <= table.X.shape[1]
    # Without a Hessian, a fit with no penalty would be slow, and have no standard errors anyway.
    if tuning.is_needed or posed.options.l1_ratio or posed.problem.size > MAX_FOR_ERRORS:
        fit = posed.fit(tuning.strength / rows, tuning.weighing)
        factor = tuning.inverse_temperature
        fit = replace(fit, values=factor * fit.values, errors=factor * fit.errors)
    else:
        if not (is_separable or len(separating)):
            fit = posed.fit(0.0, tuning.weighing)
            if not (is_separable := fit.is_separable):
                return fit
        fit = posed.fit(min(tuning.strength, _SEPARABLE_STRENGTH) / rows, tuning.weighing)
    # Where only the penalty bounds a coefficient, a standard error would flatter it.
    fit.errors[:, slice(None) if is_separable else separating] = np.nan
    return replace(fit, separating=separating[: MAX_NAMED * (not is_separable)].tolist())


def _separating_columns(X: Any, labels: np.ndarray) -> np.ndarray:
    """Those of one sign, in whose rows other than zero some class never occurs."""
    least, most = dense(X.min(axis=0)).ravel(), dense(X.max(axis=0)).ravel()
    columns = np.flatnonzero((least < 0) != (most > 0))
    members = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    return columns[~(dense(members @ (X[:, columns] != 0)) > 0).all(axis=0)]
