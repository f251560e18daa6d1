"""Weighs a batch by a rule that is made from the latest rows of its stream, taken as one table."""

from dataclasses import replace

from torch import Tensor

from ..._labels.rates import NoiseRate
from ..._newton.objectives.weighted import WeightedObjective
from ..._problem.base import Point
from ..._problem.family import Kind
from ..._problem.linear import LinearProblem
from ..._problem.penalty import Penalty
from ..._rows.standards import DECISIVE_NATS
from ..rule import Rule
from ..solvers.memory import Stream
from ..weigher import Weigher
from ..weighing import Weighing
from .recursive import HORIZON
from .window import Window, as_known, kind_for, window_of

# Two sound fits differ on the rows of one of them by about a nat per parameter. This many, and
# decisively more, are beyond chance.
_NATS_PER_PARAMETER = 2


class Review:
    """The `rule` for a `window`, and the `objective` of its rows at the judge's own fit."""

    def __init__(
        self, window: Window, like: Point, penalty: Penalty | None, noise_rate: NoiseRate
    ) -> None:
        assert isinstance(like.problem, LinearProblem)
        distinct = window.without_epochs()
        start = distinct.problem(like.problem).at(like.theta)
        rule = (
            Weigher(start, penalty, distinct.mask(like.problem), noise_rate).judge(start).judgement
        )
        assert isinstance(rule, Rule)
        self.window, self.rule = window, rule
        self._problem, self._penalty = window.problem(like.problem), penalty
        self.objective = self.under(self.rule)

    def under(self, rule: Rule) -> WeightedObjective:
        """The objective with the weights of that `rule`, and at its fit."""
        point = self._problem.at(rule.theta.to(self._problem.offset))
        weigher = Weigher(point, self._penalty, self.window.mask(self._problem))
        return weigher.by_rule(rule, point).objective(point, self._penalty)

    def refutes(self, theta: Tensor, challenger: Tensor) -> bool:
        """Whether `theta` is worse on these rows than chance would make it."""
        objective, point = self.objective, self.objective.point
        problem, weights = objective.problem, objective.weights
        # Pearson's estimate of the dispersion is the loss that counts as a nat.
        squares = point.local.gradients.square().mean(dim=1).where(weights > 0, 0)
        sums = [weights.square() @ squares, weights @ point.mean_curvatures]
        nat = problem.rows.sum(sums[0]) / problem.rows.sum(sums[1])
        worse, better = (objective.value(problem.at(each)) for each in (theta, challenger))
        chance = nat * (_NATS_PER_PARAMETER * problem.size + DECISIVE_NATS) / objective.total
        return not worse - better <= chance + objective.rounding


def weighed(
    point: Point,
    last: object,
    stream: Stream,
    penalty: Penalty | None,
    trusted: Tensor | None,
    noise_rate: NoiseRate,
) -> tuple[Weighing, Stream, Review | None]:
    """The rule is renewed whenever the stream has doubled, and later once per horizon."""
    window, review = stream.window, None
    if (kind := kind_for(point, window)) is None:
        return (
            Weigher(point, penalty, trusted, noise_rate).by_recent_rows(point, last, False),
            stream,
            None,
        )
    assert isinstance(point.problem, LinearProblem)
    known = as_known(point.problem, kind)
    batch = window_of(known, kind, trusted)
    window = batch.followed_by(window) if window and window.kind is kind else batch
    unjudged = stream.unjudged + known.rows.total
    rule = last if isinstance(last, Rule) and _suits(last, kind, point) else None
    if rule is None or unjudged >= min(stream.rows / 2, HORIZON):
        review, unjudged = Review(window, point, penalty, noise_rate), 0
        rule = review.rule
    seen = known.at(rule.theta.to(point.theta))
    weighing = Weigher(seen, penalty, trusted).by_rule(rule, seen)
    return weighing, replace(stream, window=window, unjudged=unjudged), review


def _suits(rule: Rule, kind: Kind, point: Point) -> bool:
    is_alike = (rule.kind is Kind.LABELS) == (kind is Kind.LABELS)
    return is_alike and len(rule.theta) == len(point.theta)
