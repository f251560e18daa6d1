"""The robust backtracking search of Algorithm 3."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..._tools.checks import check_range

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

    def _accepts(self, change: float, predicted: float, rounding: float) -> bool:
        return -math.inf < change <= self.sufficient_decrease * predicted + self.slack + rounding

    def _search(
        self,
        change_at: Callable[[float], float],
        first: float,
        slope: float,
        rounding: float,
        is_level: Callable[[], bool],
    ) -> float:
        """The accepted step length, which is the last one tried, or 0 if there is none.

        If the value `is_level`, so that all there is to gain is noise, no sliver of it is sought.
        """
        length = first
        for _ in range(_MAX_TRIALS):
            # Forgiving a shrunken step its rounding would let the fit creep uphill for ever.
            forgiven = rounding if length == first else 0.0
            if self._accepts(change_at(length), length * slope, forgiven):
                return length
            length *= self.shrink
            if -length * slope <= rounding or length < _MIN_FRACTION * first:
                break
            if length < SLIVER * first and is_level():
                break
        return 0.0
