"""The classifier's alpha="auto"."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ._cells import dense
from ._fit import MAX_FOR_HESSIAN, Fit, Posed
from ._rows import Table

# The strength that holds separable classes: a standard prior on the effect of a deviation.
_SEPARABLE_STRENGTH = 1.0
_MAX_NAMED_COLUMNS = 10


def automatic_fit(posed: Posed, table: Table) -> Fit:
    """With the penalty that held-out rows call for, or else the least that keeps it finite."""
    (tuning, spreads), rows = posed.tuned(), len(table.y)
    separating = _separating_columns(table.X, table.y)
    is_separable = rows <= table.X.shape[1]
    # Without a Hessian, a fit with no penalty would be slow, and have no standard errors anyway.
    if tuning.is_needed or posed.options.l1_ratio or posed.problem.size > MAX_FOR_HESSIAN:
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
