"""Steps under an L1 penalty, which put coordinates at exactly zero.

Each minimizes a model of the smooth part plus the penalty itself: Lee, Sun and Saunders, "Proximal
Newton-type methods for minimizing composite functions", 2014.
"""

import math
from dataclasses import dataclass

from ..._problem.penalty import l1_change
from ..._tools.precision import epsilon, widen
from ..directions.base import no_curvature_error, non_finite_error
from ..directions.curvature import ByProducts, Whole
from ..directions.lasso import Lasso
from ..directions.pinned import Pinned
from ..objectives.base import Objective
from .line_search_step import Proposal


def proximal_gradient(objective: Objective, damping: float, lr: float) -> Proposal:
    theta, gradient, l1, lr = objective.point.theta, objective.gradient, objective.l1, lr or 1.0
    assert l1 is not None
    plain = theta - lr * gradient
    direction = (-gradient - l1 * plain.sign()).where(plain.abs() > lr * l1, -theta / lr)
    slope = gradient @ direction + l1_change(theta, lr * direction, l1) / lr
    return Proposal(direction, slope, True)


@dataclass(frozen=True)
class ProximalNewton:
    """`lr` divides the curvature, since a share of the way to zero would never get there."""

    curvature: type[Whole | ByProducts]

    def __call__(self, objective: Objective, damping: float, lr: float) -> Proposal:
        proposal = self._solve(objective, damping, lr or 1.0)
        ranks = objective.problem.rows.ranks
        if ranks.any(not proposal.is_convex) and (safer := objective.convexified()) is not None:
            proposal = self._solve(safer, damping, lr or 1.0)
        if not proposal.is_convex and not proposal.direction.any():
            raise no_curvature_error()
        return proposal

    def _solve(self, objective: Objective, damping: float, lr: float) -> Proposal:
        assert objective.l1 is not None
        coordinates = Pinned(objective.problem, objective.l1 > 0)
        curvature = self.curvature(objective, coordinates, damping)
        if not math.isfinite(curvature.scales.sum()):
            raise non_finite_error("curvature")
        theta, l1 = widen(objective.point.theta), widen(objective.l1)
        gradient = coordinates.from_model(widen(objective.gradient))
        lasso = Lasso(curvature, gradient, theta / lr, l1)
        is_convex = lasso.solve(epsilon(objective.l1) * float(objective.rounding))
        slope = gradient @ lasso.step + l1_change(theta / lr, lasso.step, l1)
        return Proposal(coordinates.lift(lasso.step.to(objective.l1.dtype)), slope, is_convex)
