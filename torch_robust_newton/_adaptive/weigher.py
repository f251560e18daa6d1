"""Decides, step by step, whether to search for a start, and with which tuning to go on."""

import math
from dataclasses import replace
from functools import cached_property

from torch import Tensor

from .._derivatives.base import Model, Point
from .._derivatives.linear import LinearModel
from .._directions.base import Direction
from .._precision import probe, widen
from .bounded import BoundedLoss
from .distance import Distances, measure_distances
from .fitter import Fitter
from .groups import trusted_rows
from .search import search
from .tuning import Tuning, tune, with_groups

# On changing batches the search is repeated this often, if they have this many rows per feature.
_SEARCH_PERIOD, _LEAST_ROWS_PER_FEATURE = 8, 5


class Weigher:
    """The adaptive weights of one batch. A search needs a linear model and a Newton direction."""

    def __init__(self, model: Model, find_direction: Direction | None) -> None:
        self.model, self.find_direction = model, find_direction
        self.can_search = model.is_linear and find_direction is not None

    @cached_property
    def distances(self) -> Distances | None:
        if not isinstance(self.model, LinearModel):
            return None
        return measure_distances(self.model.design, self.model.rows)

    def loss(self, point: Point, tuning: Tuning) -> BoundedLoss:
        return tuning.loss(self.model.profile(point), self.distances)

    def advance(
        self, point: Point, decay: Tensor | None, previous: Tuning | None, steps: int
    ) -> tuple[Point, Tuning]:
        """Where the next step starts, and its tuning."""
        model, distances = self.model, self.distances
        if not isinstance(model, LinearModel) or distances is None or self.find_direction is None:
            return point, self.follow(point, previous)
        if previous is not None:
            tuning = self.follow(point, previous)
            is_due = steps % _SEARCH_PERIOD == 0 or tuning.scale > 2 * previous.scale
            if not is_due or model.rows.total < _LEAST_ROWS_PER_FEATURE * model.design.width:
                return point, tuning
        return search(Fitter(model, distances, decay, self.find_direction), point, previous)

    def follow(self, point: Point, previous: Tuning | None) -> Tuning:
        """The tuning that suits `point`, without moving it."""
        profile = self.model.profile(point)
        if self.can_search and previous is not None and profile.unit is not None:
            # Only a search changes it: overconfidence from the last batch would pass for noise.
            tuning = replace(previous, scale=1.0)
        else:
            near = trusted_rows(profile, self.distances, 1, math.inf)
            tuning = tune(point, profile, near).steadied(previous)
        if self.distances is None:
            return replace(tuning, patience=previous.patience if previous else 1.0)
        tuning = replace(tuning, has_rival=previous is not None and previous.has_rival)
        return with_groups(tuning, point, profile, self.distances)

    def fingerprint(self, theta: Tensor) -> float | None:
        """A checksum of the rows and of `theta`, if a search could have tuned for them."""
        if not self.can_search:
            return None
        theta = widen(theta)
        return float(self._checksum + theta @ probe(theta))

    @cached_property
    def _checksum(self) -> Tensor:
        assert isinstance(self.model, LinearModel) and self.distances is not None
        marks = widen(self.model.profile().target).asinh() + self.distances.values.log1p()
        return self.model.rows.sum(marks.nan_to_num(0, 0, 0) @ probe(marks))
