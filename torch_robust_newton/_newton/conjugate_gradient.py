"""The Newton direction from Hessian-vector products alone (Algorithm 6).

Nocedal and Wright, "Numerical Optimization", 2006, Algorithms 5.3 and 7.1.
"""

import math
import sys
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._problem.family import Product
from .._tools.numerics import epsilon
from .direct import Ridge, newton_direction, non_finite_error, positive_scales
from .objective import Objective
from .weighted import WeightedObjective

_MAX_ITERATIONS = 250
# A gain under this share of the rounding of the loss is not worth an iteration.
_NEGLIGIBLE = 1e-5
# The residual's share of the gradient at which the iteration stops, far from the optimum.
_LOOSEST_FORCING = 0.2
# Differences of a robust gradient are not symmetric, and serve only until that shows this much.
_MAX_ASYMMETRY = 0.2
# Up to this many parameters, a Hessian costs no more than one run of the iteration, which could
# also miss a weak axis.
_FEW_PARAMETERS = 64
# The squared residual to stop at, from the first one and the length of the first step.
Goal = Callable[[float, float], float]
# In roundings of the steepest curvature so far: a direction with less is flat.
_FLAT = 8


def cg_direction(
    objective: Objective, ridge: Ridge, delta: float | None = None
) -> tuple[Tensor, bool]:
    """As `newton_direction`. With a `delta`, finite differences replace the exact products."""
    is_plain = isinstance(objective, WeightedObjective) and not objective.hessian_estimator
    is_small = objective.problem.is_linear and objective.problem.size <= _FEW_PARAMETERS
    if is_plain and is_small and delta is None:
        return newton_direction(objective, ridge)
    gradient = objective.gradient
    # In a network, a unit that is idle now has little curvature, but must not leap.
    diagonal = None if objective.problem.is_network else objective.diagonal()
    scales = positive_scales((torch.ones_like(gradient) if diagonal is None else diagonal) + ridge)
    product = objective.product() if delta is None else _difference(objective, delta)
    # At size 1, the iteration's squares neither underflow nor overflow.
    size = (gradient * scales.rsqrt()).abs().max()
    if not size:
        return gradient, True
    solution, is_convex = conjugate_gradients(
        lambda vector: product(vector) + ridge * vector,
        gradient / size,
        objective.preconditioner() or (lambda vector: vector / scales),
        partial(_goal, rounding=float(objective.rounding / size / size), eps=epsilon(gradient)),
        # Beyond p, iterations only make up for rounding, which needs a linear operator.
        max_iterations=min(_MAX_ITERATIONS, len(gradient) * (1 if diagonal is None else 3)),
        scales=scales,
        asymmetry=math.inf if delta is None else _MAX_ASYMMETRY,
    )
    return -size * solution, is_convex


def _goal(first: float, step: float, rounding: float, eps: float) -> float:
    """The squared residual to stop at: a smaller share as the decrease shrinks against the loss."""
    progress = step * first * eps / max(rounding, sys.float_info.min)
    forcing = min(_LOOSEST_FORCING**2, max(math.sqrt(progress), eps))
    return max(forcing * first, _NEGLIGIBLE * rounding / step)


def _difference(objective: Objective, delta: float) -> Product:
    """The paper's HVProduct, (g(θ + δv) − g(θ)) / δ. v is scaled to θ, so that δ is relative."""
    problem, theta, gradient = objective.problem, objective.point.theta, objective.gradient
    if delta < 10 * epsilon(theta):
        raise ValueError(
            f"finite_difference={delta:g} is lost to rounding in {theta.dtype}. Use about "
            f"{epsilon(theta) ** 0.5:.0e}, or None for exact products."
        )
    reach = delta * theta.abs().max().clamp_min(1)

    def product(vector: Tensor) -> Tensor:
        direction = problem.lift(vector)
        step = reach / direction.norm().clamp_min(torch.finfo(theta.dtype).tiny ** 0.5)
        return (objective.gradient_at(problem.at(theta + step * direction)) - gradient) / step

    return product


def conjugate_gradients(
    product: Product,
    vector: Tensor,
    precondition: Product,
    goal: Goal,
    max_iterations: int,
    scales: Tensor,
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
