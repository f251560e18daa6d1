"""Weighs a batch by a rule that is made from the reservoir of its stream, taken as one table."""

import math
from dataclasses import replace
from typing import TypeGuard

import torch
from torch import Tensor

from ..._labels.model import Noise
from ..._newton.objectives.weighted import WeightedObjective, weighted
from ..._online.batches import WINDOW
from ..._problem.base import Point
from ..._problem.family import Kind
from ..._problem.linear import LinearProblem
from ..._problem.penalty import Penalty
from ..._rows.budgets import MIN_SURVEY
from ..._rows.standards import DECISIVE_NATS
from ..._tools.precision import widen
from ..rule import Rule
from ..solvers.base import Solver
from ..solvers.memory import Stream
from ..weigher import Weigher
from ..weighing import Weighing
from .reservoir import Reservoir, as_known, reservoir_of

# Two sound fits differ on the rows of one of them by about a nat per parameter. This many, and
# decisively more, are beyond chance.
_NATS_PER_PARAMETER = 2
# A new rule is due when this share of all rows were surprises, which puts 20 into the reservoir.
_SURPRISING_SHARE = 0.01
# The running fit is checked against the reservoir's whenever the stream has grown by this factor.
_GROWTH = 1.1


class Review:
    """The `objective` of a `reservoir` under a `rule`. `Mean()` has none."""

    def __init__(
        self, reservoir: Reservoir, like: Point, penalty: Penalty | None, rule: Rule | None
    ) -> None:
        assert isinstance(like.problem, LinearProblem)
        self.reservoir, self._theta, self._penalty = reservoir, like.theta, penalty
        self._problem = reservoir.problem(like.problem)
        self.rule, self.objective = rule, self.under(rule)

    def under(self, rule: Rule | None) -> WeightedObjective:
        """The objective with the weights of that `rule`, and at its fit."""
        point = self._problem.at(rule.theta.to(self._theta) if rule else self._theta)
        if rule is None:
            weights = self._problem.rows.weighted(torch.ones_like(point.losses))
            return WeightedObjective(point, self._penalty, weights)
        weigher = Weigher(point, self._penalty, self.reservoir.mask(self._problem))
        return weigher.by_rule(rule, point).objective(point, self._penalty)

    def with_expectations(self) -> Reservoir:
        """The reservoir, with what is usual among its rows."""
        problem, kept = self._problem, self.objective.kept
        deviance = problem.family().deviance(self.objective.point.losses).where(kept, 0)
        usual = 1 - int(problem.rows.tally(kept)) / problem.rows.total
        worst = float(problem.rows.pool(deviance).max())
        return replace(self.reservoir, usual=usual, worst=worst, surprises=0.0)

    def refutes(self, theta: Tensor, challenger: Tensor) -> bool:
        """Whether `theta` is worse on these rows than chance would make it.

        Chance is measured by the rows' own differences, which allows for uneven noise: Vuong,
        "Likelihood ratio tests for model selection and non-nested hypotheses", 1989.
        """
        objective, problem = self.objective, self._problem
        worse, better = problem.at(theta), problem.at(challenger)
        gain = objective.value(worse) - objective.value(better) - objective.rounding
        changes = widen(weighted(worse.losses - better.losses, objective.weights))
        error = problem.rows.sum(changes @ changes).sqrt() / objective.total
        nats = _NATS_PER_PARAMETER * problem.size + DECISIVE_NATS
        return not gain / error <= math.sqrt(nats / 2)


def weighed(
    solver: Solver, point: Point, kind: Kind, last: object, stream: Stream
) -> tuple[Weighing | None, Stream, Review | None]:
    """The batch's weights, the stream with that batch in it, and a review if one is due."""
    assert isinstance(point.problem, LinearProblem)
    method, known = solver.method, as_known(point.problem, kind)
    horizon, new = max(method.remembered_rows, MIN_SURVEY), known.rows.total
    reservoir = reservoir_of(known, kind, solver.trusted)
    if stream.reservoir and stream.reservoir.kind is kind:
        reservoir = stream.reservoir.joined_by(reservoir, horizon)
    rule = last if method.is_adaptive and _suits(last, kind, point) else None
    weighing = _by_rule(rule, known, solver) if rule else None
    here = point if known is point.problem else known.at(point.theta)
    reservoir = _with_surprises(reservoir, here, weighing)
    stream = replace(stream, reservoir=reservoir, unjudged=stream.unjudged + new)
    rows, review = min(stream.rows, horizon), None
    if (method.is_adaptive and not rule) or _is_outdated(rule, reservoir, stream.unjudged, rows):
        rule = _renewed(rule, reservoir, point, solver) if method.is_adaptive else None
        review = Review(reservoir, point, solver.penalty, rule)
        weighing = _by_rule(rule, known, solver) if rule else None
        stream = replace(stream, reservoir=review.with_expectations(), unjudged=0)
    elif here is point and _passes_a_mark(stream.rows - new, stream.rows):
        review = Review(reservoir, point, solver.penalty, rule)
    # After a resume, the later rows must not overrule a majority that they know nothing of.
    return weighing, stream, review if 2 * reservoir.seen >= rows else None


def _suits(rule: object, kind: Kind, point: Point) -> TypeGuard[Rule]:
    if not isinstance(rule, Rule) or len(rule.theta) != len(point.theta):
        return False
    return (rule.kind is Kind.LABELS) == (kind is Kind.LABELS)


def _by_rule(rule: Rule, known: LinearProblem, solver: Solver) -> Weighing:
    seen = known.at(rule.theta.to(known.offset))
    return Weigher(seen, solver.penalty, solver.trusted).by_rule(rule, seen)


def _renewed(last: Rule | None, reservoir: Reservoir, like: Point, solver: Solver) -> Rule:
    assert isinstance(like.problem, LinearProblem)
    rate, distinct = solver.method.noise_rate, reservoir.without_epochs()
    # Wrong labels that one large sample has proved need no proof from the next.
    if rate == "auto" and last and isinstance(last.target, Noise) and 2 * last.rows >= WINDOW:
        rate = "estimate"
    start = distinct.problem(like.problem).at(like.theta)
    rule = Weigher(start, solver.penalty, distinct.mask(like.problem), rate).judge(start).judgement
    assert isinstance(rule, Rule)
    return rule


def _with_surprises(reservoir: Reservoir, known: Point, weighing: Weighing | None) -> Reservoir:
    """Page's cumulative sum, of a batch's rows that are set aside or fit worse than any before."""
    rows, deviance = known.problem.rows, known.problem.family(known).deviance(known.losses)
    is_aside = weighing.weights < 0.5 if weighing else False
    count = int(rows.tally((deviance > reservoir.worst) | is_aside))
    excess = count - (reservoir.usual + _SURPRISING_SHARE) * rows.total
    return replace(reservoir, surprises=max(0, reservoir.surprises + excess))


def _is_outdated(rule: Rule | None, reservoir: Reservoir, unjudged: int, rows: float) -> bool:
    """Whether a stream of `rows` has doubled, or has brought many surprises.

    After a resume, the saved rule holds until there are twice the rows that it was made from.
    """
    is_surprised = reservoir.surprises > _SURPRISING_SHARE * max(rows, WINDOW)
    is_ready = reservoir.seen >= min(rows / 2, 2 * rule.rows if rule else 0)
    return is_ready and (2 * unjudged >= rows or is_surprised)


def _passes_a_mark(before: int, after: int) -> bool:
    """Rows that come in order lead the fit far from where its quadratic holds."""
    return int(math.log(max(before, 1), _GROWTH)) < int(math.log(after, _GROWTH))
