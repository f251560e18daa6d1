"""A batch's objective together with the rows before it, of which a quadratic is all that is kept.

For a squared error this is recursive least squares. For other losses it is after Bercu, Godichon
and Portier, "An efficient stochastic Newton algorithm for parameter estimation in logistic
regressions", 2020.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._problem.base import Point
from .._problem.family import Product
from .estimated import EstimatedObjective
from .line_search import Move
from .objective import Objective
from .stepper import Stepper
from .weighted import WeightedObjective

BatchObjective = WeightedObjective | EstimatedObjective
# The prior falls by a factor of e in this many rows per parameter.
_PRIOR_ROWS = 5
# In a wide model, it starts at the curvature of one row for so many parameters.
_WIDE_ROWS = 3
# A batch is linearized anew until its quadratic is off by under about a nat.
# Where the size of that is unknown, this share of the batch's loss stands in.
_TOLERANCE = 0.01


@dataclass(frozen=True)
class Quadratic:
    """The sum of the earlier rows' losses, to second order around `theta`, and without a penalty.

    Attributes:
        hessian: The whole matrix, or its diagonal.
        weight: The sum of those rows' weights.
        rows: Their number.
        start: Where the fit is held until there are enough rows to decide it.
        anchor: That of the `Design` in whose coordinates the derivatives are.
        centre: Likewise.
    """

    theta: Tensor
    gradient: Tensor
    hessian: Tensor
    weight: Tensor
    rows: float
    start: Tensor
    anchor: int | None
    centre: Tensor | None

    @classmethod
    def blank(cls, point: Point, is_whole: bool) -> "Quadratic":
        theta, zeros = point.theta, torch.zeros_like(point.theta)
        hessian = zeros.diag() if is_whole else zeros
        return cls(theta, zeros, hessian, zeros.sum(), 0.0, theta, *point.problem.coordinates)

    @property
    def is_whole(self) -> bool:
        return self.hessian.ndim == 2

    def scaled(self, factor: float) -> "Quadratic":
        """As if there had been so many times the rows."""
        names = "gradient", "hessian", "weight", "rows"
        return replace(self, **{name: factor * getattr(self, name) for name in names})

    def times(self, vector: Tensor) -> Tensor:
        return self.hessian @ vector if self.is_whole else self.hessian * vector


class RememberingObjective(Objective):
    """The mean over the rows of the `batch` and of the `past`, plus the penalty.

    With few rows per parameter, labels are separable and a fit has no end. So a prior holds it near
    the start. It is no part of what is remembered, and leaves no trace once it has gone.
    """

    def __init__(self, batch: BatchObjective, past: Quadratic) -> None:
        super().__init__(batch.point, batch.penalty)
        self.past, self.batch, self.total = past, batch, batch.total + past.weight
        # From here on, the past is expanded around this point.
        self._past_gradient = past.gradient + past.times(self._offset(self.point, past.theta))

    def remembered(self) -> Quadratic:
        """The past with this batch in it."""
        return replace(
            self.past,
            theta=self.point.theta,
            gradient=self._past_gradient + self._batch_gradient,
            hessian=self._summed_hessian if self.past.is_whole else self._summed_diagonal,
            weight=self.total,
            rows=self._rows,
        )

    def tolerance(self) -> float:
        return self.batch.tolerance() * float(self.batch.total / self.total)

    def convexified(self) -> "RememberingObjective | None":
        safer = self.batch.convexified()
        return None if safer is None else RememberingObjective(safer, self.past)

    @property
    def _rows(self) -> float:
        return self.past.rows + self.rows.total

    @cached_property
    def _summed_hessian(self) -> Tensor:
        past = self.past.hessian if self.past.is_whole else self.past.hessian.diag()
        return past + self.batch.total * self.batch._hessian

    @cached_property
    def _summed_diagonal(self) -> Tensor:
        if self.past.is_whole:
            return self._summed_hessian.diagonal().abs()
        assert isinstance(self.batch, WeightedObjective)
        return self.past.hessian + self.batch.total * self.batch._diagonal()

    @cached_property
    def _batch_gradient(self) -> Tensor:
        return self.batch.total * self.batch._gradient(self.point)

    @cached_property
    def _prior(self) -> Tensor:
        """Its curvature: at first, as much as half a row per parameter gives each coordinate."""
        rows = self._rows / len(self.point.theta)
        diagonal, fading = self._summed_diagonal, math.exp(-rows / _PRIOR_ROWS)
        if self.past.is_whole:
            # A likelihood needs more at first, or it fits a few rows and has no dispersion left.
            return fading / (rows if self.problem.likelihood else 1 + 2 * rows) * diagonal
        # A wide model has rare features, whose few rows any coefficient could fit.
        usual = diagonal.where(diagonal > 0, torch.nan).nanmedian().nan_to_num(0)
        return fading / (_WIDE_ROWS * rows) * diagonal.maximum(usual)

    @cached_property
    def _held_gradient(self) -> Tensor:
        """That of the past and the prior."""
        return self._past_gradient + self._prior * self._offset(self.point, self.past.start)

    def _offset(self, point: Point, theta: Tensor) -> Tensor:
        return self.problem.unlift(point.theta - theta)

    def _value(self, point: Point) -> Tensor:
        """The batch's losses, and a quadratic that is 0 at this objective's own point."""
        offset = self._offset(point, self.point.theta)
        slope = self._held_gradient + (self.past.times(offset) + self._prior * offset) / 2
        return (self.batch.total * self.batch._value(point) + slope @ offset) / self.total

    def _rounding(self) -> Tensor:
        return self.batch._rounding() * self.batch.total / self.total

    def _gradient(self, point: Point) -> Tensor:
        assert point is self.point
        return (self._held_gradient + self._batch_gradient) / self.total

    def _diagonal(self) -> Tensor:
        return (self._summed_diagonal + self._prior) / self.total

    @cached_property
    def _hessian(self) -> Tensor:
        return (self._summed_hessian + self._prior.diag()) / self.total

    def _product(self) -> Product:
        if self.past.is_whole:
            return self._hessian.mv
        product, diagonal = self.batch._product(), self.past.hessian + self._prior
        return lambda vector: (self.batch.total * product(vector) + diagonal * vector) / self.total


def fit_with_past(
    stepper: Stepper, batch: BatchObjective, past: Quadratic
) -> tuple[Move, Quadratic]:
    """The move to the fit of all rows so far, and the past with this batch in it.

    It is mostly one step. A quadratic from far off the fit would mislead all later ones.
    """

    def objective_at(point: Point) -> RememberingObjective:
        return remembering(batch if point is batch.point else batch.at(point), past)

    move = stepper.descend(objective_at, batch.point, _is_accurate)
    assert isinstance(move.objective, RememberingObjective)
    return move, move.objective.remembered()


def _is_accurate(move: Move) -> bool:
    assert isinstance(move.objective, RememberingObjective)
    if not isinstance(batch := move.objective.batch, WeightedObjective):
        return True  # a robust mean's value is too rough to tell
    error = (abs(move.achieved - move.predicted) - move.rounding) * move.objective.total
    allowed = batch.problem.typical_gradient or (
        _TOLERANCE * batch.total * batch.value(batch.point).abs()
    )
    return bool(error <= allowed)


def remembering(batch: BatchObjective, past: Quadratic) -> RememberingObjective:
    """On a few rows, the Hessian of a curve is often not positive."""
    safer = None if batch.problem.is_linear else batch.convexified()
    return RememberingObjective(safer or batch, past)
