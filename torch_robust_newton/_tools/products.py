"""Matrix products in the form that is quickest on a CPU for their shape."""

import torch
import torch.nn.functional as F
from torch import Tensor

_NARROW = 16
_MAX_TERMS = 2**19
# With more cells in a matrix, the work is in its products and no longer in their overhead.
LARGE = 2**20
_FEW_OUTPUTS = 32


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, as a few vector products if that is little work.

    A CPU's matrix product wakes its threads at any size. That takes milliseconds while another
    library's threads are still spinning, which is longer than a small fit's whole step.
    """
    (height, depth), width = left.shape, right.shape[1]
    is_small = 0 < height * depth * width <= _MAX_TERMS and left.device.type == "cpu"
    if not is_small or min(height, depth, width) > _NARROW:
        return left @ right
    if width <= _NARROW:
        return torch.stack([left @ column for column in right.T], dim=1)
    if height <= _NARROW:
        return product(right.T, left.T).T
    total = left.new_zeros(height, width)
    for column, row in zip(left.T, right):
        total.addcmul_(column[:, None], row)
    return total


def linear(features: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """`F.linear`. For a few outputs of a large table, the transposed product is quicker."""
    if not (1 < len(weight) <= _FEW_OUTPUTS and features.numel() > LARGE):
        return F.linear(features, weight, bias)
    outputs = (weight @ features.T).T.contiguous()
    return outputs if bias is None else outputs.add_(bias)
