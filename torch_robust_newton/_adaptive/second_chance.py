"""Far rows may fail only because the near ones predict them badly.

They are then a class or a district that lies apart, the end of a skewed feature's tail, or the
ends of a polynomial, and a fit can take them in at little cost.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._derivatives.base import Point
from .fitter import Fitter, absolute_weights, chance_gain
from .groups import LEAST_GAP, agreement_is_no_luck, keeps_up
from .noise import MOST_IN_TAIL
from .screen import Spread
from .targets import Target
from .tuning import Tuning

# A misfit may excuse rows up to this many times the reach.
_EXCUSED = 16.0
# Where the model is wrong anyway, they may cost these shares of the loss that the features explain
# and of the loss that is left. A few rows may cost more: without them a fit extrapolates wildly.
_OF_EXPLAINED, _OF_EXPLAINED_IF_FEW, _OF_LEFT = 0.2, 0.5, 0.6
_STEPS = 4


@dataclass(frozen=True)
class Grown:
    """A fit to the `kept` rows. The `trusted` ones are those that have not failed as a group."""

    point: Point
    tuning: Tuning
    spread: Spread
    kept: Tensor
    trusted: Tensor


def second_chance(fitter: Fitter, target: Target, fit: Grown) -> tuple[Point, Tensor] | None:
    """A fit that takes in the failed rows, and those it regains, if the kept rows can afford it."""
    is_lost = ~fit.trusted | ((fit.spread.distances > fit.spread.reach) & ~fit.kept)
    failed = target.trusted(fit.point, fit.tuning.fill) & is_lost
    if not target.rows.any(failed):
        return None
    excused = failed & (fit.spread.distances < _EXCUSED * fit.spread.reach)
    # A row within the error of extrapolation can be taken in for free.
    allowed = chance_gain(fit.point) * (1 + fit.spread.leverage)
    free = failed & (2 * target.surprise(fit.point, fit.tuning) < allowed)
    counts = target.rows.sum(torch.stack([failed, excused, free]).sum(dim=1))
    failures, excuses, free_rides = counts.tolist()
    is_textbook, is_few = (
        target.is_textbook(fit.tuning),
        failures <= MOST_IN_TAIL * target.rows.total,
    )
    is_excused = excuses and not is_textbook
    if not is_excused and 4 * free_rides <= failures:
        return None
    trial = _Trial(fitter, target, fit, excused if is_excused else failed)
    found = trial.run(1.0, 1 if is_excused else 2, LEAST_GAP, _OF_EXPLAINED)
    if found is None and (is_few or is_textbook):  # little is at stake, so let them pull in full
        found = trial.run(fit.tuning.cutoff, 1, target.tolerance, _OF_EXPLAINED_IF_FEW)
    return found


def explained(point: Point, target: Target) -> Tensor:
    """What each row's loss would gain, to second order, if all rows had the same outputs."""
    offsets = target.predictions(point) - target.typical(point)
    return (offsets[:, :, None] * point.curvatures * offsets[:, None]).sum(dim=(1, 2)) / 2


@dataclass(frozen=True)
class _Trial:
    fitter: Fitter
    target: Target
    fit: Grown
    group: Tensor

    def run(self, knee: float, power: int, gap: float, share: float) -> tuple[Point, Tensor] | None:
        """Refit until the group keeps up with the rest, to within `gap`.

        Some of it may be bad all the same, so its weights fall by that `power` beyond `knee`.
        """
        target, tuning, point = self.target, self.fit.tuning, self.fit.point
        surprise = target.surprise(point, tuning)
        for _ in range(_STEPS):
            pull = absolute_weights(surprise / knee) ** power
            point = self.fitter.fit(point, pull.where(self.group, self.fit.kept))
            if not self._is_affordable(point, share):
                return None
            surprise = target.surprise(point, tuning)
            columns = [surprise, self.group, self.group & ~target.profile.one_sided]
            pooled, members, two_sided = target.rows.pool(torch.stack(columns, dim=1)).T
            agrees = keeps_up(members > 0, pooled > target.disagreement, gap)
            if agrees | agreement_is_no_luck(pooled, two_sided > 0):
                return point, self.group & (surprise < max(knee, target.disagreement))
        return None

    def _is_affordable(self, point: Point, share: float) -> bool:
        target, fit = self.target, self.fit
        rise, left = point.losses - fit.point.losses, target.profile.excess(fit.point.losses)
        terms = [
            rise / target.scales(fit.point, fit.tuning),
            rise,
            left,
            explained(fit.point, target),
        ]
        sums = target.rows.sum(torch.stack(terms).where(fit.kept, 0).sum(dim=1))
        surprise, cost, residual, signal = sums.tolist()
        if target.is_textbook(fit.tuning):
            return 2 * surprise < chance_gain(point)
        return cost < min(share * signal, _OF_LEFT * residual)
