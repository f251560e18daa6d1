"""One step: a direction, and a line search or damping to set its length (Algorithm 3)."""

import math
from dataclasses import dataclass

from ..directions.base import Direction, NonFiniteError, steepest_descent
from ..directions.conjugate_gradient import ConjugateGradient
from ..directions.direct import newton_direction
from ..objectives.base import Objective
from .damped import Damping
from .line_search import Backtracking
from .move import Move, proposed

# Up to this many parameters, a Hessian is quicker than conjugate gradients.
MAX_FOR_HESSIAN = 150
# A step that must shrink by more than this factor has met a curvature that says nothing.
_MIN_LENGTH = 1e-3


@dataclass(frozen=True)
class Stepper:
    find_direction: Direction
    line_search: Backtracking | None

    @classmethod
    def for_size(cls, size: int) -> "Stepper":
        """The outlier detector's own Newton steps, whichever optimizer is in use."""
        is_small = size <= MAX_FOR_HESSIAN
        return cls(newton_direction if is_small else ConjugateGradient(), Backtracking())

    @property
    def is_newton(self) -> bool:
        return self.find_direction is not steepest_descent

    @property
    def is_direct(self) -> bool:
        return self.find_direction is newton_direction

    @property
    def needs_second_derivatives(self) -> bool:
        return self.is_newton and getattr(self.find_direction, "finite_difference", None) is None

    def step(self, objective: Objective, damping: float = 0.0, lr: float = 1.0) -> Move:
        """`damping` is the last move's."""
        if self.line_search and self.is_newton and not objective.problem.is_linear:
            model = self._safer(objective) or objective
            return Damping(self.find_direction, self.line_search, lr).step(
                objective, model, damping
            )
        # A logit of 500 has a slope of 1 and next to no curvature, so Newton's step is absurd.
        # A parabola from each loss to its minimum then gives a better one.
        try:
            move = self._searched(objective, lr)
        except NonFiniteError:
            if (safer := self._safer(objective)) is None:
                raise
            return self._searched(safer, lr)
        is_sound = move.length >= _MIN_LENGTH * lr or move.predicted <= objective.tolerance()
        if (move.is_convex and is_sound) or (safer := self._safer(objective)) is None:
            return move
        return max(self._searched(safer, lr), move, key=lambda found: found.achieved)

    def _safer(self, objective: Objective) -> Objective | None:
        return objective.convexified() if self.needs_second_derivatives else None

    def _searched(self, objective: Objective, lr: float) -> Move:
        move = proposed(self.find_direction, objective, 0.0, lr)
        if self.line_search:
            return self.line_search._search(move, lr)
        if not math.isfinite((move := move.taken(lr)).achieved):
            raise ValueError(
                "The step would make the loss overflow. Lower lr, or add a line search."
            )
        return move
