"""Second opinions on a curve: other starts, other choices of the bad rows, and the likeliest."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._derivatives.base import Point
from ..fitter import Fitter
from ..grow import grow
from ..screen import Screen
from ..second_chance import Grown, explained
from ..targets import Target

# With this leverage, a row is fitted whatever its target.
_UNCHECKED = 0.9
# Where the model is wrong, more rows are worth this share of the loss that the curve explains.
_OF_EXPLAINED = 0.01
# What a bad row costs beyond the logarithm of its z-score, in nats: it lies anywhere over two
# decades, on either side, where a good one is Gaussian.
_PRICE_OF_A_ROW = 0.8
# The log-likelihood by which another reading of the rows must win, or else lose.
_DECISIVE = 2.0


def second_opinions(
    fitter: Fitter, target: Target, screen: Screen, first: Grown, seed: tuple[Point, Tensor]
) -> Grown:
    """Grow again from other starts, and keep the likeliest fit. A near tie is a doubt."""
    if not target.rows.any(first.trusted & ~(first.kept & seed[1])):
        return first
    # The tightest fit to half the rows may be a fit to half the curve.
    if (start := target.gentle_start(fitter, first.trusted)) is None:
        return first
    gentle = grow(fitter, target, screen, *start)
    # Bad rows may have led the curve astray, or have bent it to pass through one of them.
    checked = first.kept & (first.spread.leverage < _UNCHECKED)
    again = grow(fitter, target, screen, fitter.fit(target.origin, checked, 1e-3), checked)
    best = first
    for other in (again, gentle):
        if _cost(target, other) < _cost(target, best) - _DECISIVE:
            best = other
    rivals = [first, again, gentle]
    if target.is_textbook(best.tuning):
        # With few rows, growth gives the benefit of the doubt to some that the start left out.
        rivals.append(replace(first, point=fitter.fit(*seed, 1e-3), kept=seed[1]))
    elif _is_fuller(target, gentle, best):
        return gentle
    limit = _cost(target, best) + _DECISIVE
    rivals = [fit for fit in rivals if _cost(target, fit) < limit]
    fuller = fitter.fit(best.point, _with_near_misses(target, best), 1e-3)
    is_open = any(_differs(target, fit, best) for fit in [*rivals, replace(best, point=fuller)])
    return replace(best, tuning=replace(best.tuning, is_toss_up=is_open))


def _with_near_misses(target: Target, fit: Grown) -> Tensor:
    """The kept rows, and those at up to twice the cutoff's z-score."""
    surprise, tuning = target.surprise(fit.point, fit.tuning), fit.tuning
    return target.held_out(surprise, fit.spread.leverage, fit.kept, tuning) < 4 * tuning.cutoff


def _excess(point: Point) -> Tensor:
    """In the units of the outputs, which a fitted dispersion does not change."""
    profile = point.model.profile(point)
    curvature = point.model.rows.pool(profile.curvature).nanmedian()
    return profile.excess(point.losses).clamp_min(0) / curvature


def _variance(target: Target, fit: Grown) -> float:
    sums = torch.stack([fit.kept.sum(), _excess(fit.point).where(fit.kept, 0).sum()])
    count, total = target.rows.sum(sums).tolist()
    return 2 * total / (count - target.freedom) if count > target.freedom and total else math.inf


def _cost(target: Target, fit: Grown) -> float:
    """The negative log-likelihood, if the kept rows are Gaussian and the others lie anywhere."""
    excess, aside = _excess(fit.point), ~fit.kept & target.profile.floor.isfinite()
    logs = (2 * excess).clamp_min(torch.finfo(excess.dtype).tiny).log() / 2 + _PRICE_OF_A_ROW
    sums = torch.stack([fit.kept.sum(), aside.sum(), logs.where(aside, 0).sum()])
    good, bad, sizes = target.rows.sum(sums).tolist()
    choices = math.lgamma(good + bad + 1) - math.lgamma(good + 1) - math.lgamma(bad + 1)
    return max(good - target.freedom, 1) * math.log(_variance(target, fit)) / 2 + sizes + choices


def _is_fuller(target: Target, other: Grown, best: Grown) -> bool:
    """Whether `other` fits more rows, at next to no cost to those of `best`."""
    cost = (other.point.losses - best.point.losses).where(best.kept, 0)
    sums = [cost.sum(), explained(other.point, target).where(other.kept, 0).sum()]
    lost, signal = target.rows.sum(torch.stack(sums))
    is_more = target.rows.tally(other.kept) > target.rows.tally(best.kept)
    return bool(is_more & (lost < _OF_EXPLAINED * signal))


def _differs(target: Target, fit: Grown, best: Grown) -> bool:
    """Whether the two fits' outputs lie farther apart than the noise of the tighter one."""
    gaps = (fit.point.outputs - best.point.outputs).detach().square().sum(dim=1) / 2
    apart = target.rows.sum(gaps.where(best.trusted, 0).sum()) / target.rows.tally(best.trusted)
    return 2 * float(apart) > min(_variance(target, fit), _variance(target, best))
