"""The Newton direction from the whole Hessian (Algorithm 3)."""

import math

import torch
from torch import Tensor

from .._aggregate.base import Objective
from .._precision import epsilon, widen
from .base import no_curvature_error, non_finite_error, positive_scales

MOST_PARAMETERS = 10_000
# Up to this size, eigenvalues are as quick as a Cholesky factor, and wake no other thread.
_SMALL = 16


def check_size(parameters: int) -> None:
    if parameters > MOST_PARAMETERS:
        raise ValueError(
            f"The Hessian of {parameters:,} parameters is too large to hold; the limit is "
            f"{MOST_PARAMETERS:,}. Use RobustNewtonCG, which never forms it."
        )


def newton_direction(objective: Objective, damping: float) -> tuple[Tensor, bool]:
    """Solve with the true Hessian if it is positive, and with a repaired one otherwise."""
    gradient, hessian = objective.gradient, objective.hessian()
    solution, is_sound = _solve(hessian, gradient, damping, objective.rounding)
    if not is_sound and (safer := objective.convexified()) is not None:
        hessian = safer.hessian()
        solution, is_sound = _solve(hessian, gradient, damping, objective.rounding)
    if not is_sound and not hessian.any():
        raise no_curvature_error()
    return -solution, is_sound


def least_eigenvalue(hessian: Tensor) -> float:
    """With a unit diagonal, smaller eigenvalues of `hessian` are rounding error."""
    return 8 * epsilon(hessian) * len(hessian) ** 0.5


def _solve(
    hessian: Tensor, gradient: Tensor, damping: float, rounding: Tensor
) -> tuple[Tensor, bool]:
    """H⁻¹g, and whether H was positive wherever g points."""
    scale = widen(positive_scales(hessian.diagonal(), damping)).rsqrt()
    matrix, vector = widen(hessian) * scale * scale[:, None], widen(gradient) * scale
    least = least_eigenvalue(hessian)
    if len(matrix) > _SMALL:
        damped = matrix + torch.full_like(vector, damping).diag() if damping else matrix
        factor, failure = torch.linalg.cholesky_ex(damped)
        if (failure == 0) & (factor.diagonal().min() ** 2 > max(1e3 * least, damping / 2)):
            solution = torch.cholesky_solve(vector[:, None], factor)[:, 0]
            return (scale * solution).to(gradient.dtype), True

    if not math.isfinite(matrix.sum()):
        raise non_finite_error("Hessian")
    values, axes = torch.linalg.eigh(matrix)
    components = vector @ axes
    if values[0] > least:
        return (scale * (axes @ (components / (values + damping)))).to(gradient.dtype), True
    is_flat = values.abs() <= least
    # Duplicate columns leave a flat direction with only rounding in it. Moving there is drift.
    matters = ~is_flat | (components.square() > least * rounding)
    solution = axes @ (matters * components / (values.abs().clamp_min(least) + damping))
    return (scale * solution).to(gradient.dtype), not (matters & (values <= least)).any()
