"""The public name of the default."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._precision import epsilon, widen
from ..estimators._base import Estimator
from ..estimators._statistics import magnitude, median
from .noise import CUTOFFS, best_cutoff, one_scale
from .weigh import weight_of


@dataclass(frozen=True)
class AdaptiveWeights(Estimator):
    """One weight per row, learned from the data and shared by loss, gradient and Hessian.

    It is what `estimator=None` means, and has nothing to tune. Called on a tensor `(n, ...)`, it
    gives the weighted mean that it would fit under a squared loss.
    """

    def _estimate(self, rows: Tensor) -> Tensor:
        centre = median(rows)
        offsets = widen(rows - centre)
        unit = median(magnitude(offsets, dim=1))
        offsets, mean = offsets / unit, torch.zeros_like(offsets[0])
        excess = offsets.square().sum(dim=1)
        least = excess.new_tensor(epsilon(excess))
        scale = one_scale(excess, excess.isfinite(), 1, least)
        cutoff = best_cutoff(excess / scale, CUTOFFS)
        for _ in range(20):
            weights = weight_of((offsets - mean).square().sum(dim=1) / scale, cutoff)
            mean = weights @ offsets.nan_to_num(0, 0, 0) / weights.sum()
        return centre + unit * mean
