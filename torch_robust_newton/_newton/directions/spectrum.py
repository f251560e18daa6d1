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
    has_weak_axes: bool
    is_clearly_positive: bool

    @property
    def is_flat(self) -> Tensor:
        return self.values.abs() <= self.least

    def matters(self, rounding: Tensor) -> Tensor:
        """Duplicate columns leave a flat axis with only rounding in it. Moving there is drift."""
        return ~self.is_flat | (self.components.square() > self.blur * rounding)


def least_eigenvalue(hessian: Tensor) -> float:
    """With a unit diagonal, smaller eigenvalues of `hessian` are rounding error."""
    return 8 * epsilon(hessian) * len(hessian) ** 0.5


def decompose(
    objective: Objective, hessian: Tensor, scales: Tensor, basis: Tensor | None = None
) -> Spectrum:
    """The spectrum of the objective's `hessian`, with coordinates measured by curvatures `scales`.

    With a `basis`, the Hessian and the scales are those along its rows.

    Forming XᵀX squares the condition number, and so rounds the weakest axes away. Those are
    measured again on the rows themselves, which recovers most of what a QR factor would keep.
    """
    matrix, units = equilibrated(hessian, scales)
    values, axes = torch.linalg.eigh(matrix.nan_to_num(0, 0, 0))
    axes, first = units[:, None] * axes, objective.problem.rows.ranks.first
    readings = torch.stack([matrix.sum(), values[0], values.abs().min()])
    total, lowest, weakest = first(readings).tolist()
    if not math.isfinite(total):
        raise non_finite_error("Hessian")
    axes = axes if basis is None else widen(basis).T @ axes
    components, least = widen(objective.gradient) @ axes, least_eigenvalue(hessian)
    limit = max(epsilon(hessian) ** 0.5, least)
    spectrum = Spectrum(axes, values, components, least, least, weakest < limit, lowest > limit)
    if spectrum.has_weak_axes:
        # Weak axes are arbitrary among themselves, so the ranks must use the same ones.
        spectrum.axes, spectrum.values, spectrum.components = map(first, (axes, values, components))
        _measure_again(objective, spectrum, limit)
    return spectrum


def _measure_again(objective: Objective, spectrum: Spectrum, limit: float) -> None:
    """Refine the axes with curvatures below `limit`, in place, if the objective can."""
    axes, values, components = spectrum.axes, spectrum.values, spectrum.components
    weak = (values.abs() < limit).nonzero()[:, 0]
    again = objective.along(axes[:, weak].T.to(objective.gradient.dtype))
    if again is None:
        return
    values[weak], turn = torch.linalg.eigh(widen(again[1]))
    axes[:, weak], components[weak] = axes[:, weak] @ turn, widen(again[0]) @ turn
    spectrum.least *= 8 * limit
    if objective.problem.rows.any(values[weak] > spectrum.least):
        _make_conjugate(objective, spectrum, weak)


def _make_conjugate(objective: Objective, spectrum: Spectrum, weak: Tensor) -> None:
    """Rid the `weak` axes, in place, of the traces of strong ones that rounding left in them."""
    axes, values, components = spectrum.axes, spectrum.values, spectrum.components
    found = objective.along(axes.T.to(objective.gradient.dtype))
    assert found is not None
    gradient, hessian = map(widen, found)
    traces = (hessian[:, weak] / values[:, None]).index_fill_(0, weak, 0)
    axes[:, weak] -= axes @ traces
    values[weak] -= (hessian[:, weak] * traces).sum(dim=0)
    components.copy_(gradient)
    components[weak] -= gradient @ traces
