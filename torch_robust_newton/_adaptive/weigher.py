"""Decides, step by step, whether to search for a start, and with which tuning to go on."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from .._derivatives.base import Model, Point
from .._derivatives.linear import LinearModel
from .._directions.base import Direction
from .._precision import probe, widen
from .bounded import BoundedLoss
from .distance import A_BIT_FAR, Distances, measure_distances, sparing_classes
from .fitter import Fitter, chance_gain
from .groups import trusted_rows
from .labels import clean_cutoff
from .search import search
from .tuning import Tuning, tune, with_groups

# On changing batches the search is repeated this often, if they have this many rows per feature.
_SEARCH_PERIOD, _LEAST_ROWS_PER_FEATURE = 8, 5
# A wider cutoff than this means that next to no labels were found to be random.
_LITTLE_NOISE = 4.5


class Weigher:
    """The adaptive weights of one batch. A search needs a linear model and a Newton direction."""

    def __init__(self, model: Model, find_direction: Direction | None) -> None:
        self.model, self.find_direction = model, find_direction
        self.can_search = model.is_linear and find_direction is not None

    @cached_property
    def distances(self) -> Distances | None:
        if not isinstance(self.model, LinearModel):
            return None
        distances = measure_distances(self.model.design, self.model.rows)
        label = self.model.profile().label
        if label is None:
            return distances
        return sparing_classes(distances, label, len(self.model.index), self.model.rows)

    def loss(self, point: Point, tuning: Tuning) -> BoundedLoss:
        return tuning.loss(self.model.profile(point), self.distances)

    def patient_weights(self, point: Point, tuning: Tuning) -> Tensor:
        """Rows that are well beyond the others get no patience: they have too much leverage."""
        is_close = 1 if self.distances is None else self.distances.values <= A_BIT_FAR
        patience = tuning.patience * is_close
        return self.loss(point, tuning).patient_weights(point.losses, patience, self.model.rows)

    def advance(
        self, point: Point, decay: Tensor | None, previous: Tuning | None, steps: int, is_all: bool
    ) -> tuple[Point, Tuning]:
        """Where the next step starts, and its tuning. `is_all` says that no other batch follows."""
        model, distances = self.model, self.distances
        if not isinstance(model, LinearModel) or distances is None or self.find_direction is None:
            return point, self.follow(point, previous)
        fitter = Fitter(model, distances, decay, self.find_direction)
        current = previous and self.follow(point, previous)
        if previous is None or self._is_due(model, current or previous, previous, steps):
            start, found = search(fitter, point, previous)
            if is_all or self._is_worth_it(fitter, point, current, start, found):
                return start, found
            current = current or replace(self.follow(point, None), radius=found.radius)
            if fitter.profile.unit is not None and self._is_determined(start, found, decay):
                current = replace(current, cutoff=found.cutoff)
        assert current is not None
        # A classifier that got too sure on one batch would otherwise never hear of its mistakes.
        is_plain_labels = fitter.profile.unit is not None and current.cutoff > _LITTLE_NOISE
        return point, replace(current, patience=float(is_plain_labels and not is_all))

    def _is_due(self, model: LinearModel, tuning: Tuning, previous: Tuning, steps: int) -> bool:
        is_time = steps % _SEARCH_PERIOD == 0 or tuning.scale > 2 * previous.scale
        return is_time and model.rows.total >= _LEAST_ROWS_PER_FEATURE * model.design.width

    def _is_worth_it(
        self, fitter: Fitter, point: Point, current: Tuning | None, start: Point, found: Tuning
    ) -> bool:
        """Whether to jump to `start`. A fit to one batch always gains a little on that batch."""
        if not self._is_determined(start, found, fitter.decay):
            return False
        return current is None or 2 * fitter.gain(point, start, current) > chance_gain(point)

    def _is_determined(self, point: Point, tuning: Tuning, decay: Tensor | None) -> bool:
        """Whether the rows pin the fit down. A few labels or counts are often separable."""
        profile, rows = self.model.profile(point), self.model.rows
        if decay is not None or not rows.any(profile.one_sided):
            return True
        loss = self.loss(point, tuning)
        if profile.unit is None:
            events, needed = ~profile.one_sided, 4 * len(point.theta)
        else:  # the expected number of mistakes
            events, needed = -torch.expm1(-loss.surprise(point.losses)), len(point.theta)
        return bool(rows.sum((loss.weights(point.losses)[0] * events).sum()) >= needed)

    def follow(self, point: Point, previous: Tuning | None) -> Tuning:
        """The tuning that suits `point`, without moving it."""
        profile = self.model.profile(point)
        if self.can_search and profile.unit is not None:
            # Only a search changes it: overconfidence from the last batch would pass for noise.
            cutoff = previous.cutoff if previous else clean_cutoff(self.model.rows.total)
            tuning = Tuning(1.0, cutoff)
        else:
            near = trusted_rows(profile, self.distances, 1, math.inf)
            tuning = tune(point, profile, near).steadied(previous)
        if self.distances is None:
            return replace(tuning, patience=previous.patience if previous else 1.0)
        tuning = replace(tuning, has_rival=previous is not None and previous.has_rival)
        return with_groups(tuning, point, profile, self.distances)

    def fingerprint(self, theta: Tensor, decay: Tensor | None) -> float | None:
        """A checksum of the rows, the penalties and `theta`, if there is a search to spare."""
        if not isinstance(self.model, LinearModel) or not self.can_search:
            return None
        marks = [theta] if decay is None else [theta, decay]
        if self.model.penalty:
            marks.append(self.model.penalty.at(theta).gradient(theta.new_ones(1)))
        joined = widen(torch.cat(marks))
        return float(self.model.rows.sum(self._checksum + joined @ probe(joined)))

    @cached_property
    def _checksum(self) -> Tensor:
        assert isinstance(self.model, LinearModel) and self.distances is not None
        marks = widen(self.model.profile().target).asinh() + self.distances.values.log1p()
        return marks.nan_to_num(0, 0, 0) @ probe(marks)
