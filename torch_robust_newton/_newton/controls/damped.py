"""Nonlinear Newton steps: Levenberg and Marquardt's damping, on top of the line search."""

from dataclasses import dataclass

from ..objectives.base import Objective
from .base import Move
from .line_search_step import LineSearchStep

# For a first step that meets negative curvature: a leap from there would saturate a network.
_NONCONVEX_DAMPING = 1.0
_FIRST_DAMPING = 1e-2
_MAX_DAMPING = 1e3
_NEGLIGIBLE_DAMPING = 1e-8
# The factors by which the damping changes.
_RAISE = 4
_LOWER = 3


@dataclass(frozen=True)
class Damped:
    """Shortens Newton steps for as long as the line search finds the quadratic model wrong."""

    inner: LineSearchStep

    def step(
        self, objective: Objective, damping: float = 0.0, lr: float = 1.0, is_first: bool = False
    ) -> Move:
        move = self.inner.descend(objective, damping, lr)
        if is_first and not move.is_convex:
            damping = _NONCONVEX_DAMPING
            move = self.inner.descend(objective, damping, lr)
        if move.predicted <= move.rounding:  # the damping may hide a gain, so look without it
            move.is_final = not damping
        elif move.length == lr:
            move.damping = damping / _LOWER if damping > _NEGLIGIBLE_DAMPING else 0.0
            move.is_final = not damping
        else:
            move.damping = min(max(_RAISE * damping, _FIRST_DAMPING), _MAX_DAMPING)
            move.is_final = damping == _MAX_DAMPING or (not damping and _is_level(objective, move))
            # What a damped step promises says nothing of what is left to gain.
            move.is_convex &= not damping
        return move


def _is_level(objective: Objective, move: Move) -> bool:
    return move.is_convex and not move.length and move.predicted <= objective.tolerance()
