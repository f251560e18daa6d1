"""A point of a curve: a nonlinear model whose few parameters let it hold its Jacobian."""

import math
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._problem.base import Product
from ..._problem.design.dense import Design
from ..._problem.local import Local, rounding_of
from ..._tools.calculus import finite_jacobian
from ..._tools.precision import epsilon
from ..recording.cut import Cut
from .autograd import GeneralPoint, tapped


@dataclass
class _Linearized:
    """Outputs (n, k), their Jacobian (n, k, p), and each loss's gradient (n, p)."""

    outputs: Tensor
    jacobian: Tensor
    gradients: Tensor
    local: Local


class CurvePoint(GeneralPoint):
    # Whether the Hessian leaves out the curvature of the model itself, as Gauss and Newton's does.
    _is_linearized = False

    @cached_property
    def _linearized(self) -> _Linearized:
        self.parameters.write(self.theta)
        parts = [self._linearize(cut) for cut in self.problem.cuts]
        if len(parts) != 1:
            k, p = self.problem.width, len(self.theta)
            parts.append([self.theta.new_empty(0, *s) for s in [(k,), (k, p), (p,), (k,), (k, k)]])
            parts = [[torch.cat(same) for same in zip(*parts)]]
        outputs, jacobian, gradients, output_gradients, curvatures = parts[0]
        return _Linearized(outputs, jacobian, gradients, Local(output_gradients, curvatures))

    def has_jacobian(self) -> bool:
        """Whether the closure has the second derivatives by which the Jacobian is taken."""
        with suppress(RuntimeError):
            return self._linearized is not None
        return False

    def _linearize(self, cut: Cut) -> list[Tensor]:
        losses, outputs, shift = tapped(cut)
        local = Local.measure(losses, shift)
        jacobian = finite_jacobian(outputs, self.parameters)
        if self.problem.outputs_suffice:
            terms = local.output_gradients[:, :, None] * jacobian
            gradients = terms.sum(dim=1).nan_to_num_(torch.nan, 0, 0)
        else:
            gradients = finite_jacobian(losses, self.parameters)
        return [outputs.detach(), jacobian, gradients, local.output_gradients, local.curvatures]

    @cached_property
    def _first_order(self) -> tuple[Tensor, Tensor]:
        return self._linearized.outputs, self._linearized.local.output_gradients

    @cached_property
    def _local(self) -> Local:
        return self._linearized.local

    @cached_property
    def design(self) -> Design:
        features = self._linearized.jacobian[:, self.location].flatten(1)
        design = Design([lambda: features], [len(features)], False, features[:0])
        design.measure_columns(self.problem.rows, centred=True)
        return design

    @cached_property
    def rounding(self) -> Tensor:
        known, terms = self._linearized, self.theta.abs()
        sizes = known.outputs.abs() + known.jacobian.abs() @ terms
        diagonals = known.local.curvatures.diagonal(0, 1, 2)
        rounding = rounding_of(self.losses, known.local.output_gradients, diagonals, sizes)
        if self.problem.outputs_suffice:
            return rounding
        return rounding + epsilon(terms) * (known.gradients.abs() @ terms).nan_to_num(0, 0, 0)

    def moves(self, direction: Tensor) -> Tensor:
        return self._linearized.jacobian[:, self.location] @ direction

    def gradient(self, weights: Tensor) -> Tensor:
        return weights @ self._linearized.gradients

    def row_gradients(self) -> Tensor:
        return self._linearized.gradients

    def hessian(self, weights: Tensor) -> Tensor:
        if self._is_linearized:
            return self._stand_in(weights)
        hessian = super().hessian(weights)
        # One row that overflows spoils a backward pass even at weight 0, but not the Jacobian.
        return hessian if math.isfinite(hessian.sum()) else self._stand_in(weights)

    def product(self, weights: Tensor) -> Product:
        return self.hessian(weights).mv

    def diagonal(self, weights: Tensor) -> Tensor:
        return self._stand_in(weights).diagonal().abs()

    def along(
        self, axes: Tensor, weights: Tensor, outer: Tensor | None = None
    ) -> tuple[Tensor, Tensor] | None:
        if not self._is_linearized:
            return None
        return self._local.along(self._linearized.jacobian @ axes.T, weights, outer)

    def nonlinear_gradient(self, trial: Tensor, weights: Tensor) -> Tensor | None:
        if not self._is_linearized:
            return None
        known = self._linearized
        self.parameters.write(trial)
        found = [cut.outputs() for cut in self.problem.cuts]
        if any(part is None for part in found):
            return torch.full_like(trial, torch.nan)
        reached = torch.cat([known.outputs[:0], *(part for part in found if part is not None)])
        error = reached - known.outputs - known.jacobian @ (trial - self.theta)
        error = error.masked_fill_(weights[:, None] == 0, 0)
        output_gradients = (self._local.weighted(weights) * error[:, None]).sum(dim=2)
        return output_gradients.flatten() @ known.jacobian.flatten(0, 1)

    def convexified(self) -> "CurvePoint":
        """Gauss and Newton's curvature, for a loss of the outputs alone that has a minimum."""
        local, problem, point = self._local, self.problem, copy(self)
        point._is_linearized = problem.outputs_suffice
        if problem.outputs_suffice and problem.rows.any(local.curvatures.diagonal(0, 1, 2) <= 0):
            point._is_linearized = problem.is_bounded_below(self)
            if point._is_linearized:
                point._local = local.convexified(problem.family(self).deviance(self.losses))
        return point

    def _stand_in(self, weights: Tensor) -> Tensor:
        """A Hessian from first derivatives: Gauss and Newton's, or the outer product of scores."""
        if self.problem.outputs_suffice:
            return self._local.along(self._linearized.jacobian, weights)[1]
        return self.outer(weights)
