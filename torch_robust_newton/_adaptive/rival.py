"""Looks for a second population, which would make the choice of the good rows a toss-up."""

import math

from .._derivatives.base import Point
from .._derivatives.linear import LinearPoint
from .contest import Contest
from .fitter import Fitter
from .tuning import Tuning

# A rival fits this share of the rows with at most this many times the excess of the chosen fit.
SHARE, _LOOSER = 0.4, 2.5
# With Gaussian noise, this is the surprise of the row at that share.
_EXPECTED_SURPRISE = 0.137


def has_rival(fitter: Fitter, point: Point, tuning: Tuning) -> bool:
    assert isinstance(point, LinearPoint)
    rows, loss = fitter.rows, tuning.loss(fitter.profile, fitter.distances)
    weights = loss.weights(point.losses)[0]
    set_aside = loss.trusted & (weights < 0.5)
    count, zeros = (int(rows.tally(flags)) for flags in (set_aside, fitter.profile.one_sided))
    # With few rows, or many zero counts, some tight fit to a minority exists by chance.
    if tuning.is_exact or not fitter.distances.is_reliable or zeros > rows.total / 10:
        return False
    is_split = count > rows.total / 8
    if is_split:
        starts = [set_aside]
    else:
        # A fit that runs between two populations has too few small residuals.
        small = loss.surprise(point.losses) < _EXPECTED_SURPRISE
        if rows.tally(small) > 0.85 * SHARE * rows.tally(loss.trusted):
            return False
        above = point.slopes.sum(dim=1) > 0
        starts = [loss.trusted & above, loss.trusted & ~above]

    contest = Contest(fitter, loss.trusted, loss.trusted, SHARE, SHARE)
    chosen = contest.judge(point)
    for start in (start for start in starts if rows.tally(start) > 0):
        rival = contest.concentrate(contest.enter(point, start), 5)
        kept = contest.kept(rival)
        is_other = rows.tally(kept & contest.kept(chosen)) < 0.5 * rows.tally(kept)
        # A fit to the same rows, or where none were set aside, must be far tighter to count.
        limit = _LOOSER if is_other and is_split else 1 / _LOOSER**2
        if rival.looseness < chosen.looseness + math.log(limit):
            return True
    return False
