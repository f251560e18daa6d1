"""Coordinates for a problem in which it matters whether some parameters are exactly zero."""

from dataclasses import dataclass

from torch import Tensor

from ..._problem.base import Problem


@dataclass(frozen=True)
class Pinned:
    """The model's coordinates, except that those in `mask` are θ's own.

    The two differ only in the intercepts of a centred model, which absorb the others' offsets.
    """

    problem: Problem
    mask: Tensor

    def to_model(self, directions: Tensor) -> Tensor:
        return directions - (self.problem.lift(directions) - directions) * self.mask

    def from_model(self, gradients: Tensor) -> Tensor:
        """The transpose of `to_model`."""
        pinned = gradients * self.mask
        return gradients - (self.problem.pull_back(pinned) - pinned)

    def hessian(self, hessian: Tensor) -> Tensor:
        return self.from_model(self.from_model(hessian).T)

    def lift(self, directions: Tensor) -> Tensor:
        """Directions in θ, without rounding in the pinned coordinates."""
        return directions.where(self.mask, self.problem.lift(self.to_model(directions)))
