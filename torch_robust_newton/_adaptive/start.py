"""Stage 2, for a regression: the tightest fit to a majority, whatever the other rows do.

Fits are tightened by concentration steps, as in Rousseeuw and Van Driessen's FAST-LTS, but with
soft weights, which never leave a coefficient without rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._derivatives.base import Point
from .curves.consensus import consensus_rows
from .fitter import Fitter, absolute_weights, coefficients
from .noise import FOUR_SIGMA

# Concentration ends once the looseness falls by less, and another start must win by this margin.
_PROGRESS, _MARGIN = 0.05, 0.15
# Three sigma, over the median excess.
KEPT = 20
_LINEARIZATIONS = 2
# A rival fits this share of the rows. A tight minority has this share, and this much less excess.
RIVAL, _MINORITY, _FAR_TIGHTER = 0.4, 0.2, 30.0


@dataclass(order=True)
class Candidate:
    """`looseness` is the mean logarithm of some quantiles of the excess. `typical` is the first."""

    looseness: float
    typical: float = field(compare=False)
    point: Point = field(compare=False)
    excess: Tensor = field(compare=False)


class Contest:
    """Fits the `core` rows, and ranks the fits by about the best `share` of the `voters`."""

    def __init__(
        self, fitter: Fitter, core: Tensor, voters: Tensor, share: float, fitted: float
    ) -> None:
        self.fitter, self.core, self.rows = fitter, core, fitter.model.rows
        self.voters, self.share, self.fitted = voters, share, fitted
        self.ballots = self.rows.pool(voters)
        count = int(self.ballots.sum())
        # Shares count from the rows that any fit can pass through.
        ranks = [fitted + share * more * (count - fitted) for more in (1, 1.2, 1.4)]
        self.ranks = [max(min(math.ceil(rank), count) - 1, 0) for rank in ranks]

    def at(self, share: float, core: Tensor | None = None) -> "Contest":
        core = self.core if core is None else core
        return Contest(self.fitter, core, self.voters, share, self.fitted)

    def judge(self, point: Point) -> Candidate:
        profile = point.model.profile(point)
        excess = profile.excess(point.losses).clamp_min(0)
        ordered = self.rows.pool(excess).where(self.ballots, torch.inf).sort().values
        readings = ordered[self.ranks]
        if point.model.needs_start:  # a fitted dispersion rescales excess and curvature alike
            readings = torch.cat([readings, self.rows.pool(profile.curvature).nanmedian()[None]])
        limits = torch.finfo(excess.dtype)
        found = readings.clamp(limits.tiny**0.8, limits.max).tolist()
        looseness = sum(map(math.log, found[:3])) / 3 - sum(map(math.log, found[3:]))
        return Candidate(looseness, found[0], point, excess)

    def enter(self, point: Point, rows: Tensor, tolerance: float = 0.05) -> Candidate:
        """A fit in which no row counts for more than its vote, whatever its sample weight."""
        given = self.rows.weights
        votes = rows if given is None else (rows / given).nan_to_num(0, 0)
        return self.judge(self.fitter.fit(point, votes, tolerance))

    def tighten(
        self, best: Candidate, steps: int, weigh: Callable[[Tensor], Tensor] | None = None
    ) -> Candidate:
        for _ in range(steps if self.fitter.stepper else 0):
            weights = (weigh or _redescending)(best.excess / best.typical)
            previous, best = best, self.enter(best.point, self.core * weights)
            if best.looseness > previous.looseness - _PROGRESS:
                break
        return best

    def consensus(self, best: Candidate) -> Candidate:
        """The fit to the rows that agree best with some few, by the model's tangent at `best`."""
        agreeing = consensus_rows(best.point, self.core & self.voters, self.share)
        return self.tighten(self.enter(best.point, agreeing, 1e-2), 2)

    def half(self, scores: Tensor) -> Tensor:
        """Just over half of the core: the rows with the lowest `scores`."""
        pooled = self.rows.pool(scores.where(self.core, torch.nan))
        count = pooled.isfinite().sum().clamp_min(1)
        share = (0.55 + 0.45 * self.fitted / count).clamp_max(1).to(pooled.dtype)
        limit = pooled.nanquantile(share, interpolation="higher")
        # Counts tie, and rounding must not decide between them.
        return self.core & (scores <= limit + 1e-5 * limit.abs())


def tightest_fit(contest: Contest, origin: Point, oddness: Tensor) -> Candidate:
    """From the L1 fit, and from the half of the rows whose targets are least odd."""
    is_wide = contest.rows.total <= 2 * coefficients(origin)
    if is_wide and (path := contest.fitter.path(origin, _agreeing(contest, origin))):
        return _along(path, contest, origin)
    plain = contest.enter(origin, contest.core, 1e-3)
    if not contest.fitter.stepper or (is_wide and not contest.fitter.penalty):
        return plain
    middle = contest.tighten(plain, 8, l1_weights)
    if contest.rows.total <= 2 * contest.fitted:  # any half of the rows could be fitted exactly
        return middle
    best = contest.tighten(middle, 1)
    if origin.model.needs_start:
        for _ in range(_LINEARIZATIONS):
            best = min(best, contest.consensus(best))
        return contest.tighten(best, 10)
    other = contest.enter(middle.point, contest.half(oddness))
    if other.looseness < best.looseness - _MARGIN:
        best = other
    elif best.looseness > middle.looseness - _PROGRESS:
        return best
    return contest.tighten(best, 10)


def _along(path: list[Fitter], contest: Contest, point: Point) -> Candidate:
    """Fits under ever weaker penalties, each to the rows that agree with the one before.

    With so few rows, a weak penalty lets a fit pass through the bad ones, which then look good.
    """
    for fitter in path:
        stage = Contest(fitter, contest.core, contest.voters, contest.share, 0)
        found = stage.enter(point, _agreeing(contest, point))
        point = found.point
    return found


def _agreeing(contest: Contest, point: Point) -> Tensor:
    """The rows within three sigma of a fit that has yet to take any degrees of freedom."""
    found = Contest(contest.fitter, contest.core, contest.voters, contest.share, 0).judge(point)
    return contest.core & (found.excess <= KEPT * found.typical)


def tight_minority(contest: Contest, best: Candidate) -> Candidate | None:
    """A fit to a fifth of the rows that is far tighter than noise would let any be."""
    few = contest.at(_MINORITY)
    if _MINORITY * contest.rows.total < 3 * contest.fitted + 10:
        return None
    found = few.judge(best.point)
    for _ in range(2 * _LINEARIZATIONS if best.point.model.needs_start else 0):
        found = min(found, few.consensus(found))
    found = few.tighten(found, 20)
    expected = best.looseness + 2 * math.log(_MINORITY / contest.share)
    return found if found.looseness < expected - math.log(_FAR_TIGHTER) else None


def has_rival(contest: Contest, point: Point, surprise: Tensor, cutoff: float) -> bool:
    """Whether there is a second population, which makes the choice of the good rows a toss-up."""
    rows, voters, aside = contest.rows, contest.voters, surprise > cutoff
    # With Gaussian noise, this is the surprise of the row at the rival's share.
    flags = torch.stack([voters, voters & aside, voters & (surprise < 0.137)])
    count, set_aside, small = rows.sum(flags.sum(dim=1)).tolist()
    is_split = set_aside > count / 8
    # A fit that runs between two populations has too few small residuals, and no heavy tail.
    is_between = cutoff >= FOUR_SIGMA and small < 0.85 * RIVAL * count
    if count < 10 * contest.fitted or not (is_split or is_between):
        return False
    above = point.slopes.sum(dim=1) > 0
    contest = contest.at(RIVAL / 1.2, voters)
    chosen = contest.judge(point)

    def beats(start: Tensor) -> bool:
        rival = contest.tighten(contest.enter(point, start), 5)
        kept = voters & (rival.excess <= rival.typical)
        is_other = 2 * rows.tally(kept & (chosen.excess <= chosen.typical)) < rows.tally(kept)
        # A fit to the same rows, or where none were set aside, must be far tighter to count.
        return rival.looseness < chosen.looseness + (1 if is_split and is_other else -2)

    # Under a mere bend, the rows on one side of the fit are tight too, but not those on both.
    return beats(voters & aside) if is_split else beats(voters & above) and beats(voters & ~above)


def l1_weights(relative: Tensor) -> Tensor:
    return absolute_weights(5 * relative)


def _redescending(relative: Tensor) -> Tensor:
    """Nearly those of a hard cut at the median, but never zero."""
    return (1 + (relative / 2).square()) ** -2
