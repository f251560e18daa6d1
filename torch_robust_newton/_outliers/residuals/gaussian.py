"""Trimming at a fixed cutoff, for a majority that is seen to be linear, Gaussian and evenly noisy.

Under that model, whatever lies a few standard deviations out is an error. Few real tables
pass the test, and `forward_search.py` takes the others.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._tools.statistics import mean, quantile, ranks
from ..held_out import Linearization, whitening
from ..inliers import Cutoff, Inliers
from ..leverage import LeverageGroup
from ..sample import Fit, Sample
from ..standards import (
    DECISIVE_Z,
    GAUSSIAN,
    MAJORITY_SHARE,
    MAX_ROUNDS,
    MIN_ROWS_FOR_TESTS,
    SIGNIFICANT_Z,
    SUGGESTIVE_NATS,
    SUGGESTIVE_Z,
)
from ..start import START_DEVIANCE_FACTOR

# In standard deviations. It costs one good row in 150,000.
WIDE_CUTOFF = 4.5
# The share of Gaussian rows that lie significantly far out, and the others' median squared z-score.
_OUTSIDE_SHARE = 2 * GAUSSIAN.cdf(-SIGNIFICANT_Z)
_MEDIAN_SQUARE = GAUSSIAN.inv_cdf((1 + _OUTSIDE_SHARE) / 4) ** 2
# A test of misfit counts no more rows than this, or it would notice what does no harm. With so
# many, it finds a pattern that explains about 1% of the residuals' variance.
_MAX_TESTED_ROWS = 1000
# In nats: what it costs to name an error's size, which lies anywhere over several decades, and to
# name a spread that many errors share.
_NATS_PER_ERROR_SIZE = 2.0
_NATS_PER_ERROR_SPREAD = 6.0
# As a share of the scale: a fit that passes through its rows is no likelier than at this variance.
_MIN_VARIANCE = 1e-3
# Good rows are twenty times as common within two deviations as from two to four. Up to this ratio
# is taken for luck. At 2, zeros for missing targets stay (tests/labels/test_held_out.py).
_MAX_LUCKY_RATIO = 3


@dataclass(frozen=True)
class Trimmed:
    """A `fit` to the `kept` rows, whose `scores`, studentized residuals, are within `cutoff`.

    `scale` is the mean of twice a good row's deviance.
    """

    fit: Fit
    kept: Tensor
    scores: Tensor
    scale: Tensor
    cutoff: Tensor
    degrees_of_freedom: float

    def inliers(
        self, group: LeverageGroup | None, warning: str, code: float | None = None
    ) -> Inliers:
        cutoff = Cutoff(self.scale, float(self.cutoff), missing_code=code)
        return Inliers(self.fit, self.kept, cutoff, group, is_gaussian=True, warning=warning)

    def cost(self, rows: Tensor) -> Tensor:
        """Minus the log-likelihood, if the kept `rows` are Gaussian and the others are errors."""
        aside, squares = rows & ~self.kept, 2 * self.fit.deviance
        outputs = self.fit.output_gradients.shape[1]
        good, bad = (part.sum().to(self.scale.dtype) for part in (self.kept, aside))
        left = (good - self.degrees_of_freedom).clamp_min(1)
        variance = (squares.where(self.kept, 0).sum() / left).maximum(self.scale * _MIN_VARIANCE)
        squares = squares.maximum(variance)
        # Errors each have a size of their own, or else share one, as a scatter of them does.
        each = outputs * squares.log().where(aside, 0).sum() / 2 + bad * _NATS_PER_ERROR_SIZE
        error_variance = mean(squares, aside).maximum(variance)
        shared = outputs * bad * error_variance.log() / 2 + _NATS_PER_ERROR_SPREAD
        choices = (good + bad + 1).lgamma() - (good + 1).lgamma() - (bad + 1).lgamma()
        return outputs * left * variance.log() / 2 + each.minimum(shared) + choices


def trimmed(
    sample: Sample, rows: Tensor, fit: Fit, share: float = MAJORITY_SHARE, rounds: int = MAX_ROUNDS
) -> Trimmed:
    """Refit the `rows` within the cutoff until settled. `fit` suits this `share` of them."""
    degrees_of_freedom = sample.degrees_of_freedom
    free = (degrees_of_freedom / rows.sum()).clamp_max(1)
    limit = quantile(fit.deviance, rows, share + (1 - share) * free)
    kept = rows & (fit.deviance <= START_DEVIANCE_FACTOR * limit + sample.resolution)
    for _ in range(rounds):
        fit = sample.refit(kept, fit)
        squares = 2 * Linearization(sample, fit).studentized(fit.deviance, kept)
        scale = _scale(squares, rows, kept, sample.resolution)
        scores = (squares / scale).sqrt()
        cutoff = _cutoff(scores, rows, degrees_of_freedom)
        fitted, kept = kept, rows & (scores <= cutoff)
        if torch.equal(kept, fitted):
            break
    return Trimmed(fit, fitted, scores, scale, cutoff, degrees_of_freedom)


def likeliest(choices: list[Trimmed], rows: Tensor) -> Trimmed:
    """The first of the `choices` that no other beats by more than chance."""
    costs = torch.stack([choice.cost(rows) for choice in choices]).nan_to_num(torch.inf).tolist()
    return next(
        choice for choice, cost in zip(choices, costs) if cost <= min(costs) + SUGGESTIVE_NATS
    )


def has_gaussian_errors(sample: Sample, found: Trimmed, rows: Tensor) -> bool:
    """Whether the residuals keep their size and stay straight, and their tail is on both sides."""
    inliers, signs = found.kept & (found.scores < SIGNIFICANT_Z), found.fit.signs
    rank = ranks(found.fit.outputs.sum(dim=1), inliers)[:, None] - 0.5
    columns = _standard_columns(sample, found, inliers)
    uneven = _explained(found.scores, torch.cat([rank, rank.square(), columns], 1), inliers)
    bent = _explained(signs * found.scores, torch.cat([rank, columns], 1).square(), inliers)
    evidence = uneven.maximum(bent) * inliers.sum().clamp_max(_MAX_TESTED_ROWS)
    is_misfit = evidence > SIGNIFICANT_Z * math.sqrt(2 * (columns.shape[1] + 1))
    # Bad rows on one side thicken the tail outward. A skewed one is lopsided from its start.
    is_on_shoulder = (found.scores > SUGGESTIVE_Z) & (found.scores < SIGNIFICANT_Z)
    shoulder = signs.where(rows & is_on_shoulder, 0)
    is_skewed = shoulder.sum().square() > SIGNIFICANT_Z**2 * shoulder.abs().sum()
    return not (is_misfit | is_skewed)


def agree_by_luck(found: Trimmed, group: Tensor) -> bool:
    """Luck would put as many of the `group` between two and four deviations as within two."""
    within, wider = ((group & (found.scores < limit)).sum() for limit in (2, 4))
    return bool(within <= _MAX_LUCKY_RATIO * (wider - within))


def _scale(squares: Tensor, rows: Tensor, inliers: Tensor, resolution: float) -> Tensor:
    for _ in range(2):
        scale = (quantile(squares, inliers, 0.5) / _MEDIAN_SQUARE).clamp_min(resolution)
        scale = scale.maximum(mean(squares, inliers) * (inliers.sum() < MIN_ROWS_FOR_TESTS))
        inliers = rows & (squares <= SIGNIFICANT_Z**2 * scale)
    return scale


def _cutoff(scores: Tensor, rows: Tensor, degrees_of_freedom: float) -> Tensor:
    """A tighter one if far more rows lie just outside the noise than chance would put there."""
    inliers = (rows & (scores <= SIGNIFICANT_Z)).sum().to(scores.dtype)
    near_misses = (rows & (scores > SIGNIFICANT_Z) & (scores < 2 * SIGNIFICANT_Z)).sum()
    expected = _OUTSIDE_SHARE * inliers
    is_crowded = near_misses > 3 * expected + SIGNIFICANT_Z * (1 + expected.sqrt())
    cutoff = scores.new_tensor(WIDE_CUTOFF).masked_fill(is_crowded, SIGNIFICANT_Z)
    return student(cutoff, inliers - degrees_of_freedom)


def student(cutoff: Tensor, degrees: Tensor) -> Tensor:
    """About the quantile of Student's t that is as rare as a Gaussian's `cutoff`."""
    degrees = degrees.clamp_min(0) + 2
    # With few rows, the correction of a wider cutoff would pass any error.
    squares = cutoff.clamp_max(DECISIVE_Z).square()
    return (degrees * (squares / degrees).expm1()).sqrt().maximum(cutoff)


def _standard_columns(sample: Sample, found: Trimmed, rows: Tensor) -> Tensor:
    features = sample.features
    features = Linearization(sample, found.fit).design.flatten(1) if features is None else features
    weights = rows.to(found.scores.dtype) / rows.sum()
    centred = features.where(rows[:, None], 0).to(weights.dtype)
    centred = (centred - weights @ centred) * rows[:, None]
    return (centred * (weights @ centred.square()).rsqrt()).nan_to_num(0, 0, 0).clamp(-3, 3)


def _explained(values: Tensor, columns: Tensor, rows: Tensor) -> Tensor:
    """The share of the variance of `values` that the `columns` explain, beyond chance."""
    weights, count = rows.to(values.dtype), rows.sum()
    values = (values - mean(values, rows)).where(rows, 0)
    columns = (columns - weights @ columns / count) * weights[:, None]
    parts = values @ columns @ whitening(columns.T @ columns)
    return ((parts @ parts) / (values @ values)).nan_to_num(0) - (columns.shape[1] + 1) / count
