"""Steps under an L1 penalty, which put coordinates at exactly zero.

Each minimizes a model of the smooth part plus the penalty itself: Lee, Sun and Saunders, "Proximal
Newton-type methods for minimizing composite functions", 2014.
"""

from torch import Tensor

from ..._problem.penalty import l1_change
from ..._tools.precision import epsilon, widen
from ..objectives.base import Objective
from .base import Direction, Ridge, steepest_descent
from .conjugate_gradient import ConjugateGradient
from .curvature import Curvature
from .lasso import Lasso
from .pinned import Pinned


def proximal_step(
    direction: Direction, objective: Objective, ridge: Ridge, lr: float
) -> tuple[Tensor, Tensor, bool]:
    """A direction in θ, the value's slope along it, and whether the curvature was positive.

    `lr` divides the curvature, since a share of the way to zero would never get there.
    """
    theta, gradient, l1 = objective.point.theta / lr, objective.gradient, objective.l1
    assert l1 is not None
    if direction is steepest_descent:
        step = (-gradient - l1 * (theta - gradient).sign()).where(
            (theta - gradient).abs() > l1, -theta
        )
        return step, gradient @ step + l1_change(theta, step, l1), True
    coordinates = Pinned(objective.problem, l1 > 0)
    curvature = Curvature(objective, coordinates, ridge, isinstance(direction, ConjugateGradient))
    gradient = coordinates.from_model(widen(gradient))
    lasso = Lasso(curvature, gradient, widen(theta), widen(l1))
    is_convex = lasso.solve(epsilon(l1) * float(objective.rounding))
    slope = gradient @ lasso.step + l1_change(lasso.theta, lasso.step, lasso.l1)
    return coordinates.lift(lasso.step.to(l1)), slope, is_convex
