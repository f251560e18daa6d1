"""Algorithm 1 of Ioannou, Pydi and Loh: the mean under Huber's contamination model.

Lai, Rao and Vempala, "Agnostic estimation of mean and covariance", FOCS 2016.
"""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import torch
from torch import Tensor

from .._tools.checks import check_range
from .._tools.numerics import epsilon
from .._tools.statistics import ascending, blocks, distances, median, positive, smallest, tie_margin
from ._base import Estimator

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
        n, d = rows.shape
        count = self._kept_count(n, d, self.delta)
        if d == 1 or n == 1:
            return _interval_means(rows, count)
        # The smallest ball around a robust centre that holds enough of the rows.
        centre = self._centre(rows)
        lengths = distances(rows, centre)
        radius = positive(smallest(lengths, count))
        kept = lengths <= radius + tie_margin(radius)
        # The other rows become zeros, since a GPU would have to wait to learn how many they are.
        weights = kept.to(rows.dtype)[:, None]
        offsets = (rows - centre).mul_(weights / radius)
        shift = offsets.sum(dim=0) / weights.sum()
        axes = _principal_axes(offsets.addcmul_(weights, -shift), min((d + 1) // 2, count - 1))
        mean = centre + shift * radius
        # Stored by columns, which the next median then need not transpose.
        offsets = (axes.T @ torch.sub(rows, mean, out=offsets).T).T
        return mean + axes @ self._estimate(offsets if self.truncation == "lai" else offsets[kept])

    def _centre(self, rows: Tensor) -> Tensor:
        if self.truncation == "lai":
            return median(rows)
        count = self._kept_count(len(rows), 1, self.delta / rows.shape[1])
        return torch.cat([_interval_means(block, count) for block in blocks(rows, dim=1)])

    def _kept_count(self, n: int, d: int, delta: float) -> int:
        margin = 0.0
        if self.truncation == "printed":
            margin = _MARGIN * math.sqrt(d / n * max(math.log(n / (d * delta)), 1))
        share = (1 - self.contamination - margin) * (1 - self.contamination)
        # A minority could consist of outliers alone. Rounding keeps 0.9² · 1000 at 810.
        return max(math.ceil(round(share * n, 6)), n // 2 + 1)


def _principal_axes(centred: Tensor, count: int) -> Tensor:
    """The top `count` axes, as columns. One without variance would be arbitrary, and so is zero."""
    is_wide = centred.shape[1] > len(centred)
    variances, axes = torch.linalg.eigh(centred @ centred.T if is_wide else centred.T @ centred)
    variances, axes = variances[-count:], axes[:, -count:]
    is_real = variances > variances[-1] * (8 * len(axes) * epsilon(axes))
    return centred.T @ (axes * variances.rsqrt()).where(is_real, 0) if is_wide else axes * is_real


def _interval_means(rows: Tensor, count: int) -> Tensor:
    """The mean of each column over the shortest interval that holds `count` of its values."""
    columns = ascending(rows.T)
    starts, ends = columns[:, : len(rows) - count + 1], columns[:, count - 1 :]
    widths = ends - starts
    width = widths.amin(dim=1, keepdim=True)
    margin = tie_margin(width)
    # Equally short intervals are joined, so that neither side is favoured.
    longer = widths > width + margin
    low = starts.masked_fill(longer, math.inf).amin(dim=1, keepdim=True)
    high = ends.masked_fill(longer, -math.inf).amax(dim=1, keepdim=True)
    inside = columns == columns.clamp(low - margin, high + margin)
    return (columns * inside).sum(dim=1) / inside.sum(dim=1)
