"""The aggregate with one weight per row, shared by the loss, the gradient and the Hessian."""

from functools import cached_property, partial

import torch
from torch import Tensor

from .._problem.base import Point
from .._problem.family import Family, Product
from .._tools.numerics import epsilon, widen
from .estimated import Estimate, robust_hessian, robust_product
from .objective import Objective, Penalty


class WeightedObjective(Objective):
    """A weighted mean of the losses. `weights` include the sample weights.

    With a `family`, the value counts from each row's saturated loss. If `weight_derivatives` are
    set to those of the weights by the losses, the Hessian allows for them. `kept` rows are not set
    aside.
    """

    hessian_estimator: Estimate | None = None
    weight_derivatives: Tensor | None = None

    def __init__(
        self,
        point: Point,
        penalty: Penalty | None,
        weights: Tensor,
        family: Family | None = None,
        kept: Tensor | bool = True,
    ) -> None:
        super().__init__(point, penalty)
        self.weights = weights
        self.family, self.kept = family, (weights > 0) & kept
        # A trial of the detector's may keep no row at all, and then simply does not move.
        self.total = self.rows.sum(weights.sum()).clamp_min(epsilon(self.weights))

    def at(self, point: Point) -> "WeightedObjective":
        """The same objective around another point."""
        other = WeightedObjective(point, self.penalty, self.weights, self.family, self.kept)
        other.hessian_estimator, other.total = self.hessian_estimator, self.total
        return other

    def preconditioner(self) -> Product | None:
        return self.point.preconditioner(self.weights / self.total, self.decay)

    def has_fine_products(self) -> bool:
        """Not where a shift of all outputs is flat only to within rounding, as in softmax."""
        point = self.point
        if self.hessian_estimator is not None or not point.is_linearized:
            return False
        parts = point.local.times(torch.ones_like(point.outputs)), point.local.column(0)
        shifted, apart = (self.rows.sum(part.abs().sum()) for part in parts)
        return bool(shifted > epsilon(apart) ** 0.5 * apart)

    def convexified(self) -> "WeightedObjective | None":
        point = self.point.convexified()
        return None if point is self.point else self.changed(point=point)

    def tolerance(self) -> float:
        return float(self.rounding) / epsilon(self.total) ** 0.5

    def _mean(self, local_sum: Tensor) -> Tensor:
        return self.rows.sum(local_sum) / self.total

    def _value(self, point: Point) -> Tensor:
        losses = point.losses - self.family.saturated_loss if self.family else point.losses
        return self._mean(widen(weighted(losses, self.weights)).sum())

    def _loss(self, point: Point) -> Tensor:
        return self._mean(weighted(point.losses, self.weights).sum())

    def _rounding(self) -> Tensor:
        rounding = self._mean(self.weights @ self.point.rounding)
        if not (self.family and self.family.kind.needs_prior):
            return rounding
        # A cross-entropy is rounded as its unit is, however small it gets.
        return rounding + epsilon(rounding) * self.problem.typical_gradient

    def _gradient(self, point: Point) -> Tensor:
        return self._mean(point.gradient(self.weights))

    def _diagonal(self) -> Tensor:
        return self._mean(self.point.diagonal(self.weights))

    @cached_property
    def _hessian(self) -> Tensor:
        if self.hessian_estimator is not None:
            return robust_hessian(self.hessian_estimator, self.point, self._relative_weights())
        return self._mean(self.point.hessian(self.weights, self.weight_derivatives))

    def _product(self) -> Product:
        if self.hessian_estimator is not None:
            weights = self._relative_weights()
            return partial(robust_product, self.hessian_estimator, self.point, weights)
        product = self.point.product(self.weights, self.weight_derivatives)
        return lambda vector: self._mean(product(vector))

    def _relative_weights(self) -> Tensor:
        return self.weights * (self.rows.total / self.total)


def plain_objective(point: Point, penalty: Penalty | None) -> WeightedObjective:
    return WeightedObjective(point, penalty, point.rows.weighted(torch.ones_like(point.losses)))


def weighted(values: Tensor, weights: Tensor) -> Tensor:
    """`weights * values`, where a zero weight also silences an infinite value."""
    return (weights * values).masked_fill_(weights == 0, 0)
