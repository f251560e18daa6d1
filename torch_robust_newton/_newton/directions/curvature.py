"""A Hessian that can be solved with on any subset of the coordinates: whole, or by products."""

import math

import torch
from torch import Tensor

from ..._problem.losses import Product
from ..._tools.precision import epsilon, widen
from ..objectives.base import Objective
from . import krylov
from .base import Ridge, non_finite_error, positive_scales
from .pinned import Pinned
from .spectrum import least_eigenvalue

_MAX_ITERATIONS = 50
# A solve by products ends at this share of the squared residual: the subset may yet change.
_LOOSE = 1e-2


class Curvature:
    """H plus a little of its diagonal, so that no direction is quite flat.

    Attributes:
        scales: The curvature by which each coordinate is measured.
        accuracy: The share of a squared residual that is not worth removing.
    """

    def __init__(
        self, objective: Objective, coordinates: Pinned, ridge: Ridge, by_products: bool
    ) -> None:
        like = objective.gradient
        self._matrix = None if by_products else coordinates.hessian(widen(objective.hessian))
        if self._matrix is None:
            product, diagonal, self.accuracy = objective.product(), objective.diagonal(), _LOOSE**2
            self._product: Product = lambda vector: coordinates.from_model(
                widen(product(coordinates.to_model(vector.to(like))))
            )
        else:
            self._product, diagonal = self._matrix.mv, self._matrix.diagonal()
            self.accuracy = epsilon(like)
        assert diagonal is not None
        self.scales = positive_scales(widen(diagonal))
        if not math.isfinite(self.scales.sum()):
            raise non_finite_error("curvature")
        # Enough to outweigh the Hessian's rounding, and to keep the gradient's from causing drift.
        self._added = ridge + max(least_eigenvalue(like), epsilon(like) ** (2 / 3)) * self.scales

    def times(self, vector: Tensor) -> Tensor:
        return self._product(vector) + self._added * vector

    def solve(self, vector: Tensor, free: Tensor, damping: float) -> Tensor | None:
        """With H + damping · scales on the `free` coordinates. None if that is not positive."""
        if self._matrix is None:
            solution, is_convex = krylov.solve(
                lambda search: self.times(search) + damping * self.scales * search,
                vector,
                lambda residual: residual * free / self.scales,
                lambda first, _: _LOOSE * first,
                _MAX_ITERATIONS,
                self.scales,
            )
            return solution if is_convex else None
        index, added = free.nonzero()[:, 0], self._added + damping * self.scales
        block = self._matrix[index[:, None], index] + added[index].diag()
        factor, failure = torch.linalg.cholesky_ex(block)
        solution = torch.cholesky_solve(vector[index, None], factor)[:, 0]
        return None if failure else torch.zeros_like(vector).masked_scatter_(free, solution)
