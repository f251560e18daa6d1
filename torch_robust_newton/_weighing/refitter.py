"""The judge's way to fit some of a model's rows, whichever ranks and chunks they lie in."""

from torch import Tensor

from .._aggregate.weighted import WeightedObjective
from .._judge.sample import MOST_STEPS, Fit, Kind
from .._model.base import Model, Point
from .._model.loss.profile import NEARLY_SURE
from .._steps.base import Stepper
from .._steps.choice import newton_stepper
from .._steps.directions.conjugate_gradient import ConjugateGradient
from .._steps.directions.direct import newton_direction
from .._steps.line_search import Backtracking
from .._tools.penalty import Penalty
from .._tools.precision import widen
from .._tools.ranks import Pool
from .targets import Targets

# Up to this many parameters, a Hessian is quicker than conjugate gradients.
_MOST_FOR_HESSIAN = 150
# A fit ends when less than this share of its excess loss is left to gain.
_TOLERANCE = 1e-3


def stepper_for(model: Model, penalty: Penalty | None) -> Stepper:
    """The judge's own Newton steps, whichever optimizer is in use."""
    is_small = model.parameters.size <= _MOST_FOR_HESSIAN
    direction = newton_direction if is_small else ConjugateGradient()
    return newton_stepper(model, penalty, direction, Backtracking(), has_true_hessian=True)


class Refitter:
    """Fits the rows of `pool`. Every rank must make the same calls, and gets the same results."""

    def __init__(
        self, targets: Targets, origin: Point, pool: Pool, penalty: Penalty | None
    ) -> None:
        self.targets, self.model, self.pool, self.penalty = targets, origin.model, pool, penalty
        self.stepper = stepper_for(self.model, penalty)
        self._origin = self._latest = origin
        self._factors = targets.weights / targets.typical_unit
        self._is_open = self.model.rows.any(targets.profile.one_sided)
        self.origin = self._seen(origin, with_slopes=True)

    def __call__(self, weights: Tensor, start: Fit, steps: int = MOST_STEPS) -> Fit:
        local = self.pool.scatter(weights.to(self._factors.dtype))
        trust = (local / self._factors).where(local > 0, 0)
        point, at_origin = self._point_at(start), self._value(self._origin, trust)
        if self.model.is_linear and not self._value(point, trust) <= at_origin:
            point = self._origin  # rows that were left out of `start` may overflow there
        least = 0.0
        if self._is_open and self.model.is_linear:
            least = NEARLY_SURE * float(at_origin.nan_to_num(0, 0))
        damping, trust = 0.0, trust.where(point.losses.isfinite(), 0)
        for _ in range(steps):
            move = self.stepper.step(self._objective(point, trust), damping)
            point, damping = move.point, move.damping
            # What a full step leaves to gain is about the error of its prediction.
            left = abs(move.achieved - move.predicted) if move.length == 1 else move.predicted
            enough = _TOLERANCE * (abs(move.value - move.achieved) + least)
            if left <= enough + move.rounding or (move.is_final and not move.length):
                break
        self._latest = point
        return self._seen(point, with_slopes=self.targets.kind is not Kind.LABELS)

    def jacobian(self, fit: Fit) -> Tensor:
        design = self.model.features(self._point_at(fit))
        assert design is not None
        rows = self.pool.gather(design.take(self.pool.index), is_taken=True)
        return widen(rows).unflatten(1, (-1, len(fit.theta)))

    def _objective(self, point: Point, trust: Tensor) -> WeightedObjective:
        return WeightedObjective(point, self.penalty, trust, floor=self.targets.profile.floor)

    def _value(self, point: Point, trust: Tensor) -> Tensor:
        return self._objective(point, trust).value(point)

    def _point_at(self, fit: Fit) -> Point:
        known = (point for point in (self._latest, self._origin) if point.theta is fit.theta)
        return next(known, None) or self.model.at(fit.theta)

    def _seen(self, point: Point, with_slopes: bool) -> Fit:
        theta, *parts = vars(self.targets.seen_at(point, with_slopes)).values()
        return Fit(theta, *map(self.pool.gather, parts))
