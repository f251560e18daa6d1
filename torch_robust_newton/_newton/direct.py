"""The Newton direction from the whole Hessian (Algorithm 3)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._problem.family import Product
from .._tools.numerics import epsilon, widen
from .._tools.process import threads_for
from .objective import Objective

# What damping adds to the diagonal of the curvature, or 0.
Ridge = Tensor | float
# The ways to find a direction, by their names in a pickle.
DIRECT, CONJUGATE, STEEPEST = "direct", "conjugate gradients", "steepest descent"
# A Hessian of this width takes 800 MB.
MAX_PARAMETERS = 10_000
# A pivot this many times the rounding of an eigenvalue shows that none is weak.
_CLEARLY = 1e3
# An eigenvalue under this many times that rounding has no sure digit.
_BLURRED = 8


def positive_scales(diagonal: Tensor) -> Tensor:
    """The curvature by which each coordinate is measured, so that its units do not matter."""
    return diagonal.abs().where(diagonal != 0, 1)


def equilibrated(hessian: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """`hessian` with each coordinate in the unit that its scale gives, and those units."""
    units = widen(scales).rsqrt()
    return widen(hessian) * units * units[:, None], units


class NonFiniteError(ValueError):
    """A loss, a derivative or a step has overflowed."""


def non_finite_error(what: str) -> ValueError:
    return NonFiniteError(
        f"The robust {what} is not finite at the current parameters. Start from smaller ones, "
        "lower lr or rescale the data. If some rows hold NaN or huge cells, pass data=(X, y) to a "
        "closure that takes them, and those rows are set aside."
    )


def newton_direction(objective: Objective, ridge: Ridge) -> tuple[Tensor, bool]:
    """-H⁻¹g. And whether H is positive: where it is not, the size of the curvature stands in."""
    hessian, is_damped = objective.hessian, isinstance(ridge, Tensor)
    hessian = hessian + torch.diag(ridge) if isinstance(ridge, Tensor) else hessian
    scales = positive_scales(hessian.diagonal())
    matrix, units = equilibrated(hessian, scales)
    with threads_for(matrix.numel()):
        factor, failure = torch.linalg.cholesky_ex(matrix)
    least = 0 if is_damped else _CLEARLY * least_eigenvalue(hessian)
    # The spectrum can call on all ranks, so all must take the same way.
    if not objective.rows.any((failure != 0) | ~(factor.diagonal().min() ** 2 > least)):
        solution = torch.cholesky_solve((units * objective.gradient)[:, None], factor)[:, 0]
        return -(units * solution).to(hessian), True
    axes, values, least, blur = decompose(objective, hessian, scales, is_refined=not is_damped)
    slopes = widen(objective.gradient) @ axes
    # Duplicate columns leave a flat axis with only rounding in it. Moving there is drift.
    matters = (values.abs() > least) | (slopes.square() > blur * objective.rounding)
    step = matters * slopes / values.abs().clamp_min(least)
    return -(axes @ step).to(hessian) * hessian.any(), not (matters & (values <= least)).any()


class Spectrum(NamedTuple):
    """Along each column of `axes`, the curvature is in `values`.

    Attributes:
        least: Smaller curvatures are rounding error.
        blur: The same for the Hessian as it was formed, before any axis was measured again.
    """

    axes: Tensor
    values: Tensor
    least: float
    blur: float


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

    Forming XᵀX squares the condition number, and so rounds the weakest axes away. Products with X
    and then Xᵀ do not, so those measure such axes again.
    """
    matrix, units = equilibrated(hessian, scales)
    # Weak axes are arbitrary among themselves, so the ranks must use the same ones.
    first = objective.rows.ranks.first
    values, axes = map(first, torch.linalg.eigh(matrix.nan_to_num(0, 0, 0)))
    if not math.isfinite(first(matrix.sum())):
        raise non_finite_error("Hessian")
    axes, blur = units[:, None] * axes, least_eigenvalue(hessian)
    axes = axes if basis is None else widen(basis).T @ axes
    if not (is_refined and values.abs().min() < _BLURRED * blur and objective.has_fine_products()):
        return Spectrum(axes, values, blur, blur)
    limit = max(epsilon(hessian) ** 0.5, _BLURRED * blur)
    is_weak = values.abs() < limit
    weak = axes[:, is_weak]
    again = weak.T @ images(objective.product(), weak.to(hessian))
    values[is_weak], turn = map(first, torch.linalg.eigh(again))
    axes[:, is_weak] = weak @ turn
    return Spectrum(axes, values, epsilon(hessian) ** 0.5 * blur * _BLURRED, blur)


def images(product: Product, columns: Tensor) -> Tensor:
    return widen(torch.stack([product(column) for column in columns.T], dim=1))
