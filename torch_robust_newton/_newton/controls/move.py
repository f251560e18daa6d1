"""A step from its proposal to its result."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._problem.base import Point
from ..._tools.precision import epsilon
from ..directions.base import Direction, Ridge, non_finite_error
from ..directions.proximal import proximal_step
from ..objectives.base import Objective


@dataclass
class Move:
    """A step of `length` times `direction`, from where the `objective` has `value`, to `point`.

    Attributes:
        predicted: The decrease that a full step promises.
        is_convex: Whether the curvature was positive.
        length: It equals `lr` for a full step, and is 0 until a step has been found.
        achieved: The decrease that this step achieved.
        damping: What to pass to the next step.
        is_final: False if the damping may hide a gain, so that the fit must not end yet.
    """

    objective: Objective
    point: Point
    direction: Tensor
    value: float
    predicted: float
    rounding: float
    is_convex: bool
    length: float = 0.0
    achieved: float = 0.0
    damping: float = 0.0
    is_final: bool = True

    def taken(self, length: float) -> "Move":
        objective, theta = self.objective, self.objective.point.theta
        end = theta + length * self.direction
        if objective.l1 is not None:  # what rounding leaves of a step to zero
            end.masked_fill_((objective.l1 > 0) & (end.abs() <= 4 * epsilon(end) * theta.abs()), 0)
        point = objective.problem.at(end)
        achieved = self.value - float(objective.value(point))
        return replace(self, point=point, length=length, achieved=achieved)


def proposed(direction: Direction, objective: Objective, ridge: Ridge, lr: float) -> Move:
    """The move that the `direction` suggests, which has yet to be taken."""
    if objective.l1 is None:
        step, is_convex = direction(objective, ridge)
        step, slope = objective.problem.lift(step), objective.gradient @ step
    else:
        step, slope, is_convex = proximal_step(direction, objective, ridge, lr or 1.0)
    # Ranks may round differently, and must not come to different decisions.
    ranks = objective.problem.rows.ranks
    readings = torch.stack([objective.value(objective.point), -slope / 2, objective.rounding])
    value, predicted, rounding = ranks.first(readings).tolist()
    if not math.isfinite(value + predicted):
        raise non_finite_error("loss, gradient or step")
    is_convex = not ranks.any(not is_convex)
    return Move(
        objective, objective.point, ranks.first(step), value, predicted, rounding, is_convex
    )
