"""The geometric median of any points, by safeguarded Newton steps.

The test and the step at a data point are those of Vardi and Zhang, "The multivariate L1-median
and associated data depth", PNAS, 2000.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._tools.precision import epsilon, widen
from .._tools.statistics import CACHE_CELLS, distances, median, positive, smallest

MAX_ITERATIONS = 100
# The Hessian's k-th weakest axis has at least 1 - 1/k of the largest curvature, so few are needed.
_CG_STEPS = 4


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
