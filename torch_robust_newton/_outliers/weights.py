"""What either detector makes of a batch's rows, and the objective that follows from that."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._newton.estimated import Estimate
from .._newton.weighted import WeightedObjective
from .._problem.base import Point
from .._problem.family import Family, Kind
from .._problem.penalty import Penalty
from .labels.noise import Noise
from .labels.objective import NoisyObjective
from .sample import Fit
from .suspects import Account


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
        weights = point.problem.rows.weighted(self.counted)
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
