"""The classifier's alpha="auto": the penalty under which held-out rows have the least loss."""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from scipy import sparse
from torch import Tensor

from .._newton.objective import Penalty
from .._newton.termination import MAX_NAMED, Termination
from .._online.grid import INVERSE_TEMPERATURES
from .._outliers.detect import held_out_findings
from .._outliers.detector import RowWeights
from .._outliers.held_out import held_out_for
from .._outliers.labels.reweighting import has_few_rows
from .._outliers.refits import Refitter, dimensionality
from .._outliers.sample import Fit, logits_of
from .._outliers.stages import Detection
from .._outliers.standards import SUGGESTIVE_NATS
from .._problem.linear import LinearProblem
from .._tools.numerics import widen
from .._tools.statistics import each_tensor
from ._cells import spreads_of
from ._fit import MAX_FOR_ERRORS, Estimates, TableProblem
from ._frames import dense, to_array

# A penalty's strength is its factor on the sum of the losses. The search takes steps of this ratio,
# and takes the weakest for none.
_RATIO = 3.0
_WEAKEST = 0.03
# A penalty is worth its bias if it removes this share of the held-out loss, beyond chance.
_MIN_GAIN_SHARE = 0.02
# That of Zhang and Sabuncu's generalized cross-entropy (2018), with few rows per parameter.
_EXPONENT = 0.7
# The strength that holds separable classes: a standard prior on the effect of a deviation.
_SEPARABLE_STRENGTH = 1.0


def margin_of(found: Detection) -> float:
    """The held-out loss that a penalty must remove."""
    loss = _votes(found) @ found.inliers.fit.deviance.nan_to_num(0, 0)
    return _MIN_GAIN_SHARE * float(loss) + SUGGESTIVE_NATS


def _votes(found: Detection) -> Tensor:
    return widen(found.inliers.kept) if found.posterior is None else found.posterior


class PenaltyPath:
    """Held-out fits to the detector's sample under multiples of a `unit` penalty, warm-started.

    Attributes:
        strength: The best multiple, for the sum of the losses of all rows.
        shrinks: Whether that beats the weakest by the margin.
    """

    def __init__(self, problem: LinearProblem, found: Detection, unit: Penalty) -> None:
        self.problem, self.found, self.sample, self.unit = problem, found, found.sample, unit
        given = problem.rows.weighted(torch.ones_like(problem.offset[:, 0]))
        self._weights, self._fits = (
            _votes(found) * self.sample.pool.gather(given),
            dict[float, Fit](),
        )
        self._held_out, margin = held_out_for(self.sample, unit.l1 is None), margin_of(found)
        strength = _RATIO * problem.design.features
        while self._loss(strength) <= self._loss(self._best) + margin and strength > _WEAKEST:
            strength /= _RATIO
        while self._best == max(self._fits) < len(self.sample):
            self._loss(self._best * _RATIO)
        self.shrinks = self._loss(strength) > self._loss(self._best) + margin
        self.strength = self.sample.copies * self._interpolated()

    def softened(self, found: RowWeights) -> tuple[RowWeights, float]:
        """Labels count less if held-out fits find them unlikely, and each class keeps its total.

        It also gives the factor on the logits that calibrates a fit under those weights.
        """
        problem, best, before = self.problem, self._fits[self._best], found.gradient_weights
        labels, exponent = problem.family().targets, _EXPONENT * math.sqrt(dimensionality(problem))
        weights = before * (-exponent * self._findings(best)["misfit"]).exp()
        weights *= (labels.bincount(before) / labels.bincount(weights)).nan_to_num(0, 0)[labels]
        given = self.sample.pool.gather(problem.rows.weighted(weights))
        unseen = self._fit(self.strength / self.sample.copies, given)
        findings, start = found.findings | self._findings(unseen), problem.at(unseen.theta)
        found = replace(
            found, gradient_weights=weights, findings=findings, warm_start=start, derivatives=None
        )
        # Those weights have seen every label, so on the labels themselves it would seem too good.
        calibrated = self._best_factor(best.outputs, self.sample.targets) * best.outputs
        return found, self._best_factor(unseen.outputs, calibrated.softmax(dim=1))

    def _findings(self, unseen: Fit) -> dict[str, Tensor]:
        point = self.problem.at(unseen.theta)
        others = {"misfit": point.losses, "expected": logits_of(point).argmax(dim=1)}
        return held_out_findings(self.sample, unseen, others)

    def _interpolated(self) -> float:
        """The minimum of a parabola in log strength, through the best and its neighbours."""
        strengths, best = sorted(self._fits), self._best
        if best in (strengths[0], strengths[-1]):
            return best
        place = strengths.index(best)
        weaker, middle, stronger = map(self._loss, strengths[place - 1 : place + 2])
        return best * _RATIO ** ((weaker - stronger) / (2 * (weaker + stronger - 2 * middle) or 1))

    def _fit(self, strength: float, weights: Tensor) -> Fit:
        assert isinstance(self.sample.model, Refitter)
        factor = strength / self._held_out.fitted_rows
        self.sample.model.penalty = each_tensor(lambda part: factor * part, self.unit)
        return self._held_out(weights, self.found.inliers.fit)

    def _best_factor(self, logits: Tensor, targets: Tensor) -> float:
        def loss(factor: float) -> float:
            return float(
                self._weights @ F.cross_entropy(factor * logits, targets, reduction="none")
            )

        return min(INVERSE_TEMPERATURES, key=loss)

    @property
    def _best(self) -> float:
        return min(self._fits, key=self._loss)

    def _loss(self, strength: float) -> float:
        if strength not in self._fits:
            self._fits[strength] = self._fit(strength, self._weights)
        return float(self._weights @ self._fits[strength].deviance.nan_to_num(0, 0))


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
    is_needed = path and (path.shrinks or weights.state.noise)
    # A likelihood that is minimized discounts labels by itself, and is calibrated.
    if path and is_needed and (has_few_rows(problem) or not weights.state.noise):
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
