"""The kinds of target. To add one, derive from `Target` and list it here."""

from ..._derivatives.base import Point
from .base import Target
from .counts import Counts
from .labels import Labels
from .measurements import Measurements

__all__ = ["Target", "target_of"]


def target_of(point: Point) -> Target:
    """The first kind that recognizes the loss."""
    profile, rows = point.model.profile(point), point.model.rows
    kinds: list[type[Target]] = [Labels, Counts, Measurements]
    return next(kind for kind in kinds if kind.describes(profile, rows))(point, 0.0)
