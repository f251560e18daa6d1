"""The judge's way to fit some of a model's rows, whichever ranks and chunks they lie in."""

from functools import partial

from torch import Tensor

from .._aggregate.weighted import WeightedObjective
from .._judge.sample import MOST_STEPS, Fit
from .._problem.base import Point, Problem
from .._problem.family import NEARLY_SURE, Kind
from .._steps.base import Move, Stepper
from .._steps.choice import newton_stepper
from .._steps.directions.conjugate_gradient import ConjugateGradient
from .._steps.directions.direct import newton_direction
from .._steps.line_search import Backtracking
from .._steps.loop import descend
from .._tools.penalty import Penalty
from .._tools.precision import widen
from .._tools.ranks import Pool
from .targets import Targets

# Up to this many parameters, a Hessian is quicker than conjugate gradients.
_MOST_FOR_HESSIAN = 150
# A fit ends when less than this share of its excess loss is left to gain.
_TOLERANCE = 1e-3


def stepper_for(problem: Problem, penalty: Penalty | None) -> Stepper:
    """The judge's own Newton steps, whichever optimizer is in use."""
    is_small = problem.size <= _MOST_FOR_HESSIAN
    direction = newton_direction if is_small else ConjugateGradient()
    return newton_stepper(problem, penalty, direction, Backtracking(), has_true_hessian=True)


class Refitter:
    """Fits the rows of `pool`. Every rank must make the same calls, and gets the same results."""

    def __init__(
        self, targets: Targets, origin: Point, pool: Pool, penalty: Penalty | None
    ) -> None:
        self.targets, self.problem, self.pool, self.penalty = targets, origin.problem, pool, penalty
        self.stepper = stepper_for(self.problem, penalty)
        self._origin = self._latest = origin
        self._units = targets.family.units / targets.typical_unit
        self._is_open = self.problem.rows.any(targets.family.one_sided)
        self.origin = self._seen(origin, with_slopes=True)

    def __call__(self, weights: Tensor, start: Fit, steps: int = MOST_STEPS) -> Fit:
        local = self.pool.scatter(weights.to(self._units.dtype))
        local = (local / self._units).where(local > 0, 0)
        point, at_origin = self._point_at(start), self._value(self._origin, local)
        if self.problem.is_linear and not self._value(point, local) <= at_origin:
            point = self._origin  # rows that were left out of `start` may overflow there
        least = 0.0
        if self._is_open and self.problem.is_linear:
            least = NEARLY_SURE * float(at_origin.nan_to_num(0, 0))

        def is_near(move: Move) -> bool:
            # What a full step leaves to gain is about the error of its prediction.
            left = abs(move.achieved - move.predicted) if move.length == 1 else move.predicted
            return left <= _TOLERANCE * (abs(move.value - move.achieved) + least) + move.rounding

        objective_at = partial(self._objective, weights=local.where(point.losses.isfinite(), 0))
        point = descend(self.stepper, objective_at, point, is_near, steps)
        self._latest = point
        return self._seen(point, with_slopes=self.targets.kind is not Kind.LABELS)

    def jacobian(self, fit: Fit) -> Tensor:
        design = self.problem.features(self._point_at(fit))
        assert design is not None
        rows = self.pool.gather(design.take(self.pool.index), is_taken=True)
        return widen(rows).unflatten(1, (-1, len(fit.theta)))

    def _objective(self, point: Point, weights: Tensor) -> WeightedObjective:
        return WeightedObjective(point, self.penalty, weights, floor=self.targets.family.floor)

    def _value(self, point: Point, weights: Tensor) -> Tensor:
        return self._objective(point, weights).value(point)

    def _point_at(self, fit: Fit) -> Point:
        known = (point for point in (self._latest, self._origin) if point.theta is fit.theta)
        return next(known, None) or self.problem.at(fit.theta)

    def _seen(self, point: Point, with_slopes: bool) -> Fit:
        theta, *parts = vars(self.targets.seen_at(point, with_slopes)).values()
        return Fit(theta, *map(self.pool.gather, parts))
