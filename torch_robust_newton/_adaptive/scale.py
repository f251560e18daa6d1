"""The scale and cutoff for a loss whose size is unknown, such as a squared error."""

import math

import torch
from torch import Tensor

from .._derivatives.base import Point
from .._derivatives.linear import LinearModel
from .._derivatives.profile import Profile
from .._precision import epsilon

# With Gaussian noise, the surprise is half a squared z-score. So these are 4, 3.5, ... 1.7 sigma.
CUTOFFS: tuple[float, ...] = (8.0, 6.0, 4.5, 3.5, 2.5, 1.5)
# Rows beyond three sigma have no say in the scale. The median surprise of the others is:
INLIER, MEDIAN_SURPRISE = 4.5, 0.226
# Among n rows, a narrower cutoff must lower the variance by this share times 1 / n.
_NEAR_TIE = 15
# For counts, whose mean a narrow cutoff would bias, and for so few rows per parameter that a fit
# can make its own residuals look heavy-tailed.
_WIDE_CUTOFFS = CUTOFFS[:2]
# A network can do that too, but needs a tighter hold than those give.
_NETWORK_CUTOFFS = CUTOFFS[:3]


def tune_scale(point: Point, profile: Profile, trusted: Tensor) -> tuple[float, float, bool]:
    """The scale, the cutoff, and whether the fit is exact up to rounding."""
    excess = profile.excess(point.losses).clamp_min(0).masked_fill_(~trusted, torch.nan)
    columns = [excess, profile.one_sided, point.rounding, profile.depth]
    excess, one_sided, rounding, depth = point.model.rows.pool(torch.stack(columns, dim=1)).T
    depth = depth.where(depth > 0, torch.nan).nanmedian().nan_to_num(0)
    least = 30 * rounding.nanmedian() + (30 * epsilon(depth)) ** 2 * depth
    # A network uses far fewer degrees of freedom than it has parameters. Allowing for them all
    # would widen the scale until the bad rows are learned too.
    width = point.model.design.width if isinstance(point.model, LinearModel) else 0
    fitted = width * len(excess) / point.model.rows.total
    has_zeros = bool(one_sided.any())
    scale = robust_scale(
        excess, one_sided > 0 if has_zeros else None, fitted, least + profile.grain
    )
    cutoffs = CUTOFFS if point.model.is_linear else _NETWORK_CUTOFFS
    if len(excess) < 5 * fitted or has_zeros:
        cutoffs = _WIDE_CUTOFFS
    return float(scale), best_cutoff(excess / scale, cutoffs), bool(scale <= 10 * least)


def robust_scale(excess: Tensor, one_sided: Tensor | None, fitted: float, least: Tensor) -> Tensor:
    """From the median excess of the inliers, given `fitted` parameters. NaN marks absent rows."""
    least, scale = least.clamp_min(torch.finfo(least.dtype).tiny ** 0.8), least + torch.inf
    for _ in range(3):
        inliers = excess.where(excess <= INLIER * scale, torch.nan)
        count = inliers.isfinite().sum()
        overfit = count / (count - fitted).clamp_min(count / 4)
        scale = (_median(inliers) * overfit / MEDIAN_SURPRISE).fmax(least)
        if one_sided is not None:
            # A zero count can be fitted ever better, so where zeros abound their excess says
            # little. Of the other counts, most may then be bad.
            share = (~one_sided).to(excess.dtype).mean().sqrt() / 2
            positives = inliers.masked_fill(one_sided, torch.nan)
            scale = scale.fmax(positives.nanquantile(share, interpolation="lower"))
    return scale


def best_cutoff(surprise: Tensor, cutoffs: tuple[float, ...]) -> float:
    """The cutoff with the least estimated variance of the fit, the wider one in a near tie."""
    count, surprise = surprise.isnan().logical_not().sum(), surprise.nan_to_num(1e3).clamp_max(1e3)
    odds = surprise.new_tensor(cutoffs)[:, None] - surprise
    weights = torch.sigmoid(odds.clamp_min(-40))
    curvatures = (weights * (1 - 2 * surprise * (1 - weights))).sum(dim=1).clamp_min(0)
    variances = (weights.square() @ surprise / curvatures.square()).tolist()
    best, least, margin = cutoffs[0], math.inf, math.exp(-_NEAR_TIE / max(int(count), 1))
    for cutoff, variance in zip(cutoffs, variances):
        if variance < least * margin:
            best, least = cutoff, variance
    return best


def _median(values: Tensor) -> Tensor:
    return (values.nanmedian() - (-values).nanmedian()) / 2
