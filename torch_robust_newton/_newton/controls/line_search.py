"""The robust backtracking search of Algorithm 3."""

import math
from dataclasses import dataclass

from ..._tools.checks import check_range
from .move import Move

# The search gives up once the step has shrunk by this factor, or after this many trials.
_MIN_FRACTION = 1e-30
_MAX_TRIALS = 1000
# A step that gains nothing, and has shrunk to this share, is as good as none.
SLIVER = 1e-2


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

    def _search(self, move: Move, lr: float) -> Move:
        """The `move` with the first length that is accepted, or as it is if there is none."""
        length, slope = lr, 2 * move.predicted
        for _ in range(_MAX_TRIALS):
            # Forgiving a shrunken step its rounding would let the fit creep uphill for ever.
            forgiven = self.slack + (move.rounding if length == lr else 0.0)
            trial = move.taken(length)
            if self.sufficient_decrease * length * slope - forgiven <= trial.achieved < math.inf:
                return trial
            length *= self.shrink
            if length * slope <= move.rounding or length < _MIN_FRACTION * lr:
                break
            # If all there is to gain is noise, no sliver of it is sought.
            if length < SLIVER * lr and move.predicted <= move.objective.tolerance():
                break
        return move
