"""The general route: any model, through autograd on the closure itself."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from .._closure.head import Head, joint_tail
from .._parameters import Parameters
from .._precision import epsilon
from .._ranks import Rows
from . import per_row
from .base import Model, Point, Product
from .calculus import backward, on_basis
from .profile import Profile, guess, study

Part = Callable[[], Tensor]
_DIAGONAL_PROBES = 8


class GeneralModel(Model):
    """The losses that `parts` return, one after another, once θ is written to the parameters."""

    def __init__(
        self, parameters: Parameters, rows: Rows, parts: Sequence[Part], heads: list[Head | None]
    ) -> None:
        self.parameters, self.rows, self.parts, self.heads = parameters, rows, parts, heads
        self._tail = joint_tail([head for head in heads if head])
        self._latest: tuple[Tensor, Profile] | None = None

    def at(self, theta: Tensor) -> "GeneralPoint":
        return GeneralPoint(self, theta)

    def profile(self, point: Point) -> Profile:
        if self._latest is None or self._latest[0] is not point.losses:
            self.parameters.write(point.theta)
            self._latest = point.losses, self._profile_now(point.losses)
        return self._latest[1]

    def _profile_now(self, losses: Tensor) -> Profile:
        if self._studied is None:
            return guess(losses, self.rows)
        profile, best = self._studied
        if all(head and head.is_cut for head in self.heads):
            return profile
        # A penalty or a fitted variance moves the floor along with θ.
        floor = self._tail(best).detach()
        return replace(profile, floor=floor.where(profile.floor.isfinite(), profile.floor))

    @cached_property
    def _studied(self) -> tuple[Profile, Tensor] | None:
        width = self.rows.ranks.agree([[head.width if head else 0] for head in self.heads])
        if width is None or width == [0]:
            return None
        parts = [self.parameters.zeros(0, *width), *(h.outputs() for h in self.heads if h)]
        outputs = torch.cat([part for part in parts if part is not None])
        # Zero outputs, except in rows whose loss is not defined there.
        origin = outputs.masked_fill(self._tail(torch.zeros_like(outputs)).isfinite()[:, None], 0)
        return study(self._tail, origin, self.rows)


class GeneralPoint(Point):
    model: GeneralModel

    def __init__(self, model: GeneralModel, theta: Tensor) -> None:
        self.model, self.theta, self.parameters = model, theta, model.parameters
        self.parameters.write(theta)
        losses = [part().detach() for part in model.parts]
        self.counts = [len(part) for part in losses]
        self.losses = torch.cat([theta[:0], *losses])

    @property
    def rounding(self) -> Tensor:
        return epsilon(self.losses) * self.losses.abs()

    def gradient(self, weights: Tensor) -> Tensor:
        gradients = (
            backward(losses, self.parameters, part) for losses, part in self._graphs(weights)
        )
        return sum(gradients, torch.zeros_like(self.theta))

    def hessian(self, weights: Tensor, bend: Tensor | None = None) -> Tensor:
        total = self.theta.new_zeros(2 * self.theta.shape) if bend is None else self.outer(bend)
        for losses, part in self._graphs(weights):
            total += on_basis(self._curvature(losses, part), self.theta, per_row.block(len(part)))
        return (total + total.T) / 2

    def product(self, weights: Tensor, bend: Tensor | None = None) -> Product:
        assert bend is None
        if len(self.counts) == 1:
            return self._curvature(*next(self._graphs(weights)))

        def product(vector: Tensor) -> Tensor:
            # Rebuilt for every product, since holding all chunks' graphs would defeat chunking.
            parts = (self._curvature(*graph)(vector) for graph in self._graphs(weights))
            return sum(parts, torch.zeros_like(vector))

        return product

    def diagonal(self, weights: Tensor) -> Tensor:
        """Σ wᵢ gᵢ², from a few sums with random signs, in the units of a curvature."""
        rows, sums = self.model.rows, self.theta.new_zeros(_DIAGONAL_PROBES, len(self.theta))
        for losses, factors in self._graphs(weights.sqrt()[:, None] * rows.signs(len(sums))):
            sums += torch.stack([backward(losses, self.parameters, f) for f in factors.T])
        total = rows.sum(sums).square().sum(dim=0) / rows.ranks.size
        pooled = rows.pool(self.losses.where(weights > 0, torch.nan))
        spread = (pooled - pooled.nanmedian()).abs().nanmedian()
        return (total / (8 * _DIAGONAL_PROBES * spread)).nan_to_num(0, 0, 0)

    def row_gradients(self) -> Tensor:
        return self._per_row(None)

    def row_products(self, vector: Tensor) -> Tensor:
        return self._per_row(vector)

    def _per_row(self, vector: Tensor | None) -> Tensor:
        self.parameters.write(self.theta)
        parts = [per_row.derivatives(part, self.parameters, vector) for part in self.model.parts]
        return torch.cat([self.theta.new_empty(0, len(self.theta)), *parts])

    def _graphs(self, weights: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each part's differentiable losses, with its weights."""
        self.parameters.write(self.theta)
        for part, factors in zip(self.model.parts, weights.split(self.counts or [0])):
            yield part(), factors

    def _curvature(self, losses: Tensor, weights: Tensor) -> Product:
        gradient = backward(losses, self.parameters, weights, again=True)

        def product(vector: Tensor) -> Tensor:
            try:
                return backward(gradient, self.parameters, vector)
            except NotImplementedError as error:
                raise RuntimeError(
                    f"An operation in the closure has no second derivative: {error} Replace it (an "
                    "Embedding needs sparse=False), or use RobustNewtonCG(finite_difference=...)."
                ) from error

        return product
