"""The public name of the default."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._problem.family import Kind
from .._tools.precision import epsilon, widen
from ..estimators._base import Estimator
from ..estimators._statistics import magnitude, median
from .judge import judge
from .least_squares import LeastSquares
from .sample import Sample


@dataclass(frozen=True)
class AdaptiveWeights(Estimator):
    """One weight per row, learned from the data and shared by loss, gradient and Hessian.

    It is what `estimator=None` means, and takes no arguments. Called on a tensor `(n, ...)`, it
    gives the weighted mean that it would fit under a squared loss.

    Example:
        >>> samples = torch.randn(1000, 2).index_fill(0, torch.arange(3), 1e6)
        >>> torch.allclose(AdaptiveWeights()(samples), samples[3:].mean(dim=0), atol=1e-4)
        True
    """

    def _estimate(self, rows: Tensor) -> Tensor:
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
            origin=solver.origin,
            refit=solver,
            features=None,
            tangent=solver.tangent,
            resolution=epsilon(rows) ** 2,
            is_squared=True,
        )
        return centre + unit * judge(sample)[0].theta
