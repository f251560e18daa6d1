"""Weighs a batch by a detector that is fitted to the reservoir of its stream."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from .._newton.objective import Penalty
from .._newton.stepper import Stepper
from .._newton.weighted import WeightedObjective, plain_objective, weighted
from .._online.batches import WINDOW
from .._outliers.detect import detect
from .._outliers.detector import Detector, RowWeights
from .._outliers.labels.reweighting import settled
from .._outliers.standards import DECISIVE_NATS, MIN_SURVEY
from .._problem.base import Point
from .._problem.family import Kind
from .._problem.linear import LinearProblem
from .._tools.numerics import widen
from .memory import Stream
from .reservoir import Reservoir, as_known, capacity, reservoir_of
from .solver import Solver

# Two sound fits differ on the rows of one of them by about a nat per parameter. This many, and
# decisively more, are beyond chance.
_NATS_PER_PARAMETER = 2
# A new detector is due when this share of all rows were surprises: 20 in the reservoir.
_SURPRISING_SHARE = 0.01
# The running fit is checked against the reservoir's whenever the stream has grown by this factor.
_GROWTH = 1.1


class Review:
    """The `objective` of a `reservoir` under a `detector`. `Mean()` has none."""

    def __init__(
        self, reservoir: Reservoir, like: Point, penalty: Penalty | None, detector: Detector | None
    ) -> None:
        assert isinstance(like.problem, LinearProblem)
        self.reservoir, self._theta, self._penalty = reservoir, like.theta, penalty
        self._problem, self._trusted = reservoir.posed(like.problem)
        self.objective = self.under(detector)

    def under(self, detector: Detector | None) -> WeightedObjective:
        """The objective with the weights of that `detector`, and at its fit."""
        point = self._problem.at(detector.theta.to(self._theta) if detector else self._theta)
        if detector is None:
            return plain_objective(point, self._penalty)
        return detector.weigh(point, self._trusted).objective(point, self._penalty)

    def with_expectations(self) -> Reservoir:
        """The reservoir, with what is usual among its rows."""
        problem, kept = self._problem, self.objective.kept
        deviance = problem.family().deviance(self.objective.point.losses).where(kept, 0)
        usual = 1 - int(problem.rows.tally(kept)) / problem.rows.total
        worst = float(problem.rows.pool(deviance).max())
        return replace(self.reservoir, usual=usual, worst=worst, surprises=0.0)

    def refutes(self, theta: Tensor) -> bool:
        """Whether `theta` is worse than a step toward these rows' own fit, by more than chance.

        Chance is measured by the rows' own differences, which allows for uneven noise: Vuong,
        "Likelihood ratio tests for model selection and non-nested hypotheses", 1989.
        """
        objective, problem = self.objective, self._problem
        worse, better = problem.at(theta), Stepper.for_size(problem.size).step(objective).point
        gain = objective.value(worse) - objective.value(better) - objective.rounding
        changes = widen(weighted(worse.losses - better.losses, objective.weights))
        error = problem.rows.sum(changes @ changes).sqrt() / objective.total
        nats = _NATS_PER_PARAMETER * problem.size + DECISIVE_NATS
        return not gain / error <= math.sqrt(nats / 2)


def weigh_batch(
    solver: Solver, point: Point, kind: Kind, last: Any, stream: Stream
) -> tuple[RowWeights | None, Stream, Review | None]:
    """The batch's weights, the stream with that batch in it, and a review if one is due."""
    assert isinstance(point.problem, LinearProblem)
    method, known = solver.method, as_known(point.problem, kind)
    horizon, new = max(method.remembered_rows, MIN_SURVEY), known.rows.total
    reservoir = reservoir_of(known, kind, solver.trusted)
    if stream.reservoir and stream.reservoir.kind is kind:
        reservoir = stream.reservoir.joined_by(reservoir, capacity(known), horizon)
    here = point if known is point.problem else known.at(point.theta)
    suits = isinstance(last, Detector) and last.suits(point.problem) and method.is_adaptive
    detector = last if suits and last.has_labels == (kind is Kind.LABELS) else None
    # The running fit has seen more labels than the detector's own, and so weighs them better.
    follows = detector and detector.noise and not detector.noise.is_frozen
    current = replace(last, theta=here.theta) if follows else detector
    found = current.weigh(here, solver.trusted) if current else None
    reservoir = _with_surprises(reservoir, here, found)
    stream = replace(stream, reservoir=reservoir, unjudged=stream.unjudged + new)
    rows, review = min(stream.rows, horizon), None
    if (method.is_adaptive and not detector) or _is_outdated(
        detector, reservoir, stream.unjudged, rows
    ):
        detector = _renewed(detector, reservoir, point, solver) if method.is_adaptive else None
        review = Review(reservoir, point, solver.penalty, detector)
        found = detector.weigh(here, solver.trusted) if detector else None
        stream = replace(stream, reservoir=review.with_expectations(), unjudged=0)
    elif here is point and _passes_a_mark(stream.rows - new, stream.rows):
        review = Review(reservoir, point, solver.penalty, detector)
    # After a resume, the later rows must not overrule a majority that they know nothing of.
    return found, stream, review if 2 * reservoir.seen >= rows else None


def _renewed(last: Detector | None, reservoir: Reservoir, like: Point, solver: Solver) -> Detector:
    assert isinstance(like.problem, LinearProblem)
    rate = solver.method.noise_rate
    # Wrong labels that one large sample has proved need no proof from the next.
    if rate == "auto" and last and last.noise and 2 * last.rows >= WINDOW:
        rate = "estimate"
    problem, trusted = reservoir.without_epochs().posed(like.problem)
    found = detect(problem.at(like.theta), solver.penalty, trusted, rate)[1]
    return settled(found, solver.penalty, trusted).state


def _with_surprises(reservoir: Reservoir, known: Point, found: RowWeights | None) -> Reservoir:
    """Page's cumulative sum, of a batch's rows that are set aside or fit worse than any before."""
    rows, deviance = known.rows, known.family.deviance(known.losses)
    is_aside = found.weights < 0.5 if found else False
    count = int(rows.tally((deviance > reservoir.worst) | is_aside))
    excess = count - (reservoir.usual + _SURPRISING_SHARE) * rows.total
    return replace(reservoir, surprises=max(0, reservoir.surprises + excess))


def _is_outdated(
    detector: Detector | None, reservoir: Reservoir, unjudged: int, rows: float
) -> bool:
    """Whether a stream of `rows` has doubled, or has brought many surprises.

    After a resume, the saved detector holds until there are twice the rows that it was fitted to.
    """
    is_surprised = reservoir.surprises > _SURPRISING_SHARE * max(rows, WINDOW)
    is_ready = reservoir.seen >= min(rows / 2, 2 * detector.rows if detector else 0)
    return is_ready and (2 * unjudged >= rows or is_surprised)


def _passes_a_mark(before: int, after: int) -> bool:
    """Rows that come in order lead the fit far from where its quadratic holds."""
    return int(math.log(max(before, 1), _GROWTH)) < int(math.log(after, _GROWTH))
