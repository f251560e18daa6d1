"""One batch, examined once, and a step on it: aggregate, direction, line search, report."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._aggregate.base import Objective
from .._aggregate.estimated import EstimatedObjective
from .._aggregate.weighted import WeightedObjective
from .._closure.batch import Batch
from .._model.base import Model, Point
from .._steps.base import Move
from .._steps.directions.base import no_curvature_error
from .._steps.verdict import Verdict, verdict_on
from .._weighing.account import Account
from .._weighing.likelihoods import weigher_for
from .._weighing.weigher import Weigher, Weighing
from .memory import Memory
from .method import Method
from .report import Report


@dataclass
class Outcome:
    """What a step came to. Nothing of it has taken effect yet."""

    theta: Tensor
    loss: Tensor
    memory: Memory
    verdict: Verdict
    account: Account | None
    report: Report


class Problem:
    def __init__(self, batch: Batch, model: Model, method: Method) -> None:
        self.batch, self.model, self.method = batch, model, method
        self.parameters, total = model.parameters, model.rows.total
        method.check_size(total, self.parameters.size)
        given = model.rows.ranks.gather([len(batch.usable) - batch.masked])
        self.invalid_rows = sum(count for (count,) in given) - total
        self.penalty = self.parameters.penalty()
        self.stepper = method.stepper(model, self.penalty)
        self._point: Point | None = None
        self._weigher: Weigher | None = None

    def step(self, memory: Memory, is_full_batch: bool, is_first_call: bool) -> Outcome:
        """Step from the parameters' values. A full batch holds all the data."""
        point = self.current_point()
        weighing = self.weigh(point, memory, is_full_batch)
        objective = self.objective(point, weighing)
        if weighing and weighing.reference and (is_full_batch or not memory.steps):
            objective = self._from_best_start(objective, weighing)
        move = self.stepper.step(objective, memory.damping, self._lr, is_first=not memory.steps)
        verdict = verdict_on(objective, move, self._lr, memory.predicted, self.method.is_newton)
        return self._outcome(point, objective, weighing, move, verdict, memory)

    def current_point(self) -> Point:
        theta = self.parameters.read()
        if self._point is None or not torch.equal(self._point.theta, theta):
            self._point = self.model.at(theta)
            self._check_curvature(self._point)
        return self._point

    def weigh(self, point: Point, memory: Memory, is_full_batch: bool) -> Weighing | None:
        if not self.method.is_adaptive:
            return None
        self._weigher = self._weigher or weigher_for(point, self.penalty)
        known = memory.judgement, memory.fingerprint
        return self._weigher.weigh(point, *known, is_full_batch, memory.steps)

    def objective(self, point: Point, weighing: Weighing | None) -> Objective:
        first, second = self.method.estimator, self.method.hessian_estimator
        if not self.method.is_weighted:
            return EstimatedObjective(point, self.penalty, first, second or first)
        if weighing is None:
            return WeightedObjective(point, self.penalty, torch.ones_like(point.losses), second)
        floor = self.model.floor(point)
        return WeightedObjective(point, self.penalty, weighing.pulls, second, floor)

    @property
    def _lr(self) -> float:
        return max(float(group["lr"]) for group in self.parameters.groups)

    def _from_best_start(self, objective: Objective, weighing: Weighing) -> Objective:
        """The judge's own fit is near the end, and for a curve, in the basin of the good rows."""
        if not self.method.is_newton or weighing.reference is None:
            return objective
        if objective.value(objective.point) <= objective.value(weighing.reference):
            return objective
        return self.objective(weighing.reference, weighing)

    def _outcome(
        self,
        before: Point,
        objective: Objective,
        weighing: Weighing | None,
        move: Move,
        verdict: Verdict,
        memory: Memory,
    ) -> Outcome:
        start, self._point = objective.point, move.point
        theta, loss = self._scaled(before, start, move), objective.loss(before)
        # A jump must be made in full, and says nothing of the rows that the closure draws next.
        if start is not before and (theta is not move.point.theta or self.batch.has_effects):
            verdict = Verdict.MOVING
        memory = replace(
            memory, steps=memory.steps + 1, damping=move.damping, predicted=move.predicted
        )
        weights, account, remarks = None, None, []
        if weighing:
            usable = self.batch.usable
            weights = weighing.weights.new_zeros(len(usable))
            weights.masked_scatter_(usable, weighing.weights)
            account = replace(weighing.account, missing=self.invalid_rows)
            remarks = [account.describe(), *account.doubts]
            memory = replace(memory, judgement=weighing.judgement, fingerprint=weighing.fingerprint)
        reason = " ".join(filter(None, [verdict.value, *remarks]))
        report = Report(verdict.converged, reason, 1, [float(loss)], weights, self.invalid_rows)
        return Outcome(theta, loss, memory, verdict, account, report)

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
        penalty = self.penalty
        return theta.masked_fill(penalty.is_dropped(move.point.theta), 0) if penalty else theta

    def _check_curvature(self, point: Point) -> None:
        model = self.model
        if self.method.needs_second_derivatives:
            model.check_second_derivatives(point)
        # A nonlinear model brings curvature of its own.
        if self.method.is_newton and model.is_linear:
            # The profile is costly, but the adaptive weights need it anyway.
            is_curved = not self.method.is_adaptive and model.rows.any(point.curvatures)
            if not is_curved and not model.profile(point).is_curved:
                raise no_curvature_error()
