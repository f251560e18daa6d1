"""A Hessian that can be solved with on any subset of the coordinates: whole, or by products."""

from typing import Protocol

import torch
from torch import Tensor

from ..._tools.precision import epsilon, widen
from ..objectives.base import Objective
from . import krylov
from .base import positive_scales
from .pinned import Pinned
from .spectrum import least_eigenvalue

_MAX_ITERATIONS = 50
# A solve by products ends at this share of the squared residual: the subset may yet change.
_LOOSE = 1e-2


class Curvature(Protocol):
    """H plus a little of its diagonal, so that no direction is quite flat.

    Attributes:
        scales: The curvature by which each coordinate is measured.
        accuracy: The share of a squared residual that is not worth removing.
    """

    scales: Tensor
    accuracy: float

    def times(self, vector: Tensor) -> Tensor: ...

    def solve(self, vector: Tensor, free: Tensor, damping: float) -> Tensor | None:
        """With H + damping · scales on the `free` coordinates. None if that is not positive."""


class Whole:
    def __init__(self, objective: Objective, coordinates: Pinned, damping: float) -> None:
        hessian = objective.hessian()
        self.matrix = coordinates.hessian(widen(hessian))
        self.scales = positive_scales(self.matrix.diagonal(), damping)
        self.matrix.diagonal().add_((damping + _floor(hessian)) * self.scales)
        self.accuracy = epsilon(hessian)

    def times(self, vector: Tensor) -> Tensor:
        return self.matrix @ vector

    def solve(self, vector: Tensor, free: Tensor, damping: float) -> Tensor | None:
        index = free.nonzero()[:, 0]
        block = self.matrix[index[:, None], index] + (damping * self.scales[index]).diag()
        factor, failure = torch.linalg.cholesky_ex(block)
        if failure:
            return None
        solution = torch.cholesky_solve(vector[index, None], factor)[:, 0]
        return torch.zeros_like(vector).masked_scatter_(free, solution)


class ByProducts:
    accuracy = 1e-4

    def __init__(self, objective: Objective, coordinates: Pinned, damping: float) -> None:
        diagonal = objective.diagonal()
        assert diagonal is not None
        self.coordinates, self.dtype = coordinates, diagonal.dtype
        self.product = objective.product()
        self.scales = positive_scales(widen(diagonal), damping)
        self.added = (damping + _floor(diagonal)) * self.scales

    def times(self, vector: Tensor) -> Tensor:
        image = self.product(self.coordinates.to_model(vector.to(self.dtype)))
        return self.coordinates.from_model(widen(image)) + self.added * vector

    def solve(self, vector: Tensor, free: Tensor, damping: float) -> Tensor | None:
        """By preconditioned conjugate gradients."""
        solution, is_convex = krylov.solve(
            lambda search: self.times(search) + damping * self.scales * search,
            vector,
            lambda residual: residual * free / self.scales,
            lambda first, _: _LOOSE * first,
            _MAX_ITERATIONS,
            self.scales,
        )
        return solution if is_convex else None


def _floor(hessian: Tensor) -> float:
    """Enough to outweigh the Hessian's rounding, and to keep the gradient's from causing drift."""
    return max(least_eigenvalue(hessian), epsilon(hessian) ** (2 / 3))
