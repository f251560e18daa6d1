"""A step on one problem: weigh the rows, aggregate them, move, and give a verdict."""

import math
from collections.abc import Callable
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
from ..._online import History
from ..._online.neighbours import Neighbours
from ..._online.newton import weigh_online
from ..._outliers.detect import detect, settled
from ..._outliers.detector import Detector
from ..._outliers.likelihoods import detect_in_likelihood
from ..._outliers.weights import RowWeights
from ..._problem.base import Point, Problem
from ..._problem.family import Kind
from ..._problem.linear import LinearProblem
from ..._problem.penalty import Penalty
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
    weights: RowWeights | None
    # A sign that the fit may be wrong, in words.
    warning: str
    verdict: Verdict = Verdict.MOVING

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

    The rows are judged, and those that are `trusted` kept, unless their weights are `fixed`.
    """

    _neighbours: Callable[[], Neighbours] | None = None

    def __init__(
        self,
        problem: Problem,
        method: Method,
        penalty: Penalty | None,
        trusted: Tensor | None = None,
        fixed: RowWeights | None = None,
    ) -> None:
        self.trusted, self._fixed = trusted, fixed
        self.problem, self.method, self.penalty = problem, method, penalty
        method.check_size(problem.rows.total, problem.size)
        method.check_penalty(problem, penalty)
        # A nonlinear model brings curvature of its own.
        if method.is_newton and isinstance(problem, LinearProblem) and not problem.is_curved():
            raise no_curvature_error()
        self._point: Point | None = None
        self._weights: RowWeights | None = None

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
        found = self.weigh(point, memory.detector, is_full_batch)
        objective = self.objective(point, found)
        if is_full_batch or not memory.steps:
            objective = self._from_best_start(objective, found)
        move = method.step(objective, self._damping(objective, memory), largest)
        verdict = verdict_on(move, largest, memory.predicted, method.is_newton)
        memory = replace(memory, damping=move.damping, predicted=move.predicted)
        outcome = self._outcome(
            objective.loss(point), self._with_lr(point, move, lr), move, memory, found
        )
        # A jump must be made in full, and says nothing of the rows that are drawn next.
        is_whole = outcome.theta is move.point.theta and not self.problem.is_random
        if objective.point.theta is point.theta or is_whole:
            outcome.verdict = verdict
        outcome.warning = outcome.warning or method.doubt(point)
        return outcome

    def point_at(self, theta: Tensor) -> Point:
        if self._point is None or not torch.equal(self._point.theta, theta):
            self._point = self.problem.at(theta)
        return self._point

    def recalled(self, point: Point, memory: Memory) -> Memory:
        """The part of `memory` that holds for these rows, taken as the whole data."""
        return memory

    def weigh(self, point: Point, last: object, is_full_batch: bool) -> RowWeights | None:
        """A `last` detector must have been fitted to these rows."""
        if not self.method.is_adaptive:
            return None
        if isinstance(last, Detector) and last.suits(self.problem):
            if not (self._weights and self._weights.state is last):
                self._weights = last.weigh(point, self.trusted)
            return replace(self._weights, warm_start=None)
        options = self.trusted, self.method.noise_rate
        if self.problem.likelihood and self.method.noise_rate == "auto":
            if not isinstance(last, History):
                self._weights = detect_in_likelihood(point, self.penalty, self.trusted)
        elif self.problem.has_features and self.problem.family(point).kind is not Kind.UNKNOWN:
            self._weights = self._fixed or settled(
                detect(point, self.penalty, *options)[1], self.penalty
            )
        return self._weights or weigh_online(point, last, *options, is_full_batch, self._neighbours)

    def objective(self, point: Point, found: RowWeights | None) -> Objective:
        first, second = self.method.estimator, self.method.hessian_estimator
        if not self.method.is_weighted:
            return EstimatedObjective(point, self.penalty, first, second or first)
        if found:
            return found.objective(point, self.penalty, second)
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

    def _from_best_start(self, objective: Objective, found: RowWeights | None) -> Objective:
        """The detector's own fit is near the end, and for a curve, in the good rows' basin."""
        if not self.method.is_newton or found is None or found.warm_start is None:
            return objective
        # Under heavy wrong labels, a lower value may lie in the basin that believes them.
        is_lower = objective.value(objective.point) <= objective.value(found.warm_start)
        if is_lower and not found.noise:
            return objective
        return self.objective(found.warm_start, found)

    def _outcome(
        self, loss: Tensor, theta: Tensor, move: Move, memory: Memory, found: RowWeights | None
    ) -> Outcome:
        self._point = move.point if move.point.problem is self.problem else self._point
        memory = replace(memory, steps=memory.steps + 1, detector=found.state if found else None)
        return Outcome(theta, loss, memory, move, found, found.account.warning if found else "")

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
