"""A step from its proposal to its result, and the backtracking search of Algorithm 3."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from .._problem.base import Point
from .._tools.checks import check_range
from .._tools.numerics import epsilon
from .objective import Objective

# The search gives up after this many trials.
_MAX_TRIALS = 1000
# A step that gains nothing, and has shrunk to this share, is as good as none.
SLIVER = 1e-2


@dataclass
class Move:
    """A step of `length` times `direction`, from where the `objective` has `value`, to `point`.

    Attributes:
        predicted: The decrease that a full step promises.
        is_convex: Whether the curvature was positive.
        length: It is 1 for a full step, and 0 until a step has been found.
        achieved: The decrease that this step achieved.
        damping: What to pass to the next step.
        may_end_fit: False if the damping may hide a gain, so that the fit must not end yet.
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
    may_end_fit: bool = True

    def is_sliver(self, promised: float) -> bool:
        """If all there is to gain is noise, no small share of it is worth seeking."""
        return promised < SLIVER * self.predicted and self.predicted <= self.objective.tolerance()

    def taken(self, length: float = 1.0) -> "Move":
        objective, theta = self.objective, self.objective.point.theta
        end = theta + length * self.direction
        if objective.l1 is not None:  # what rounding leaves of a step to zero
            end.masked_fill_((objective.l1 > 0) & (end.abs() <= 4 * epsilon(end) * theta.abs()), 0)
        point = objective.problem.at(end)
        achieved = self.value - float(objective.value(point))
        return replace(self, point=point, length=length, achieved=achieved)


@dataclass(frozen=True)
class Backtracking:
    """Shrinks a step until it lowers the robust loss enough, by Armijo's condition.

    Args:
        sufficient_decrease: κ₁, in (0, 0.5): the share of the predicted decrease that is required.
        shrink: κ₂, in (0, 1): the factor by which a rejected step shrinks.
        slack: ζ ≥ 0: a rise in the loss that is forgiven, as a robust estimate is noisy.

    Example:
        >>> model = torch.nn.Linear(2, 1)
        >>> optimizer = RobustNewton(model.parameters(), line_search=Backtracking(shrink=0.25))
    """

    sufficient_decrease: float = 0.01
    shrink: float = 0.5
    slack: float = 0.0

    def __post_init__(self) -> None:
        check_range("sufficient_decrease", self.sufficient_decrease, 0, 0.5, "()")
        check_range("shrink", self.shrink, 0, 1, "()")
        check_range("slack", self.slack, 0, math.inf)

    def _search(self, move: Move) -> Move:
        """The `move` with the first length that is accepted, or as it is if there is none."""
        length, slope = 1.0, 2 * move.predicted
        for _ in range(_MAX_TRIALS):
            # Forgiving a shrunken step its rounding would let the fit creep uphill for ever.
            forgiven = self.slack + (move.rounding if length == 1 else 0.0)
            trial = move.taken(length)
            if self.sufficient_decrease * length * slope - forgiven <= trial.achieved < math.inf:
                return trial
            length *= self.shrink
            if length * slope <= move.rounding or move.is_sliver(length * move.predicted):
                break
        return move
