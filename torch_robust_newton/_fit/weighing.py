"""What a step needs of the judge, and the objective that follows from it."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .._labels.model import Noise
from .._labels.objective import NoisyObjective, likelihood
from .._labels.table import has_few_rows
from .._newton.objectives.estimated import Estimate
from .._newton.objectives.weighted import WeightedObjective
from .._online import History
from .._problem.base import Point
from .._problem.penalty import Penalty
from .._rows.account import Account
from .._rows.findings import Findings
from .rule import Rule

Judgement = Rule | History


@dataclass(frozen=True)
class Weighing:
    """The rows' weights, and how they came about.

    Attributes:
        weights: For each row, 1 if it is good and 0 if it is bad.
        gradient_weights: How much each row counts in the step.
        judgement: What the next step should go on from.
        findings: What the table of suspects is made from.
        warm_start: The judge's own fit, if it has just been made.
        weight_derivatives: Gives the derivative of the weights by the losses, for standard errors.
        counted: Under `noise`, 1 for the rows whose features pass, and otherwise 0.
        trusted: Under `noise`, the rows whose labels are known to be right.
    """

    weights: Tensor
    gradient_weights: Tensor
    judgement: Judgement
    account: Account
    findings: Findings
    warm_start: Point | None = None
    weight_derivatives: Callable[[], Tensor] | None = None
    counted: Tensor | None = None
    trusted: Tensor | None = None

    @property
    def noise(self) -> Noise | None:
        rule = self.judgement
        return rule.target if isinstance(rule, Rule) and isinstance(rule.target, Noise) else None

    def objective(
        self, point: Point, penalty: Penalty | None, hessian_estimator: Estimate | None = None
    ) -> WeightedObjective:
        """What is to be minimized: the weighted loss, or the likelihood of noisy labels."""
        if self.noise and not self.noise.is_frozen:
            return self.likelihood(point, penalty, hessian_estimator)
        return _weighted(self.gradient_weights, point, penalty, hessian_estimator)

    def likelihood(
        self, point: Point, penalty: Penalty | None, hessian_estimator: Estimate | None = None
    ) -> NoisyObjective:
        assert self.noise is not None and self.counted is not None
        plain = _weighted(self.counted, point, penalty, hessian_estimator)
        return likelihood(plain, self.noise, self.trusted)

    def with_fitted_rates(self, point: Point, penalty: Penalty | None) -> NoisyObjective | None:
        """The likelihood at its minimum, if the rates were fitted along with that."""
        noise, rule, problem = self.noise, self.judgement, point.problem
        if noise is None or not len(noise.fitted) or has_few_rows(problem):
            return None
        assert isinstance(rule, Rule)
        end = problem.at(rule.theta.to(point.theta)) if noise.is_frozen else point
        return self.likelihood(end, penalty)


def _weighted(
    weights: Tensor, point: Point, penalty: Penalty | None, hessian_estimator: Estimate | None
) -> WeightedObjective:
    problem = point.problem
    parts = problem.rows.weighted(weights), hessian_estimator, problem.saturated_loss(point)
    return WeightedObjective(point, penalty, *parts, kept=weights >= 0.5)
