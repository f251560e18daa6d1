"""The geometric median: Weiszfeld's steps while they converge quickly, and else Newton's."""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._tools.precision import epsilon, widen
from .._tools.statistics import CACHE_CELLS, SQUARABLE, blocks, median, ranking
from ._base import check_samples, reduce_rows
from ._median_by_newton import MAX_ITERATIONS, by_newton

# Weiszfeld's steps go on while each is at most this share of the one before.
_MAX_RATE = 0.7
# A quicker rate is not believed, since it can hide a slower part of the error.
_MIN_RATE = 0.03
# On small inputs, this many per byte of precision are taken before the host waits for the result.
_UNCHECKED = 2
# For up to this many rows, each this many times as long, a Gram matrix costs less than the steps.
_FEW_ROWS, _LONG = 40, 500
# It loses two digits of a squared distance that is this many times below the rows' own squares.
_GRAM_RANGE = 100


def geometric_median(points: Tensor) -> Tensor:
    """The point with the least sum of Euclidean distances to `points`: `(n, ...)` to `(...)`.

    It is found to nearly the precision of the points. It ignores their order, follows a shift, a
    rotation or a common rescaling, and withstands any minority of outliers. For points on a line
    it is their ordinary median. Points that hold a NaN or an infinity are left out, and the
    result is detached from autograd.
    """
    check_samples(points)
    return reduce_rows(median_of_rows, points)


def median_of_rows(rows: Tensor) -> Tensor:
    """The geometric median of finite rows `(n, d)`."""
    if rows.shape[1] == 1 or len(rows) <= 2:
        return median(rows)
    # On a line this is the ordinary median. The pulls would cancel at other points near it too.
    start = rows[ranking(rows)[(len(rows) - 1) // 2 : len(rows) // 2 + 1]].mean(dim=0)
    for method in _by_gram_matrix, _by_weiszfeld:
        if (centre := method(rows, start)) is not None:
            return centre
    return by_newton(rows)


def _by_gram_matrix(rows: Tensor, origin: Tensor) -> Tensor | None:
    """Weiszfeld's steps on the weights of a few long rows, if their products have enough digits."""
    if len(rows) > _FEW_ROWS or rows.shape[1] < _LONG * len(rows):
        return None
    parts = blocks(rows, dim=1)
    offsets = map(torch.sub, parts, origin.split(parts[0].shape[1]))
    gram = torch.stack([widen(block @ block.T) for block in offsets]).sum(dim=0)
    sizes = gram.diagonal()
    weights = 0 * sizes
    for _ in range(MAX_ITERATIONS):
        pulls = gram @ weights
        squares = sizes - 2 * pulls + weights @ pulls
        inverses = squares.rsqrt().nan_to_num(posinf=0)
        last, weights = weights, inverses / inverses.sum()
        if weights.dist(last) < epsilon(rows):
            is_resolved = _GRAM_RANGE * squares.min() > sizes[sizes > 0].median() + SQUARABLE**-2
            return weights.to(rows.dtype) @ rows if is_resolved else None
    return None


def _by_weiszfeld(rows: Tensor, centre: Tensor) -> Tensor | None:
    """The median, unless it is slow to come, as it is near a data point or nearly on a line."""
    eps, last = epsilon(rows), math.inf
    count = min(_UNCHECKED * rows.itemsize, 1 + CACHE_CELLS // (8 * rows.numel()))
    for _ in range(MAX_ITERATIONS):
        for _ in range(count):
            pull, weights = _pull(rows, centre)
            before, centre = centre, centre.addcdiv(pull, weights.sum())
        readings = [vector_norm(centre - before), vector_norm(centre), weights.mean()]
        step, size, mean, least, most = torch.stack([*readings, *weights.aminmax()]).tolist()
        # The error that is left is about the next step. The first check knows no rate yet.
        rate = (step / last) ** (1 / count)
        if step * mean * max(rate or 1, _MIN_RATE) <= 8 * eps:
            # Steps also vanish at a data point, or where squares overflow or underflow.
            is_apart = most * (8 * eps * size + 1 / SQUARABLE) < 1
            return centre if least > 0 and is_apart else None
        if not rate <= _MAX_RATE:
            break
        last = step
    return None


def _pull(rows: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
    """The sum of the unit vectors from `centre` to the other rows, and their inverse distances."""
    pull, weights = torch.zeros_like(centre), []
    for block in blocks(rows):
        offsets = block - centre
        weights.append(vector_norm(offsets, dim=1).reciprocal_().nan_to_num_(posinf=0))
        pull.addmv_(offsets.T, weights[-1])
    return pull, torch.cat(weights)
