"""One batch, examined once, and a step on it: aggregate, direction, line search, report."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ._adaptive.doubts import doubts
from ._adaptive.estimator import AdaptiveWeights
from ._adaptive.tuning import Tuning
from ._adaptive.weigher import Weigher
from ._aggregate.base import Objective
from ._aggregate.estimated import EstimatedObjective
from ._aggregate.weighted import FixedWeights, WeightedObjective, Weighting
from ._closure.batch import Batch
from ._derivatives.base import Point
from ._derivatives.route import build_model
from ._directions.base import no_curvature_error
from ._memory import Memory
from ._method import Method
from ._parameters import Parameters
from ._ranks import Ranks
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
    def __init__(self, batch: Batch, parameters: Parameters, ranks: Ranks, method: Method) -> None:
        self.batch, self.method = batch, method
        self.model = build_model(batch, parameters, ranks, method.needs)
        self.parameters, total = self.model.parameters, self.model.rows.total
        method.check_size(total, self.parameters.size)
        given = ranks.gather([len(batch.usable) - batch.masked])
        self.invalid_rows = sum(count for (count,) in given) - total
        self.stepper = method.stepper(self.model)
        self.weigher = None
        if isinstance(method.estimator, AdaptiveWeights):
            self.weigher = Weigher(self.model, method.find_direction if method.is_newton else None)
        self._point: Point | None = None

    def step(self, memory: Memory, is_all: bool, afresh: bool) -> Outcome:
        """Step from the parameters' values.

        `is_all` says that these rows are the whole data, and `afresh` that what earlier rows have
        taught is to be ignored.
        """
        before = self.current_point()
        start, tuning = self._start(before, memory, is_all, afresh)
        objective = self.objective(start, tuning)
        loss, is_patient = objective.loss(before), tuning is not None and tuning.patience > 0
        if is_patient:
            objective = self.objective(start, tuning, is_patient)

        lr = max(float(group["lr"]) for group in self.parameters.groups)
        move = self.stepper.step(objective, memory.damping, lr, is_first=not memory.steps)
        verdict = judge(objective, move, lr, memory.predicted, self.method.is_newton)
        theta, self._point = self._scaled(before, start, move, lr), move.point
        arrived = theta is move.point.theta
        if is_patient or (not arrived and start is not before):
            verdict = Verdict.MOVING
        tuning = tuning and tuning.less_patient(move.predicted)
        mark = self._fingerprint(theta) if arrived and lr >= 1 else None
        memory = Memory(memory.steps + 1, tuning, move.damping, move.predicted, mark)

        weights, found = self._weights(start, move.point, tuning)
        reason = " ".join([verdict.value, *found])
        report = Report(verdict.converged, reason, 1, [float(loss)], weights, self.invalid_rows)
        return Outcome(theta, loss, memory, verdict, found, report)

    def current_point(self) -> Point:
        theta = self.parameters.read()
        if self._point is None or not torch.equal(self._point.theta, theta):
            self._point = self.model.at(theta)
            self._check_curvature(self._point)
        return self._point

    def objective(self, point: Point, tuning: Tuning | None, is_patient: bool = False) -> Objective:
        first, second = self.method.estimator, self.method.hessian_estimator
        decay = self.parameters.decay()
        if not self.method.is_weighted:
            return EstimatedObjective(point, decay, first, first if second is None else second)
        weighting: Weighting = FixedWeights(torch.ones_like(point.losses))
        if self.weigher and tuning and is_patient:
            weighting = FixedWeights(self.weigher.patient_weights(point, tuning))
        elif self.weigher and tuning:
            weighting = self.weigher.loss(point, tuning)
        return WeightedObjective(point, decay, weighting, second)

    def is_where_left(self, point: Point, memory: Memory) -> bool:
        """Whether the last step was a full one on these very rows, and ended at `point`."""
        mark = memory.fingerprint
        return mark is not None and mark == self._fingerprint(point.theta)

    def _fingerprint(self, theta: Tensor) -> float | None:
        return self.weigher.fingerprint(theta, self.parameters.decay()) if self.weigher else None

    def _start(
        self, point: Point, memory: Memory, is_all: bool, afresh: bool
    ) -> tuple[Point, Tuning | None]:
        if self.weigher is None:
            return point, None
        previous, afresh = memory.tuning, afresh and self.weigher.can_search
        # Patience means that the last step made do without a search.
        if previous and not (afresh and previous.patience) and self.is_where_left(point, memory):
            return point, previous
        previous = None if afresh else previous
        return self.weigher.advance(point, self.parameters.decay(), previous, memory.steps, is_all)

    def _scaled(self, before: Point, start: Point, move: Move, largest_lr: float) -> Tensor:
        """The new θ. Each group's `lr` scales its part of the way to `start`, and of the move."""
        is_uniform = all(group["lr"] == largest_lr for group in self.parameters.groups)
        if is_uniform and (largest_lr >= 1 or start is before):
            return move.point.theta
        lr = self.parameters.option("lr")
        step = lr * (move.length / (largest_lr or 1)) * move.direction
        return before.theta + lr.clamp_max(1) * (start.theta - before.theta) + step

    def _weights(
        self, start: Point, end: Point, tuning: Tuning | None
    ) -> tuple[Tensor | None, list[str]]:
        """A weight for each of the user's rows, and any doubts about them."""
        if tuning is None or self.weigher is None:
            return None, []
        loss = self.weigher.loss(start, tuning)
        weights, usable = loss.weights(end.losses)[0].clamp_max(1), self.batch.usable
        found = doubts(weights, loss.profile, tuning, self.model.rows)
        return weights.new_zeros(len(usable)).masked_scatter_(usable, weights), found

    def _check_curvature(self, point: Point) -> None:
        model = self.model
        if self.method.needs_second_derivatives:
            model.check_second_derivatives(point)
        # A nonlinear model brings curvature of its own.
        if self.method.is_newton and not model.needs_start:
            # The profile is costly, but the adaptive weights need it anyway.
            is_curved = not self.weigher and model.rows.any(point.curvatures)
            if not is_curved and not model.profile(point).is_curved:
                raise no_curvature_error()
