"""Stage 3: refit the kept rows, admit those that they now predict, and repeat.

This is Atkinson and Riani's forward search, in leaps. A tail is absorbed bit by bit, be it of the
noise or of a feature, and a group beyond a gap is not.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._derivatives.base import Point
from .fitter import Fitter, absolute_weights, chance_gain
from .groups import agreement_is_no_luck, failing_radius, fails, keeps_up
from .screen import Screen, Spread
from .targets import Target
from .tuning import Tuning
from .weigh import weight_of

_MOST_ROUNDS, _MOST_CHANCES = 20, 3
# Growth has settled when at most this share of the rows changes sides.
_FEW = 0.01
# Kept rows up to this many times the reach widen it. A misfit may excuse rows up to that squared.
_NEXT = 4.0
# What taking in far rows may cost where the model is wrong anyway: these shares of the loss that
# the features explain, and of the loss that is left.
_OF_EXPLAINED, _OF_LEFT = 0.2, 0.6


@dataclass(frozen=True)
class Grown:
    """A fit to the `kept` rows. The `trusted` ones are those that have not failed as a group."""

    point: Point
    tuning: Tuning
    kept: Tensor
    trusted: Tensor


def grow(fitter: Fitter, target: Target, screen: Screen, point: Point, kept: Tensor) -> Grown:
    rows, tuning, inside = target.rows, None, kept
    trusted = target.trusted(point, target.fill)
    is_open, chances = False, _MOST_CHANCES if fitter.stepper else 0
    for _ in range(_MOST_ROUNDS):
        screen = screen.at(point)
        spread = screen.spread(kept & inside)
        near, inside = spread.distances <= spread.reach, spread.distances <= _NEXT * spread.reach
        previous, tuning = tuning, target.tune(point, kept, trusted & near, screen, tuning)
        surprise = target.surprise(point, tuning)
        tuning = _with_groups(tuning, target, point, surprise, spread)
        trusted = target.trusted(point, tuning.fill) & (spread.distances <= tuning.radius)

        forgiven = target.held_out(surprise, spread.leverage, kept, tuning).where(near, surprise)
        weights = trusted * weight_of(forgiven.nan_to_num(torch.inf, torch.inf), tuning.cutoff)
        # A far row that agrees would pin the fit, so it waits until the near ones have settled.
        flags = [near & ((weights > 0.5) != kept), ~near & (weights > 0.5) & ~kept]
        changed, waiting = rows.sum(torch.stack(flags).sum(dim=1)).tolist()
        is_settled = changed <= _FEW * rows.total and tuning.is_near(previous)
        if is_settled and (is_open or not waiting):
            outside = target.trusted(point, tuning.fill) & ~trusted
            found = _second_chance(fitter, target, point, tuning, spread, kept, outside, chances)
            if found is None:
                break
            point, regained = found
            weights, inside, chances = kept | regained, inside | regained, chances - 1
        else:
            is_open |= is_settled
            weights = weights * (near | is_open)
        kept = weights > 0.5
        point = target.refit(fitter, point, weights)
    assert tuning is not None
    centre, whitening = spread.metric.centre.tolist(), spread.metric.whitening.tolist()
    tuning = replace(tuning, centre=centre, whitening=whitening, reach=spread.reach)
    return Grown(point, tuning, kept, trusted)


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
    radius = failing_radius(distances, spread, target.least_gap(tuning), misled > 0, surprise)
    if fill != math.inf:
        within = distances <= radius
        fill = fill if fails(filled[within] > 0, misled[within] > 0) else math.inf
    return replace(tuning, radius=radius, fill=fill)


def _second_chance(
    fitter: Fitter,
    target: Target,
    point: Point,
    tuning: Tuning,
    spread: Spread,
    kept: Tensor,
    outside: Tensor,
    chances: int,
) -> tuple[Point, Tensor] | None:
    """A fit that takes in the failed far rows, and those it regains, if the kept can afford it.

    Far rows may fail only because the near ones predict them badly: a class or a district that
    lies apart, or the ends of a polynomial.
    """
    if not chances or tuning.radius == math.inf:
        return None
    rows, scales, trial = target.rows, target.scales(point, tuning), point
    excused = outside & (spread.distances < _NEXT**2 * spread.reach)
    is_lenient = not target.is_textbook(tuning) and rows.any(excused)
    group, profile = excused if is_lenient else outside, point.model.profile(point)
    before = after = profile.excess(point.losses)
    for _ in range(3):
        # Some of the group may be bad all the same.
        pull = absolute_weights(after / scales) ** (1 if is_lenient else 2)
        trial = fitter.fit(trial, pull.where(group, kept))
        after = profile.excess(trial.losses)
        costs = torch.stack(
            [(after - before) / scales, after - before, before, explained(point, target)]
        )
        surprise, cost, left, signal = rows.sum(costs.where(kept, 0).sum(dim=1)).tolist()
        is_small = cost < min(_OF_EXPLAINED * signal, _OF_LEFT * left)
        if not (2 * surprise < chance_gain(point) if target.is_textbook(tuning) else is_small):
            return None
    agreeing = after / scales < target.disagreement
    columns = [(after / scales).masked_fill(profile.one_sided, torch.inf), group, agreeing]
    pooled, members, agreement = rows.pool(torch.stack(columns, dim=1)).T
    agrees = keeps_up(members > 0, agreement == 0) | agreement_is_no_luck(pooled, members > 0)
    regained = group & agreeing
    return (trial, regained) if agrees else None


def explained(point: Point, target: Target) -> Tensor:
    """What each row's loss would gain, to second order, if all rows had the same outputs."""
    offsets = target.predictions(point) - target.typical(point)
    return (offsets[:, :, None] * point.curvatures * offsets[:, None]).sum(dim=(1, 2)) / 2
