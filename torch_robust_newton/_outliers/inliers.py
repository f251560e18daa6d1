"""What a stage finds of a sample's rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .leverage import LeverageGroup
from .sample import Fit, projected


@dataclass(frozen=True)
class Cutoff:
    """A row is bad if its residual is over `limit` times the root of its `scale`.

    Attributes:
        size: The mean of twice a good row's deviance.
        frame: The least, the middle and the greatest prediction, and their spread.
        shape: The logarithm of a factor on `size`, as a parabola in the prediction's score.
        least: No row's scale is below this.
        precisions: Whether a row's noise is smaller by its weight.
        missing_code: A target that stands for a missing one.
    """

    size: Tensor
    limit: float = 1.0
    frame: Tensor | None = None
    shape: Tensor | None = None
    least: Tensor | None = None
    precisions: bool = False
    missing_code: float | None = None

    def scale(self, outputs: Tensor) -> Tensor:
        if self.frame is None or self.shape is None:
            return self.size
        return (self.size * (scale_basis(outputs, self.frame) @ self.shape).exp()).clamp(self.least)


def scale_basis(outputs: Tensor, frame: Tensor) -> Tensor:
    """Powers of the prediction without units, with its long tails drawn in, never extrapolated."""
    low, middle, high, spread = frame
    scores = ((projected(outputs).clamp(low, high) - middle) / spread).asinh().nan_to_num(0, 0, 0)
    return torch.stack([torch.ones_like(scores), scores, scores.square()], dim=1)


@dataclass(frozen=True)
class Inliers:
    """A `fit` to the `kept` rows, which are those within the `cutoff`.

    Attributes:
        group: The leverage points that fail together.
        is_gaussian: Whether the kept rows show the model to be right, with Gaussian errors.
        warning: A sign that this may be wrong, in words.
    """

    fit: Fit
    kept: Tensor
    cutoff: Cutoff
    group: LeverageGroup | None = None
    is_gaussian: bool = False
    warning: str = ""

    @property
    def drops_group(self) -> bool:
        """Under the Gaussian model, rows that contradict it are errors however real they look."""
        return self.group is not None and (self.is_gaussian or not self.group.is_real)
