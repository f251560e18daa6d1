"""One batch, examined once, and a step on it: aggregate, direction, line search, report."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ._adaptive.networks.learner import Learner
from ._adaptive.tuning import Tuning
from ._adaptive.weigher import Weigher
from ._aggregate.base import Objective
from ._aggregate.estimated import EstimatedObjective
from ._aggregate.weighted import FixedWeights, WeightedObjective, Weighting
from ._closure.batch import Batch
from ._derivatives.base import Model, Point
from ._directions.base import no_curvature_error
from ._memory import Memory
from ._method import Method
from ._report import Report
from ._steps.base import Move
from ._verdict import Verdict, judge


@dataclass
class Outcome:
    """What a step came to. Nothing of it has taken effect yet."""

    theta: Tensor
    loss: Tensor
    memory: Memory
    verdict: Verdict
    doubts: list[str]
    report: Report


class Problem:
    def __init__(self, batch: Batch, model: Model, method: Method) -> None:
        self.batch, self.model, self.method = batch, model, method
        self.parameters, total = model.parameters, model.rows.total
        method.check_size(total, self.parameters.size)
        given = model.rows.ranks.gather([len(batch.usable) - batch.masked])
        self.invalid_rows = sum(count for (count,) in given) - total
        self.stepper = method.stepper(model)
        self._point: Point | None = None
        self.weigher = self._new_weigher() if method.is_adaptive else None

    def step(self, memory: Memory, is_all: bool, afresh: bool) -> Outcome:
        """Step from the parameters' values.

        `is_all` says that these rows are the whole data, and `afresh` that what earlier rows have
        taught is to be ignored.
        """
        point = self.current_point()
        objective, tuning = self._aggregate(point, memory, is_all, afresh)
        move = self.stepper.step(objective, memory.damping, self._lr, is_first=not memory.steps)
        verdict = judge(objective, move, self._lr, memory.predicted, self.method.is_newton)
        return self._outcome(point, objective, tuning, move, verdict, memory.steps + 1)

    def current_point(self) -> Point:
        theta = self.parameters.read()
        if self._point is None or not torch.equal(self._point.theta, theta):
            self._point = self.model.at(theta)
            self._check_curvature(self._point)
        return self._point

    def objective(self, point: Point, tuning: Tuning | None) -> Objective:
        first, second = self.method.estimator, self.method.hessian_estimator
        penalty = self.parameters.penalty()
        if not self.method.is_weighted:
            return EstimatedObjective(point, penalty, first, first if second is None else second)
        weighting: Weighting = FixedWeights(torch.ones_like(point.losses))
        if self.weigher and tuning:
            weighting = self.weigher.weighting(point, tuning)
        return WeightedObjective(point, penalty, weighting, second)

    @property
    def _lr(self) -> float:
        return max(float(group["lr"]) for group in self.parameters.groups)

    def _new_weigher(self) -> Weigher:
        if not self.model.has_features:
            return Learner(self.model)
        return Weigher(self.model, self.method.search_stepper(self.model))

    def _aggregate(
        self, point: Point, memory: Memory, is_all: bool, afresh: bool
    ) -> tuple[Objective, Tuning | None]:
        """The objective around `point`, or around a better start that the weights have found."""
        if self.weigher is None:
            return self.objective(point, None), None
        start, tuning = self.weigher.advance(
            point, self.parameters.penalty(), memory, is_all, afresh
        )
        return self.objective(start, tuning), tuning

    def _outcome(
        self,
        before: Point,
        objective: Objective,
        tuning: Tuning | None,
        move: Move,
        verdict: Verdict,
        steps: int,
    ) -> Outcome:
        start, self._point = objective.point, move.point
        theta, weights, mark = self._scaled(before, start, move), None, None
        doubts: list[str] = []
        if self.weigher and tuning:
            found, doubts = self.weigher.report(start, move.point, tuning)
            usable, has_arrived = self.batch.usable, theta is move.point.theta
            weights = found.new_zeros(len(usable)).masked_scatter_(usable, found)
            if tuning.patience or not (has_arrived or start is before):
                verdict = Verdict.MOVING
            if has_arrived and self._lr >= 1:
                mark = self.weigher.fingerprint(move.point, objective.penalty)
        loss, reason = objective.loss(before), " ".join([verdict.value, *doubts])
        report = Report(verdict.converged, reason, 1, [float(loss)], weights, self.invalid_rows)
        memory = Memory(steps, tuning, move.damping, move.predicted, mark)
        return Outcome(theta, loss, memory, verdict, doubts, report)

    def _scaled(self, before: Point, start: Point, move: Move) -> Tensor:
        """The new θ. Each group's `lr` scales its part of the way to `start`, and of the move."""
        largest = self._lr
        is_uniform = all(group["lr"] == largest for group in self.parameters.groups)
        if is_uniform and (largest >= 1 or start is before):
            return move.point.theta
        lr = self.parameters.option("lr")
        step = lr * (move.length / (largest or 1)) * move.direction
        theta = before.theta + lr.clamp_max(1) * (start.theta - before.theta) + step
        # A share of the way to zero would never get there.
        penalty = self.parameters.penalty()
        return theta.masked_fill(penalty.is_dropped(move.point.theta), 0) if penalty else theta

    def _check_curvature(self, point: Point) -> None:
        model = self.model
        if self.method.needs_second_derivatives:
            model.check_second_derivatives(point)
        # A nonlinear model brings curvature of its own.
        if self.method.is_newton and not model.needs_start:
            # The profile is costly, but the adaptive weights need it anyway.
            is_curved = not self.method.is_adaptive and model.rows.any(point.curvatures)
            if not is_curved and not model.profile(point).is_curved:
                raise no_curvature_error()
