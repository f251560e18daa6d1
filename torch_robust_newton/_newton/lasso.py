"""Steps under an L1 penalty, which put coordinates at exactly zero.

Each minimizes a model of the smooth part plus the penalty itself: Lee, Sun and Saunders, "Proximal
Newton-type methods for minimizing composite functions", 2014.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._problem.base import Problem
from .._problem.family import Product
from .._tools.numerics import epsilon, widen
from .conjugate_gradient import conjugate_gradients
from .direct import CONJUGATE, STEEPEST, Ridge, least_eigenvalue, non_finite_error, positive_scales
from .objective import Objective, l1_change, least_subgradient, shrink

_MAX_PRODUCTS = 50
# A solve by products ends at this share of the squared residual: the subset may yet change.
_LOOSE = 1e-2
_MAX_ROUNDS = 200
# Each round at most doubles the nonzero coordinates, but may always free this many.
_MIN_FREED = 10
# With more free coordinates than rows, H is singular on them. Damping keeps such a round useful.
_FIRST_DAMPING = 1e-3
_MAX_DAMPING = 0.1


def proximal_step(
    direction: str, objective: Objective, ridge: Ridge
) -> tuple[Tensor, Tensor, bool]:
    """A direction in θ, the value's slope along it, and whether the curvature was positive."""
    theta, gradient, l1 = objective.point.theta, objective.gradient, objective.l1
    assert l1 is not None
    if direction == STEEPEST:
        step = _gradient_step(theta, gradient, l1, ridge)
        return step, gradient @ step + l1_change(theta, step, l1), True
    coordinates = Pinned(objective.problem, l1 > 0)
    curvature = Curvature(objective, coordinates, ridge, direction == CONJUGATE)
    gradient = coordinates.from_model(widen(gradient))
    lasso = Lasso(curvature, gradient, widen(theta), widen(l1))
    is_convex = lasso.solve(epsilon(l1) * float(objective.rounding))
    step = lasso.step
    if not (is_convex or step.any()):  # any way down will do, and damping then mends the curvature
        step = _gradient_step(lasso.theta, gradient, l1, curvature.scales)
    slope = gradient @ step + l1_change(lasso.theta, step, lasso.l1)
    return coordinates.lift(step.to(l1)), slope, is_convex


def _gradient_step(theta: Tensor, gradient: Tensor, l1: Tensor, curvatures: Ridge) -> Tensor:
    return shrink(theta - gradient / curvatures, l1 / curvatures) - theta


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

    def lift(self, directions: Tensor) -> Tensor:
        """Directions in θ, without rounding in the pinned coordinates."""
        return directions.where(self.mask, self.problem.lift(self.to_model(directions)))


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
        turned = coordinates.from_model
        self._matrix = None if by_products else turned(turned(widen(objective.hessian)).T)
        if self._matrix is None:
            product, diagonal, self.accuracy = objective.product(), objective.diagonal(), _LOOSE**2
            self._product: Product = lambda vector: turned(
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
            solution, is_convex = conjugate_gradients(
                lambda search: self.times(search) + damping * self.scales * search,
                vector,
                lambda residual: residual * free / self.scales,
                lambda first, _: _LOOSE * first,
                _MAX_PRODUCTS,
                self.scales,
            )
            return solution if is_convex else None
        index, added = free.nonzero()[:, 0], self._added + damping * self.scales
        block = self._matrix[index[:, None], index] + added[index].diag()
        factor, failure = torch.linalg.cholesky_ex(block)
        solution = torch.cholesky_solve(vector[index, None], factor)[:, 0]
        return None if failure else torch.zeros_like(vector).masked_scatter_(free, solution)


class Lasso:
    """Finds the `step` d that minimizes g·d + d·Hd / 2 + Σ l1ⱼ |θⱼ + dⱼ|, by an active-set method.

    While no coordinate changes its sign the penalty is linear, so each round is a Newton step on
    the nonzero coordinates, and those that would cross zero stop there. When to free more follows
    Dostál, "Box constrained quadratic programming with proportioning and projections", 1997.
    """

    def __init__(self, curvature: Curvature, gradient: Tensor, theta: Tensor, l1: Tensor) -> None:
        self.curvature, self.gradient, self.theta, self.l1 = curvature, gradient, theta, l1
        self.step = torch.zeros_like(theta)

    def solve(self, negligible: float) -> bool:
        """Go on until a round gains a `negligible` amount. False if H is found not positive."""
        damping, goal = _FIRST_DAMPING, None
        for _ in range(_MAX_ROUNDS):
            values = self.theta + self.step
            slope = least_subgradient(self.gradient, values, self.l1)
            gains = slope.square() / self.curvature.scales
            goal = goal or self.curvature.accuracy * float(gains.sum())
            if gains.sum() <= goal:
                break
            is_held = (values == 0) & (self.l1 > 0)
            direction = self.curvature.solve(-slope, _free(is_held, gains), damping)
            if direction is None:
                return False
            # A coordinate may leave zero only on the side where the value falls.
            wrong_way = is_held & (direction * slope > 0)
            gain, is_blocked = self._advance(direction.masked_fill(wrong_way, 0), slope)
            if not gain >= 0:
                return False
            if gain <= negligible and not is_blocked and damping < _FIRST_DAMPING**3:
                break
            damping = min(2 * damping, _MAX_DAMPING) if is_blocked else damping / 10
        return True

    def _advance(self, direction: Tensor, slope: Tensor) -> tuple[float, bool]:
        """Move along `direction`. Returns the gain, and whether a coordinate stopped at zero."""
        values, image = self.theta + self.step, self.curvature.times(direction)
        descent, curvature = (torch.stack([-slope, image]) @ direction).tolist()
        if not curvature > 0:
            return curvature, False
        is_inward = (values * direction < 0) & (self.l1 > 0)
        stops = (-values / direction).where(is_inward, torch.inf)
        # Up to the first stop the gain is certain. Going further drops many coordinates at once.
        length, first = descent / curvature, float(stops.min())
        while True:
            move = (length * direction).where(stops > length, -values)
            change = self.curvature.times(move) if length > first else length * image
            gain = -float((self.gradient + change / 2) @ move + l1_change(values, move, self.l1))
            if gain > 0 or not length > first:
                break
            length = max(length / 2, first)
        self.step = (self.step + move).where(stops > length, -self.theta)
        self.gradient = self.gradient + change
        return max(gain, 0.0), descent / curvature > first


def _free(is_held: Tensor, gains: Tensor) -> Tensor:
    """The coordinates off zero, and the best of those held there once these have more to gain."""
    waiting = gains * is_held
    if 2 * waiting.sum() <= gains.sum():
        return ~is_held
    count = min(max(_MIN_FREED, int((~is_held).sum())), len(gains))
    return ~is_held | ((waiting > 0) & (waiting >= waiting.topk(count).values[-1]))
