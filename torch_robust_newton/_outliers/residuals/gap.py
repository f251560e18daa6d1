"""Where residuals that stay as they are have their first gap. It never waits for the host."""

import torch
from torch import Tensor

from ..standards import MAX_BAD_SHARE

# The limits that are tried start at this many median residuals, or 2.5 standard deviations.
FIRST_LIMIT = 3.7
# Each is this much farther out, so that about three lie in any gap, and the last at 25,000.
_LIMIT_RATIO = 1.15
_LIMIT_COUNT = 64
# A tail crowds against any limit. There is a gap if this share of the residuals beyond the limit do
# not fit within this factor of it. With a share of 0.18, an arc is misfitted
# (tests/fit/test_robust_curves.py). With a factor of 1.4, a network fits the diamonds table worse.
NEAREST_SHARE = 0.3
_GAP = 1.5
# The last few rows of a tail lie apart by chance: k rows must lie exp(this / k) farther out.
# Without this, a network with one bad target in 1,000 loses as many good ones.
_CHANCE_GAP = 2.0
# How far into a gap the limit lies, in the logarithm. Its start would cut off the good rows' tail.
# At 0.5, shifted targets do a little more harm (tests/training/test_adamw.py).
_INTO_GAP = 0.6


def limit_in_gap(sizes: Tensor, scale: Tensor) -> Tensor:
    """For each column of `sizes` (columns, rows), a limit in the first gap, or beyond all.

    `scale` is each column's median size. A size of NaN does not count.
    """
    ordered = sizes.nan_to_num(torch.inf, torch.inf).sort().values
    total = sizes.isfinite().sum(dim=1, keepdim=True)
    steps = torch.arange(_LIMIT_COUNT, dtype=sizes.dtype, device=sizes.device)
    limits = scale[:, None] * (FIRST_LIMIT * _LIMIT_RATIO**steps)
    within = torch.searchsorted(ordered, limits).minimum(total)
    beyond = total - within
    places = (within + NEAREST_SHARE * beyond).long()
    nearest = ordered.gather(1, places.clamp_max(sizes.shape[1] - 1))
    is_gap = nearest > limits * _GAP * (_CHANCE_GAP / beyond).exp()
    is_end = (is_gap & (beyond < MAX_BAD_SHARE * total)) | (beyond == 0)
    first = limits.where(is_end, torch.inf).amin(dim=1, keepdim=True)
    last = limits.where(~is_end & (limits > first), limits[:, -1:]).amin(dim=1, keepdim=True)
    return (first * (last / first) ** _INTO_GAP)[:, 0].nan_to_num(torch.inf, torch.inf)
