"""A robust objective around one point: all that a direction and a line search need."""

from abc import ABC, abstractmethod
from functools import cached_property

from torch import Tensor

from ..._problem.base import Point
from ..._problem.losses import Product
from ..._problem.penalty import Penalty, least_subgradient
from ..._tools.precision import epsilon


class Objective(ABC):
    """An aggregate of the rows' losses on all ranks, plus the penalty.

    Subclasses aggregate the rows. Derivatives are in the model's coordinates, and leave out the L1
    penalty, which has none at zero.
    """

    def __init__(self, point: Point, penalty: Penalty | None) -> None:
        self.point, self.problem, self.penalty = point, point.problem, penalty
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

    def least_subgradient(self) -> Tensor:
        """The gradient with the L1 penalty's, for a model that keeps θ's coordinates."""
        if self.l1 is None:
            return self.gradient
        return least_subgradient(self.gradient, self.point.theta, self.l1)

    def gradient_at(self, point: Point) -> Tensor:
        if self.decay is None:
            return self._gradient(point)
        return self._gradient(point) + self.problem.pull_back(self.decay * point.theta)

    def hessian(self) -> Tensor:
        hessian = self._hessian()
        if self.decay is None:
            return hessian
        return hessian + self.problem.pull_back(self.problem.pull_back(self.decay.diag()).T)

    def product(self) -> Product:
        product, problem, decay = self._product(), self.problem, self.decay
        if decay is None:
            return product
        return lambda vector: product(vector) + problem.pull_back(decay * problem.lift(vector))

    def diagonal(self) -> Tensor | None:
        """A positive stand-in for the Hessian's diagonal, if there is a robust one."""
        diagonal = self._diagonal()
        return diagonal if diagonal is None or self.decay is None else diagonal + self.decay

    def preconditioner(self) -> Product | None:
        """A stand-in for the Hessian's inverse, if there is a better one than the diagonal's."""
        return None

    def along(self, axes: Tensor) -> tuple[Tensor, Tensor] | None:
        """The gradient and Hessian along the rows of `axes`, if finer than by projecting them."""
        return None

    def nonlinear_gradient(self, trial: Point) -> Tensor | None:
        """The gradient that the outputs' bending adds at θ = `trial`, if the Hessian omits it."""
        return None

    def convexified(self) -> "Objective | None":
        """The same objective with a safer curvature, for when the true one is not positive."""
        return None

    @cached_property
    def rounding(self) -> Tensor:
        """Changes in the value below this cannot be told from rounding error."""
        return 4 * (self._rounding() + epsilon(self.point.theta) * self._penalty(self.point))

    @abstractmethod
    def tolerance(self) -> float:
        """A predicted decrease that does not matter, if no step can realize it."""

    def _penalty(self, point: Point) -> Tensor | float:
        return 0.0 if self.penalty is None else self.penalty(point.theta)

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

    @abstractmethod
    def _hessian(self) -> Tensor: ...

    @abstractmethod
    def _product(self) -> Product: ...
