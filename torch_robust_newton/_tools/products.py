"""Matrix products that stay on one thread while they are small."""

import torch
from torch import Tensor

_NARROW, _MOST_TERMS = 16, 2**19


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, as a few vector products if that is little work.

    A CPU's matrix product wakes its threads at any size. That takes milliseconds while another
    library's threads are still spinning, which is longer than a small fit's whole step.
    """
    (height, depth), width = left.shape, right.shape[1]
    is_small = 0 < height * depth * width <= _MOST_TERMS and left.device.type == "cpu"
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
