"""Keeps a loss the same function throughout one step of `torch.optim.LBFGS`.

Its line search tries wild points. Weights that followed those would fall to zero, and the loss
with them, and a judge that learned from them would be misled.
"""

import sys
from collections import deque
from types import FrameType

from .._rows.batches import Weights
from .targets import Terms


class LineSearch:
    """The weights of a step's first evaluation. Its closure may make several calls, in turn."""

    def __init__(self) -> None:
        self._weights: deque[Weights] = deque()
        # The step's count of earlier evaluations, which is None outside a step.
        self._step: int | None = None

    def held(self, terms: Terms) -> Weights | None:
        frame = _lbfgs_step()
        names = {} if frame is None else frame.f_locals
        if "orig_loss" in names and self._weights:  # the first evaluation has ended
            self._weights.rotate(-1)
            is_alike = self._weights[-1].gradient.shape == terms.is_present.shape
            return self._weights[-1] if is_alike else None
        step = names["state"]["func_evals"] if "state" in names else None
        if step != self._step:
            self._weights.clear()
        self._step = step
        return None

    def hold(self, weights: Weights) -> Weights:
        """The weights to use. A whole fit under them would learn any row that keeps a gradient."""
        if self._step is None:
            return weights
        robustness, gradient = weights
        self._weights.append(Weights(robustness, gradient.where(robustness > 0, gradient.square())))
        return self._weights[-1]


def _lbfgs_step() -> FrameType | None:
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if (
            frame.f_code.co_name == "step"
            and frame.f_globals.get("__name__") == "torch.optim.lbfgs"
        ):
            return frame
        frame = frame.f_back
    return None
