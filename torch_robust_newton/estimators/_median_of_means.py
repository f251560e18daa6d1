"""Algorithm 2 of Ioannou, Pydi and Loh: the mean of heavy-tailed data.

Minsker, "Geometric median and robust estimation in Banach spaces", Bernoulli, 2015.
"""

import math
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from .._tools.checks import check_count, check_range
from .._tools.precision import widen
from ._base import Estimator
from ._geometric_median import geometric_median


@dataclass(frozen=True)
class MedianOfMeans(Estimator):
    """The geometric median of the means of random blocks of rows.

    It follows a shift, a rotation or a common rescaling, and depends on the order of rows. It is
    meant for heavy tails: it withstands gross outliers only in fewer than half of the blocks.

    Args:
        delta: The failure probability δ, in (0, 1). There are 1 + ⌊3.5 log(1/δ)⌋ blocks, 17 by
            default, but no more than rows. Their sizes differ by at most one.
        seed: Selects the blocks, which are the same whenever the number of rows and the device
            are. The global random stream is not used.

    Example:
        >>> samples = torch.randn(1000, 2).index_fill(0, torch.arange(3), 1e6)
        >>> bool(MedianOfMeans()(samples).norm() < 0.3)
        True
    """

    delta: float = 0.01
    _: KW_ONLY
    seed: int = 0

    def __post_init__(self) -> None:
        check_range("delta", self.delta, 0, 1, "()")
        check_count("seed", self.seed, least=0)
        check_range("seed", self.seed, 0, 2**64)

    def _estimate(self, rows: Tensor) -> Tensor:
        rows = widen(rows)
        labels = torch.arange(self._block_count(len(rows)), device=rows.device)
        # A product, because index_add sums in no fixed order on a GPU.
        members = (labels[:, None] == self._blocks(len(rows), rows.device)).to(rows.dtype)
        return geometric_median(members @ rows / members.sum(dim=1, keepdim=True))

    def _block_count(self, n: int) -> int:
        return min(n, 1 + math.floor(-3.5 * math.log(self.delta)))

    def _blocks(self, n: int, device: torch.device | str) -> Tensor:
        """The block label of each of `n` rows; random, so that sorted data does no harm."""
        generator = torch.Generator(device).manual_seed(int(self.seed))
        return torch.randperm(n, generator=generator, device=device) % self._block_count(n)
