"""The likelihood of noisy labels as an objective, for the package's own steps."""

from functools import cached_property

import torch
from torch import Tensor

from ..._newton.weighted import WeightedObjective, weighted
from ..._problem.base import Local, Point
from ..._problem.family import Product
from ..._problem.linear import LinearPoint
from ..._tools.precision import widen
from ..._tools.statistics import moved
from ..targets import logits_of
from .noise import Noise, noisy_losses, slopes


class NoisyObjective(WeightedObjective):
    """The `plain` objective, with each loss allowing for the `noise`, unless its row is `trusted`.

    Mostly the new loss is a function of the old one, and its derivatives only need other weights.
    """

    is_convex = False
    # Whether the expected curvature, which is never negative, stands in for the true one.
    _is_scoring = False

    def __init__(self, plain: WeightedObjective, noise: Noise, trusted: Tensor | None) -> None:
        point, weights = plain.point, plain.weights
        super().__init__(point, plain.penalty, weights, plain.hessian_estimator, kept=plain.kept)
        self.plain, self.noise, self._trusted = plain, moved(noise, point.losses), trusted
        self._family = self.problem.family(point)
        self._trust = self.noise.trust_in(self._family.targets, trusted)
        if isinstance(point, LinearPoint) and not noise.is_even():
            self.point = point.with_local(Local.of(self._loss_fn, point.outputs))
            return
        losses = self._nats(point.losses)
        factors = slopes(losses, *self._chances(point.outputs))
        self.weights = weights * (factors + self._trust * (1 - factors))
        bends = (1 - self._trust) * factors * (factors - 1)
        self.weight_derivatives = weights * bends / self._family.scales

    def at(self, point: Point) -> "NoisyObjective":
        return NoisyObjective(self.plain.at(point), self.noise, self._trusted)

    def under(self, noise: Noise) -> "NoisyObjective":
        return NoisyObjective(self.plain, noise, self._trusted)

    def losses(self, point: Point) -> Tensor:
        return self._of(point.losses, point.outputs)

    def preconditioner(self) -> Product | None:
        return self._expected.preconditioner()

    def convexified(self) -> "NoisyObjective":
        return self.changed(_is_scoring=True)

    @cached_property
    def _expected(self) -> WeightedObjective:
        """One whose Hessian is about the Fisher information, and exactly so for two classes."""
        point = self.plain.point if self.problem.is_linear else self.plain.point.convexified()
        logits = logits_of(point).to(point.losses)
        sure, likeliest = logits.softmax(dim=1).max(dim=1)
        if_right, if_wrong = self.noise.chances(logits, likeliest)
        seen = torch.lerp(if_wrong, if_right, sure)
        shares = (if_right - if_wrong).square() * sure * (1 - sure) / (seen * (1 - seen))
        shares = shares.nan_to_num(1, 1).clamp(0, 1)
        shares = shares + self._trust * (1 - shares)
        expected = WeightedObjective(point, self.penalty, self.plain.weights * shares)
        expected.total = self.total
        return expected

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

    def _loss_fn(self, outputs: Tensor) -> Tensor:
        assert isinstance(self.plain.point, LinearPoint)
        return self._of(self.plain.point.problem.loss_fn(outputs), outputs)

    def _value(self, point: Point) -> Tensor:
        terms = weighted(self.losses(point), self.plain.weights)
        return self._mean(widen(terms).sum())

    def _loss(self, point: Point) -> Tensor:
        return self._value(point).to(point.losses.dtype)

    def _rounding(self) -> Tensor:
        return self.plain._rounding()

    def _gradient(self, point: Point) -> Tensor:
        return (self if point is self.point else self.at(point))._own_gradient()

    def _own_gradient(self) -> Tensor:
        return super()._gradient(self.point)

    def _diagonal(self) -> Tensor:
        return self._expected._diagonal()

    def _hessian(self) -> Tensor:
        return self._expected._hessian() if self._is_scoring else super()._hessian()

    def _product(self) -> Product:
        return self._expected._product() if self._is_scoring else super()._product()
