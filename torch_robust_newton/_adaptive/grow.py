"""Stage 3: refit the kept rows, admit those that they now predict, and repeat.

This is Atkinson and Riani's forward search, in leaps. A tail is absorbed bit by bit, be it of the
noise or of a feature, and a group beyond a gap is not.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._derivatives.base import Point
from .fitter import Fitter, coefficients
from .groups import failing_radius, fails
from .screen import Screen, Spread
from .second_chance import Grown, second_chance
from .targets import Target
from .tuning import Tuning
from .weigh import weight_of

_MOST_ROUNDS, _MOST_CHANCES = 20, 3
# Growth has settled when at most this share of the rows changes sides.
_FEW = 0.01
# Kept rows up to this many times the reach widen it.
_NEXT = 4.0


def grow(fitter: Fitter, target: Target, screen: Screen, point: Point, kept: Tensor) -> Grown:
    fit, inside = None, kept
    is_open, chances = False, _MOST_CHANCES if fitter.stepper else 0
    for _ in range(_MOST_ROUNDS):
        screen = screen.at(point)
        spread, last = screen.spread(kept & inside), fit
        target.freedom = fitter.freedom_used(point, kept)
        fit, weights = _judge(fitter, target, screen, spread, point, kept, last)
        near, inside = spread.distances <= spread.reach, spread.distances <= _NEXT * spread.reach

        # A far row that agrees would pin the fit, so it waits until the near ones have settled.
        moved, is_due = (weights > 0.5) != kept, near | is_open
        flags = torch.stack([moved & is_due, moved & ~is_due])
        changed, waiting = target.rows.sum(flags.sum(dim=1)).tolist()
        is_settled = changed <= _FEW * target.rows.total and fit.tuning.is_near(
            last and last.tuning
        )
        if not is_settled or waiting:
            is_open |= is_settled
            weights = weights * (near | is_open)
        elif chances and (found := second_chance(fitter, target, fit)):
            point, regained = found
            weights, inside, chances = kept | regained, inside | regained, chances - 1
        else:
            break
        kept, point = weights > 0.5, target.refit(fitter, point, weights)
    assert fit is not None
    centre, whitening = spread.metric.centre.tolist(), spread.metric.whitening.tolist()
    tuning = replace(fit.tuning, centre=centre, whitening=whitening, reach=spread.reach)
    return replace(fit, tuning=tuning)


def _judge(
    fitter: Fitter,
    target: Target,
    screen: Screen,
    spread: Spread,
    point: Point,
    kept: Tensor,
    last: Grown | None,
) -> tuple[Grown, Tensor]:
    """Read the noise, test the groups, and weigh every row."""
    near = spread.distances <= spread.reach
    eligible = near & (last.trusted if last else target.trusted(point, target.fill))
    tuning = target.tune(point, kept, eligible, screen, last.tuning if last else None)
    surprise = target.surprise(point, tuning)
    tuning = _with_groups(tuning, target, point, surprise, spread)
    trusted = target.trusted(point, tuning.fill) & (spread.distances <= tuning.radius)
    surprise = _on_equal_terms(fitter, target, point, tuning, spread, kept).where(near, surprise)
    weights = trusted * weight_of(surprise.nan_to_num(torch.inf, torch.inf), tuning.cutoff)
    return Grown(point, tuning, spread, kept, trusted), weights


def _on_equal_terms(
    fitter: Fitter, target: Target, point: Point, tuning: Tuning, spread: Spread, kept: Tensor
) -> Tensor:
    """The rows' surprise, allowing for the fact that only the `kept` ones were fitted."""
    rows, surprise, count = target.rows, target.surprise(point, tuning), coefficients(point)
    # Leverages add up to the degrees of freedom, of which a penalty takes some away.
    leverage = spread.leverage * (target.freedom / count if count else 1)
    if not (fitter.penalty and fitter.stepper and rows.total <= 2 * count and rows.any(~kept)):
        return target.held_out(surprise, leverage, kept, tuning)
    # With so few rows, a fit may all but pass through them. Leaving out an eighth shows how nearly.
    tried = kept & (rows.signs(3) > 0).all(dim=1)
    unseen = target.surprise(target.refit(fitter, point, kept & ~tried), tuning)
    ratio = rows.pool((unseen / surprise).where(tried, torch.nan)).nanmedian().nan_to_num(1)
    as_if_kept = surprise.where(kept, surprise / ratio.clamp_min(1))
    return target.held_out(as_if_kept, leverage, torch.ones_like(kept), tuning)


def _with_groups(
    tuning: Tuning, target: Target, point: Point, surprise: Tensor, spread: Spread
) -> Tuning:
    """`tuning`, with the groups that fail: the rows beyond some distance, and a fill value's."""
    fill, profile = target.fill, point.model.profile(point)
    columns = [
        spread.distances,
        surprise.masked_fill(profile.one_sided, torch.inf),  # those agree with any extreme
        target.is_misled(point, surprise),
        target.values == fill,
    ]
    distances, surprise, misled, filled = target.rows.pool(torch.stack(columns, dim=1)).T
    radius = failing_radius(distances, spread, target.is_textbook(tuning), misled > 0, surprise)
    if fill != math.inf:
        within = distances <= radius
        fill = fill if fails(filled[within] > 0, misled[within] > 0) else math.inf
    return replace(tuning, radius=radius, fill=fill)
