"""A direction, then a line search along it (one pass of the loop in Algorithm 3).

Newton's direction, −H⁻¹g, is in `directions/direct.py`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._tools.precision import epsilon
from ..directions.base import Direction, non_finite_error
from ..objectives.base import Objective
from .base import Move
from .line_search import Backtracking


@dataclass(frozen=True)
class Proposal:
    """A direction in θ, the value's slope along it, and whether the curvature was positive."""

    direction: Tensor
    slope: Tensor
    is_convex: bool


# It takes the objective, the damping and lr.
Proposer = Callable[[Objective, float, float], Proposal]


@dataclass(frozen=True)
class Smooth:
    """Proposes a direction for an objective without an L1 penalty, whatever `lr` is."""

    find_direction: Direction

    def __call__(self, objective: Objective, damping: float, lr: float) -> Proposal:
        step, is_convex = self.find_direction(objective, damping)
        return Proposal(objective.problem.lift(step), objective.gradient @ step, is_convex)


@dataclass(frozen=True)
class LineSearchStep:
    """Undamped steps, which are all that a linear model or gradient descent needs."""

    propose: Proposer
    line_search: Backtracking | None

    def step(
        self, objective: Objective, damping: float = 0.0, lr: float = 1.0, is_first: bool = False
    ) -> Move:
        return self.descend(objective, 0.0, lr)

    def descend(self, objective: Objective, damping: float, lr: float) -> Move:
        start, problem, value = objective.point, objective.problem, objective.value(objective.point)
        proposal = self.propose(objective, damping, lr)
        # Ranks may round differently, and must not come to different decisions.
        first = problem.rows.ranks.first
        readings = torch.stack([value, proposal.slope, objective.rounding])
        level, slope, rounding = first(readings).tolist()
        direction, is_convex = first(proposal.direction), proposal.is_convex
        move = Move(start, direction, 0.0, level, -slope / 2, 0.0, rounding, is_convex)
        if not math.isfinite(level + slope):
            raise non_finite_error("loss, gradient or step")

        def change_at(length: float) -> float:
            move.point = problem.at(_moved(objective, length * direction))
            move.achieved = move.value - float(objective.value(move.point))
            return -move.achieved

        if self.line_search is not None:
            move.length = self.line_search._search(
                change_at, lr, slope, rounding, lambda: move.predicted <= objective.tolerance()
            )
        elif math.isfinite(change_at(lr)):
            move.length = lr
        else:
            raise ValueError(
                "The step would make the loss overflow. Lower lr, or add a line search."
            )
        if not move.length:
            move.point, move.achieved = start, 0.0
        return move


def _moved(objective: Objective, step: Tensor) -> Tensor:
    """θ plus `step`. Under an L1 penalty, what rounding leaves of a step to zero is removed."""
    theta = objective.point.theta
    end = theta + step
    if objective.l1 is None:
        return end
    return end.masked_fill_((objective.l1 > 0) & (end.abs() <= 4 * epsilon(end) * theta.abs()), 0)
