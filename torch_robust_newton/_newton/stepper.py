"""One step, which is a direction and its length (Algorithm 3), and a loop of such steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._problem.base import Point
from .conjugate_gradient import cg_direction
from .damping import Damping, gauss_newton_direction
from .direct import (
    CONJUGATE,
    DIRECT,
    STEEPEST,
    NonFiniteError,
    Ridge,
    newton_direction,
    non_finite_error,
)
from .lasso import proximal_step
from .line_search import Backtracking, Move
from .objective import Objective

# Up to this many parameters, a Hessian is quicker than conjugate gradients.
MAX_FOR_HESSIAN = 150
# A step that must shrink by more than this factor has met a curvature that says nothing.
_MIN_LENGTH = 1e-3
# A fit of the package's own gives up after so many steps.
MAX_STEPS = 25


@dataclass(frozen=True)
class Stepper:
    """A `finite_difference` replaces the exact products of conjugate gradients."""

    direction: str
    line_search: Backtracking | None
    finite_difference: float | None = field(default=None, kw_only=True)

    @classmethod
    def for_size(cls, size: int) -> "Stepper":
        """The outlier detector's own Newton steps, whichever optimizer is in use."""
        return cls(DIRECT if size <= MAX_FOR_HESSIAN else CONJUGATE, Backtracking())

    @property
    def is_newton(self) -> bool:
        return self.direction != STEEPEST

    @property
    def is_direct(self) -> bool:
        return self.direction == DIRECT

    @property
    def needs_second_derivatives(self) -> bool:
        return self.is_newton and self.finite_difference is None

    def step(self, objective: Objective, damping: float = 0.0) -> Move:
        """`damping` is the last move's. For gradient descent, it is all the curvature: 1 / lr."""
        if not self.is_newton:
            return self._searched(objective, damping)
        if self.line_search and not objective.problem.is_linear:
            control = Damping(self.propose, self.line_search, self.is_direct)
            return control.step(objective, self._safer(objective) or objective, damping)
        # A logit of 500 has a slope of 1 and next to no curvature, so Newton's step is absurd.
        # A parabola from each loss to its minimum then gives a better one.
        try:
            move = self._searched(objective)
        except NonFiniteError:
            if (safer := self._safer(objective)) is None:
                raise
            return self._searched(safer)
        is_sound = move.length >= _MIN_LENGTH or move.predicted <= objective.tolerance()
        if (move.is_convex and is_sound) or (safer := self._safer(objective)) is None:
            return move
        return max(self._searched(safer), move, key=lambda found: found.achieved)

    def descend(
        self,
        objective_at: Callable[[Point], Objective],
        start: Point,
        is_near: Callable[[Move], bool],
        max_steps: int = MAX_STEPS,
    ) -> Move:
        """A fit that keeps no memory, and ends once a move `is_near` enough to the minimum."""
        point, damping = start, 0.0
        for _ in range(max_steps):
            move = self.step(objective_at(point), damping)
            if move.may_end_fit and (not move.length or is_near(move)):
                break
            point, damping = move.point, move.damping
        return move

    def propose(self, objective: Objective, ridge: Ridge) -> Move:
        """The move that the direction suggests, which has yet to be taken."""
        if objective.l1 is None:
            step, is_convex = self._direction(objective, ridge)
            step, slope = objective.problem.lift(step), objective.gradient @ step
        else:
            step, slope, is_convex = proximal_step(self.direction, objective, ridge)
        # Ranks may round differently, and must not come to different decisions.
        ranks, point = objective.rows.ranks, objective.point
        readings = torch.stack([objective.value(point), -slope / 2, objective.rounding])
        value, predicted, rounding = ranks.first(readings).tolist()
        if not math.isfinite(value + predicted):
            raise non_finite_error("loss, gradient or step")
        is_convex = not ranks.any(not is_convex)
        return Move(objective, point, ranks.first(step), value, predicted, rounding, is_convex)

    def _direction(self, objective: Objective, ridge: Ridge) -> tuple[Tensor, bool]:
        if not self.is_newton:
            return -objective.gradient / ridge, True
        if not self.is_direct:
            return cg_direction(objective, ridge, self.finite_difference)
        return (newton_direction if objective.problem.is_linear else gauss_newton_direction)(
            objective, ridge
        )

    def _safer(self, objective: Objective) -> Objective | None:
        return objective.convexified() if self.needs_second_derivatives else None

    def _searched(self, objective: Objective, ridge: Ridge = 0.0) -> Move:
        move = self.propose(objective, ridge)
        if self.line_search:
            return self.line_search._search(move)
        if not math.isfinite((move := move.taken()).achieved):
            raise ValueError(
                "The step would make the loss overflow. Lower lr, or add a line search."
            )
        return move
