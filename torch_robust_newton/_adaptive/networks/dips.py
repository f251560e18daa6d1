"""Where a group of bad rows begins, on either side of a network's residuals.

While the fit is poor, such a group lies within the noise's reach, and a network would go on to
learn it. But good rows get scarcer all the way out, however their noise varies, so a dip in the
density gives the group away.
"""

import math

import torch
from torch import Tensor

# In standard deviations of the core. A bin reaches from one edge to the next but one.
_EDGES = tuple(1.25 * 1.2**step for step in range(24))
# In standard errors: how much denser than a dip the rows beyond it must be.
_LEAST_RISE = 3.0
# The central half of a Gaussian is this many standard deviations wide.
_HALF_WIDTH = 1.35


def dips(residuals: Tensor) -> list[float]:
    """The residual at the dip below the core, and at the one above. Infinite if there is none."""
    ordered, half = residuals.sort().values, len(residuals) // 2
    if not half:
        return [-math.inf, math.inf]
    # The shortest half is the core, even if many rows lie to one side of it.
    width, first = (ordered[half:] - ordered[:-half]).min(dim=0)
    centre, sigma = torch.stack([ordered[first] + width / 2, width / _HALF_WIDTH]).tolist()
    if not sigma:
        return [-math.inf, math.inf]
    return [centre + unit * _dip((residuals - centre) / unit) for unit in (-sigma, sigma)]


def _dip(scores: Tensor) -> float:
    edges = scores.new_tensor(_EDGES)
    beyond = (scores > edges[:, None]).sum(dim=1)
    counts, widths = beyond[:-2] - beyond[2:], edges[2:] - edges[:-2]
    # At equal densities, the rows of two bins would be shared out by their widths.
    both, share = counts + counts[:, None], widths / (widths + widths[:, None])
    rises = ((counts - both * share) / (both * share * (1 - share)).sqrt()).nan_to_num(0)
    rise, place = rises.triu(1).amax(dim=1).max(dim=0)
    if rise < _LEAST_RISE:
        return math.inf
    return _EDGES[int((counts / widths)[: place + 1].argmin()) + 1]
