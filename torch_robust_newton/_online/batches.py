"""What the online detectors of labels and of residuals share."""

from typing import NamedTuple

from torch import Tensor

# About so many of the latest rows are remembered. They give a rate of 10% to within 0.7 points.
WINDOW = 2000
# A mini-batch and a full one lend the estimate so many cells, or this share if that is more.
_SAMPLED_CELLS = 2**13, 2**19
_SAMPLED_SHARE = 2**-8


class Weights(NamedTuple):
    """Two numbers for each target. Both are 1 for one that was not judged.

    Attributes:
        robustness: In [0, 1], and below 0.5 if the target is set aside. This is what users see.
        gradient: What its loss is multiplied by in the next step.
    """

    robustness: Tensor
    gradient: Tensor


def sampled_rows(values: Tensor, batches_seen: int, is_full_batch: bool = False) -> slice:
    """Evenly spaced rows. The offset moves on, so that no position in a batch is favoured."""
    budget = max(_SAMPLED_CELLS[is_full_batch], int(_SAMPLED_SHARE * values.numel()))
    stride = max(1, min(values.numel() // budget, len(values)))
    return slice(batches_seen % stride, None, stride)
