"""A step on one problem: weigh the rows, aggregate them, move, and give a verdict."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._newton import loop
from ..._newton.controls.damped import cautious_damping
from ..._newton.controls.move import Move
from ..._newton.objectives.base import Objective
from ..._newton.objectives.estimated import EstimatedObjective
from ..._newton.objectives.weighted import WeightedObjective
from ..._newton.separation import naming, separating_columns
from ..._newton.verdict import Verdict, no_curvature_error, verdict_on
from ..._problem.base import Point, Problem
from ..._problem.linear import LinearProblem
from ..._problem.penalty import Penalty
from ..likelihoods import weigher_for
from ..weigher import Weigher
from ..weighing import Weighing
from .memory import Memory
from .method import Method

# Multiples of the cautious damping: for a network's first step, and for one on new rows.
_UNTRAINED = 16.0
_NEW_ROWS = 0.25
# After so many steps on changing rows, those without a memory shrink as 1/√t. At 4, a run with a
# schedule of its own has a fifth more error (benchmarks/networks.py).
_FULL_STEPS = 32


@dataclass
class Outcome:
    """What a step came to. `loss` is the robust loss before it."""

    theta: Tensor
    loss: Tensor
    memory: Memory
    move: Move
    weighing: Weighing | None
    verdict: Verdict = Verdict.MOVING
    # Doubts about the estimator, beside those of the judge.
    doubts: tuple[str, ...] = ()

    @property
    def diagnostics(self) -> tuple[str, ...]:
        return self.weighing.account.diagnostics if self.weighing else self.doubts

    @cached_property
    def separating(self) -> list[int]:
        return separating_columns(self.move) if self.verdict is Verdict.SEPARABLE else []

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
        method.check_penalty(problem, penalty)
        # A nonlinear model brings curvature of its own.
        if method.is_newton and isinstance(problem, LinearProblem) and not problem.is_curved():
            raise no_curvature_error()
        self._point: Point | None = None
        self.weigher: Weigher | None = None

    def minimize(self, theta: Tensor, max_steps: int) -> Outcome:
        def step(last: Outcome | None) -> Outcome:
            start, memory = (last.theta, last.memory) if last else (theta, Memory())
            return self.step(start, memory, 1.0, is_full_batch=True)

        return loop.fit(step, Outcome.has_ended, max_steps)

    def step(
        self, theta: Tensor, memory: Memory, lr: Tensor | float, is_full_batch: bool
    ) -> Outcome:
        """A full batch holds all the data, and is not one of many."""
        point, method, largest = self.point_at(theta), self.method, largest_of(lr)
        weighing = self.weigh(point, memory, is_full_batch)
        objective = self.objective(point, weighing)
        if is_full_batch or not memory.steps:
            objective = self._from_best_start(objective, weighing)
        move = method.step(objective, self._damping(objective, memory), largest)
        verdict = verdict_on(move, largest, memory.predicted, method.is_newton)
        memory = replace(memory, damping=move.damping, predicted=move.predicted)
        outcome = self._outcome(
            objective.loss(point), self._with_lr(point, move, lr), move, memory, weighing
        )
        # A jump must be made in full, and says nothing of the rows that are drawn next.
        is_whole = outcome.theta is move.point.theta and not self.problem.is_random
        if objective.point.theta is point.theta or is_whole:
            outcome.verdict = verdict
        outcome.doubts = method.doubts(point)
        return outcome

    def point_at(self, theta: Tensor) -> Point:
        if self._point is None or not torch.equal(self._point.theta, theta):
            self._point = self.problem.at(theta)
        return self._point

    def recalled(self, point: Point, memory: Memory) -> Memory:
        """The part of `memory` that holds for these rows, taken as the whole data."""
        return memory

    def weigh(self, point: Point, memory: Memory, is_full_batch: bool) -> Weighing | None:
        if not self.method.is_adaptive:
            return None
        if self._fixed:
            return replace(self._fixed, warm_start=None) if memory.steps else self._fixed
        self.weigher = self.weigher or weigher_for(
            point, self.penalty, self.trusted, self.method.noise_rate
        )
        # A dict comes from a checkpoint of RobustAdamW, and is of no use here.
        last = None if isinstance(memory.judgement, dict) else memory.judgement
        return self.weigher.weigh(point, last, is_full_batch)

    def objective(self, point: Point, weighing: Weighing | None) -> Objective:
        first, second = self.method.estimator, self.method.hessian_estimator
        if not self.method.is_weighted:
            return EstimatedObjective(point, self.penalty, first, second or first)
        if weighing:
            return weighing.objective(point, self.penalty, second)
        weights = self.problem.rows.weighted(torch.ones_like(point.losses))
        return WeightedObjective(point, self.penalty, weights, second)

    def _damping(self, objective: Objective, memory: Memory) -> float:
        """A network sets out with caution, and so first learns what many rows agree on."""
        if memory.damping or not (self.problem.is_network and self.method.is_newton):
            return memory.damping
        return cautious_damping(objective) * (_NEW_ROWS if memory.steps else _UNTRAINED)

    def _decayed(self, lr: Tensor | float, memory: Memory) -> Tensor | float:
        """For Newton steps that each fit one batch, and would undo the earlier ones."""
        horizon = self.method.remembered_rows
        steps = min(memory.steps, horizon / self.problem.rows.total)
        if steps <= _FULL_STEPS or not self.method.is_newton:
            return lr
        limit = math.sqrt(_FULL_STEPS / steps)
        return lr * (limit / max(largest_of(lr), limit))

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
        self, loss: Tensor, theta: Tensor, move: Move, memory: Memory, weighing: Weighing | None
    ) -> Outcome:
        self._point = move.point if move.point.problem is self.problem else self._point
        judgement = weighing.judgement if weighing else None
        memory = replace(memory, steps=memory.steps + 1, judgement=judgement)
        return Outcome(theta, loss, memory, move, weighing)

    def _with_lr(self, before: Point, move: Move, lr: Tensor | float) -> Tensor:
        """The new θ. `lr` scales both the jump from `before` to a warm start, and the move."""
        start = move.objective.point
        if not isinstance(lr, Tensor) and (lr >= 1 or start.theta is before.theta):
            return move.point.theta
        rates = lr * torch.ones_like(before.theta)
        step = rates * (move.length / (largest_of(lr) or 1)) * move.direction
        theta = before.theta + rates.clamp_max(1) * (start.theta - before.theta) + step
        # Keep an L1 penalty's zeros exact: partial steps would only approach them.
        penalty = self.penalty
        return theta.masked_fill(penalty.is_dropped(move.point.theta), 0) if penalty else theta


def largest_of(lr: Tensor | float) -> float:
    return float(lr.max()) if isinstance(lr, Tensor) else lr
