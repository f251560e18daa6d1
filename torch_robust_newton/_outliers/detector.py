"""The fitted detector, which is a few numbers, and the weights that it gives any rows."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._newton.estimated import Estimate
from .._newton.objective import Penalty
from .._newton.weighted import WeightedObjective
from .._problem.base import Point, Problem
from .._problem.family import Family, Kind
from .._tools.statistics import moved
from .distances import Metric
from .gaps import CellLimits
from .inliers import Cutoff
from .labels.noise import Noise
from .labels.objective import NoisyObjective
from .sample import Fit, fit_at
from .suspects import Account

# The share of a cutoff within which a row could have fallen on either side of it.
_KERNEL_WIDTH = 0.1


@dataclass(frozen=True)
class RowWeights:
    """The rows' weights, and how they came about.

    Attributes:
        weights: For each row, 1 if it is good and 0 if it is bad.
        gradient_weights: How much each row counts in the step.
        state: The fitted `Detector`, or the online one's history, for the next step to go on from.
        findings: The arguments of `suspects_of`.
        warm_start: The detector's own fit, if it has just been made.
        derivatives: Those of the weights by the losses, for standard errors.
        noise: That of the labels, if it is allowed for.
        counted: Under noise, 1 for the rows whose features pass, and otherwise 0.
        trusted: Under noise, the rows whose labels are known to be right.
    """

    weights: Tensor
    gradient_weights: Tensor
    state: Any
    account: Account
    findings: dict[str, Tensor]
    warm_start: Point | None = None
    derivatives: Tensor | None = None
    noise: Noise | None = None
    counted: Tensor | None = None
    trusted: Tensor | None = None

    def objective(
        self, point: Point, penalty: Penalty | None, hessian_estimator: Estimate | None = None
    ) -> WeightedObjective:
        """What is to be minimized: the weighted loss, or the likelihood of noisy labels."""
        if self.noise and not self.noise.is_frozen:
            return self.likelihood(point, penalty, hessian_estimator)
        problem, weights = point.problem, self.gradient_weights
        # A likelihood's minima move with its other parameters, and are costly to follow.
        family = None if problem.likelihood else point.family
        parts = problem.rows.weighted(weights), hessian_estimator, family
        return WeightedObjective(point, penalty, *parts, kept=weights >= 0.5)

    def likelihood(
        self, point: Point, penalty: Penalty | None, hessian_estimator: Estimate | None = None
    ) -> NoisyObjective:
        """That of the labels as they are, whatever the classes' weights."""
        assert self.noise and self.counted is not None
        weights = point.rows.weighted(self.counted)
        if self.noise.class_weights is not None:
            weights = weights / self.noise.class_weights.to(weights)[point.family.targets]
        plain = WeightedObjective(point, penalty, weights, hessian_estimator)
        return NoisyObjective(plain, self.noise, self.trusted)


def with_trust(weights: Tensor, trusted: Tensor | None, point: Point) -> Tensor:
    weights = weights.to(point.losses.dtype)
    return point.family.judged * (weights if trusted is None else weights.masked_fill(trusted, 1))


def expected_by(fit: Fit, family: Family) -> Tensor:
    if family.kind is Kind.LABELS:
        return fit.outputs.argmax(dim=1)
    return fit.outputs[:, 0] if fit.outputs.shape[1] == 1 else fit.deviance * torch.nan


@dataclass(frozen=True)
class Detector:
    """Weighs rows by their features, and by their targets as a fit at `theta` sees them.

    Attributes:
        theta: For a likelihood, the predictor's coefficients, and then the whole θ that was held.
        noise: That of the labels, which then takes the place of the `cutoff`.
        leverage: The rows beyond a distance of 1 are bad.
        shift: The plain fit's loss on the good rows of the sample, over that of this fit.
        warning: A sign that the detector may be wrong, in words.
        rows: How many it was fitted to.
        unused_rate: A noise rate that would fit better, and is not allowed for.
    """

    theta: Tensor
    has_labels: bool
    cutoff: Cutoff | None = None
    noise: Noise | None = None
    cells: CellLimits | None = None
    leverage: Metric | None = None
    shift: float = 1.0
    warning: str = ""
    rows: int = 0
    unused_rate: float | None = None

    def suits(self, problem: Problem) -> bool:
        return len(self.theta) == problem.size + len(
            problem.likelihood.columns if problem.likelihood else ()
        )

    def weigh(self, point: Point, trusted: Tensor | None) -> RowWeights:
        """For the rows of the problem of this `point`. Those that are `trusted` always have 1."""
        seen, whole = self._points(point)
        family, fit = seen.family, fit_at(seen, with_gradients=False)
        is_near, findings = self._by_features(seen)
        by_target, misfit = self._by_target(fit, seen)
        weights = with_trust(by_target * is_near, trusted, seen)
        findings |= {
            "misfit": fit.deviance if self.has_labels else misfit,
            "expected": expected_by(fit, family),
        }
        account = Account.of(weights, is_near, findings.get("column"), seen)
        account = account._replace(
            shift=self.shift, warning=self.warning, unused_rate=self.unused_rate
        )
        found = RowWeights(weights, weights, self, account, findings, whole)
        if self.noise is None:
            # A sharp cutoff is blurred, as a kernel estimates the density of the rows on it.
            is_close = ((misfit - 1).abs() < _KERNEL_WIDTH) & is_near & (weights == by_target)
            slopes = (-misfit / (4 * _KERNEL_WIDTH * fit.deviance)).where(is_close, 0)
            return replace(found, derivatives=(slopes / family.scales).to(weights))
        noise, counted = moved(self.noise, fit.deviance), with_trust(is_near, trusted, seen)
        found = replace(
            found, gradient_weights=counted, noise=noise, counted=counted, trusted=trusted
        )
        if not noise.is_frozen:
            return found
        _, frozen = noise.weights(fit.outputs, family.targets, fit.deviance)
        trust = noise.trust_in(family.targets, trusted)
        frozen = counted * (frozen + trust * (1 - frozen)).to(counted)
        slopes = frozen * (frozen - 1).clamp_max(0)
        return replace(found, gradient_weights=frozen, derivatives=slopes / family.scales)

    def _points(self, point: Point) -> tuple[Point, Point]:
        """At `theta`: that of the model that was judged, and that of the whole."""
        problem, theta = point.problem, self.theta.to(point.theta)
        if not (part := problem.likelihood):
            return 2 * (point if theta is point.theta else problem.at(theta),)
        coefficients, held = theta[: len(part.columns)], theta[len(part.columns) :]
        whole = problem.at(held.index_copy(0, part.columns, coefficients))
        return part.held_at(held).problem.at(coefficients), whole

    def _by_target(self, fit: Fit, point: Point) -> tuple[Tensor, Tensor]:
        """Each row's weight if its features pass, and its residual as a share of the cutoff."""
        deviance, targets = fit.deviance, point.family.targets
        if self.noise:
            return moved(self.noise, deviance).weights(fit.outputs, targets, deviance)[0], deviance
        cutoff = moved(self.cutoff or Cutoff(deviance.new_tensor(torch.inf)), deviance)
        if cutoff.precisions:
            deviance = deviance * point.rows.weighted(point.family.scales)
        squares = (2 * deviance / cutoff.scale(fit.outputs)).nan_to_num(0, torch.inf)
        scores = squares.sqrt() / cutoff.limit
        is_given = cutoff.missing_code is None or targets != cutoff.missing_code
        return (scores <= 1) & is_given, scores

    def _by_features(self, point: Point) -> tuple[Tensor, dict[str, Tensor]]:
        """The rows whose features pass, and for the others, the column and value at fault."""
        cells, metric = moved(self.cells, point.theta), moved(self.leverage, point.theta)
        has_cell = is_far = torch.zeros_like(point.losses, dtype=torch.bool)
        if not ((cells or metric) and point.problem.has_features):
            return ~is_far, {}
        design = point.design
        if cells and len(cells.low) == design.features:
            has_cell = design.rows_outside(cells.low, cells.high)
        if metric and len(metric.centre) == design.features:
            is_far = (design.each_row(metric) > 1) & ~has_cell
        column = torch.full_like(is_far, -1, dtype=torch.int64)
        value = torch.zeros_like(point.losses)
        for rows, limits in (has_cell, cells), (is_far, metric):
            if limits and len(index := rows.nonzero()[:, 0]):
                features = design.take(index)
                column[index] = limits.worst_columns(features)
                value[index] = features.gather(1, column[index, None])[:, 0]
        return ~(has_cell | is_far), {"is_leverage_point": is_far, "column": column, "value": value}
