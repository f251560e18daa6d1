"""A step on one problem: weigh the rows, aggregate them, move, and give a verdict."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..._newton import loop
from ..._newton.controls.base import Move
from ..._newton.directions.base import NoCurvatureError, no_curvature_error
from ..._newton.objectives.base import Objective
from ..._newton.objectives.estimated import EstimatedObjective
from ..._newton.objectives.weighted import WeightedObjective
from ..._newton.separation import naming, separating_columns
from ..._newton.verdict import Verdict, verdict_on
from ..._problem.base import Point, Problem
from ..._problem.linear import LinearProblem
from ..._problem.losses import KnownLoss
from ..._problem.penalty import Penalty
from ..likelihoods import weigher_for
from ..weigher import Weigher
from ..weighing import Weighing
from .memory import Memory
from .method import Method


@dataclass
class Outcome:
    """What a step came to. `loss` is the robust loss before it."""

    theta: Tensor
    loss: Tensor
    memory: Memory
    verdict: Verdict
    weighing: Weighing | None
    separating: list[int] = field(default_factory=list)
    # Doubts about the estimator, beside those of the judge.
    doubts: tuple[str, ...] = ()

    @property
    def diagnostics(self) -> tuple[str, ...]:
        return self.weighing.account.diagnostics if self.weighing else self.doubts

    @property
    def ending(self) -> str:
        """The verdict in words."""
        return f"{self.verdict.value} {naming(self.separating)}".strip()

    def has_ended(self) -> bool:
        return self.verdict.has_ended


class Solver:
    """It changes nothing outside itself. `lr` is one number, or one for each coordinate of θ.

    The rows are judged, and those that are `trusted` kept, unless their weighing is `fixed`.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        penalty: Penalty | None,
        trusted: Tensor | None = None,
        fixed: Weighing | None = None,
    ) -> None:
        self.trusted, self._fixed = trusted, fixed
        self.problem, self.method, self.penalty = problem, method, penalty
        method.check_size(problem.rows.total, problem.size)
        self.stepper = method.stepper(problem, penalty)
        self._point: Point | None = None
        self._weigher: Weigher | None = None

    def minimize(self, theta: Tensor, max_steps: int) -> Outcome:
        def step(last: Outcome | None) -> Outcome:
            if last is None:
                return self.step(theta, Memory(), 1.0, True, is_first_call=True)
            return self.step(last.theta, last.memory, 1.0, True, is_first_call=False)

        return loop.fit(step, Outcome.has_ended, max_steps)

    def step(
        self,
        theta: Tensor,
        memory: Memory,
        lr: Tensor | float,
        is_full_batch: bool,
        is_first_call: bool,
    ) -> Outcome:
        """A full batch holds all the data, and is not one of many."""
        point = self.point_at(theta)
        weighing = self.weigh(point, memory, is_full_batch)
        largest = largest_of(lr)
        objective = self.objective(point, weighing)
        if is_full_batch or not memory.steps:
            objective = self._from_best_start(objective, weighing)
        try:
            move = self.stepper.step(objective, memory.damping, largest, is_first=not memory.steps)
            verdict = verdict_on(objective, move, largest, memory.predicted, self.method.is_newton)
        except NoCurvatureError:
            if not self.problem.is_linear:
                raise
            # The loss is known to be curved elsewhere.
            move, verdict = (
                Move(point, 0 * theta, 0.0, 0.0, 0.0, 0.0, 0.0, False),
                Verdict.SATURATED,
            )
        return self._outcome(point, objective, weighing, move, verdict, memory, lr)

    def point_at(self, theta: Tensor) -> Point:
        if self._point is None or not torch.equal(self._point.theta, theta):
            self._point = self.problem.at(theta)
            self._check_curvature(self._point)
        return self._point

    def recalled(self, point: Point, memory: Memory) -> Memory:
        """The part of `memory` that holds for these rows, taken as the whole data."""
        return memory

    def weigh(self, point: Point, memory: Memory, is_full_batch: bool) -> Weighing | None:
        if not self.method.is_adaptive:
            return None
        if self._fixed:
            return replace(self._fixed, warm_start=None) if memory.steps else self._fixed
        self._weigher = self._weigher or weigher_for(
            point, self.penalty, self.trusted, self.method.noise_rate
        )
        # A dict comes from a checkpoint of RobustAdamW, and is of no use here.
        last = None if isinstance(memory.judgement, dict) else memory.judgement
        return self._weigher.weigh(point, last, is_full_batch)

    def objective(self, point: Point, weighing: Weighing | None) -> Objective:
        first, second = self.method.estimator, self.method.hessian_estimator
        if not self.method.is_weighted:
            return EstimatedObjective(point, self.penalty, first, second or first)
        if weighing:
            return weighing.objective(point, self.penalty, second)
        weights = self.problem.rows.weighted(torch.ones_like(point.losses))
        return WeightedObjective(point, self.penalty, weights, second)

    def _from_best_start(self, objective: Objective, weighing: Weighing | None) -> Objective:
        """The judge's own fit is near the end, and for a curve, in the basin of the good rows."""
        if not self.method.is_newton or weighing is None or weighing.warm_start is None:
            return objective
        # Under heavy wrong labels, a lower value may lie in the basin that believes them.
        is_lower = objective.value(objective.point) <= objective.value(weighing.warm_start)
        if is_lower and not weighing.noise:
            return objective
        return self.objective(weighing.warm_start, weighing)

    def _outcome(
        self,
        before: Point,
        objective: Objective,
        weighing: Weighing | None,
        move: Move,
        verdict: Verdict,
        memory: Memory,
        lr: Tensor | float,
    ) -> Outcome:
        start, self._point = objective.point, move.point
        theta = self._with_lr(before, start, move, lr)
        # A jump must be made in full, and says nothing of the rows that are drawn next.
        if start.theta is not before.theta and (
            theta is not move.point.theta or self.problem.is_random
        ):
            verdict = Verdict.MOVING
        memory = replace(
            memory, steps=memory.steps + 1, damping=move.damping, predicted=move.predicted
        )
        if weighing:
            memory = replace(memory, judgement=weighing.judgement)
        is_separable = verdict is Verdict.SEPARABLE
        columns = separating_columns(objective, move.direction) if is_separable else []
        return Outcome(
            theta,
            objective.loss(before),
            memory,
            verdict,
            weighing,
            columns,
            self.method.doubts(before),
        )

    def _with_lr(self, before: Point, start: Point, move: Move, lr: Tensor | float) -> Tensor:
        """The new θ. `lr` scales both the jump from `before` to the warm `start`, and the move."""
        if not isinstance(lr, Tensor) and (lr >= 1 or start.theta is before.theta):
            return move.point.theta
        rates = lr * torch.ones_like(before.theta)
        step = rates * (move.length / (largest_of(lr) or 1)) * move.direction
        theta = before.theta + rates.clamp_max(1) * (start.theta - before.theta) + step
        # Keep an L1 penalty's zeros exact: partial steps would only approach them.
        penalty = self.penalty
        return theta.masked_fill(penalty.is_dropped(move.point.theta), 0) if penalty else theta

    def _check_curvature(self, point: Point) -> None:
        problem = self.problem
        if self.method.needs_second_derivatives:
            problem.check_second_derivatives(point)
        # A nonlinear model brings curvature of its own.
        if (
            self.method.is_newton
            and isinstance(problem, LinearProblem)
            and not isinstance(problem.loss_fn, KnownLoss)
        ):
            # The family is costly to find, but the adaptive weights need it anyway.
            is_curved = not self.method.is_adaptive and problem.rows.any(point.mean_curvatures)
            if not is_curved and not problem.family(point).is_curved:
                raise no_curvature_error()


def largest_of(lr: Tensor | float) -> float:
    return float(lr.max()) if isinstance(lr, Tensor) else lr
