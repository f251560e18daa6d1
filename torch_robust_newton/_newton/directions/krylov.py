"""Preconditioned conjugate gradients: a linear solve from products alone.

Nocedal and Wright, "Numerical Optimization", 2006, Algorithms 5.3 and 7.1.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._problem.losses import Product
from ..._tools.precision import epsilon
from .base import non_finite_error

# The squared residual to stop at, from the first one and the length of the first step.
Goal = Callable[[float, float], float]
# In roundings of the steepest curvature so far: a direction with less is flat.
_FLAT = 8


def solve(
    product: Product,
    vector: Tensor,
    precondition: Product,
    goal: Goal,
    max_iterations: int,
    scales: Tensor | float = 1.0,
    asymmetry: float = math.inf,
) -> tuple[Tensor, bool]:
    """About H⁻¹ `vector`, and whether all the curvature on the way was positive.

    Args:
        scales: The curvature by which each coordinate is measured.
        asymmetry: A symmetric H keeps the slope along each search direction equal to the squared
            residual. The iteration ends once they differ by this share.
    """
    solution, residual, search = torch.zeros_like(vector), vector, precondition(vector)
    remaining = float(residual @ search)
    enough = steepest = descent = 0.0
    for iteration in range(max_iterations):
        image = product(search)
        readings = torch.stack([image, scales * search, vector]) @ search
        curvature, length, slope = readings.tolist()
        if not math.isfinite(curvature):
            raise non_finite_error("curvature")
        steepest = max(steepest, abs(curvature) / (length or 1))
        if abs(curvature) <= _FLAT * epsilon(vector) * steepest * length:
            return solution, iteration > 0
        step = remaining / abs(curvature)
        if abs(slope - remaining) > asymmetry * remaining or step * slope < -descent / 2:
            break
        solution = solution.add(search, alpha=step)
        descent += step * slope
        if curvature < 0:  # downhill all the same, and as far as a positive curvature would allow
            return solution, False
        enough = enough or goal(remaining, step)
        residual = residual.add(image, alpha=-step)
        scaled = precondition(residual)
        previous, remaining = remaining, float(residual @ scaled)
        if remaining <= enough:
            break
        search = scaled.add(search, alpha=remaining / previous)
    return solution, True
