"""Algorithm 1 of Ioannou, Pydi and Loh: the mean under Huber's contamination model.

Lai, Rao and Vempala, "Agnostic estimation of mean and covariance", FOCS 2016.
"""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import torch
from torch import Tensor

from .._tools.checks import check_range
from .._tools.precision import widen
from ._base import Estimator
from ._statistics import median, principal_axes, row_norms, smallest, tie_margin

# Algorithm 1's C and C_p. The margin is paid again at every level, so it has to be small.
_MARGIN = 0.1


@dataclass(frozen=True)
class AgnosticMean(Estimator):
    """Drop far rows, average along the low-variance half of the axes, and recurse on the rest.

    It ignores the order of rows, and follows a shift or a common rescaling, but not a rotation.
    It always trims, so it is biased on clean but skewed data.

    Args:
        contamination: An upper bound ε on the share of outliers, in [0, 0.5).
        truncation: `"lai"`, the form in the paper's simulations, keeps a share (1 - ε)² around
            the coordinate-wise median and recurses on all rows. `"printed"` keeps a little less,
            around coordinate-wise estimates, and recurses on the kept rows only. In both, a
            truncation keeps more than half of its rows.
        delta: The failure probability in the printed form's share. `"lai"` does not use it.

    Example:
        >>> samples = torch.randn(1000, 2).index_fill(0, torch.arange(3), 1e6)
        >>> bool(AgnosticMean(0.05)(samples).norm() < 0.3)
        True
    """

    contamination: float
    _: KW_ONLY
    truncation: Literal["lai", "printed"] = "lai"
    delta: float = 0.01

    def __post_init__(self) -> None:
        check_range("contamination", self.contamination, 0, 0.5)
        check_range("delta", self.delta, 0, 1, "()")
        if self.truncation not in ("lai", "printed"):
            raise ValueError(
                f'truncation must be "lai" or "printed", but it is {self.truncation!r}.'
            )

    def _estimate(self, rows: Tensor) -> Tensor:
        rows = widen(rows)
        n, d = rows.shape
        if d == 1:
            return _interval_means(rows, self._kept_count(n, 1, self.delta))
        kept = self._truncate(rows)
        mean = kept.mean(dim=0)
        axes = principal_axes(kept - mean, (d + 1) // 2)
        if axes.numel() == 0:
            return mean
        remaining = rows if self.truncation == "lai" else kept
        return mean + axes @ self._estimate((remaining - mean) @ axes)

    def _truncate(self, rows: Tensor) -> Tensor:
        """The rows in the smallest ball around a robust centre that holds enough of them."""
        n, d = rows.shape
        if self.truncation == "lai":
            centre = median(rows)
        else:
            centre = _interval_means(rows, self._kept_count(n, 1, self.delta / d))
        distances = row_norms(rows - centre)
        radius = smallest(distances, self._kept_count(n, d, self.delta))
        return rows[distances <= radius + tie_margin(radius)]

    def _kept_count(self, n: int, d: int, delta: float) -> int:
        margin = 0.0
        if self.truncation == "printed":
            margin = _MARGIN * math.sqrt(d / n * max(math.log(n / (d * delta)), 1))
        share = (1 - self.contamination - margin) * (1 - self.contamination)
        # A minority could consist of outliers alone. Rounding keeps 0.9² · 1000 at 810.
        return max(math.ceil(round(share * n, 6)), n // 2 + 1)


def _interval_means(rows: Tensor, count: int) -> Tensor:
    """The mean of each column over the shortest interval that holds `count` of its values."""
    columns = rows.T.contiguous().sort().values
    starts, ends = columns[:, : len(rows) - count + 1], columns[:, count - 1 :]
    widths = ends - starts
    width = widths.amin(dim=1, keepdim=True)
    margin = tie_margin(width)
    # Equally short intervals are joined, so that neither side is favoured.
    shortest = widths <= width + margin
    low = torch.where(shortest, starts, math.inf).amin(dim=1, keepdim=True)
    high = torch.where(shortest, ends, -math.inf).amax(dim=1, keepdim=True)
    inside = (columns >= low - margin) & (columns <= high + margin)
    return (columns * inside).sum(dim=1) / inside.sum(dim=1)
