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
from .._tools.numerics import signed_probe
from .._tools.statistics import (
    PIECE,
    SQUARABLE,
    ascending,
    distances,
    magnitude,
    median,
    ranking,
    smallest,
    tie_margin,
)
from ._base import Estimator

_MAX_ROUNDS = 100
# Rows this many times farther out than the bulk's edge need no spectral evidence. At 2, clean
# exponential data lose their tail (tests/estimators/test_estimator_references.py).
_PRUNING_FACTOR = 5
# The ratio of plain to trimmed variance that passes for clean: enough for exponential tails.
_VARIANCE_RATIO = 2
# Beyond this width, a few products with the rows cost less than their covariance.
_MAX_EXACT = 128
# These raise an axis with twice the variance of the next about a thousandfold.
_LANCZOS_STEPS = 5
# The axis is sought in a sample of this many rows per column, or a sketch of this many columns per
# row, beyond `_MIN_SIZE`. After pruning, a group that could double a variance still shows in those.
_RATIO = 32
_MIN_SIZE = 1000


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
    # It only multiplies all the rows by vectors.
    _lightness = 32

    def __post_init__(self) -> None:
        check_range("contamination", self.contamination, 0, 0.5)

    def _estimate(self, rows: Tensor) -> Tensor:
        index = self._kept(_sketch(rows))
        starts = torch.arange(0, len(index), PIECE, device=index.device)
        return torch.embedding_bag(rows, index, starts)[0].sum(dim=0) / len(index)

    def _kept(self, rows: Tensor) -> Tensor:
        """The indices of the rows that pass."""
        n, d = rows.shape
        suspects = math.ceil(self.contamination * n)
        least = max(n - math.ceil(2 * self.contamination * n), n // 2 + 1)
        # Samples are taken along a ranking, so that the order of the rows cannot change them.
        index = ranking(rows) if n >= 2 * _MIN_SIZE else torch.arange(n, device=rows.device)
        centre = median(_sample(rows, index, _MIN_SIZE))
        lengths = torch.cdist(centre[None], rows, compute_mode="donot_use_mm_for_euclid_dist")[0]
        radius = float(smallest(lengths, least))
        if not 1 / SQUARABLE < radius < SQUARABLE:
            lengths = distances(rows, centre)
            if radius := float(smallest(lengths, least)):
                return self._kept((rows - centre).div_(radius).clamp_(-SQUARABLE, SQUARABLE))
        # Gross outliers go at once: in separate directions, each would take a round of its own.
        index = index.masked_select(lengths.take(index) <= _PRUNING_FACTOR * radius)
        for _ in range(_MAX_ROUNDS):
            if len(index) == least or not radius:
                break
            axis = _top_axis(_sample(rows, index, _MIN_SIZE + _RATIO * d))
            kept = _without_tail(rows.mv(axis).take(index), suspects, len(index) - least)
            if kept is None or len(index := index.masked_select(kept)) == len(kept):
                break
        return index


def _sketch(rows: Tensor) -> Tensor:
    """Very long rows folded up under random signs, which keeps distances to a few percent."""
    width = _MIN_SIZE + _RATIO * len(rows)
    if rows.shape[1] < 2 * width:
        return rows
    sketch = rows.new_zeros(len(rows), width)
    for part, signs in zip(rows.split(width, 1), signed_probe(rows[0]).sign().split(width)):
        sketch[:, : len(signs)].addcmul_(part, signs)
    return sketch


def _sample(rows: Tensor, index: Tensor, count: int) -> Tensor:
    """A copy of `count` or more of `rows[index]`, evenly spaced from either end."""
    if (stride := len(index) // count) > 1:
        index = torch.stack([index, index.flip(0)])[:, : len(index) // 2 : stride].flatten()
    return rows.index_select(0, index)


def _top_axis(rows: Tensor) -> Tensor:
    """The top principal axis, or the best that Lanczos's few products find. It centres `rows`."""
    rows -= rows.mean(dim=0)
    if rows.shape[1] <= _MAX_EXACT:
        return torch.linalg.eigh(rows.T @ rows).eigenvectors[:, -1]
    basis, images = signed_probe(rows[0])[:, None], list[Tensor]()
    for _ in range(_LANCZOS_STEPS):
        basis = torch.linalg.qr(torch.column_stack([basis, *images[-1:]])).Q
        images.append(rows @ basis[:, -1] @ rows)
    products = torch.stack(images)
    axis = torch.linalg.eigh(products @ basis).eigenvectors[:, -1] @ products
    return axis / magnitude(axis)


def _without_tail(projections: Tensor, suspects: int, budget: int) -> Tensor | None:
    """A mask without a tail of at most `budget` rows, or None if they all look clean."""
    n = len(projections)
    deviations = (projections - median(projections)).abs_()
    in_order = ascending(deviations)
    rest = in_order[: n - min(suspects, (n - 1) // 2)]
    plain, squares = torch.stack([projections.var(correction=0), rest @ rest]).tolist()
    variance = max(squares / len(rest) / _consistency(len(rest) / n), torch.finfo(rest.dtype).tiny)
    if plain <= _VARIANCE_RATIO * variance:
        return None
    # Cut where the tail most exceeds twice a Gaussian's, so that most of what goes is corrupt.
    expected = torch.erfc(in_order[-budget:] / math.sqrt(2 * variance))
    surpluses = torch.arange(budget, 0, -1, device=expected.device).sub(expected, alpha=2 * n)
    surplus, first = surpluses.max(dim=0)
    edge = in_order[-budget - 1 :].take(first)
    return (deviations <= edge + tie_margin(edge)) | (surplus <= 0)


def _consistency(share: float) -> float:
    """The variance of the central `share` of a standard Gaussian."""
    edge = NormalDist().inv_cdf((1 + share) / 2)
    return 1 - 2 * edge * NormalDist().pdf(edge) / share
