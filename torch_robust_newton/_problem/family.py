"""What kind of targets a loss has, and how low each row's loss can go."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import torch
from torch import Tensor

# A loss that can fall for ever, as a label's can, counts as at least this share of its null value.
MIN_NULL_SHARE = 0.01
# A family that is found by probing is exact to within this factor.
SAME_WITHIN = 1.01


class Kind(Enum):
    MEASUREMENTS = "measurements"
    # Some rows can be fitted ever better, as a count of zero can.
    COUNTS = "counts"
    LABELS = "labels"
    UNKNOWN = "unknown"

    @property
    def needs_prior(self) -> bool:
        """Whether a fit could grow without end."""
        return self in (Kind.COUNTS, Kind.LABELS)


@dataclass(frozen=True)
class Family:
    """Facts about each row's loss as a function of its outputs, with any dispersion held fixed.

    Attributes:
        targets: A class index for each label. Otherwise numbers in the order of the targets, which
            are infinite where a loss falls without end.
        saturated_loss: The least loss that any output could give. The loss above it is the
            *deviance*, here without its usual factor of 2. It is -inf for a row that cannot be
            judged: a masked one, or one without a minimum.
        best: The outputs at the minimum: (n, k).
        curvature: The loss's curvature there: (n,). With several outputs, it is along the way down.
        one_sided: Whether the minimum is only approached at infinity, as for a label or a 0 count.
        null_deviance: The deviance where the outputs are zero.
        null_gradient: The size of the loss's gradient there.
        null_curvature: Its curvature there.
        scales: What each loss has been multiplied by, as by a class weight.
        is_quadratic: Whether each loss is a squared error of one output.
        is_curved: Whether the loss has a second derivative anywhere.
        are_residuals: Whether the target is inside the outputs, as with `distance - radius`.
    """

    kind: Kind
    targets: Tensor
    saturated_loss: Tensor
    best: Tensor
    curvature: Tensor
    one_sided: Tensor
    null_deviance: Tensor
    null_gradient: Tensor
    null_curvature: Tensor
    scales: Tensor
    is_quadratic: bool = False
    is_curved: bool = True
    are_residuals: bool = False

    @property
    def judged(self) -> Tensor:
        """The rows whose loss has a minimum, and that count at all."""
        return self.saturated_loss.isfinite()

    def deviance(self, losses: Tensor) -> Tensor:
        return (losses - self.saturated_loss).nan_to_num(torch.inf, torch.inf, torch.inf)

    def unscaled(self) -> "Family":
        """With the losses taken as they are, whatever factors they seem to have."""
        return replace(self, scales=torch.ones_like(self.scales))

    def select(self, index: Tensor) -> "Family":
        parts: dict[str, Any] = {
            name: part.index_select(0, index)
            for name, part in vars(self).items()
            if isinstance(part, Tensor)
        }
        return replace(self, **parts)


def are_even(values: Tensor) -> bool:
    """Whether these positive values are all but equal. NaN does not count."""
    return bool(values.nan_to_num(0).max() < SAME_WITHIN * values.nan_to_num(torch.inf).min())
