"""The classifier's alpha="auto"."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from .._newton.termination import MAX_NAMED, Termination
from .._outliers.labels.stage import has_few_rows
from ._arrays import dense, to_array
from ._cells import spreads_of
from ._fit import MAX_FOR_ERRORS, Estimates, TableProblem
from ._tuning import PenaltyPath, margin_of

# The strength that holds separable classes: a standard prior on the effect of a deviation.
_SEPARABLE_STRENGTH = 1.0


def automatic_fit(posed: TableProblem) -> Estimates:
    """With the penalty that held-out rows call for, or else the least that keeps it finite."""
    problem, table, (found, weights) = posed.problem, posed.table, posed.detect(None)
    rows = len(table.y)
    separating, is_separable = _separating_columns(table.X, table.y), rows <= table.X.shape[1]
    spreads = cache(lambda: spreads_of(table.X[to_array(weights.weights) >= 0.5]))
    path, strength, factor = None, _SEPARABLE_STRENGTH, 1.0
    # Even if all features were noise, each parameter would cost only half a nat.
    if posed.options.l1_ratio or problem.size / 2 >= margin_of(found):
        path = PenaltyPath(problem, found, posed.penalty(1.0, spreads()))
        strength = path.strength
    # Without its wrong labels, a table is nearer to separable than the held-out fits show.
    is_needed = path and (path.shrinks or weights.noise)
    # A likelihood that is minimized discounts labels by itself, and is calibrated.
    if path and is_needed and (has_few_rows(problem) or not weights.noise):
        weights, factor = path.softened(weights)
    # Without a Hessian, a fit with no penalty would be slow, and have no standard errors anyway.
    if not (is_needed or posed.options.l1_ratio or problem.size > MAX_FOR_ERRORS):
        strength = min(strength, _SEPARABLE_STRENGTH)
        if not (is_separable or len(separating)):
            fit = posed.fit(0.0, found=(found, weights))
            if not (is_separable := fit.termination is Termination.SEPARABLE):
                return fit
    # An interval around a coefficient that only the penalty bounds, or that it shrinks, would lie.
    has_errors = not (is_separable or (path and path.shrinks))
    fit = posed.fit(strength / rows, spreads(), (found, weights), has_errors)
    fit.errors[:, separating] = np.nan
    named = separating[: MAX_NAMED * (not is_separable)].tolist()
    return replace(fit, values=factor * fit.values, errors=factor * fit.errors, separating=named)


def _separating_columns(X: Any, labels: np.ndarray) -> np.ndarray:
    """Those of one sign, in whose rows other than zero some class never occurs."""
    members = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    columns = np.flatnonzero((dense(members @ X) == 0).any(axis=0))
    least, most = (dense(end(axis=0)).ravel() for end in (X[:, columns].min, X[:, columns].max))
    return columns[(least < 0) != (most > 0)]
