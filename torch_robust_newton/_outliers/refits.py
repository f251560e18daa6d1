"""The two ways to fit a sample, by Newton steps or in closed form, and the prior of those fits."""

from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from .._newton.line_search import Move
from .._newton.objective import Penalty
from .._newton.stepper import Stepper
from .._newton.weighted import WeightedObjective
from .._problem.base import Point
from .._problem.family import MIN_NULL_SHARE, Kind, are_even
from .._problem.linear import LinearProblem
from .._problem.sparse import SparseDesign
from .._tools.matrices import row_sizes
from .._tools.numerics import epsilon, widen
from .._tools.ranks import Pool
from .._tools.statistics import median, spreads_of
from .sample import Fit, Model, curvatures_at_minima, fit_at, typical_scale
from .standards import TOLERANCE

# With no more rows per parameter, a model learns much of any label. At 20, the prior is too strong
# for the breast cancer table, where bad rows then cost three times as much accuracy.
_FEW_ROWS_PER_PARAMETER = 7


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
        point, least = self.point_at(start), 0.0
        if self.problem.is_linear:
            value = self._objective(point, local).value
            if not value(point) <= (at_origin := value(self._origin)):
                point = self._origin  # rows that were left out of `start` may overflow there
            least = (
                MIN_NULL_SHARE * float(at_origin.nan_to_num(0, 0)) * self._family.kind.needs_prior
            )

        def is_near(move: Move) -> bool:
            # What a full step leaves to gain is about the error of its prediction.
            left = abs(move.achieved - move.predicted) if move.length == 1 else move.predicted
            return left <= TOLERANCE * (abs(move.value - move.achieved) + least) + move.rounding

        objective_at = partial(self._objective, weights=local.where(point.losses.isfinite(), 0))
        self._latest = self._stepper.descend(objective_at, point, is_near, steps).point
        return self.seen(self._latest, with_gradients=self._family.kind is not Kind.LABELS)

    def tangent(self, fit: Fit) -> Tensor:
        design = self.point_at(fit).design
        width = len(fit.theta) if self.is_curve else design.width
        return widen(self.pool.gather(design.dense())).unflatten(1, (-1, width))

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


def dimensionality(problem: LinearProblem) -> float:
    """From 0 where there are many rows per parameter, to 1 where there are few."""
    return min(_FEW_ROWS_PER_PARAMETER * problem.size / problem.rows.total, 1.0) ** 2


def with_prior(penalty: Penalty | None, point: Point, survey: Tensor | None) -> Penalty | None:
    """`penalty`, with at least the decay that keeps a fit finite. `survey` holds a few rows."""
    problem, family = point.problem, point.family
    assert isinstance(problem, LinearProblem)
    if family.kind is Kind.LABELS:
        strengths = _for_labels(problem, survey)
    elif family.kind is Kind.COUNTS and survey is not None:
        curvature = (
            problem.rows.pool(problem.at_origin.diagonals[:, 0] / family.scales).median().abs()
        )
        strengths = curvature * spreads_of(survey).square() / problem.rows.total
    else:
        return penalty
    decay = F.pad(strengths * typical_scale(point), (0, int(problem.design.has_bias)))
    decay = problem.flatten(decay.expand(problem.index.shape))
    if penalty and penalty.decay is not None:
        decay = decay.maximum(penalty.decay)
    return Penalty(decay, penalty.l1 if penalty else None)


def _for_labels(problem: LinearProblem, survey: Tensor | None) -> Tensor:
    """With many rows, each feature moves a logit by about 1. With few, all together do."""
    design, rows = problem.design, problem.rows
    if survey is None:
        assert isinstance(design, SparseDesign)
        size = rows.pool(row_sizes(design.by_row)).median()
        return (size.square() / rows.total).expand(design.features)
    offsets = survey - median(survey)
    # Of many indicators, only a few act on any one row.
    acting = (offsets != 0).sum() / len(survey)
    share = dimensionality(problem) * acting / (3 * rows.total)
    return (share * _mean_squares(offsets)).maximum(spreads_of(survey).square() / rows.total)


def _mean_squares(offsets: Tensor) -> Tensor:
    """Of each column's cells other than zero, with leverage points weighted down.

    A median would miss the effect of a network's feature, which is near zero in most rows.
    """
    squares = offsets.square()
    sizes = squares @ (1 / squares.sum(dim=0)).nan_to_num(0, 0)
    factors = (2 * sizes.median() / sizes).clamp_max(1).nan_to_num(1)
    return (factors @ squares / (offsets != 0).sum(dim=0)).nan_to_num(0, 0)
