"""Short Newton fits with chosen weights, from which the search for a start is built."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._aggregate.weighted import FixedWeights, WeightedObjective, Weighting
from .._derivatives.base import Point
from .._derivatives.linear import LinearModel
from .._directions.base import Direction
from .._line_search import Backtracking
from .._steps.base import Move
from .._steps.straight import Straight
from .distance import Distances
from .tuning import Tuning

_LINE_SEARCH = Backtracking()


@dataclass
class Fitter:
    model: LinearModel
    distances: Distances
    decay: Tensor | None
    find_direction: Direction

    def __post_init__(self) -> None:
        self.profile, self.rows = self.model.profile(), self.model.rows

    def on_sample(self, size: int) -> "Fitter":
        if self.rows.total <= size:
            return self
        index = self.rows.sample(size)
        distances = replace(self.distances, values=self.distances.values[index])
        return replace(self, model=self.model.on_sample(index), distances=distances)

    def excess(self, point: Point) -> Tensor:
        return self.profile.excess(point.losses)

    def fixed(self, weights: Tensor) -> FixedWeights:
        floor = self.profile.floor
        return FixedWeights(torch.where(floor.isfinite(), weights.to(floor.dtype), 0), floor)

    def gain(self, old: Point, new: Point, tuning: Tuning) -> float:
        """How much better `new` is than `old`, in all and in units of surprise."""
        objective = WeightedObjective(old, self.decay, tuning.loss(self.profile, self.distances))
        return float((objective.value(old) - objective.value(new)) * objective.total) / tuning.scale

    def step(self, point: Point, weighting: Weighting) -> Move:
        objective = WeightedObjective(point, self.decay, weighting)
        return Straight(self.find_direction, _LINE_SEARCH).step(objective)

    def fit(self, point: Point, weighting: Weighting, tolerance: float, steps: int = 25) -> Point:
        """Step until less than `tolerance` of the excess loss is left to gain."""
        # The loss of separable classes falls for ever, by the same share at each step.
        least = 0.0 if self.profile.unit is None else self.model.typical_slope / 100
        for _ in range(steps):
            move = self.step(point, weighting)
            point = move.point
            # What a full step leaves to gain is about the error of its prediction.
            left = abs(move.achieved - move.predicted) if move.length == 1 else move.predicted
            enough = tolerance * (move.value - move.achieved + least) + move.rounding
            if not move.length or left <= enough:
                break
        return point


def chance_gain(point: Point) -> float:
    """Twice the log-likelihood that fitting θ gains by chance alone, at most: the tail of a χ²."""
    return len(point.theta) + 3 * (2 * len(point.theta)) ** 0.5
