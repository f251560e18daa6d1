"""The general route: any model, through autograd on the closure itself.

A *curve* has few parameters and no hidden layer, so the Jacobian of its outputs is worth holding.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..._problem.base import Point
from ..._problem.design.dense import Design
from ..._problem.family import Family, Kind
from ..._problem.local import nudge
from ..._problem.losses import LossFn
from ..._tools.parameters import Parameters
from ..._tools.ranks import Rows
from ..chunk import Chunk
from ..losses.dispersion import holding, is_unbounded, location_columns
from ..losses.profile import is_undercut, study, with_updated_minima
from ..losses.recognition import nonlinear_family, unknown_family
from ..recording.cut import Cut, joint_loss_fn
from ..recording.outputs import has_hidden_layer
from .autograd import ClosureProblem, GeneralPoint, Part
from .curve import CurvePoint
from .likelihood import find_likelihood
from .locate import located
from .second_order import check_second_derivatives

# A curve's Jacobian costs a pass for each. At 100, an item response model would pass for a curve
# (tests/closure/test_families.py).
_MAX_CURVE_PARAMETERS = 50
# A likelihood's features are found with one backward pass for each parameter.
_MAX_LIKELIHOOD_PARAMETERS = 1000


class GeneralProblem(ClosureProblem):
    """A curve or a network. With a `likelihood`, it is also a linear model in part of θ."""

    def __init__(
        self, parameters: Parameters, rows: Rows, parts: Sequence[Part], cuts: list[Cut | None]
    ) -> None:
        self.parameters, self.rows, self.parts = parameters, rows, parts
        self.size = parameters.size
        chunks, ranks = [part for part in parts if isinstance(part, Chunk)], rows.ranks
        self.is_random = any(chunk.replay.has_effects for chunk in chunks)
        self.is_network = ranks.any(any(has_hidden_layer(c.graph, c.count) for c in chunks))
        # The Jacobian comes from second derivatives, which a custom Function may have wrong.
        is_doubtful = self.is_random or any(chunk.graph.has_custom_function for chunk in chunks)
        is_opaque = self.is_network or ranks.any(is_doubtful)
        is_small = parameters.size <= _MAX_CURVE_PARAMETERS and not is_opaque
        cuts = [located(chunk, cut, parameters, is_small) for chunk, cut in zip(chunks, cuts)]
        (self.width,) = ranks.agree([[cut.width if cut else 0] for cut in cuts]) or [0]
        self.cuts = [cut for cut in cuts if cut and self.width]
        self.outputs_suffice = not ranks.any(not all(cut.outputs_suffice for cut in self.cuts))
        self._start = parameters.read()
        self._first: CurvePoint | None = None
        self._location: Tensor | slice | None = None
        if is_small and rows.total * self.width > parameters.size:
            self._first = CurvePoint(self, self._start, is_start=True)
            self.has_features = not ranks.any(not self._first.has_jacobian())
        self._loss_fn = joint_loss_fn(self.cuts)
        self._is_bounded_below: bool | None = None
        self._latest: tuple[Tensor, Family] | None = None
        is_one_prediction = self.outputs_suffice and self.width == 1
        may_be_one = self.width and not (is_opaque or is_one_prediction)
        if may_be_one and parameters.size <= _MAX_LIKELIHOOD_PARAMETERS:
            self.likelihood = find_likelihood(
                parameters, rows, self.cuts, self.location(self._outputs)
            )

    def at(self, theta: Tensor) -> GeneralPoint:
        first, self._first = self._first, None
        if not self.has_features:
            return GeneralPoint(self, theta, is_start=theta.equal(self._start))
        return first if first and torch.equal(first.theta, theta) else CurvePoint(self, theta)

    def features(self, point: Point) -> Design | None:
        return point.design if isinstance(point, CurvePoint) else None

    def check_second_derivatives(self, point: Point) -> None:
        assert isinstance(point, GeneralPoint)
        check_second_derivatives(point)

    def family(self, point: Point) -> Family:
        assert isinstance(point, GeneralPoint)
        if self._latest is None or self._latest[0] is not point.losses:
            self._latest = point.losses, self._family_at(point)
        return self._latest[1]

    def saturated_loss(self, point: Point) -> Tensor:
        # A likelihood's minima move with its other parameters, and are costly to follow.
        return torch.zeros_like(point.losses) if self.likelihood else super().saturated_loss(point)

    def is_bounded_below(self, point: GeneralPoint) -> bool:
        if self._is_bounded_below is None:
            self._is_bounded_below = not is_unbounded(self._loss_fn, point.all_outputs, self.rows)
        return self._is_bounded_below

    def location(self, outputs: Callable[[], Tensor]) -> Tensor | slice:
        if self._location is None:
            is_one = self.width < 2
            self._location = (
                slice(None) if is_one else location_columns(self._loss_fn, outputs(), self.rows)
            )
        return self._location

    def _outputs(self) -> Tensor:
        outputs = [cut.outputs() for cut in self.cuts]
        return torch.cat(
            [self.parameters.zeros(0, self.width), *(o for o in outputs if o is not None)]
        )

    def _family_at(self, point: GeneralPoint) -> Family:
        self.parameters.write(point.theta)
        family = self._latest[1] if self._latest else self._studied(point)
        if family is None or family.kind is Kind.UNKNOWN:  # then its minima mean nothing either
            return unknown_family(point.losses, self.rows)
        return self._followed(family, point) if self._latest else family

    def _studied(self, point: GeneralPoint) -> Family | None:
        if not self.width:
            return None
        loss_fn = self._location_loss_fn(point)
        profile = study(loss_fn, self._origin(point), self.rows, is_certain=self.width == 1)
        if profile is None:
            return None
        profile = replace(profile, family=self._followed(profile.family, point))
        return nonlinear_family(loss_fn, profile, point.outputs, self.rows)

    def _followed(self, family: Family, point: GeneralPoint) -> Family:
        """With its minima as they are at this `point`."""
        if not self.outputs_suffice or not isinstance(point.location, slice):
            # A penalty or a dispersion moves the minimum along with θ.
            return with_updated_minima(family, self._location_loss_fn(point), family.best)
        if self.rows.any(is_undercut(family, point.losses)):
            # The descent from zero outputs has ended in another valley than the fit's.
            return with_updated_minima(family, self._loss_fn, point.outputs)
        return family

    def _location_loss_fn(self, point: GeneralPoint) -> LossFn:
        if isinstance(point.location, slice):
            return self._loss_fn
        return holding(self._loss_fn, point.all_outputs, point.location)

    def _origin(self, point: GeneralPoint) -> Tensor:
        """Zero outputs, except in rows whose loss is not defined around them."""
        loss_fn, near = (
            self._location_loss_fn(point),
            torch.full_like(point.outputs, nudge(point.theta)),
        )
        is_defined = loss_fn(0 * near).isfinite() & ~loss_fn(-near).isnan()
        return point.outputs.masked_fill(is_defined[:, None], 0)
