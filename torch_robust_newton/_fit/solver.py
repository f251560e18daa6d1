"""A step on one problem: weigh the rows, aggregate them, move, and see if the fit has ended."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._newton.damping import cautious_damping
from .._newton.estimated import EstimatedObjective
from .._newton.line_search import Move
from .._newton.objective import Objective, Penalty
from .._newton.past import BatchObjective
from .._newton.termination import (
    Termination,
    naming,
    no_curvature_error,
    separating_columns,
    termination_after,
)
from .._newton.weighted import plain_objective
from .._online import History
from .._online.neighbours import Neighbours
from .._online.newton import weigh_online
from .._outliers.detect import detect
from .._outliers.detector import Detector, RowWeights
from .._outliers.labels.reweighting import settled
from .._outliers.likelihoods import detect_in_likelihood
from .._problem.base import Point, Problem
from .._problem.family import Kind
from .._problem.linear import LinearProblem
from .memory import Memory
from .method import Method

# Multiples of the cautious damping: for a network's first step, and for one on new rows.
_UNTRAINED = 16.0
_NEW_ROWS = 0.25
# After so many steps on changing rows, those without a memory shrink as 1/√t. At 4, a run with a
# schedule of its own has a fifth more error (benchmarks/networks.py).
_FULL_STEPS = 32

# One number, or one for each coordinate of θ.
Rate = Tensor | float


@dataclass
class StepResult:
    """What a step came to. `loss` is the robust loss before it."""

    theta: Tensor
    loss: Tensor
    memory: Memory
    move: Move
    weights: RowWeights | None
    # A sign that the fit may be wrong, in words.
    warning: str
    termination: Termination = Termination.MOVING

    @cached_property
    def separating(self) -> list[int]:
        return separating_columns(self.move) if self.termination is Termination.SEPARABLE else []

    @property
    def ending(self) -> str:
        """The reason in words."""
        return f"{self.termination.value} {naming(self.separating)}".strip()

    @property
    def has_ended(self) -> bool:
        return self.termination.has_ended


class Solver:
    """Takes steps on one problem.

    To evaluate a point may overwrite the parameters, so the caller must write the θ that it wants.
    The rows are judged, and those that are `trusted` kept, unless their `weights` are given.
    """

    _neighbours: Callable[[], Neighbours] | None = None

    def __init__(
        self,
        problem: Problem,
        method: Method,
        penalty: Penalty | None,
        trusted: Tensor | None = None,
        weights: RowWeights | None = None,
    ) -> None:
        self.trusted, self._weights = trusted, weights
        self.problem, self.rows, self.method, self.penalty = problem, problem.rows, method, penalty
        method.check_size(problem.rows.total, problem.size)
        method.check_penalty(problem, penalty)
        # A nonlinear model brings curvature of its own.
        if method.is_newton and isinstance(problem, LinearProblem) and not problem.is_curved():
            raise no_curvature_error()
        self._point: Point | None = None

    def minimize(self, theta: Tensor, max_steps: int) -> StepResult:
        memory = Memory()
        for _ in range(max_steps):
            if (result := self.step(theta, memory, 1.0, is_full_batch=True)).has_ended:
                break
            theta, memory = result.theta, result.memory
        return result

    def step(self, theta: Tensor, memory: Memory, lr: Rate, is_full_batch: bool) -> StepResult:
        """A full batch holds all the data, and is not one of many."""
        point, method = self.point_at(theta), self.method
        found = self.weigh(point, memory.detector, is_full_batch)
        objective = self.objective(point, found)
        if found and found.state is not memory.detector and (is_full_batch or not memory.steps):
            objective = self._from_best_start(objective, found)
        move, pace = self._move(objective, self._damping(objective, memory), lr)
        termination = termination_after(move, memory.predicted, method.is_newton)
        memory = replace(memory, damping=move.damping, predicted=move.predicted)
        result = self._result(objective, point, move, pace, memory, found)
        # A step from the detector's fit can end this one only if it is taken in full, and the
        # losses are not random.
        is_full_step = result.theta is move.point.theta and not self.problem.is_random
        if objective.point.theta is point.theta or is_full_step:
            result.termination = termination
        result.warning = result.warning or method.doubt(point)
        return result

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
        self._weights = self._weights or self._by_refits(point, last)
        options = self.trusted, self.method.noise_rate, is_full_batch, self._neighbours
        return self._weights or weigh_online(point, last, *options)

    def objective(self, point: Point, found: RowWeights | None) -> BatchObjective:
        first, second = self.method.estimator, self.method.hessian_estimator
        if not self.method.is_weighted:
            return EstimatedObjective(point, self.penalty, first, second or first)
        if found:
            objective = found.objective(point, self.penalty)
        else:
            objective = plain_objective(point, self.penalty)
        objective.hessian_estimator = second
        return objective

    def _by_refits(self, point: Point, last: object) -> RowWeights | None:
        problem, noise_rate = self.problem, self.method.noise_rate
        if isinstance(last, Detector) and last.suits(problem):
            return last.weigh(point, self.trusted)
        if problem.likelihood and noise_rate == "auto":
            is_unknown = isinstance(last, History)
            return None if is_unknown else detect_in_likelihood(point, self.penalty, self.trusted)
        if not problem.is_refittable or point.family.kind is Kind.UNKNOWN:
            return None
        return settled(
            detect(point, self.penalty, self.trusted, noise_rate)[1], self.penalty, self.trusted
        )

    def _from_best_start(self, objective: BatchObjective, found: RowWeights) -> BatchObjective:
        """The detector's own fit is near the end, and for a curve, in the good rows' basin."""
        if not self.method.is_newton or found.warm_start is None:
            return objective
        is_lower = objective.value(objective.point) <= objective.value(found.warm_start)
        return objective if is_lower else self.objective(found.warm_start, found)

    def _damping(self, objective: Objective, memory: Memory) -> float:
        """A network sets out with caution, and so first learns what many rows agree on."""
        if memory.damping or not (self.problem.is_network and self.method.is_newton):
            return memory.damping
        return cautious_damping(objective) * (_NEW_ROWS if memory.steps else _UNTRAINED)

    def _decayed(self, lr: Rate, memory: Memory) -> Rate:
        """For Newton steps that each fit one batch, and would undo the earlier ones."""
        steps = min(memory.steps, self.method.remembered_rows / self.rows.total)
        if steps <= _FULL_STEPS or not self.method.is_newton:
            return lr
        return capped(lr, math.sqrt(_FULL_STEPS / steps))

    def _move(self, objective: Objective, damping: float, lr: Rate) -> tuple[Move, Rate]:
        """A whole step, and the share of it to take. That of gradient descent has lr in it."""
        if self.method.is_newton:
            return self.method.step(objective, damping), lr
        largest = largest_of(lr) or 1.0
        return self.method.step(objective, 1 / largest), lr / largest

    def _result(
        self,
        objective: Objective,
        start: Point,
        move: Move,
        pace: Rate,
        memory: Memory,
        found: RowWeights | None,
    ) -> StepResult:
        """With θ moved by that `pace` from the `start` to the end of the `move`."""
        self._point = move.point if move.point.problem is self.problem else self._point
        theta = end = move.point.theta
        if isinstance(pace, Tensor) or pace < 1:
            shares = (pace * torch.ones_like(end)).clamp_max(1)
            # Partial steps would only approach an L1 penalty's zeros.
            if self.penalty:
                shares = shares.ceil().where(self.penalty.is_dropped(end), shares)
            theta = start.theta.lerp(end, shares)
        memory = replace(memory, steps=memory.steps + 1, detector=found.state if found else None)
        warning = found.account.warning if found else ""
        return StepResult(theta, objective.loss(start), memory, move, found, warning)


def capped(lr: Rate, limit: float) -> Rate:
    return lr * (limit / max(largest_of(lr), limit))


def largest_of(lr: Rate) -> float:
    return float(lr.max()) if isinstance(lr, Tensor) else lr
