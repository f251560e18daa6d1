"""The geometric median: Weiszfeld's steps while they converge quickly, and else Newton's.

The test and the step at a data point are those of Vardi and Zhang, "The multivariate L1-median
and associated data depth", PNAS, 2000.
"""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._tools.numerics import epsilon, widen
from .._tools.statistics import (
    CACHE_CELLS,
    SQUARABLE,
    blocks,
    distances,
    median,
    positive,
    ranking,
    smallest,
)
from ._base import check_samples, reduce_rows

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
MAX_ITERATIONS = 100
# The Hessian's k-th weakest axis has at least 1 - 1/k of the largest curvature, so few are needed.
_CG_STEPS = 4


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


def by_newton(rows: Tensor) -> Tensor:
    """A few points that are nearly on a line need more digits than they have, and get them."""
    points = widen(rows) if rows.numel() <= CACHE_CELLS else rows
    centre = median(points)
    lengths = distances(points, centre)
    scale = smallest(lengths, len(rows) // 2 + 1)
    # Beyond this radius only a point's direction matters, and within it squares are safe.
    divisors = positive(scale.maximum(lengths * epsilon(points)))
    offsets = (points - centre).div_(divisors[:, None])
    centre = centre + _descend(offsets) * scale
    gap, nearest = vector_norm(offsets, dim=1).min(dim=0, keepdim=True)
    return rows[nearest][0].where(gap <= epsilon(points), centre.to(rows.dtype))


def _descend(offsets: Tensor) -> Tensor:
    """The median of points whose typical norm is one.

    The iterate stays at the origin and the points move, in place, so that the direction to a very
    near point keeps its precision.
    """
    eps, shift, reach = epsilon(offsets), 0 * offsets[0], 1.0
    for _ in range(MAX_ITERATIONS):
        lengths = vector_norm(offsets, dim=1)
        apart = lengths > eps
        weights = lengths.reciprocal().where(apart, 0)
        pull = weights @ offsets
        # Each point at the iterate holds it with a force of up to one.
        strength = vector_norm(pull)
        excess = strength - (~apart).sum()
        pull *= excess / strength
        newton = _newton_step(offsets, weights, pull)
        # Along nearly collinear points there is almost no curvature to limit a step.
        newton *= (reach / vector_norm(newton)).clamp_max(1)
        # Weiszfeld's step always helps. Smooth steps would only creep up on a data point.
        nearest = offsets[weights.argmax(dim=0, keepdim=True)][0]
        steps = torch.stack([newton, pull / weights.sum(), nearest]).nan_to_num_(0, 0, 0)
        strides = vector_norm(steps, dim=1)
        # A slope within rounding is none. Following it would drift along points on a line.
        changes = _changes(offsets, lengths, steps) + len(offsets) * eps * strides
        force, stride, *trials = torch.cat([excess[None], strides[:1], changes]).tolist()
        if force <= len(offsets) * eps or (min(trials) >= 0 and stride <= eps):
            break
        reach = 2 * reach if trials[0] < 0 else stride / 4
        if min(trials) < 0:
            offsets -= (step := steps[trials.index(min(trials))])
            shift += step
    return shift


def _newton_step(offsets: Tensor, weights: Tensor, pull: Tensor) -> Tensor:
    """By conjugate gradients, since the Hessian of long rows would cost far more."""
    # The margin keeps the curvature positive in spite of rounding.
    total = weights.sum() * (1 + 16 * epsilon(pull))
    step, residual, search, size = torch.zeros_like(pull), pull, pull, pull @ pull
    for _ in range(_CG_STEPS):
        image = total * search - (offsets @ search * weights * weights * weights) @ offsets
        length = (size / (search @ image)).nan_to_num(0, 0, 0)
        step, residual = step.addcmul(length, search), residual.addcmul(-length, image)
        last, size = size, residual @ residual
        search = residual.addcmul((size / last).nan_to_num(0), search)
    return step


def _changes(offsets: Tensor, lengths: Tensor, steps: Tensor) -> Tensor:
    """How each step changes the sum of distances. Subtracting sums would lose half the digits."""
    moved = torch.cdist(steps, offsets, compute_mode="donot_use_mm_for_euclid_dist")
    squares = steps.square().sum(dim=1, keepdim=True).addmm(steps, offsets.T, alpha=-2)
    return squares.div_(positive(moved.add_(lengths))).sum(dim=1)
