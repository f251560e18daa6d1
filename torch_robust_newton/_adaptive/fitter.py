"""Short fits with chosen weights, from which the stages are built."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._aggregate.weighted import FixedWeights, WeightedObjective, Weighting
from .._derivatives.base import Model, Point
from .._penalty import Penalty
from .._steps.base import Stepper

_MOST_STEPS = 25
# So many rows can tell the bad ones among them without help.
ROWS_PER_FEATURE = 5
_TOKEN = 0.01
# A path lowers the L1 penalty by half in every two stages, or faster if it would have more.
_MOST_STAGES = 24


@dataclass(frozen=True)
class Fitter:
    """Without a `stepper` it moves nothing, and the stages judge the rows at the present θ."""

    model: Model
    penalty: Penalty | None
    stepper: Stepper | None

    def fit(
        self,
        point: Point,
        weighting: Weighting | Tensor,
        tolerance: float = 0.05,
        least: float = 0.0,
    ) -> Point:
        """Step until less than `tolerance` of the excess loss, plus `least`, is left to gain."""
        if self.stepper is None:
            return point
        if isinstance(weighting, Tensor):
            floor = self.model.profile(point).floor
            weighting = FixedWeights(weighting.to(floor.dtype).where(floor.isfinite(), 0), floor)
        damping = 0.0
        for _ in range(_MOST_STEPS):
            move = self.stepper.step(WeightedObjective(point, self.penalty, weighting), damping)
            point, damping = move.point, move.damping
            # What a full step leaves to gain is about the error of its prediction.
            left = abs(move.achieved - move.predicted) if move.length == 1 else move.predicted
            enough = tolerance * (abs(move.value - move.achieved) + least)
            if left <= enough + move.rounding or (move.is_final and not move.length):
                break
        return point

    def relaxed(self, point: Point) -> "Fitter":
        """With a token penalty, if the rows can do without theirs."""
        has_rows = self.model.rows.total >= ROWS_PER_FEATURE * coefficients(point)
        if not (self.penalty and self.stepper and has_rows) or self.model.needs_start:
            return self
        decay, l1 = (
            None if part is None else part * _TOKEN
            for part in (self.penalty.decay, self.penalty.l1)
        )
        return replace(self, penalty=replace(self.penalty, decay=decay, l1=l1))

    def path(self, point: Point, rows: Tensor) -> list["Fitter"]:
        """Ever weaker L1 penalties: from one that holds these `rows` at `point`, to its own."""
        penalty = self.penalty
        if self.stepper is None or penalty is None or (l1 := penalty.l1) is None:
            return []
        slopes = WeightedObjective(point, None, FixedWeights(rows.to(l1.dtype))).gradient
        top = float((slopes.abs() / l1).nan_to_num(0, 0).max().clamp_min(2))
        count = min(math.ceil(2 * math.log2(top)), _MOST_STAGES)
        factors = [top ** (stage / count) for stage in range(count, -1, -1)]
        return [replace(self, penalty=replace(penalty, l1=factor * l1)) for factor in factors]

    def gain(self, old: Point, new: Point, weighting: Weighting) -> float:
        """How much better `new` is than `old`, summed over the rows."""
        objective = WeightedObjective(old, self.penalty, weighting)
        return float((objective.value(old) - objective.value(new)) * objective.total)

    def freedom(self, point: Point) -> float:
        """About how many rows a fit could pass through.

        A network uses far fewer degrees of freedom than it has parameters, and allowing for them
        all would widen the scale until the bad rows are learned too.
        """
        count = coefficients(point)
        return count if self.penalty is None else min(count, self.model.rows.total / 2)

    def freedom_used(self, point: Point, kept: Tensor) -> float:
        """The part of that `freedom` which a penalty has left to the fit at `point`.

        A coefficient at zero takes none (Zou, Hastie and Tibshirani, 2007), and one under weight
        decay takes at most the data's share of its curvature.
        """
        if self.penalty is None or not coefficients(point):
            return self.freedom(point)
        shares = (~self.penalty.is_dropped(point.theta)).to(point.theta.dtype)
        if (decay := self.penalty.decay) is not None:
            rows = FixedWeights(kept.to(decay.dtype))
            curvatures = WeightedObjective(point, None, rows).diagonal()
            shares *= (curvatures / (curvatures + decay)).nan_to_num(0)
        return min(float(shares.mean()) * coefficients(point), self.freedom(point))


def coefficients(point: Point) -> float:
    """The parameters per output of a model with features."""
    return len(point.theta) / point.outputs.shape[1] if point.model.has_features else 0.0


def chance_gain(point: Point) -> float:
    """Twice the log-likelihood that fitting θ gains by chance alone, at most: the tail of a χ²."""
    return len(point.theta) + 3 * (2 * len(point.theta)) ** 0.5


def absolute_weights(surprise: Tensor) -> Tensor:
    """With these a squared loss acts as an L1 loss: every row pulls, and none pulls hard."""
    return torch.rsqrt(1 + surprise.clamp_min(0))
