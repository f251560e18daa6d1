"""The likelihood of noisy labels as an objective, for the package's own steps."""

import torch
from torch import Tensor

from ..._newton.direct import equilibrated, positive_scales
from ..._newton.weighted import WeightedObjective, weighted
from ..._problem.base import Local, Point
from ..._problem.linear import LinearProblem
from ..._tools.precision import epsilon, widen
from ..._tools.statistics import moved
from .noise import Noise, noisy_losses, slopes


class NoisyObjective(WeightedObjective):
    """The `plain` objective, with each loss allowing for the `noise`, unless its row is `trusted`.

    Mostly the new loss is a concave function of the old one, so its derivatives only need other
    weights. Where confusions are uneven it depends on all logits, and is left to autograd.
    """

    is_convex = False

    def __init__(self, plain: WeightedObjective, noise: Noise, trusted: Tensor | None) -> None:
        point, weights = plain.point, plain.weights
        super().__init__(point, plain.penalty, weights, plain.hessian_estimator, kept=plain.kept)
        self.plain, self.noise, self._trusted = plain, moved(noise, point.losses), trusted
        self._family = point.family
        self._trust = self.noise.trust_in(self._family.targets, trusted)
        factors = slopes(self._nats(point.losses), *self._chances(point.outputs))
        self._factors = factors + self._trust * (1 - factors)
        if isinstance(problem := point.problem, LinearProblem) and not noise.is_even():
            local = Local.of(lambda z: self._of(problem.loss_fn(z), z), point.outputs)
            self.point = point.with_local(local)
        else:
            bends = (1 - self._trust) * factors * (factors - 1) / self._family.scales
            self.weights, self.weight_derivatives = weights * self._factors, weights * bends

    def at(self, point: Point) -> "NoisyObjective":
        return NoisyObjective(self.plain.at(point), self.noise, self._trusted)

    def under(self, noise: Noise) -> "NoisyObjective":
        return NoisyObjective(self.plain, noise, self._trusted)

    def losses(self, point: Point) -> Tensor:
        return self._of(point.losses, point.outputs)

    def convexified(self) -> "NoisyObjective":
        """With the curvature of reweighted least squares, which is never negative."""
        point = self.plain.point
        if self.weight_derivatives is None:
            times = point.local.weighted(self._factors).times
            return self.changed(point=point.with_local(Local(self.point.local.gradients, times)))
        point = point if self.problem.is_linear else point.convexified()
        return self.changed(point=point, weight_derivatives=None)

    def _nats(self, losses: Tensor) -> Tensor:
        family = self._family
        return ((losses - family.saturated_loss) / family.scales).where(family.judged, 0)

    def _chances(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        # Of two classes, the other one is certain whatever the logits are.
        logits = outputs if outputs.shape[1] > 1 else outputs.new_zeros(len(outputs), 2)
        return self.noise.chances(logits, self._family.targets)

    def _of(self, losses: Tensor, outputs: Tensor) -> Tensor:
        nats = self._nats(losses)
        noisy = noisy_losses(nats, *self._chances(outputs))
        return self._family.scales * torch.lerp(noisy, nats, self._trust)

    def _value(self, point: Point) -> Tensor:
        return self._mean(widen(weighted(self.losses(point), self.plain.weights)).sum())

    def _loss(self, point: Point) -> Tensor:
        return self._value(point).to(point.losses.dtype)

    def _gradient(self, point: Point) -> Tensor:
        there = self if point is self.point else self.at(point)
        return self._mean(there.point.gradient(there.weights))

    def _rounding(self) -> Tensor:
        return self.plain._rounding()


def variance_from_rates(objective: NoisyObjective) -> Tensor:
    """For each coordinate of θ. A rate trades off with their size, the more so with a weak signal.

    The derivatives by the rates are differences. The chance of a label is linear in them.
    """
    point, rows, weights = objective.plain.point, objective.rows, objective.plain.weights
    noise, eps = objective.noise, epsilon(point.losses)
    step = eps ** (1 / 3) / 10
    others = [
        objective.under(noise.moved(change))
        for change in step * noise.fitted.new_ones(len(noise.fitted)).diag()
    ]
    pulls = widen(torch.stack([other.gradient - objective.gradient for other in others])) / step
    scores = torch.stack([other.losses(point) - objective.losses(point) for other in others]) / step
    scores, scales = widen(scores.where(weights > 0, 0)), point.family.scales
    hessian = objective.hessian
    matrix, units = equilibrated(hessian, positive_scales(hessian.diagonal()))
    moves = pulls * units @ torch.linalg.pinv(matrix, rtol=eps**0.5, hermitian=True) * units
    # The curvature in the rates, and what is left of that once the coefficients follow them.
    curvature = rows.sum(scores * (weights / scales) @ scores.T) / objective.total
    values, axes = torch.linalg.eigh(curvature - moves @ pulls.T)
    spread = rows.sum((scores * weights).square().sum()) / objective.total**2 / curvature.trace()
    effects = widen(objective.problem.lift((axes.T @ moves).to(point.theta.dtype)))
    return spread / values.clamp_min(eps * curvature.trace()) @ effects.square()
