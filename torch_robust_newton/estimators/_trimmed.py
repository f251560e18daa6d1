"""The coordinate-wise trimmed mean."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._tools.checks import check_range
from .._tools.statistics import ascending, blocks
from ._base import Estimator


@dataclass(frozen=True)
class TrimmedMean(Estimator):
    """The mean of each coordinate without its extremes, as in `scipy.stats.trim_mean`.

    It ignores the order of rows, and follows a shift or rescaling of any coordinate. Outliers
    that are mild in every coordinate pass, so its error can grow like the root of the dimension.

    Args:
        contamination: The share cut from each end, in [0, 0.5). The count is rounded down.

    Example:
        >>> samples = torch.randn(1000, 2).index_fill(0, torch.arange(3), 1e6)
        >>> bool(TrimmedMean(0.05)(samples).norm() < 0.3)
        True
    """

    contamination: float

    def __post_init__(self) -> None:
        check_range("contamination", self.contamination, 0, 0.5)

    def _estimate(self, rows: Tensor) -> Tensor:
        cut = int(self.contamination * len(rows))
        middles = (ascending(block.T)[:, cut : len(rows) - cut] for block in blocks(rows, dim=1))
        return torch.cat([middle.mean(dim=1) for middle in middles])
