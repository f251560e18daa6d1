"""A direction, then a line search along it (Algorithm 3)."""

import math
from dataclasses import dataclass

import torch

from .._aggregate.base import Objective
from .._directions.base import Direction, non_finite_error
from .._line_search import Backtracking
from .base import Move, starting_value


@dataclass(frozen=True)
class Straight:
    """Undamped steps, which are all that a linear model or gradient descent needs."""

    find_direction: Direction
    line_search: Backtracking | None

    def step(
        self, objective: Objective, damping: float = 0.0, lr: float = 1.0, is_first: bool = False
    ) -> Move:
        return self.descend(objective, 0.0, lr)

    def descend(self, objective: Objective, damping: float, lr: float) -> Move:
        start, model, value = objective.point, objective.model, starting_value(objective)
        step, is_sound = self.find_direction(objective, damping)
        # Ranks may round differently, and must not come to different decisions.
        first = model.rows.ranks.first
        readings = torch.stack([value, objective.gradient @ step, objective.rounding])
        level, slope, rounding = first(readings).tolist()
        move = Move(start, first(model.lift(step)), 0.0, level, -slope / 2, 0.0, rounding, is_sound)
        if not math.isfinite(slope):
            raise non_finite_error("step")

        def change_at(length: float) -> float:
            move.point = model.at(start.theta + length * move.direction)
            move.achieved = move.value - float(objective.value(move.point))
            return -move.achieved

        if self.line_search is not None:
            move.length = self.line_search._search(change_at, lr, slope, rounding)
        elif math.isfinite(change_at(lr)):
            move.length = lr
        else:
            raise ValueError(
                "The step would make the loss overflow. Lower lr, or add a line search."
            )
        if not move.length:
            move.point, move.achieved = start, 0.0
        return move
