"""The geometric median, by safeguarded Newton steps in the span of the points.

The test and the step at a data point are those of Vardi and Zhang, "The multivariate L1-median
and associated data depth", PNAS, 2000.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._tools.precision import widen
from ._base import check_samples, reduce_rows
from ._statistics import clip_rows, median, row_norms, smallest

_MAX_STEPS = 100
_HALVINGS = 16


def geometric_median(points: Tensor) -> Tensor:
    """The point with the least sum of Euclidean distances to `points`: `(n, ...)` to `(...)`.

    It is found to nearly machine precision. It ignores the order of points, follows a shift, a
    rotation or a common rescaling, and withstands any minority of outliers. For points on a line
    it is their ordinary median. Points that hold a NaN or an infinity are left out, and the
    result is detached from autograd.
    """
    check_samples(points)
    return reduce_rows(_geometric_median, points)


def _geometric_median(rows: Tensor) -> Tensor:
    rows = widen(rows)
    n, d = rows.shape
    centre = median(rows)
    if d == 1 or n <= 2:
        return centre
    offsets = rows - centre
    distances = row_norms(offsets)
    scale = smallest(distances, n // 2 + 1)
    if scale == 0 or _collinear(offsets, distances, centre):
        return centre
    # Beyond this radius only a point's direction matters, and within it squares are safe.
    eps = torch.finfo(rows.dtype).eps
    offsets = clip_rows(offsets, distances, scale / eps) / scale
    distances = _descend(torch.linalg.qr(offsets.T, mode="r").R.T if d > n else offsets)
    if distances.min() <= eps:
        return rows[distances.argmin()]
    # The median is the mean weighted by inverse distance, so the span's basis is never formed.
    weights = distances.reciprocal()
    return centre + (weights / weights.sum()) @ offsets * scale


def _collinear(offsets: Tensor, distances: Tensor, centre: Tensor) -> bool:
    """Whether the points are on one line up to rounding, where the Hessian would be singular."""
    axis = offsets[distances.argmax()] / distances.max()
    across = offsets - torch.outer(offsets @ axis, axis)
    rounding = 8 * torch.finfo(offsets.dtype).eps * (distances + centre.abs().max())
    return bool((across.abs().amax(dim=1) <= rounding).all())


def _descend(offsets: Tensor) -> Tensor:
    """The distances from the median to points whose typical norm is one.

    The iterate stays at the origin and the points move, so that the direction to a very near
    point keeps its precision.
    """
    eps = torch.finfo(offsets.dtype).eps
    lengths = 0.5 ** torch.arange(_HALVINGS, dtype=offsets.dtype, device=offsets.device)
    for _ in range(_MAX_STEPS):
        distances = vector_norm(offsets, dim=1)
        apart = distances > eps
        weights = torch.where(apart, distances.reciprocal(), 0)
        pull = weights @ offsets
        # Each point at the iterate holds it with a force of up to one.
        strength = vector_norm(pull)
        excess = strength - (~apart).sum()
        if excess <= len(offsets) * eps:
            break
        steps = _trial_steps(offsets, weights, pull * (excess / strength), lengths)
        # Smooth steps would only creep up on a median that is a data point.
        steps = torch.cat([steps, offsets[weights.argmax(dim=0, keepdim=True)]])
        change, best = _changes(offsets, distances, steps).min(dim=0)
        if change >= 0:
            break
        offsets = offsets - steps[best]
    return vector_norm(offsets, dim=1)


def _trial_steps(offsets: Tensor, weights: Tensor, pull: Tensor, lengths: Tensor) -> Tensor:
    """Fractions of the Newton and steepest-descent steps, and Weiszfeld's, which always helps."""
    units = offsets * weights[:, None]
    total = weights.sum()
    hessian = -(units.T * weights) @ units
    hessian.diagonal().add_(total * (1 + 16 * torch.finfo(offsets.dtype).eps))
    newton = torch.linalg.solve_ex(hessian, pull).result
    steepest = pull * (pull @ pull / (pull @ hessian @ pull))
    directions = torch.stack([newton, steepest])
    # Along nearly collinear points there is almost no curvature to limit a step.
    directions = directions / vector_norm(directions, dim=1, keepdim=True).clamp_min(1)
    steps = (lengths[:, None, None] * directions).flatten(0, 1).nan_to_num(0)
    return torch.cat([steps, (pull / total)[None]])


def _changes(offsets: Tensor, distances: Tensor, steps: Tensor) -> Tensor:
    """How each step changes the sum of distances. Subtracting sums would lose half the digits."""
    moved = torch.cdist(steps, offsets, compute_mode="donot_use_mm_for_euclid_dist")
    squares = steps.square().sum(dim=1, keepdim=True) - 2 * steps @ offsets.T
    return (squares / (moved + distances).clamp_min(torch.finfo(steps.dtype).tiny)).sum(dim=1)
