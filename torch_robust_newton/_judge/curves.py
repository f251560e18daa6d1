"""The bad rows of a nonlinear law, whose fit has many basins, and often few rows to go on."""

import torch
from torch import Tensor

from . import doubts, start, tails
from .far import Group, near_rows
from .rule import Cutoff, Finding
from .sample import Fit, Sample
from .textbook import FEW_ROWS, Trimmed, likeliest, trimmed

# A law may hold for a minority. With enough rows, a consensus of this share is sought too.
_MINORITY, _ROWS_FOR_MINORITY = 0.25, 100
_LINEARIZATIONS = 3
# In standard errors: a kept row this far out could as well be bad.
_SUSPECT = 3.5


def examine(sample: Sample, fit: Fit, group: Group | None) -> Finding:
    """From an L1 `fit`. A law is seldom exact, so the rows just beyond the noise come back."""
    rows = near_rows(sample, group)
    best = _likeliest(sample, rows, fit)
    found = tails.grown(sample, rows, best.fit, best.kept)
    weights, cutoff = found.kept.to(fit.excess.dtype), Cutoff(found.scale, found.cutoff)
    is_open = found.crossed_gap or (len(sample) < FEW_ROWS and _is_open(sample, found))
    remarks = (doubts.UNSETTLED,) if is_open else ()
    return Finding(sample, found.fit, weights, cutoff, group, doubts=remarks)


def _likeliest(sample: Sample, rows: Tensor, fit: Fit) -> Trimmed:
    """The best of the trimmed fits from several starts."""
    # That `fit` set out from the plain one, which bad rows may have led into another basin.
    starts = [fit, start.l1_fit(sample, rows, sample.origin)]
    choices = [trimmed(sample, rows, one) for one in starts]
    fit = min(starts, key=lambda one: float(one.excess[rows].sqrt().sum()))
    for share in (0.5, _MINORITY) if len(sample) >= _ROWS_FOR_MINORITY else (0.5,):
        for _ in range(_LINEARIZATIONS):
            fit = start.consensus(sample, rows, fit, share)
        concentrated = start.concentrated(sample, rows, fit, share)
        choices.append(trimmed(sample, rows, concentrated, share))
    # Without the bad rows, the user's start may lead to a better basin than any of those.
    for kept in torch.stack([choice.kept for choice in choices]).unique(dim=0):
        choices.append(trimmed(sample, rows, sample.refit(kept, sample.origin)))
    return likeliest(choices, rows)


def _is_open(sample: Sample, found: tails.Grown) -> bool:
    """Whether the fit hangs on a row that a wider or a narrower cutoff would decide anew."""
    worst = found.scores.where(found.kept, 0).max()
    wider, narrower = found.scores < 2 * found.cutoff, found.kept & (found.scores < worst)
    ours = _variance(found.fit, found.kept)
    has_wider = not torch.equal(wider, found.kept)
    if has_wider and _apart(sample.refit(wider, found.fit), found.fit) > ours:
        return True
    other = sample.refit(narrower, found.fit)
    theirs, count = _variance(other, narrower), _degrees(found.fit, found.kept)
    # The square of that row's t-statistic, by a fit that has not seen it.
    is_suspect = count * ours - (count - 1) * theirs > _SUSPECT**2 * theirs
    return bool(is_suspect & (_apart(other, found.fit) > theirs))


def _degrees(fit: Fit, kept: Tensor) -> Tensor:
    return (kept.sum() - len(fit.theta) / fit.slopes.shape[1]).clamp_min(1)


def _variance(fit: Fit, kept: Tensor) -> Tensor:
    return 2 * fit.excess.where(kept, 0).sum() / _degrees(fit, kept)


def _apart(one: Fit, other: Fit) -> Tensor:
    """The mean squared difference of the residuals."""
    first, second = (fit.signs * (2 * fit.excess).sqrt() for fit in (one, other))
    return (first - second).square().mean()
