"""The few numbers that fix the weights, and how they follow the fit."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from .._derivatives.base import Point
from .._derivatives.profile import Profile
from .bounded import BoundedLoss
from .distance import Distances
from .groups import find_groups, forgiven, trusted_rows
from .labels import tune_cutoff
from .scale import tune_scale

# A tuning that changes less than this is kept, so that the objective comes to rest.
_STEADY = 1.1


@dataclass(frozen=True)
class Tuning:
    """Plain numbers, so that a checkpoint can hold them.

    Attributes:
        scale: The excess loss of one unit of surprise. For labels it is 1, and rows have units.
        cutoff: The surprise at which a row's weight is halved.
        radius: Rows at a greater distance are set aside as a group.
        fill: Rows with this target are set aside as a group.
        patience: How much say the rows beyond the cutoff still have, while the fit may be wrong.
        is_exact: Whether the rows that are kept fit up to rounding.
        has_rival: Whether another θ fits nearly half the rows as well.
    """

    scale: float
    cutoff: float
    radius: float = math.inf
    fill: float = math.inf
    patience: float = 0.0
    is_exact: bool = False
    has_rival: bool = False

    def unit(self, profile: Profile) -> Tensor | float:
        return self.scale if profile.unit is None else profile.unit

    def loss(self, profile: Profile, distances: Distances | None) -> BoundedLoss:
        trusted = trusted_rows(profile, distances, self.radius, self.fill)
        return BoundedLoss(profile, self.unit(profile), self.cutoff, trusted)

    def less_patient(self, predicted: float) -> "Tuning":
        """After a step that promised this decrease. Patience fades, and fast once progress ends."""
        patience = self.patience * (0.9 if predicted > 1e-5 * self.scale else 0.3)
        return replace(self, patience=patience if patience > 0.02 else 0.0)

    def is_near(self, other: "Tuning") -> bool:
        return 1 / _STEADY < self.scale / other.scale < _STEADY

    def steadied(self, previous: "Tuning | None") -> "Tuning":
        if previous is None or not self.is_near(previous):
            return self
        return replace(self, scale=previous.scale)


def tune(point: Point, profile: Profile, trusted: Tensor) -> Tuning:
    """The scale and cutoff that the `trusted` rows suggest at this point."""
    if profile.unit is not None:
        return Tuning(1.0, tune_cutoff(point, profile, trusted))
    scale, cutoff, is_exact = tune_scale(point, profile, trusted)
    return Tuning(scale, cutoff, is_exact=is_exact)


def with_groups(
    tuning: Tuning, point: Point, profile: Profile, distances: Distances, forgiving: bool = False
) -> Tuning:
    """`tuning`, with the groups that fail at this point. Be `forgiving` if it extrapolates."""
    surprise, rows = profile.excess(point.losses) / tuning.unit(profile), point.model.rows
    surprise = forgiven(surprise, distances, rows) if forgiving else surprise
    radius, fill = find_groups(surprise, profile, distances, rows)
    return replace(tuning, radius=radius, fill=fill)
