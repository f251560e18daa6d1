"""The start for a regression: the tightest fit to a majority, from a few unlike half-samples."""

from dataclasses import replace

import torch
from torch import Tensor

from .._derivatives.base import Point
from .bounded import weight_of
from .contest import Contest
from .extrapolation import reconsider_far_rows
from .fitter import Fitter
from .groups import TWO_SIGMA, forgiven
from .tuning import Tuning, tune, with_groups

# A batch is a noisy judge, so it must prefer another start by this much to unseat the current one.
_INCUMBENT_BONUS = 0.3


def tightest_fit(
    fitter: Fitter, plain: Point, near: Tensor, fill: float, incumbent: Point | None
) -> Point:
    """The winner among fits that grow from the `plain` fit to the `near` rows."""
    contest = Contest(fitter, near, fitter.profile.target != fill, 0.5, 0.7)
    subsets = [contest.kept(contest.judge(plain)), *_halves(fitter, plain, near)]
    candidates = sorted(contest.enter(plain, rows) for rows in subsets)
    best = min(contest.concentrate(leader, 1) for leader in candidates[:2])
    if incumbent is not None:
        current = contest.concentrate(contest.judge(incumbent), 1)
        best = current if current.looseness < best.looseness + _INCUMBENT_BONUS else best
    return contest.concentrate(best, 10).point


def _halves(fitter: Fitter, plain: Point, near: Tensor) -> Tensor:
    """Subsets of the near rows, of which one should be nearly clean whatever the bad rows do."""
    rows, target, distance = fitter.rows, fitter.profile.target, fitter.distances.values
    count = float(rows.tally(near))
    share = min(1.0, max(0.55, (count + fitter.model.design.width + 1) / (2 * count)))
    oddness = (target - rows.pool(target.where(near, torch.nan)).nanmedian()).abs()
    # The last two are for a clump of bad rows, which looks central and draws the plain fit to it.
    scores = torch.stack([distance, oddness, -distance, -fitter.excess(plain)], dim=1)
    pooled = rows.pool(scores.where(near[:, None], torch.nan))
    limits = pooled.nanquantile(share, dim=0, interpolation="higher")
    # Counts tie, and rounding must not decide between them.
    return near & (scores <= limits + 1e-5 * limits.abs()).T


def settle(fitter: Fitter, point: Point, near: Tensor) -> tuple[Point, Tuning]:
    """Widen a tight fit to all the rows that agree with it, tuning the weights on the way."""
    profile, distances, rows = fitter.profile, fitter.distances, fitter.rows
    # A fit to half the rows is tighter than the noise, the more so the fewer they are.
    tuning, fitted = tune(point, profile, near), fitter.model.design.width
    widened = tuning.scale * (1 + 2 * fitted / max(rows.total - fitted, fitted))
    loss = replace(tuning, scale=widened).loss(profile, distances)
    point = fitter.step(point, replace(loss, trusted=near)).point

    tuning = with_groups(tune(point, profile, near), point, profile, distances, forgiving=True)
    trusted = tuning.loss(profile, distances).trusted
    surprise = fitter.excess(point) / tuning.scale
    is_predicted = forgiven(surprise, distances, rows) < TWO_SIGMA
    weights = trusted * weight_of(surprise, tuning.cutoff).masked_fill(is_predicted, 1)
    point = fitter.step(point, fitter.fixed(weights)).point
    point, tuning = reconsider_far_rows(fitter, point, tuning)
    trusted = tuning.loss(profile, distances).trusted
    for _ in range(8):
        fresh = replace(tune(point, profile, trusted), radius=tuning.radius, fill=tuning.fill)
        if fresh.is_near(tuning) and fresh.cutoff == tuning.cutoff:
            return point, fresh
        tuning = fresh
        point = fitter.step(point, tuning.loss(profile, distances)).point
    return point, tuning
