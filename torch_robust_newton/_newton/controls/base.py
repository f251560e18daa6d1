"""What the ways of stepping share."""

import math
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from ..._problem.base import Point
from ..directions.base import non_finite_error
from ..objectives.base import Objective


@dataclass
class Move:
    """`point` lies `length` times `direction` from where the objective had `value`.

    Attributes:
        length: It equals `lr` for a full step, and is 0 if no step was found. Any other length
            tells the callers that `predicted` was not to be trusted.
        predicted: The decrease that a full step promised.
        achieved: The decrease that this step achieved.
        is_convex: Whether the curvature was positive.
        damping: What to pass to the next step.
        is_final: False if the damping may hide a gain, so that the fit must not end yet.
    """

    point: Point
    direction: Tensor
    length: float
    value: float
    predicted: float
    achieved: float
    rounding: float
    is_convex: bool
    damping: float = 0.0
    is_final: bool = True


class Stepper(Protocol):
    def step(
        self, objective: Objective, damping: float = 0.0, lr: float = 1.0, is_first: bool = False
    ) -> Move:
        """One move. `damping` is the last move's, and `is_first` says that θ is untrained."""


def starting_value(objective: Objective) -> Tensor:
    value = objective.value(objective.point)
    if not math.isfinite(value + objective.gradient.sum()):
        raise non_finite_error("loss or gradient")
    return value
