"""A network's direction: a few conjugate gradients on its Gauss-Newton curvature.

That curvature is never negative, and costs less than the Hessian. The first iterations find what
many rows agree on, and later ones would mostly fit single rows. Damping is alike for all
parameters, so that a step is the smallest change that does its job.
"""

import itertools

import torch.nn.functional as F
from torch import Tensor

from ..._problem.losses import Product
from ..objectives.base import Objective
from ..objectives.weighted import WeightedObjective
from . import krylov

# With 6, a small network fits its good rows worse (tests/training/test_networks.py).
_ITERATIONS = 12
# The residual's share of the gradient at which the iteration stops sooner.
_FORCING = 0.01


def gauss_newton_direction(objective: Objective, damping: float) -> tuple[Tensor, bool]:
    """`damping` is a curvature, and must be positive."""
    gradient = objective.gradient
    size = gradient.norm()
    if not size:
        return gradient, True
    product, orthogonalize = _curvature(objective, damping), _orthogonalizer(gradient)
    solution, _ = krylov.solve(
        product, gradient / size, orthogonalize, lambda first, _: _FORCING**2 * first, _ITERATIONS
    )
    return -size * solution, True


def _curvature(objective: Objective, damping: float) -> Product:
    assert isinstance(objective, WeightedObjective)
    product = objective.point.convexified().product(objective.weights / objective.total)
    diagonal = damping if objective.decay is None else damping + objective.decay
    return lambda vector: objective.problem.rows.sum(product(vector)) + diagonal * vector


def _orthogonalizer(like: Tensor) -> Product:
    """Rids each residual of the earlier ones. Rounding would waste iterations on them again."""
    past, places = like.new_zeros(_ITERATIONS + 1, len(like)), itertools.count()

    def orthogonalize(residual: Tensor) -> Tensor:
        count = next(places)
        fresh = residual - past[:count] @ residual @ past[:count]
        past[count] = F.normalize(fresh, dim=0)
        return fresh

    return orthogonalize
