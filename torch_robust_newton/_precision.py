"""The dtype for small matrices and long sums."""

import torch
from torch import Tensor


def widen(values: Tensor) -> Tensor:
    """`values` in the most precise dtype that their device has: MPS lacks float64."""
    return values.to(torch.float32 if values.device.type == "mps" else torch.float64)
