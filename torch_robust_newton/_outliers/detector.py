"""The fitted detector, which is a few numbers, and the weights that it gives any rows."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._newton.objective import Penalty
from .._newton.weighted import WeightedObjective
from .._problem.base import Point, Problem
from .._problem.family import Family, Kind
from .._tools.statistics import moved
from .distances import Metric
from .gaps import CellLimits
from .inliers import Cutoff
from .labels.noise import Noise
from .sample import Fit, fit_at
from .suspects import Account

# The share of a cutoff within which a row could have fallen on either side of it.
_KERNEL_WIDTH = 0.1


@dataclass(frozen=True)
class RowWeights:
    """The rows' weights, and how they came about.

    Attributes:
        weights: A value in [0, 1] for each row. A row below 0.5 is set aside.
        gradient_weights: How much each row counts in the step.
        state: The fitted `Detector`, or the online one's history, for the next step to go on from.
        findings: The arguments of `suspects_of`.
        warm_start: The point at the detector's own fit. The online detector has none.
        derivatives: Those of the weights by the losses, for standard errors.
    """

    weights: Tensor
    gradient_weights: Tensor
    state: Any
    account: Account
    findings: dict[str, Tensor]
    warm_start: Point | None = None
    derivatives: Tensor | None = None

    def objective(self, point: Point, penalty: Penalty | None) -> WeightedObjective:
        # A likelihood's minima move with its other parameters, and are costly to follow.
        family, weights = None if point.problem.likelihood else point.family, self.gradient_weights
        objective = WeightedObjective(
            point, penalty, point.rows.weighted(weights), family, weights >= 0.5
        )
        # These weights are the slopes of a likelihood, whose mean is over the rows.
        if (noise := getattr(self.state, "noise", None)) and not noise.is_frozen:
            objective.total = point.rows.sum(point.rows.weighted(weights.sign()).sum()).clamp_min(1)
        return objective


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
        seen = self._at_own_fit(point)
        family, fit = seen.family, fit_at(seen, with_gradients=False)
        is_near, findings = self._by_features(seen)
        if self.noise:
            noise, misfit = moved(self.noise, fit.deviance), fit.deviance
            kept, gradient = noise.weights(fit.outputs, family.targets, misfit)
            gradient = noise.with_trust(gradient, family.targets)
            slopes = gradient * (gradient - 1).clamp_max(0)
        else:
            kept, misfit = self._by_cutoff(fit, seen)
            gradient = kept
            # A sharp cutoff is blurred, as a kernel estimates the density of the rows on it.
            is_close = (misfit - 1).abs() < _KERNEL_WIDTH
            slopes = (-misfit / (4 * _KERNEL_WIDTH * fit.deviance)).where(is_close, 0)
        kept, gradient = (with_trust(w * is_near, trusted, seen) for w in (kept, gradient))
        is_judged = is_near & family.judged & (trusted is None or ~trusted)
        slopes = (slopes / family.scales).where(is_judged, 0).to(kept)
        findings["misfit"] = fit.deviance if self.has_labels else misfit
        findings["expected"] = expected_by(fit, family)
        account = Account.of(kept, is_near, findings.get("column"), seen)
        account = account._replace(
            shift=self.shift, warning=self.warning, unused_rate=self.unused_rate
        )
        return RowWeights(kept, gradient, self, account, findings, seen, slopes)

    def _at_own_fit(self, point: Point) -> Point:
        """Of a likelihood, that of its linear predictor."""
        problem, theta = point.problem, self.theta.to(point.theta)
        if part := problem.likelihood:
            return part.held_at(theta[-problem.size :]).problem.at(theta[: -problem.size])
        return point if theta is point.theta else problem.at(theta)

    def _by_cutoff(self, fit: Fit, point: Point) -> tuple[Tensor, Tensor]:
        """The rows whose targets pass, and each residual as a share of the cutoff."""
        deviance, targets = fit.deviance, point.family.targets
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
        if not (cells or metric):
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
