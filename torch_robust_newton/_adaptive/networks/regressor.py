"""The weights of a network whose targets are anything but one label per row."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._aggregate.weighted import FixedWeights, Weighting
from ..._derivatives.base import Point
from ..._memory import Memory
from ..._penalty import Penalty
from ..noise import FIVE_SIGMA, MEDIAN_SURPRISE, THREE_SIGMA
from ..screen import Screen
from ..targets import Target
from ..targets.measurements import Measurements
from ..tuning import Tuning
from ..weigh import BoundedLoss
from .dips import dips
from .learner import Learner
from .pace import FULL_BATCH, with_recent

# A network's loss on the rows that it has fitted understates that on others by about this factor.
_FLATTERY = 2.0


class Learned(Measurements):
    """Measurements as a network leaves them: it shrinks the residuals of the rows that it keeps.

    The textbook's trimming would feed on that, so only a long tail is cut, and late.
    """

    def is_textbook(self, tuning: Tuning) -> bool:
        return False

    def tune(
        self, point: Point, kept: Tensor, eligible: Tensor, screen: Screen, last: Tuning | None
    ) -> Tuning:
        tuning = super().tune(point, kept, eligible, screen, last)
        is_valley = tuning.cutoff < FIVE_SIGMA
        return tuning if is_valley else replace(tuning, cutoff=_FLATTERY * tuning.cutoff)


class Regressor(Learner):
    """Also sets aside the measurements beyond a dip in the density of the residuals."""

    def target(self, point: Point) -> Target:
        if type(super().target(point)) is Measurements:
            self._target = Learned(point, 0.0)
        return super().target(point)

    def advance(
        self, point: Point, penalty: Penalty | None, memory: Memory, is_all: bool, afresh: bool
    ) -> tuple[Point, Tuning]:
        tuning = super().advance(point, penalty, memory, is_all, afresh)[1]
        target = self.target(point)
        if not isinstance(target, Learned):
            return point, tuning
        found = self.model.rows.pool(self._residuals(point).where(~target.ties, torch.nan))
        last = memory.tuning
        recent = last.recent if last and last.kind == tuning.kind else []
        sample, recent = with_recent(found[found.isfinite(), None], recent, self.model.rows)
        middle = max(float(sample.square().nanmedian().nan_to_num(0)), tuning.level)
        knee = THREE_SIGMA * middle / MEDIAN_SURPRISE
        return point, replace(tuning, dips=dips(sample[:, 0]), knee=knee, recent=recent)

    def loss(self, point: Point, tuning: Tuning) -> BoundedLoss:
        loss = super().loss(point, tuning)
        if not tuning.dips:
            return loss
        below, above = point.losses.new_tensor(tuning.dips).square() / tuning.cutoff
        widest = below.where(self._residuals(point) < 0, above)
        return replace(loss, scale=widest.clamp_max(loss.scale))

    def weighting(self, point: Point, tuning: Tuning) -> Weighting:
        """The weights, times Huber's: bad rows that are scattered widely pass for a long tail."""
        weights = super().weighting(point, tuning).weights(point.losses)[0]
        excess = self.model.profile(point).excess(point.losses)
        return FixedWeights(weights * (excess / tuning.knee).clamp_min(1).rsqrt().nan_to_num(0))

    def _worth(self, is_all: bool) -> float:
        return 1.0 if is_all else min(1.0, self.model.rows.total / FULL_BATCH)

    def _residuals(self, point: Point) -> Tensor:
        excess = self.model.profile(point).excess(point.losses)
        return point.slopes.sum(dim=1).sign() * excess.clamp_min(0).sqrt()
