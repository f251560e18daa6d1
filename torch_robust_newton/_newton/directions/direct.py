"""The Newton direction from the whole Hessian (Algorithm 3)."""

import torch
from torch import Tensor

from ..._tools.process import threads_for
from ..objectives.base import Objective
from .base import Ridge, equilibrated, positive_scales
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


def newton_direction(objective: Objective, ridge: Ridge) -> tuple[Tensor, bool]:
    """-H⁻¹g. Along an axis on which H is not positive, the size of the curvature stands in."""
    hessian, is_damped = objective.hessian, isinstance(ridge, Tensor)
    hessian = hessian + torch.diag(ridge) if isinstance(ridge, Tensor) else hessian
    scales = positive_scales(hessian.diagonal())
    matrix, units = equilibrated(hessian, scales)
    with threads_for(matrix.numel()):
        factor, failure = torch.linalg.cholesky_ex(matrix)
    least = 0 if is_damped else _CLEARLY * least_eigenvalue(hessian)
    # The spectrum can call on all ranks, so all must take the same way.
    if not objective.problem.rows.any((failure != 0) | ~(factor.diagonal().min() ** 2 > least)):
        solution = torch.cholesky_solve((units * objective.gradient)[:, None], factor)[:, 0]
        return -(units * solution).to(hessian), True
    spectrum = decompose(objective, hessian, scales, is_refined=not is_damped)
    values, matters = spectrum.values, spectrum.matters(objective.rounding)
    step = matters * spectrum.components / values.abs().clamp_min(spectrum.least)
    is_convex = not (matters & (values <= spectrum.least)).any()
    return -(spectrum.axes @ step).to(hessian) * hessian.any(), is_convex
