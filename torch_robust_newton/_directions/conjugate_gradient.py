"""The Newton direction from Hessian-vector products alone (Algorithm 6)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._aggregate.base import Objective
from .._derivatives.base import Product
from .._precision import epsilon
from .base import no_curvature_error, non_finite_error, positive_scales

_MOST_ITERATIONS = 250
# The residual's share of the gradient at which the iteration stops, far from the optimum.
_LOOSEST_FORCING = 0.03


@dataclass(frozen=True)
class ConjugateGradient:
    """Preconditioned conjugate gradients. A `finite_difference` replaces the exact products."""

    finite_difference: float | None = None

    def __call__(self, objective: Objective, damping: float) -> tuple[Tensor, bool]:
        solution, is_sound = self._solve(objective, damping)
        if not is_sound and (safer := objective.convexified()) is not None:
            solution, is_sound = ConjugateGradient()._solve(safer, damping)
        if not is_sound and not solution.any():
            raise no_curvature_error()
        return -solution, is_sound

    def _solve(self, objective: Objective, damping: float) -> tuple[Tensor, bool]:
        gradient, diagonal = objective.gradient, objective.diagonal()
        scales = (
            torch.ones_like(gradient) if diagonal is None else positive_scales(diagonal, damping)
        )
        if self.finite_difference is None:
            product = objective.product()
        else:
            product = _difference(objective, self.finite_difference)
        # An inexact operator gains nothing from more than the p iterations that an exact one needs.
        most = min(_MOST_ITERATIONS, len(gradient) * (1 if diagonal is None else 3))
        # At size 1, the iteration's squares neither underflow nor overflow.
        size, rounding = torch.stack([(gradient * scales.rsqrt()).abs().max(), objective.rounding])
        if not size:
            return gradient, True
        solution, is_sound = conjugate_gradient(
            lambda vector: product(vector) + damping * scales * vector,
            gradient / size,
            scales,
            most,
            float(rounding / size / size),
        )
        return size * solution, is_sound


def conjugate_gradient(
    product: Product, gradient: Tensor, scales: Tensor, most: int, rounding: float
) -> tuple[Tensor, bool]:
    """Approximately H⁻¹g, and whether all the curvature on the way was positive."""
    eps = epsilon(gradient)
    solution, residual = torch.zeros_like(gradient), gradient
    search = residual / scales
    size, goal, steepest = residual @ search, 0.0, 0.0
    for iteration in range(most):
        image = product(search)
        readings = torch.stack([size, search @ image, search @ (scales * search)])
        remaining, curvature, length = readings.tolist()
        if remaining <= goal:
            break
        if not math.isfinite(curvature):
            raise non_finite_error("curvature")
        steepest = max(steepest, abs(curvature) / length)
        if abs(curvature) <= 8 * eps * steepest * length:
            return solution, iteration > 0
        step = remaining / abs(curvature)
        solution = solution + step * search
        if curvature < 0:  # downhill all the same, and as far as a positive curvature would allow
            return solution, False
        if iteration == 0:
            # Tighter as the decrease shrinks against the loss, for superlinear convergence.
            progress = step * remaining * eps / max(rounding, 1e-300)
            forcing = min(_LOOSEST_FORCING**2, max(math.sqrt(progress), eps))
            goal = max(forcing * remaining, eps * rounding / step)
        residual = residual - step * image
        preconditioned = residual / scales
        size = residual @ preconditioned
        search = preconditioned + size / remaining * search
    return solution, True


def _difference(objective: Objective, delta: float) -> Product:
    """The paper's (g(θ + δv) − g(θ)) / δ, with v scaled to the size of θ so that δ is relative."""
    model, theta, gradient = objective.model, objective.point.theta, objective.gradient
    if delta < 10 * epsilon(theta):
        raise ValueError(
            f"finite_difference={delta:g} is lost to rounding in {theta.dtype}. Use about "
            f"{epsilon(theta) ** 0.5:.0e}, or None for exact products."
        )
    reach = delta * theta.abs().max().clamp_min(1)

    def product(vector: Tensor) -> Tensor:
        direction = model.lift(vector)
        step = reach / direction.norm().clamp_min(torch.finfo(theta.dtype).tiny ** 0.5)
        return (objective.gradient_at(model.at(theta + step * direction)) - gradient) / step

    return product
