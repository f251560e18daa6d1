"""The filter for adversarial corruption, in section 7 of Ioannou, Pydi and Loh.

Diakonikolas, Kamath, Kane, Li, Moitra and Stewart, "Robust estimators in high dimensions without
the computational intractability", SIAM Journal on Computing, 2019.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from .._tools.checks import check_range
from .._tools.precision import widen
from ._base import Estimator
from ._statistics import magnitude, median, principal_axes, row_norms, smallest, tie_margin

_MAX_ROUNDS = 100
# Rows this many times farther out than the bulk's edge need no spectral evidence. At 2, clean
# exponential data lose their tail (tests/estimators/test_estimator_references.py).
_PRUNING_FACTOR = 5
# The ratio of plain to trimmed variance that passes for clean: enough for exponential tails.
_VARIANCE_RATIO = 2


@dataclass(frozen=True)
class SpectralFilter(Estimator):
    """Remove the tail along the top principal axis until the variance there looks clean.

    Outliers cannot move the mean far without raising the variance in that direction, so the error
    does not grow with the dimension. The covariance need not be known: the variance along the
    axis is compared with a trimmed one. Clean, light-tailed data is left as it is.

    It ignores the order of rows, and follows a shift or a common rescaling. Its error is on the
    scale of the largest standard deviation, so coordinates should have comparable units.

    Args:
        contamination: An upper bound on the share of outliers, in [0, 0.5). At most twice this
            share of the rows is removed, rounded up, and always fewer than half.

    Example:
        >>> samples = torch.randn(1000, 2).index_fill(0, torch.arange(3), 1e6)
        >>> bool(SpectralFilter(0.05)(samples).norm() < 0.3)
        True
    """

    contamination: float

    def __post_init__(self) -> None:
        check_range("contamination", self.contamination, 0, 0.5)

    def _estimate(self, rows: Tensor) -> Tensor:
        n = len(rows)
        suspects = math.ceil(self.contamination * n)
        least = max(n - math.ceil(2 * self.contamination * n), n // 2 + 1)
        rows = _prune(widen(rows), least)
        for _ in range(_MAX_ROUNDS):
            kept = _filter(rows, suspects, len(rows) - least)
            if len(kept) == len(rows):
                break
            rows = kept
        return rows.mean(dim=0)


def _prune(rows: Tensor, least: int) -> Tensor:
    """Drop gross outliers at once: in separate directions, each would take a round of its own."""
    distances = row_norms(rows - median(rows))
    return rows[distances <= _PRUNING_FACTOR * smallest(distances, least)]


def _filter(rows: Tensor, suspects: int, budget: int) -> Tensor:
    """One round: the rows without a tail of at most `budget`, or all of them if they look clean."""
    if budget == 0:
        return rows
    centred = rows - rows.mean(dim=0)
    axis = principal_axes(centred, 1)
    if axis.numel() == 0:
        return rows
    projections = (centred / magnitude(centred)) @ axis[:, 0]
    deviations = (projections - median(projections)).abs()
    ordered = deviations.sort(descending=True).values
    variance = _trimmed_variance(ordered, min(suspects, (len(rows) - 1) // 2))
    if projections.square().mean() <= _VARIANCE_RATIO * variance:
        return rows
    # Cut where the tail most exceeds twice a Gaussian's, so that most of what goes is corrupt.
    expected = len(rows) * torch.erfc(ordered[:budget] / (2 * variance).sqrt())
    surplus, last = (torch.arange(1, budget + 1, device=rows.device) - 2 * expected).max(dim=0)
    edge = ordered[last + 1]
    return rows[deviations <= edge + tie_margin(edge)] if surplus > 0 else rows


def _trimmed_variance(descending: Tensor, cut: int) -> Tensor:
    """The variance without the `cut` largest deviations, scaled to be right for a Gaussian."""
    share = 1 - cut / len(descending)
    edge = NormalDist().inv_cdf((1 + share) / 2)
    consistency = 1 - 2 * edge * NormalDist().pdf(edge) / share
    variance = descending[cut:].square().mean() / consistency
    return variance.clamp_min(torch.finfo(variance.dtype).tiny)
