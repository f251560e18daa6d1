"""Fits the reservoir of a stream as one table, and says when that is due."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._labels.model import Noise
from ..._newton.objectives.weighted import WeightedObjective
from ..._problem.base import Point
from ..._problem.linear import LinearProblem
from ..._problem.penalty import Penalty
from ..._rows.batches import WINDOW
from ..._rows.standards import DECISIVE_NATS
from ..rule import Rule
from ..solvers.method import Method
from ..weigher import Weigher
from .reservoir import Reservoir, capacity

# Two sound fits differ on the rows of one of them by about a nat per parameter. This many, and
# decisively more, are beyond chance.
_NATS_PER_PARAMETER = 2
# A review is due when this share of all rows were surprises, which puts 20 into the reservoir.
_SURPRISING_SHARE = 0.01


class Review:
    """The `rule` for a `reservoir`, and the `objective` of its rows. `Mean()` has no rule."""

    def __init__(
        self,
        reservoir: Reservoir,
        like: Point,
        penalty: Penalty | None,
        method: Method,
        last: Rule | None,
    ) -> None:
        assert isinstance(like.problem, LinearProblem)
        self.reservoir, self._theta, self._penalty = reservoir, like.theta, penalty
        self._problem, self.rule = reservoir.problem(like.problem), None
        if method.is_adaptive:
            distinct, rate = reservoir.without_epochs(), method.noise_rate
            # Wrong labels that one large sample has proved need no proof from the next.
            if rate == "auto" and last and isinstance(last.target, Noise):
                rate = "estimate" if 2 * last.rows >= WINDOW else rate
            start = distinct.problem(like.problem).at(like.theta)
            rule = Weigher(start, penalty, distinct.mask(like.problem), rate).judge(start).judgement
            assert isinstance(rule, Rule)
            self.rule = rule
        self.objective = self.under(self.rule)

    def under(self, rule: Rule | None) -> WeightedObjective:
        """The objective with the weights of that `rule`, and at its fit."""
        point = self._problem.at(rule.theta.to(self._theta) if rule else self._theta)
        if rule is None:
            weights = self._problem.rows.weighted(torch.ones_like(point.losses))
            return WeightedObjective(point, self._penalty, weights)
        weigher = Weigher(point, self._penalty, self.reservoir.mask(self._problem))
        return weigher.by_rule(rule, point).objective(point, self._penalty)

    def with_expectations(self, theta: Tensor) -> Reservoir:
        """The reservoir, with what is usual among its rows at the fit `theta`."""
        problem, kept = self._problem, self.objective.kept
        deviance = problem.family().deviance(problem.at(theta).losses).where(kept, 0)
        usual = 1 - int(problem.rows.tally(kept)) / problem.rows.total
        worst = float(problem.rows.pool(deviance).max())
        return replace(self.reservoir, usual=usual, worst=worst, surprises=0.0)

    def refutes(self, theta: Tensor, challenger: Tensor) -> bool:
        """Whether `theta` is worse on these rows than chance would make it."""
        objective, point = self.objective, self.objective.point
        problem, weights = objective.problem, objective.weights
        point = point if self.rule else problem.at(challenger)
        # Pearson's estimate of the dispersion is the loss that counts as a nat.
        squares = point.local.gradients.square().mean(dim=1).where(weights > 0, 0)
        sums = [weights.square() @ squares, weights @ point.mean_curvatures]
        nat = problem.rows.sum(sums[0]) / problem.rows.sum(sums[1])
        worse, better = (objective.value(problem.at(each)) for each in (theta, challenger))
        chance = nat * (_NATS_PER_PARAMETER * problem.size + DECISIVE_NATS) / objective.total
        return not worse - better <= chance + objective.rounding


def with_surprises(reservoir: Reservoir, known: Point, kept: Tensor) -> Reservoir:
    """Page's cumulative sum, of a batch's rows that are set aside or fit worse than any before."""
    rows, deviance = known.problem.rows, known.problem.family(known).deviance(known.losses)
    count = int(rows.tally(~kept | (deviance > reservoir.worst)))
    excess = count - (reservoir.usual + _SURPRISING_SHARE) * rows.total
    return replace(reservoir, surprises=max(0, reservoir.surprises + excess))


def is_due(reservoir: Reservoir, rule: Rule | None, unjudged: int, rows: float) -> bool:
    """When a stream of `rows` has doubled, or has brought many surprises.

    After a resume, the saved rule holds until the reservoir has as many rows as it was made from.
    """
    is_surprised = reservoir.surprises > _SURPRISING_SHARE * max(rows, WINDOW)
    needed = min(rule.rows if rule else rows, rows / 2, capacity(reservoir.features.shape[1]))
    return (2 * unjudged >= rows or is_surprised) and reservoir.seen >= needed
