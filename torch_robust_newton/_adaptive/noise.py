"""Two readings of a regression's noise, on rows pooled from all ranks. NaN marks an absent row.

The *textbook* reading has one scale and no skew, so trimming costs nothing and can be bold. Where
the rows contradict it, the scale varies from row to row, and only what lies beyond a gap is cut.
"""

import math

import torch
from torch import Tensor

from .screen import overfit

# With Gaussian noise the surprise is half a squared z-score. These are 2, 3, 4 and 5 sigma.
TWO_SIGMA, THREE_SIGMA, FOUR_SIGMA, FIVE_SIGMA = 2.0, 4.5, 8.0, 12.5
CUTOFFS: tuple[float, ...] = (FOUR_SIGMA, 6.0, THREE_SIGMA, 3.5, 2.5, 1.5)
# The median surprise of the rows within three sigma.
MEDIAN_SURPRISE = 0.226
# Among n rows, a narrower cutoff must lower the variance by this share times 1 / n.
_NEAR_TIE = 15
# A test of misfit counts no more rows than this, or it would notice what does no harm.
_MOST_EVIDENCE = 2000
# No row's scale is taken for less than this share of a typical row's.
_QUIETEST = 0.1
# The shape is shrunk as if by this many rows of equal noise.
_PRIOR_ROWS = 10
# A valley is sought in overlapping bins, each ending at twice its start. Some lie below it.
_BINS, _BELOW = 28, 6
# The rows on either side of it must be commoner by this many standard deviations.
_HUMP = 2.5
# Heavy tails widen the cutoff by this power of their kurtosis over a Gaussian's.
_TAIL_POWER = 1 / 3
# The share of the rows that a tail can hold beyond seven sigma.
MOST_IN_TAIL = 0.04


def one_scale(excess: Tensor, first: Tensor, fitted: float, least: Tensor) -> Tensor:
    """From the median excess of the rows within three sigma, beginning with the `first` rows."""
    inliers = excess.where(first, torch.nan)
    for _ in range(4):
        count = inliers.isfinite().sum()
        tightness = count / (count - fitted).clamp_min(count / 4)
        middle = (inliers.nanmedian() - (-inliers).nanmedian()) / 2
        scale = (middle * tightness / MEDIAN_SURPRISE).fmax(least)
        inliers = excess.where(excess <= THREE_SIGMA * scale, torch.nan)
    return scale


def best_cutoff(surprise: Tensor, cutoffs: tuple[float, ...]) -> float:
    """The cutoff with the least estimated variance of the fit, the wider one in a near tie."""
    count, surprise = surprise.isnan().logical_not().sum(), surprise.nan_to_num(1e3).clamp_max(1e3)
    odds = surprise.new_tensor(cutoffs)[:, None] - surprise
    weights = torch.sigmoid(odds.clamp_min(-40))
    curvatures = (weights * (1 - 2 * surprise * (1 - weights))).sum(dim=1).clamp_min(0)
    variances = weights.square() @ surprise / curvatures.square()
    *found, rows = torch.cat([variances, count[None]]).tolist()
    best, least, margin = cutoffs[0], math.inf, math.exp(-_NEAR_TIE / max(rows, 1))
    for cutoff, variance in zip(cutoffs, found):
        if variance < least * margin:
            best, least = cutoff, variance
    return best


def student(cutoff: float, freedom: float) -> float:
    """How much wider a scale from so few degrees of freedom must be taken, as by Student's t."""
    ratio = 2 * min(cutoff, FOUR_SIGMA) / (max(freedom, 0) + 2)
    return math.expm1(ratio) / ratio


def shows_misfit(residuals: Tensor, predictors: Tensor, features: Tensor, cutoff: float) -> bool:
    """Whether z-scores contradict the textbook: by their size, by a bend, or by a one-sided tail.

    Each statistic is about χ² with one degree of freedom. A few rows can show little, so less is
    asked of them where the textbook's `cutoff` is a bold one.
    """
    sizes, present = residuals.abs(), ~residuals.isnan()
    inner, columns = sizes < 2.65, torch.cat([predictors, features.clamp(-5, 5)], dim=1)
    surprise, bent = sizes.square() / 2, columns.square()
    # A hump beyond a valley is a group of bad rows, and no skew.
    in_tail = (surprise > TWO_SIGMA) & (surprise < valley(surprise, THREE_SIGMA, FIVE_SIGMA))
    tail = residuals.sign().where(in_tail, 0)
    count, inliers = present.sum(), inner.sum()
    shares = [
        squared_correlations(sizes.clamp_max(2.5), columns, present) * (count / inliers),
        squared_correlations(sizes, bent[:, :1], inner),
        squared_correlations(residuals, bent, inner),
        (tail.sum().square() / tail.abs().sum().clamp_min(1) / inliers)[None],
    ]
    evidence = torch.cat(shares).max() * inliers.clamp_max(_MOST_EVIDENCE)
    needed = (count / 30).clamp_max(8) if cutoff < FOUR_SIGMA else 8
    return bool(evidence > needed + 2 * math.log(features.shape[1] + 1))


def squared_correlations(values: Tensor, columns: Tensor, rows: Tensor) -> Tensor:
    weights, values = rows.to(values.dtype), values.where(rows, 0)
    count, columns = weights.sum(), columns * weights[:, None]
    values = (values - values.sum() / count) * weights
    variances = columns.square().sum(dim=0) - columns.sum(dim=0).square() / count
    return ((values @ columns).square() / (values @ values) / variances.clamp_min(1)).nan_to_num(0)


def frames(predictors: Tensor, kept: Tensor) -> Tensor:
    """For each column of `predictors`, the kept rows' low end, middle, high end and spread."""
    shares = predictors.new_tensor([0.01, 0.25, 0.5, 0.75, 0.99])
    known = predictors.where(kept[:, None], torch.nan)
    low, lower, middle, upper, high = known.nanquantile(shares, dim=0).nan_to_num(0, 0, 0)
    rounding = 1e3 * torch.finfo(low.dtype).eps * middle.abs() + torch.finfo(low.dtype).tiny
    spread = ((upper - lower) / 1.35).maximum((high - low) / 20) + rounding
    return torch.stack([low, middle, high, spread])


def scores(predictors: Tensor, frames: Tensor) -> Tensor:
    """The predictors without units, with their long tails drawn in, and never extrapolated."""
    low, middle, high, spread = frames
    return ((predictors.clamp(low, high) - middle) / spread).asinh().nan_to_num(0)


def relative_scales(predictors: Tensor, shape: Tensor) -> Tensor:
    """`shape` holds the `frames`, then each score's slope and bend in the scale's logarithm."""
    found = scores(predictors, shape[:4])
    return (found @ shape[4] + found.square() @ shape[5]).exp().clamp_min(_QUIETEST)


def varying_scale(
    excess: Tensor, predictors: Tensor, kept: Tensor, fitted: float
) -> tuple[float, Tensor]:
    """A Gamma regression of the kept rows' excess: the scale, and its shape."""
    framed, weights = frames(predictors, kept), kept.to(excess.dtype)
    found, excess = scores(predictors, framed), excess.where(kept, 0)
    basis = torch.cat([weights[:, None], found, found.square()], dim=1) * weights[:, None]
    count, coefficients = weights.sum(), basis.new_zeros(basis.shape[1])
    prior = torch.full_like(coefficients, _PRIOR_ROWS)
    prior[0] = 0
    inverse = torch.linalg.inv_ex(basis.T @ basis + prior.diag()).inverse
    relative = (excess * count / excess.sum()).nan_to_num(0)
    for _ in range(6):
        errors = relative * (-basis @ coefficients).exp() - 1
        change = (inverse @ (errors @ basis - prior * coefficients)).nan_to_num(0)
        coefficients = coefficients + change / change.abs().max().clamp_min(1)
    shape = torch.cat([framed, coefficients[1:].view(2, -1)])
    total = (excess / relative_scales(predictors, shape)).sum()
    total, rows = torch.stack([total, count]).nan_to_num(0).tolist()
    return 2 * total / max(rows, 1) * overfit(rows, fitted), shape


def scale_beside_ties(excess: Tensor, relative: Tensor) -> float:
    """The standard deviation of the excess, or half its mean, with the noisier rows scaled down."""
    scaled = excess / relative.clamp_min(1)
    mean = scaled.nanmean()
    return float(
        (mean * (scaled / mean - 1).square().nanmean().sqrt().clamp_min(0.5)).nan_to_num(0)
    )


def tail_cutoff(surprise: Tensor, signs: Tensor, kept: Tensor, wary: float) -> float:
    """Five sigma, and more if the kept rows' tail is heavy, above all if only on one side.

    Cutting one side biases the fit. But a tail holds few rows: if many lie beyond, they are bad,
    and the cutoff is the `wary` one.
    """
    inside = surprise.where(kept, 0).nan_to_num(0)
    squares = inside.square()
    sums = [
        inside.sum(),
        squares.sum(),
        signs @ squares,
        kept.sum(),
        (surprise > 2 * FIVE_SIGMA).sum(),
    ]
    first, second, tilt, count, beyond = torch.stack(sums).tolist()
    if not first * first > 0 or beyond > MOST_IN_TAIL * count:
        return wary
    heaviness = max(1, count * second / first**2 / 3)
    return FIVE_SIGMA * heaviness ** (_TAIL_POWER * (1 + abs(tilt) / second))


def valley(surprise: Tensor, low: float, high: float) -> float:
    """The surprise, from `low` up, at which rows are scarcest before they get commoner again.

    A tail thins out all the way, and then it is `high`. A second hump is a group of bad rows.
    """
    edges = [low * 2 ** (step / 2) for step in range(-1 - _BELOW, _BINS)]
    ordered = surprise.nan_to_num(torch.inf, torch.inf).sort().values
    below = torch.searchsorted(ordered, surprise.new_tensor(edges)).tolist()
    counts, scarcest = [upper - lower for lower, upper in zip(below, below[2:])], _BELOW
    for place, here in enumerate(counts[_BELOW:], _BELOW):
        scarcest = place if here <= counts[scarcest] else scarcest
        hump, floor = min(here, max(counts[:scarcest])), counts[scarcest]
        if hump - floor > _HUMP * (hump + floor) ** 0.5:
            return min(edges[scarcest + 1], high)
    return high
