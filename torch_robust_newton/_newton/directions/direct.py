"""The Newton direction from the whole Hessian (Algorithm 3)."""

import torch
from torch import Tensor

from ..._tools.precision import widen
from ..._tools.process import threads_for
from ..objectives.base import Objective
from .base import equilibrated, no_curvature_error, positive_scales
from .spectrum import decompose, least_eigenvalue

# A Hessian of this width takes 800 MB.
MAX_PARAMETERS = 10_000
# A pivot this many times the rounding of an eigenvalue shows that none is weak.
_CLEARLY = 1e3


def check_size(parameters: int) -> None:
    if parameters > MAX_PARAMETERS:
        raise ValueError(
            f"The Hessian of {parameters:,} parameters is too large to hold; the limit is "
            f"{MAX_PARAMETERS:,}. Use RobustNewtonCG, which never forms it."
        )


def newton_direction(objective: Objective, damping: float) -> tuple[Tensor, bool]:
    """Solve with the true Hessian if it is positive, and with a repaired one otherwise."""
    hessian = objective.hessian()
    solution, is_convex = _solve(objective, hessian, damping)
    if not is_convex and (safer := objective.convexified()) is not None:
        hessian = safer.hessian()
        solution, is_convex = _solve(safer, hessian, damping)
    if not is_convex and not hessian.any():
        raise no_curvature_error()
    return -solution, is_convex


def _solve(objective: Objective, hessian: Tensor, damping: float) -> tuple[Tensor, bool]:
    """H⁻¹g, and whether H was positive wherever g points."""
    scales = positive_scales(hessian.diagonal(), damping)
    solution = _by_cholesky(hessian, objective.gradient, scales, damping)
    # The spectrum can call on all ranks, so all must take the same way.
    if not objective.problem.rows.ranks.any(solution is None) and solution is not None:
        return solution, True
    spectrum = decompose(objective, hessian, scales)
    if spectrum.is_clearly_positive:
        step = spectrum.components / (spectrum.values + damping)
        return (spectrum.axes @ step).to(hessian.dtype), True
    values, matters = spectrum.values, spectrum.matters(objective.rounding)
    step = matters * spectrum.components / (values.abs().clamp_min(spectrum.least) + damping)
    is_convex = not (matters & (values <= spectrum.least)).any()
    return (spectrum.axes @ step).to(hessian.dtype), is_convex


def _by_cholesky(
    hessian: Tensor, gradient: Tensor, scales: Tensor, damping: float
) -> Tensor | None:
    """H⁻¹g, if H is positive and far from singular."""
    matrix, units = equilibrated(hessian, scales)
    vector = widen(gradient) * units
    damped = matrix + torch.full_like(vector, damping).diag() if damping else matrix
    with threads_for(damped.numel()):
        factor, failure = torch.linalg.cholesky_ex(damped)
    least = max(_CLEARLY * least_eigenvalue(hessian), damping / 2)
    if not (failure == 0) & (factor.diagonal().min() ** 2 > least):
        return None
    return (units * torch.cholesky_solve(vector[:, None], factor)[:, 0]).to(gradient.dtype)
