"""The public name of the default."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._problem.family import Kind
from .._tools.numerics import epsilon, widen
from .._tools.statistics import magnitude, median
from ..estimators._base import Estimator
from .labels.noise import NoiseRate, check_noise_rate, no_labels_error
from .refits import LeastSquares
from .sample import Sample
from .stages import detect_in


@dataclass(frozen=True)
class AdaptiveWeights(Estimator):
    """One weight per row, learned from the data and shared by loss, gradient and Hessian.

    It is what `estimator=None` means. Called on a tensor `(n, ...)`, it gives the weighted mean
    that it would fit under a squared loss.

    Args:
        noise_rate: The share of wrong class labels. "auto" keeps the plain fit unless noise is
            beyond doubt, "estimate" fits a rate, and a number is used as it is. A tuple has a
            number or "estimate" for each true class, as in `(0, 0.3)` for missed positives.

    Example:
        >>> samples = torch.randn(1000, 2).index_fill(0, torch.arange(3), 1e6)
        >>> torch.allclose(AdaptiveWeights()(samples), samples[3:].mean(dim=0), atol=1e-4)
        True
    """

    noise_rate: NoiseRate = "auto"

    def __post_init__(self) -> None:
        check_noise_rate(self.noise_rate)

    def _estimate(self, rows: Tensor) -> Tensor:
        if self.noise_rate != "auto":
            raise no_labels_error(self.noise_rate)
        centre = median(rows)
        offsets = widen(rows - centre)
        unit = median(magnitude(offsets, dim=1))
        # Beyond this bound a row is bad whatever its size, and its square would overflow.
        bound = 1 / epsilon(rows)
        offsets = (offsets / unit).clamp(-bound, bound)
        solver = LeastSquares(torch.ones_like(offsets[:, :1]), offsets)
        sample = Sample(
            Kind.MEASUREMENTS,
            targets=offsets.sum(dim=1),
            model=solver,
            features=None,
            resolution=epsilon(rows) ** 2,
            is_squared=True,
        )
        return centre + unit * detect_in(sample).detector.theta
