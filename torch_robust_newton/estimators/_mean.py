"""The plain mean."""

from dataclasses import dataclass

from torch import Tensor

from ._base import Estimator


@dataclass(frozen=True)
class Mean(Estimator):
    """The arithmetic mean of the finite rows. It is not robust: it gives plain Newton.

    Example:
        >>> Mean()(torch.tensor([1.0, 3.0, torch.nan]))
        tensor(2.)
    """

    def _estimate(self, rows: Tensor) -> Tensor:
        return rows.mean(dim=0)
