"""Algorithm 2 of Ioannou, Pydi and Loh: the mean of heavy-tailed data.

Minsker, "Geometric median and robust estimation in Banach spaces", Bernoulli, 2015.
"""

import math
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache

import torch
from torch import Tensor

from .._tools.checks import check_count, check_range
from .._tools.statistics import PIECE
from ._base import Estimator
from ._geometric_median import median_of_rows


@dataclass(frozen=True)
class MedianOfMeans(Estimator):
    """The geometric median of the means of random blocks of rows.

    It follows a shift, a rotation or a common rescaling, and depends on the order of rows. It is
    meant for heavy tails: it withstands gross outliers only in fewer than half of the blocks.

    Args:
        delta: The failure probability δ, in (0, 1). There are 1 + ⌊3.5 log(1/δ)⌋ blocks, 17 by
            default, but no more than rows. Their sizes differ by at most one.
        seed: Selects the blocks, which are the same on every device, whenever the number of rows
            is. The global random stream is not used.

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

    def _pool(self, rows: Tensor) -> Tensor:
        return self._blocks(len(rows), rows.device).means(rows)

    _estimate = staticmethod(median_of_rows)

    def _block_count(self, n: int) -> int:
        return min(n, 1 + math.floor(-3.5 * math.log(self.delta)))

    def _blocks(self, n: int, device: torch.device) -> "Partition":
        return _partition(n, self._block_count(n), int(self.seed), device)


class Partition:
    """Random blocks, so that sorted data does no harm. `labels` has the block of each row."""

    def __init__(self, n: int, count: int, seed: int, device: torch.device) -> None:
        # Drawn on the CPU, since another device's generator gives other numbers.
        generator = torch.Generator().manual_seed(seed)
        labels = torch.randperm(n, generator=generator, device="cpu") % count
        self.labels, self.sizes = labels.to(device), labels.bincount().to(device)[:, None]
        self._order = self.labels.argsort(stable=True)
        pieces = 1 + n // (count * PIECE)
        within = self.sizes * torch.arange(pieces, device=device) // pieces
        self._starts = (self.sizes.cumsum(dim=0) - self.sizes + within).flatten()

    def means(self, rows: Tensor) -> Tensor:
        count, width = len(self.sizes), rows.shape[1]
        if rows.is_cpu and rows.dtype == torch.float64:  # for which the other way is slow
            return rows.new_zeros(count, width).index_add_(0, self.labels, rows).div_(self.sizes)
        # Unlike `index_add`, this sums in a fixed order on a GPU.
        sums = torch.embedding_bag(rows, self._order, self._starts)[0]
        return sums.view(count, -1, width).sum(dim=1).div_(self.sizes)


# A fit asks for the same blocks at every step.
_partition = lru_cache(maxsize=2)(Partition)
