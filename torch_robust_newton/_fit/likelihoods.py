"""Weighs the rows of a likelihood: fit it, hold all but the coefficients, judge, and repeat."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from .._labels.rates import NoiseRate, no_labels_error
from .._newton.loop import descend
from .._newton.objectives.weighted import WeightedObjective
from .._problem.base import Point
from .._problem.family import Kind
from .._problem.penalty import Penalty
from .._rows.budgets import MAX_ROUNDS, MAX_STEPS, ROUGH_ROUNDS, TOLERANCE
from .._rows.standards import MAJORITY_SHARE, SUGGESTIVE_Z
from .._rows.targets import Targets
from . import diagnostics
from .rule import Rule
from .ruling import Ruling, ruling_on
from .weigher import Weigher
from .weighing import Judgement

# In nats per row: what the usual rows lose if a dispersion is about 1.4 times too large. At twice
# this, absurd survival times go unreported (tests/closure/test_families.py).
_MAX_SWAY_NATS = 0.08
# The loss of an outcome that has a probability of 90%.
_CERTAIN_NATS = 0.1


def weigher_for(
    point: Point, penalty: Penalty | None, trusted: Tensor | None, noise_rate: NoiseRate
) -> Weigher:
    kind = LikelihoodWeigher if point.problem.likelihood else Weigher
    return kind(point, penalty, trusted, noise_rate)


class LikelihoodWeigher(Weigher):
    """A rule's θ is the judge's coefficients, followed by the whole θ that was held."""

    def __init__(
        self, point: Point, penalty: Penalty | None, trusted: Tensor | None, noise_rate: NoiseRate
    ) -> None:
        super().__init__(point, penalty, trusted, noise_rate)
        if noise_rate != "auto":
            raise no_labels_error(noise_rate)
        assert point.problem.likelihood is not None
        self.likelihood = point.problem.likelihood
        self._held: tuple[Tensor, Targets] | None = None

    @cached_property
    def _bounded(self) -> Point:
        return self._fitted(self._first, None)

    def _has_rules(self, last: Judgement | None) -> bool:
        if isinstance(last, Rule):
            return True
        return last is None and self._targets_at(self._bounded.theta).kind is not Kind.UNKNOWN

    def _ruling_on(self, point: Point) -> Ruling:
        weights = torch.ones_like(point.losses)
        fitted, columns = self._bounded, self.likelihood.columns
        for _ in range(MAX_ROUNDS):
            targets = self._targets_at(fitted.theta)
            if targets.kind is Kind.UNKNOWN:  # never the first time
                break
            start = targets.problem.at(fitted.theta[columns])
            ruling = ruling_on(start, targets, self.penalty and self.penalty.select(columns))
            rule = replace(ruling.rule, theta=torch.cat([ruling.rule.theta, fitted.theta]))
            found = self.by_rule(rule, point)
            if not self.problem.rows.any((found.weights < 0.5) != (weights < 0.5)):
                break
            weights, fitted = found.weights, self._fitted(point, found.weights)
        if not rule.diagnostics and self._is_swayed(self._fitted(fitted, weights), weights):
            rule = replace(rule, diagnostics=(diagnostics.SWAYED,))
        return replace(ruling, rule=rule)

    def _is_swayed(self, final: Point, weights: Tensor) -> bool:
        """Whether the rows that were kept draw the `final` fit far from that to the usual rows."""
        bounded = self._bounded
        objective = WeightedObjective(bounded, None, weights * _bounded_influence_weights(bounded))
        chance = len(final.theta) / self.problem.rows.total
        return bool(objective.value(final) - objective.value(bounded) > _MAX_SWAY_NATS + 4 * chance)

    def _fitted(self, point: Point, weights: Tensor | None) -> Point:
        """All parameters, under these `weights` or bounded influence, and no sample weights."""

        def objective_at(point: Point) -> WeightedObjective:
            found = _bounded_influence_weights(point) if weights is None else weights
            given = self.problem.rows.weights
            return WeightedObjective(
                point, self.penalty, found if given is None else found * (given > 0)
            )

        return descend(objective_at, point, lambda m: m.predicted < TOLERANCE, MAX_STEPS)

    def _seen_by(self, theta: Tensor) -> tuple[Targets, Point, Point]:
        columns = self.likelihood.columns
        coefficients, held = theta[: len(columns)], theta[len(columns) :]
        targets, whole = self._targets_at(held), held.index_copy(0, columns, coefficients)
        return targets, targets.problem.at(coefficients), self.problem.at(whole)

    def _targets_at(self, theta: Tensor) -> Targets:
        if self._held is None or not torch.equal(self._held[0], theta):
            self._held = theta, Targets(self.likelihood.held_at(theta))
        return self._held[1]

    def _suits(self, rule: Rule) -> bool:
        count = len(self.likelihood.columns)
        if len(rule.theta) != count + self.problem.size:
            return False
        return rule.kind is self._targets_at(rule.theta[count:].to(self._first.theta)).kind


def _bounded_influence_weights(point: Point) -> Tensor:
    """Weights under which no row's gradient is far above the usual: Hampel and Krasker's.

    Without them, bad rows would inflate a dispersion until they look good.
    """
    rows, squares = point.problem.rows, point.row_gradients().square().nan_to_num(0)
    # Grades that are all but certain have no gradient, and would make every other one look large.
    weights, is_open = torch.ones_like(point.losses), point.losses.abs() > _CERTAIN_NATS
    for _ in range(ROUGH_ROUNDS):  # bad rows would also inflate the unit of their gradient
        sizes = squares @ (1 / rows.sum(weights.square() @ squares)).nan_to_num(0, 0)
        bound = SUGGESTIVE_Z**2 * rows.pool(sizes.where(is_open, torch.nan)).nanquantile(
            MAJORITY_SHARE
        )
        weights = (bound / sizes).clamp_max(1).nan_to_num(1)
    return weights
