"""One move: a direction, then a line search along it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ._aggregate.base import Objective
from ._derivatives.base import Point
from ._directions.base import Direction, non_finite_error
from ._line_search import Backtracking


@dataclass
class Move:
    """`point` lies `length` times `direction` from where the objective had `value`."""

    point: Point
    direction: Tensor
    length: float
    value: float
    # The decrease that a full Newton step promised, and the one that this step achieved.
    predicted: float
    achieved: float
    rounding: float
    is_sound: bool


def descend(
    objective: Objective,
    find_direction: Direction,
    line_search: Backtracking | None,
    first_length: float = 1.0,
    damping: float = 0.0,
) -> Move:
    start, model = objective.point, objective.model
    value, gradient = objective.value(start), objective.gradient
    if not math.isfinite(value + gradient.sum()):
        raise non_finite_error("loss or gradient")
    step, is_sound = find_direction(objective, damping)
    # Ranks may round differently, and must not come to different decisions.
    first = model.rows.ranks.first
    readings = first(torch.stack([value, gradient @ step, objective.rounding])).tolist()
    slope, rounding = readings[1:]
    move = Move(
        start, first(model.lift(step)), 0.0, readings[0], -slope / 2, 0.0, rounding, is_sound
    )
    if not math.isfinite(slope):
        raise non_finite_error("step")

    def change_at(length: float) -> float:
        move.point = model.at(start.theta + length * move.direction)
        move.achieved = move.value - float(objective.value(move.point))
        return -move.achieved

    if line_search is None:
        if not math.isfinite(change_at(first_length)):
            raise ValueError(
                "The step would make the loss overflow. Lower lr, or add a line search."
            )
        move.length = first_length
    else:
        move.length = line_search._search(change_at, first_length, slope, rounding)
    if not move.length:
        move.point, move.achieved = start, 0.0
    return move
