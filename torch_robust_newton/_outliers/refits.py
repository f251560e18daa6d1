"""The two ways to fit a sample: by Newton steps wherever its rows lie, or in closed form."""

from functools import partial

import torch
from torch import Tensor

from .._newton.line_search import Move
from .._newton.stepper import Stepper
from .._newton.weighted import WeightedObjective
from .._problem.base import Point
from .._problem.family import MIN_NULL_SHARE, Kind, are_even
from .._problem.penalty import Penalty
from .._tools.precision import epsilon, widen
from .._tools.ranks import Pool
from .sample import Fit, Model
from .standards import TOLERANCE
from .targets import curvatures_at_minima, fit_at, typical_scale


class Refitter(Model):
    """Fits the rows of `pool`. Every rank must make the same calls, and gets the same results."""

    def __init__(
        self, origin: Point, pool: Pool, penalty: Penalty | None, has_tangent: bool = True
    ) -> None:
        self.problem, self.pool, self.penalty = origin.problem, pool, penalty
        self.has_tangent, self.is_curve = has_tangent, not self.problem.is_linear
        self._origin = self._latest = origin
        self._family, self._stepper = origin.family, Stepper.for_size(self.problem.size)
        self._scales = self._family.scales / typical_scale(origin)
        # A Gamma loss grows more curved with a row's error, whose leverage would then excuse it. So
        # a curvature that is the same at all minima, and so the expected one, is the most.
        least = curvatures_at_minima(origin)
        is_even = not self.is_curve and are_even(least)
        self._max_curvature = least.nanmedian() * (1 if is_even else torch.nan)
        self.origin = self.seen(origin, with_gradients=True)

    def refit(self, weights: Tensor, start: Fit, steps: int) -> Fit:
        local = self._local(weights)
        point, at_origin = self.point_at(start), self._value(self._origin, local)
        if self.problem.is_linear and not self._value(point, local) <= at_origin:
            point = self._origin  # rows that were left out of `start` may overflow there
        least = 0.0
        if self._family.kind.needs_prior and self.problem.is_linear:
            least = MIN_NULL_SHARE * float(at_origin.nan_to_num(0, 0))

        def is_near(move: Move) -> bool:
            # What a full step leaves to gain is about the error of its prediction.
            left = abs(move.achieved - move.predicted) if move.length == 1 else move.predicted
            return left <= TOLERANCE * (abs(move.value - move.achieved) + least) + move.rounding

        objective_at = partial(self._objective, weights=local.where(point.losses.isfinite(), 0))
        self._latest = self._stepper.descend(objective_at, point, is_near, steps).point
        return self.seen(self._latest, with_gradients=self._family.kind is not Kind.LABELS)

    def tangent(self, fit: Fit) -> Tensor:
        design = self.point_at(fit).design
        if not self.is_curve:
            return widen(self.pool.gather(design.dense()))[:, None]
        return widen(design.gather(self.pool)).unflatten(1, (-1, len(fit.theta)))

    def objective(self, weights: Tensor, fit: Fit) -> WeightedObjective:
        return self._objective(self.point_at(fit), self._local(weights))

    def point_at(self, fit: Fit) -> Point:
        known = (point for point in (self._latest, self._origin) if point.theta is fit.theta)
        return next(known, None) or self.problem.at(fit.theta)

    def seen(self, point: Point, with_gradients: bool) -> Fit:
        theta, *parts = vars(fit_at(point, with_gradients)).values()
        outputs, deviance, gradients, curvatures = map(self.pool.gather, parts)
        return Fit(theta, outputs, deviance, gradients, curvatures.fmin(self._max_curvature))

    def _local(self, weights: Tensor) -> Tensor:
        """What this rank's losses are multiplied by, for the sample's `weights`."""
        local = self.pool.scatter(weights.to(self._scales.dtype))
        return (local / self._scales).where(local > 0, 0)

    def _objective(self, point: Point, weights: Tensor) -> WeightedObjective:
        return WeightedObjective(point, self.penalty, weights, family=self._family)

    def _value(self, point: Point, weights: Tensor) -> Tensor:
        return self._objective(point, weights).value(point)


class LeastSquares(Model):
    """Refits `targets` (n, k) to `design` (n, p), under half the squared error.

    A fit's θ is its coefficient matrix (k, p), flattened.
    """

    def __init__(self, design: Tensor, targets: Tensor) -> None:
        # Weaker directions than this are rounding error in the features, as between duplicates.
        ridge = max(10 * epsilon(design), epsilon(widen(design[:0])) ** 0.75)
        # An intercept has none, or columns that add up to a constant would share its work.
        self._ridge = ridge * widen((design != design[:1]).any(dim=0))
        design, targets = widen(design), widen(targets)
        self.design, self.targets = design, targets
        self._curvatures = torch.ones_like(targets[:, 0])
        self.origin = self._at(design.new_zeros(design.shape[1], targets.shape[1]))

    def refit(self, weights: Tensor, start: Fit, steps: int) -> Fit:
        """As a step from `start`, so that its rounding errors do not last."""
        weighted = self.design * weights[:, None]
        gram = weighted.T @ self.design
        # A coefficient that no row determines stays where it is.
        diagonal = gram.diagonal()
        diagonal.mul_(1 + self._ridge).masked_fill_(diagonal == 0, 1)
        coefficients = start.theta.view(self.targets.shape[1], -1).T
        errors = self.targets - self.design @ coefficients
        step = torch.linalg.solve_ex(gram, weighted.T @ errors).result
        return self._at(coefficients + step.nan_to_num(0, 0, 0))

    def tangent(self, fit: Fit) -> Tensor:
        return self.design[:, None]

    def _at(self, coefficients: Tensor) -> Fit:
        outputs = self.design @ coefficients
        output_gradients = outputs - self.targets
        deviance = output_gradients.square().sum(dim=1) / 2
        return Fit(coefficients.T.flatten(), outputs, deviance, output_gradients, self._curvatures)
