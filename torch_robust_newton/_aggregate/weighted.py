"""The aggregate with one weight per row, shared by the loss, the gradient and the Hessian."""

from copy import copy
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from .._derivatives.base import Point, Product
from .._penalty import Penalty
from .._precision import epsilon, widen
from .base import Objective
from .estimated import Estimate, robust_hessian, robust_product


class Weighting(Protocol):
    """A function ρᵢ of each row's loss. Its derivative is the row's weight."""

    @property
    def rounding(self) -> float:
        """The rounding error that ρ adds to a loss's own."""

    def terms(self, losses: Tensor) -> Tensor:
        """ρᵢ."""

    def weights(self, losses: Tensor) -> tuple[Tensor, Tensor | None]:
        """ρᵢ′, and ρᵢ″ unless that is zero."""


@dataclass
class FixedWeights:
    """Weights that do not depend on the losses, which count from `floor`."""

    values: Tensor
    floor: Tensor | float = 0.0
    rounding: float = 0.0

    def terms(self, losses: Tensor) -> Tensor:
        return weighted(losses - self.floor, self.values)

    def weights(self, losses: Tensor) -> tuple[Tensor, None]:
        return self.values, None


class WeightedObjective(Objective):
    """Σ ρᵢ(lossᵢ) over the total weight at `point`: a weighted mean, to first order.

    Each term counts by its row's sample weight. `weights` are those times the `trust` ρᵢ′.
    """

    def __init__(
        self,
        point: Point,
        penalty: Penalty | None,
        weighting: Weighting,
        hessian_estimator: Estimate | None = None,
    ) -> None:
        super().__init__(point, penalty)
        self.weighting, self.hessian_estimator = weighting, hessian_estimator
        self.trust, bend = weighting.weights(point.losses)
        counted = self.model.rows.weighted
        self.weights, self.true_bend = counted(self.trust), None if bend is None else counted(bend)
        # Elsewhere the bend would cost per-sample gradients. Without it, steps are just shorter.
        self.bend = self.true_bend if self.model.has_features else None
        self._local_total = self.weights.sum()
        # A trial in the search may keep no row at all, and then simply does not move.
        self.total = self.model.rows.sum(self._local_total).clamp_min(epsilon(self.weights))

    def diagonal(self) -> Tensor:
        diagonal = self._mean(self.point.diagonal(self.weights))
        return diagonal if self.decay is None else diagonal + self.decay

    def along(self, axes: Tensor) -> tuple[Tensor, Tensor] | None:
        sums = None if self.hessian_estimator else self.point.along(axes, self.weights, self.bend)
        if sums is None:
            return None
        gradient, hessian = map(self._mean, sums)
        if self.decay is None:
            return gradient, hessian
        directions = self.model.lift(axes)
        decayed = directions * self.decay
        return gradient + decayed @ self.point.theta, hessian + decayed @ directions.T

    def detour(self, trial: Tensor) -> Tensor | None:
        gradient = self.point.detour(trial, self.weights)
        return None if gradient is None else self._mean(gradient)

    def convexified(self) -> "WeightedObjective | None":
        point = self.point.convexified()
        if point is self.point:
            return None
        safer = copy(self)
        safer.point, safer.bend = point, None
        return safer

    def tolerance(self) -> float:
        return float(self.rounding) / epsilon(self.total) ** 0.5

    def _mean(self, local_sum: Tensor) -> Tensor:
        return self.model.rows.sum(local_sum) / self.total

    def _value(self, point: Point) -> Tensor:
        terms, given = self.weighting.terms(point.losses), self.model.rows.weights
        terms = terms if given is None else weighted(terms, given)
        return self._mean(widen(terms).sum() + point.shift * self._local_total)

    def _loss(self, point: Point) -> Tensor:
        return self._mean(weighted(point.losses + point.shift, self.weights).sum())

    def _rounding(self) -> Tensor:
        rounding = self.weights @ self.point.rounding
        return self._mean(rounding) + self.weighting.rounding

    def _gradient(self, point: Point) -> Tensor:
        if point is self.point:
            return self._mean(point.gradient(self.weights))
        trust = self.weighting.weights(point.losses)[0]
        return self._mean(point.gradient(self.model.rows.weighted(trust)))

    def _hessian(self) -> Tensor:
        if self.hessian_estimator is None:
            return self._mean(self.point.hessian(self.weights, self.bend))
        return robust_hessian(self.hessian_estimator, self.point, self._relative_weights())

    def _product(self) -> Product:
        if self.hessian_estimator is not None:
            return robust_product(self.hessian_estimator, self.point, self._relative_weights())
        product = self.point.product(self.weights, self.bend)
        return lambda vector: self._mean(product(vector))

    def _relative_weights(self) -> Tensor:
        return self.weights * (self.model.rows.total / self.total)


def weighted(values: Tensor, weights: Tensor) -> Tensor:
    """`weights * values`, where a zero weight also silences an infinite value."""
    return (weights * values).masked_fill_(weights == 0, 0)
