"""The Hessian's eigenvalues, with each coordinate in units of its own curvature."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._tools.precision import epsilon, widen
from ..objectives.base import Objective
from .base import equilibrated, non_finite_error


@dataclass
class Spectrum:
    """Along each column of `axes`, the curvature is in `values` and the slope in `components`.

    Attributes:
        least: Smaller curvatures are rounding error.
        blur: The same for the Hessian as it was formed, before any axis was measured again.
    """

    axes: Tensor
    values: Tensor
    components: Tensor
    least: float
    blur: float

    def matters(self, rounding: Tensor) -> Tensor:
        """Duplicate columns leave a flat axis with only rounding in it. Moving there is drift."""
        return (self.values.abs() > self.least) | (self.components.square() > self.blur * rounding)


def least_eigenvalue(hessian: Tensor) -> float:
    """With a unit diagonal, smaller eigenvalues of `hessian` are rounding error."""
    return 8 * epsilon(hessian) * len(hessian) ** 0.5


def decompose(
    objective: Objective,
    hessian: Tensor,
    scales: Tensor,
    basis: Tensor | None = None,
    is_refined: bool = True,
) -> Spectrum:
    """The spectrum of the objective's `hessian`, with coordinates measured by curvatures `scales`.

    With a `basis`, the Hessian and the scales are those along its rows.

    Forming XᵀX squares the condition number, and so rounds the weakest axes away. So the Hessian
    is formed again along the axes, each stretched to a curvature of about 1, as in CholeskyQR2.
    """
    matrix, units = equilibrated(hessian, scales)
    # Weak axes are arbitrary among themselves, so the ranks must use the same ones.
    first = objective.problem.rows.ranks.first
    values, axes = map(first, torch.linalg.eigh(matrix.nan_to_num(0, 0, 0)))
    total, weakest = first(torch.stack([matrix.sum(), values.abs().min()])).tolist()
    if not math.isfinite(total):
        raise non_finite_error("Hessian")
    axes, least = units[:, None] * axes, least_eigenvalue(hessian)
    axes = axes if basis is None else widen(basis).T @ axes
    limit = max(epsilon(hessian) ** 0.5, least)
    stretched = axes * (limit / values.abs().clamp_min(limit)).sqrt()
    again = objective.along(stretched.T.to(hessian)) if is_refined and weakest < limit else None
    if again is None:
        return Spectrum(axes, values, widen(objective.gradient) @ axes, least, least)
    values, turn = map(first, torch.linalg.eigh(widen(again[1])))
    return Spectrum(stretched @ turn, values, widen(again[0]) @ turn, 8 * limit * least, least)
