"""The function that a step lowers: an aggregate of the rows' losses, plus the penalties."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._problem.base import Point
from .._problem.family import Product
from .._tools.numerics import epsilon

T = TypeVar("T")


@dataclass(frozen=True)
class Penalty:
    """Σ decayⱼ θⱼ² / 2 + Σ l1ⱼ |θⱼ|. A part that is zero throughout is None, but never both."""

    decay: Tensor | None
    l1: Tensor | None

    def __call__(self, theta: Tensor) -> Tensor:
        smooth = theta.new_zeros(()) if self.decay is None else self.decay * theta @ theta / 2
        return smooth if self.l1 is None else smooth + self.l1 @ theta.abs()

    @property
    def strengths(self) -> Tensor:
        """One number per coordinate, which changes with either part and is 0 where θ is free."""
        parts = enumerate((self.decay, self.l1), start=1)
        return torch.stack([k * part for k, part in parts if part is not None]).sum(dim=0)

    def is_dropped(self, theta: Tensor) -> Tensor:
        """Which coordinates the L1 part holds at zero."""
        if self.l1 is None:
            return torch.zeros_like(theta, dtype=torch.bool)
        return (self.l1 > 0) & (theta == 0)


def shrink(values: Tensor, amounts: Tensor) -> Tensor:
    """`values` moved towards zero by `amounts`, and no further: the soft threshold."""
    return values - values.clamp(-amounts, amounts)


def least_subgradient(gradient: Tensor, theta: Tensor, l1: Tensor) -> Tensor:
    """The shortest subgradient of a function with this `gradient`, plus Σ l1ⱼ |θⱼ|."""
    return torch.where(theta == 0, shrink(gradient, l1), gradient + l1 * theta.sign())


def l1_change(theta: Tensor, step: Tensor, l1: Tensor) -> Tensor:
    """What `step` adds to Σ l1ⱼ |θⱼ|, with all its digits however small it is."""
    end = theta + step
    keeps_sign = end.sign() == theta.sign()
    return l1 @ torch.where(keeps_sign, theta.sign() * step, end.abs() - theta.abs())


class Objective(ABC):
    """An aggregate of the rows' losses on all ranks, plus the penalty.

    Subclasses aggregate the rows. Derivatives are in the model's coordinates, and leave out the L1
    penalty, which has none at zero.
    """

    def __init__(self, point: Point, penalty: Penalty | None) -> None:
        self.point, self.penalty = point, penalty
        self.problem, self.rows = point.problem, point.rows
        self.decay, self.l1 = (penalty.decay, penalty.l1) if penalty else (None, None)

    def value(self, point: Point) -> Tensor:
        """The function that the line search lowers."""
        return self._value(point) + self._penalty(point)

    def loss(self, point: Point) -> Tensor:
        """The robust loss that the user sees."""
        return self._loss(point) + self._penalty(point)

    @cached_property
    def gradient(self) -> Tensor:
        return self.gradient_at(self.point)

    def gradient_at(self, point: Point) -> Tensor:
        gradient, pull_back = self._gradient(point), self.problem.pull_back
        if self.problem.closure_penalty:
            gradient = gradient + pull_back(self.problem.closure_penalty(point.theta)[1])
        return gradient if self.decay is None else gradient + pull_back(self.decay * point.theta)

    @cached_property
    def hessian(self) -> Tensor:
        if (penalty := self._penalty_product()) is None:
            return self._hessian
        return self._hessian + penalty(torch.ones_like(self.point.theta).diag())

    def product(self) -> Product:
        product, penalty = self._product(), self._penalty_product()
        return product if penalty is None else lambda vector: product(vector) + penalty(vector)

    def diagonal(self) -> Tensor | None:
        """A positive stand-in for the Hessian's diagonal, if there is a robust one."""
        diagonal = self._diagonal()
        return diagonal if diagonal is None or self.decay is None else diagonal + self.decay

    def preconditioner(self) -> Product | None:
        """A stand-in for the Hessian's inverse, if there is a better one than the diagonal's."""
        return None

    def has_fine_products(self) -> bool:
        """Whether a `product` keeps digits that the `hessian` rounds away."""
        return False

    def convexified(self: T) -> T | None:
        """The same objective with a safer curvature, for when the true one is not positive."""
        return None

    def changed(self: T, **parts: Any) -> T:
        """A copy with these attributes, and so with another curvature."""
        other = copy(self)
        vars(other).update(parts)
        for name in ("hessian", "_hessian"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def rounding(self) -> Tensor:
        """Changes in the value below this cannot be told from rounding error."""
        return 4 * (self._rounding() + epsilon(self.point.theta) * self._penalty(self.point))

    @abstractmethod
    def tolerance(self) -> float:
        """A predicted decrease that does not matter, if no step can realize it."""

    def _penalty(self, point: Point) -> Tensor | float:
        own = self.problem.closure_penalty
        value = own(point.theta)[0] if own else 0.0
        return value if self.penalty is None else value + self.penalty(point.theta)

    def _penalty_product(self) -> Product | None:
        """That of the penalties' Hessian with a vector, or with each row of a matrix."""
        problem, decay = self.problem, 0 if self.decay is None else self.decay
        if not (own := problem.closure_penalty) and self.decay is None:
            return None
        times = own(self.point.theta)[2] if own else torch.zeros_like
        return lambda v: problem.pull_back(decay * problem.lift(v) + times(problem.lift(v)))

    @abstractmethod
    def _value(self, point: Point) -> Tensor: ...

    def _loss(self, point: Point) -> Tensor:
        return self._value(point)

    @abstractmethod
    def _rounding(self) -> Tensor: ...

    @abstractmethod
    def _gradient(self, point: Point) -> Tensor: ...

    def _diagonal(self) -> Tensor | None:
        return None

    @cached_property
    @abstractmethod
    def _hessian(self) -> Tensor: ...

    @abstractmethod
    def _product(self) -> Product: ...
