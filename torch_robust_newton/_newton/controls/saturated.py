"""Newton steps for a linear model, which get out of a start where the losses are saturated."""

from dataclasses import dataclass

from ..directions.base import NonFiniteError
from ..objectives.base import Objective
from .base import Move
from .line_search_step import LineSearchStep

# A step that must shrink by more than this factor has met a curvature that says nothing.
_MIN_LENGTH = 1e-3


@dataclass(frozen=True)
class Desaturating:
    """A logit of 500 has a slope of 1 and next to no curvature, so Newton's step is absurd.

    A parabola from each loss to its minimum then gives a better one.
    """

    inner: LineSearchStep

    def step(
        self, objective: Objective, damping: float = 0.0, lr: float = 1.0, is_first: bool = False
    ) -> Move:
        try:
            move = self.inner.descend(objective, 0.0, lr)
        except NonFiniteError:
            if (safer := objective.convexified()) is None:
                raise
            return self.inner.descend(safer, 0.0, lr)
        is_sound = move.length >= _MIN_LENGTH * lr or move.predicted <= objective.tolerance()
        if is_sound or (safer := objective.convexified()) is None:
            return move
        other = self.inner.descend(safer, 0.0, lr)
        return other if other.achieved > move.achieved else move
