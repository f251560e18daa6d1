"""A network's direction: a few conjugate gradients on its Gauss-Newton curvature.

That curvature is never negative, and costs less than the Hessian. The first iterations find what
many rows agree on, and later ones would mostly fit single rows. Damping is alike for all
parameters, so that a step is the smallest change that does its job.
"""

import math

import torch
from torch import Tensor

from ..._aggregate.base import Objective
from ..._aggregate.weighted import WeightedObjective
from ..._model.autograd import GeneralPoint
from ..._model.base import Product
from .base import non_finite_error

ITERATIONS = 12
# The residual's share of the gradient at which the iteration stops sooner.
_FORCING = 0.01


def gauss_newton_direction(objective: Objective, damping: float) -> tuple[Tensor, bool]:
    """`damping` is a curvature, and must be positive."""
    gradient = objective.gradient
    size = gradient.norm()
    if not size:
        return gradient, True
    return -size * _iterate(_curvature(objective, damping), gradient / size), True


def _curvature(objective: Objective, damping: float) -> Product:
    assert isinstance(objective, WeightedObjective) and isinstance(objective.point, GeneralPoint)
    product = objective.point.gauss_newton(objective.weights / objective.total)
    diagonal = damping if objective.decay is None else damping + objective.decay
    return lambda vector: objective.model.rows.sum(product(vector)) + diagonal * vector


def _iterate(product: Product, gradient: Tensor) -> Tensor:
    """The least of the quadratic model in the span of the first products, for a unit gradient."""
    solution, residual, search, remaining = torch.zeros_like(gradient), gradient, gradient, 1.0
    past = gradient.new_empty(ITERATIONS, len(gradient))
    for count in range(1, ITERATIONS + 1):
        past[count - 1] = residual / math.sqrt(remaining)
        image = product(search)
        curvature = float(image @ search)
        if not math.isfinite(curvature):
            raise non_finite_error("curvature")
        if curvature <= 0:  # the loss itself is concave
            return solution + remaining / -curvature * search if curvature else solution
        solution = solution.add(search, alpha=remaining / curvature)
        residual = residual.add(image, alpha=-remaining / curvature)
        # Rounding would bring the steepest axes back, and waste the few iterations on them.
        residual -= past[:count] @ residual @ past[:count]
        previous, remaining = remaining, float(residual @ residual)
        if remaining <= _FORCING**2:
            break
        search = residual.add(search, alpha=remaining / previous)
    return solution
