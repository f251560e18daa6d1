"""Targets of which some can be fitted ever better: counts of zero, or groups without a success."""

from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._derivatives.base import Point
from ..._derivatives.profile import Profile
from ..._ranks import Rows
from ..noise import FOUR_SIGMA
from ..tuning import Tuning
from .measurements import Measurements

# A fit to one batch needs this many nonzero counts per parameter to be worth jumping to.
_EVENTS_PER_PARAMETER = 4
# Counts this many times noisier than a count of one allows do not go with a majority of zeros.
_FAR_TOO_LARGE = 30
_MANY_ZEROS = 0.5
# In multiples of the start's typical excess: about seven sigma.
_IMPOSSIBLE = 100


class Counts(Measurements):
    """Measurements whose zeros are ties. Their noise is skewed, and so never the textbook's."""

    # A deviance has already drawn in the tail of a count.
    wary_cutoff = FOUR_SIGMA

    @classmethod
    def describes(cls, profile: Profile, rows: Rows) -> bool:
        return rows.any(profile.one_sided)

    @property
    def fill(self) -> float:
        return torch.inf

    @cached_property
    def ties(self) -> Tensor:
        """The rows at the commoner end, where there are two: no success, or no failure."""
        ends, downhill = (
            self.profile.one_sided & self.profile.floor.isfinite(),
            self.profile.start.downhill,
        )
        return ends & (downhill @ self.rows.sum(ends.to(downhill.dtype) @ downhill) >= 0)

    @cached_property
    def _smallest(self) -> Tensor:
        """The two least nonzero counts in the units of the loss: the curvatures at their floor."""
        counts = self.rows.pool(self.profile.curvature.where(~self.profile.one_sided, torch.inf))
        return F.pad(counts, (0, 2), value=torch.inf).topk(2, largest=False).values

    def good_ties(self, relative: Tensor) -> Tensor:
        """Extra zeros are in the nature of counts, unless they are few and next to impossible."""
        return self.ties & ((relative < _IMPOSSIBLE) | (self._tied >= _MANY_ZEROS))

    def may_be_textbook(self) -> bool:
        return False

    def factors(self, point: Point) -> Tensor:
        return point.curvatures.diagonal(0, 1, 2).sum(dim=1)  # a zero has no curvature at its floor

    def least_scale(self, point: Point) -> Tensor:
        """Among many zeros, few rows show the scale. It is at least half a Poisson count's."""
        least = super().least_scale(point)
        return (
            least
            if self._tied < _MANY_ZEROS
            else least.fmax(self._smallest[0].nan_to_num(0, 0) / 2)
        )

    def is_determined(self, point: Point, weights: Tensor) -> bool:
        events = self.rows.sum(weights[~self.ties].sum())
        return bool(events >= _EVENTS_PER_PARAMETER * len(point.theta))

    def doubt(self, tuning: Tuning) -> str | None:
        if self._tied < _MANY_ZEROS:
            return None
        least, second = self._smallest.tolist()
        if second > 1.01 * least or not tuning.scale > _FAR_TOO_LARGE * least:
            return None
        return (
            "Most counts are zero, and the others are far too large to go with them. If those are "
            "bad rows, they outnumber the good nonzero counts: mark them as NaN."
        )
