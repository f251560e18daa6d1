"""The bad rows of a nonlinear law, whose fit has many basins, and often few rows to go on."""

from dataclasses import replace

import torch
from torch import Tensor

from .. import start
from ..held_out import Linearization
from ..inliers import Inliers
from ..leverage import LeverageGroup, candidate_rows
from ..sample import Fit, Sample
from ..standards import MIN_ROWS_FOR_TESTS, ROUGH_ROUNDS, SIGNIFICANT_Z
from . import forward_search
from .gaussian import Trimmed, has_gaussian_errors, likeliest, trimmed

# A law may hold for a minority. With enough rows, a consensus of this share is sought too. At a
# half, one that 40% of the rows follow is missed (tests/fit/test_robust_curves.py).
_MINORITY_SHARE = 0.25
# The curve passes through a row with this much leverage, whatever its target is.
_FULL_LEVERAGE = 0.9999

_UNSETTLED = (
    "The rows do not settle which of them are bad: another choice is about as likely, and gives "
    "another fit. Inspect the suspects, and mark any row known to be bad as NaN."
)
_INTERPOLATED = (
    "One row alone decides a parameter, so the curve passes through it whatever its target is. "
    "Check the rows at the ends of the range, and mark any bad one as NaN."
)


def examine(sample: Sample, fit: Fit, group: LeverageGroup | None) -> Inliers:
    """From an L1 `fit`. A law is seldom exact, so the rows just beyond the noise come back."""
    best = _likeliest(sample, sample.everyone, fit)
    # A curve can bend to far rows, so the search would find their errors predictable.
    rows = best.kept | candidate_rows(sample, group)
    found, scores, crossed_gap = forward_search.forward_search(sample, rows, best.fit, best.kept)
    if crossed_gap or (len(sample) < MIN_ROWS_FOR_TESTS and _is_ambiguous(sample, found, scores)):
        return replace(found, group=group, warning=_UNSETTLED)
    leverage = Linearization(sample, found.fit).leverage(found.kept)[found.kept]
    # With as few rows as parameters, the user has asked for an interpolation.
    is_interpolated = len(sample) > sample.degrees_of_freedom and (leverage > _FULL_LEVERAGE).any()
    return replace(found, group=group, warning=_INTERPOLATED if is_interpolated else "")


def _likeliest(sample: Sample, rows: Tensor, fit: Fit) -> Trimmed:
    """The best of the trimmed fits from several starts."""
    first = trimmed(sample, rows, fit)
    shares = (0.5, _MINORITY_SHARE) if len(sample) >= 2 * MIN_ROWS_FOR_TESTS else (0.5,)
    is_tightest = all(start.ransac_fit(sample, rows, fit, share) is fit for share in shares)
    if is_tightest and has_gaussian_errors(sample, first, rows):
        return first
    # That `fit` set out from the plain one, which bad rows may have led into another basin.
    starts = [fit, start.l1_fit(sample, rows, sample.model.origin)]
    choices = [first, trimmed(sample, rows, starts[1])]
    fit = min(starts, key=lambda one: float(one.deviance[rows].sqrt().sum()))
    for share in shares:
        for _ in range(ROUGH_ROUNDS):
            fit = start.ransac_fit(sample, rows, fit, share)
        concentrated = start.concentrated(sample, rows, fit, share)
        choices.append(trimmed(sample, rows, concentrated, share))
    # Without the bad rows, the user's start may lead to a better basin than any of those.
    for kept in torch.stack([choice.kept for choice in choices]).unique(dim=0):
        choices.append(trimmed(sample, rows, sample.refit(kept)))
    return likeliest(choices, rows)


def _is_ambiguous(sample: Sample, found: Inliers, scores: Tensor) -> bool:
    """Whether the fit hangs on a row that a wider or a narrower cutoff would decide anew."""
    worst = scores.where(found.kept, 0).max()
    wider, narrower = scores < 2 * found.cutoff.limit, found.kept & (scores < worst)
    ours = _variance(found.fit, found.kept)
    has_wider = not torch.equal(wider, found.kept)
    if has_wider and _squared_difference(sample.refit(wider, found.fit), found.fit) > ours:
        return True
    other = sample.refit(narrower, found.fit)
    theirs, count = _variance(other, narrower), _degrees(found.fit, found.kept)
    # The square of that row's t-statistic, by a fit that has not seen it.
    is_suspect = count * ours - (count - 1) * theirs > SIGNIFICANT_Z**2 * theirs
    return bool(is_suspect & (_squared_difference(other, found.fit) > theirs))


def _degrees(fit: Fit, kept: Tensor) -> Tensor:
    return (kept.sum() - len(fit.theta) / fit.output_gradients.shape[1]).clamp_min(1)


def _variance(fit: Fit, kept: Tensor) -> Tensor:
    return 2 * fit.deviance.where(kept, 0).sum() / _degrees(fit, kept)


def _squared_difference(one: Fit, other: Fit) -> Tensor:
    """The mean squared difference of the residuals."""
    first, second = (fit.signs * (2 * fit.deviance).sqrt() for fit in (one, other))
    return (first - second).square().mean()
