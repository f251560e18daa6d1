"""The judge's way to fit some of a model's rows, whichever ranks and chunks they lie in."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._newton.controls.base import Move
from .._newton.controls.choice import stepper_for
from .._newton.loop import descend
from .._newton.objectives.weighted import WeightedObjective
from .._problem.base import Point
from .._problem.family import MIN_NULL_SHARE, Kind
from .._problem.linear import LinearProblem
from .._problem.penalty import Penalty
from .._tools.precision import widen
from .._tools.ranks import Pool
from .sample import MAX_STEPS, Fit
from .tangent import whitening
from .targets import Targets

# A fit ends when less than this share of its deviance is left to gain.
_TOLERANCE = 1e-3
# A row that alone decides a coefficient would otherwise move without bound.
_MAX_LEVERAGE = 0.99


class Refitter:
    """Fits the rows of `pool`. Every rank must make the same calls, and gets the same results."""

    def __init__(
        self, targets: Targets, origin: Point, pool: Pool, penalty: Penalty | None
    ) -> None:
        self.targets, self.problem, self.pool = targets, origin.problem, pool
        self.set_penalty(penalty)
        self._origin = self._latest = origin
        self._scales = targets.family.scales / targets.typical_scale
        self._is_open = self.problem.rows.any(targets.family.one_sided)
        self.origin = self._seen(origin, with_gradients=True)

    def set_penalty(self, penalty: Penalty | None) -> None:
        self.penalty, self.stepper = penalty, stepper_for(self.problem, penalty)

    def __call__(self, weights: Tensor, start: Fit, steps: int = MAX_STEPS) -> Fit:
        local = self._local(weights)
        point, at_origin = self._point_at(start), self._value(self._origin, local)
        if self.problem.is_linear and not self._value(point, local) <= at_origin:
            point = self._origin  # rows that were left out of `start` may overflow there
        least = 0.0
        if self._is_open and self.problem.is_linear:
            least = MIN_NULL_SHARE * float(at_origin.nan_to_num(0, 0))

        def is_near(move: Move) -> bool:
            # What a full step leaves to gain is about the error of its prediction.
            left = abs(move.achieved - move.predicted) if move.length == 1 else move.predicted
            return left <= _TOLERANCE * (abs(move.value - move.achieved) + least) + move.rounding

        objective_at = partial(self._objective, weights=local.where(point.losses.isfinite(), 0))
        point = descend(self.stepper, objective_at, point, is_near, steps)
        self._latest = point
        return self._seen(point, with_gradients=self.targets.kind is not Kind.LABELS)

    def jacobian(self, fit: Fit) -> Tensor:
        design = self.problem.features(self._point_at(fit))
        assert design is not None
        rows = self.pool.gather(design.take(self.pool.index), is_taken=True)
        return widen(rows).unflatten(1, (-1, len(fit.theta)))

    def leave_one_out(self, weights: Tensor, start: Fit) -> Fit:
        """Each row as a fit to the others would see it, by one Newton step from the fit to all.

        Rad and Maleki, "A scalable estimate of the out-of-sample prediction error via approximate
        leave-one-out cross-validation", 2020. `start` is that fit, under these `weights`.
        """
        problem, point = self.problem, self._point_at(start)
        assert isinstance(problem, LinearProblem)
        objective = self._objective(point, self._local(weights))
        shares = (objective.weights / objective.total)[:, None, None]
        # For each output, the design in a basis in which the Hessian is the identity.
        whitener = whitening(objective.hessian())[problem.index].to(shares.dtype)
        dtype = torch.float32 if problem.design.is_large else whitener.dtype
        basis = problem.design.dense().to(dtype) @ whitener.to(dtype)
        leverage = shares * torch.stack([(basis * own).sum(dim=2).T for own in basis], dim=1)
        identity = torch.eye(len(whitener), dtype=shares.dtype, device=basis.device)
        rest = identity - _MAX_LEVERAGE * leverage @ point.curvatures
        own_effects = leverage @ point.output_gradients[:, :, None]
        moves = torch.linalg.solve_ex(rest, own_effects).result[:, :, 0]
        moved = replace(
            problem, offset=problem.offset + moves.nan_to_num(0, 0, 0), find_family=problem.family
        )
        return self._seen(moved.at(point.theta), with_gradients=False)

    def _local(self, weights: Tensor) -> Tensor:
        """What this rank's losses are multiplied by, for the judge's `weights`."""
        local = self.pool.scatter(weights.to(self._scales.dtype))
        return (local / self._scales).where(local > 0, 0)

    def _objective(self, point: Point, weights: Tensor) -> WeightedObjective:
        return WeightedObjective(
            point, self.penalty, weights, saturated_loss=self.targets.family.saturated_loss
        )

    def _value(self, point: Point, weights: Tensor) -> Tensor:
        return self._objective(point, weights).value(point)

    def _point_at(self, fit: Fit) -> Point:
        known = (point for point in (self._latest, self._origin) if point.theta is fit.theta)
        return next(known, None) or self.problem.at(fit.theta)

    def _seen(self, point: Point, with_gradients: bool) -> Fit:
        theta, *parts = vars(self.targets.seen_at(point, with_gradients)).values()
        return Fit(theta, *map(self.pool.gather, parts))
