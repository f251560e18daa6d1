"""What the stages may ask of a kind of target."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from ..._derivatives.base import Point
from ..._derivatives.profile import Profile
from ..._precision import epsilon, probe
from ..._ranks import Rows
from ...estimators._statistics import median
from ..fitter import Fitter
from ..screen import Screen
from ..tuning import Tuning
from ..weigh import BoundedLoss


class Target(ABC):
    """The targets of one model's rows, known only through the `profile` of their losses.

    Attributes:
        origin: The point from which a search sets out.
        freedom: About how many rows a fit could pass through.
    """

    # The surprise from which a row counts against its group.
    disagreement: float
    # How much more often a group that comes back may disagree. Half of all junk labels agree.
    tolerance: float
    # Whether a fit without its penalty may not exist.
    needs_penalty = False

    def __init__(self, point: Point, freedom: float) -> None:
        self.origin, self.freedom = point, freedom
        self.profile, self.rows = point.model.profile(point), point.model.rows
        self.name = type(self).__name__.lower()

    @classmethod
    @abstractmethod
    def describes(cls, profile: Profile, rows: Rows) -> bool: ...

    @cached_property
    def offsets(self) -> Tensor | float:
        """The part of the outputs that is no prediction: the target, if they are residuals."""
        best = self.rows.pool(self.profile.best).abs().sum(dim=1).median()
        start = self.rows.pool(self.profile.start.outputs).abs().sum(dim=1).median()
        return self.profile.start.outputs if best < epsilon(best) ** 0.5 * start else 0.0

    def predictions(self, point: Point) -> Tensor:
        return point.outputs.detach() - self.offsets

    def typical(self, point: Point) -> Tensor:
        return median(self.rows.pool(self.predictions(point).nan_to_num(0)))

    @cached_property
    def values(self) -> Tensor:
        """A stand-in for each row's target, rounded so that equal targets give equal values."""
        best, steps = (
            self.profile.best - self.offsets,
            2.0 ** round(-0.75 * math.log2(epsilon(self.profile.floor))),
        )
        fraction, exponent = torch.frexp(best @ probe(best.new_empty(best.shape[1])))
        rounded = (fraction * steps).round() / steps * exponent.to(best.dtype).exp2()
        return rounded.where(self.profile.floor.isfinite(), torch.nan)

    @property
    def fill(self) -> float:
        """A value that may stand for a missing target, or infinity."""
        return math.inf

    def spare(self, core: Tensor, distances: Tensor) -> Tensor:
        """The `core`, with any suspect rows that a start cannot do without."""
        return core

    @abstractmethod
    def start(self, fitter: Fitter, core: Tensor, distances: Tensor) -> tuple[Point, Tensor]:
        """A fit that bad rows in the `core` cannot carry off, and the rows to grow from."""

    def gentle_start(self, fitter: Fitter, core: Tensor) -> tuple[Point, Tensor] | None:
        """A start that leaves out fewer rows, if `start` leaves out any."""
        return None

    @abstractmethod
    def tune(
        self, point: Point, kept: Tensor, eligible: Tensor, screen: Screen, last: Tuning | None
    ) -> Tuning:
        """The scale and cutoff that the `kept` rows suggest, for judging the `eligible` ones."""

    @abstractmethod
    def held_out(self, surprise: Tensor, leverage: Tensor, kept: Tensor, tuning: Tuning) -> Tensor:
        """The surprise on an equal footing for the `kept` rows, which were fitted, and the rest."""

    def refit(self, fitter: Fitter, point: Point, weights: Tensor) -> Point:
        return fitter.fit(point, weights, 1e-3)

    @abstractmethod
    def finish(
        self,
        fitter: Fitter,
        point: Point,
        tuning: Tuning,
        trusted: Tensor,
        total: int,
        previous: Tuning | None,
    ) -> tuple[Point, Tuning]:
        """The end of a search on a sample of `total` rows, after one that found `previous`."""

    @abstractmethod
    def follow(self, point: Point, tuning: Tuning, trusted: Tensor) -> Tuning:
        """`tuning`, carried over to other rows or another θ without a search."""

    @abstractmethod
    def scales(self, point: Point, tuning: Tuning) -> Tensor | float:
        """Each row's excess loss per unit of surprise."""

    def is_textbook(self, tuning: Tuning) -> bool:
        """Whether the kept rows show the model to be right."""
        return False

    def is_determined(self, point: Point, weights: Tensor) -> bool:
        """Whether the rows pin the fit down. A few labels or counts are often separable."""
        return True

    def patience(self, tuning: Tuning) -> float:
        """The say that rows beyond the cutoff keep on changing batches."""
        return 0.0

    def doubt(self, tuning: Tuning) -> str | None:
        return None

    def surprise(self, point: Point, tuning: Tuning) -> Tensor:
        return point.model.profile(point).excess(point.losses) / self.scales(point, tuning)

    def is_misled(self, point: Point, surprise: Tensor) -> Tensor:
        """The rows that disagree with the fit, and would be better off without their features."""
        return surprise > self.disagreement

    def trusted(self, point: Point, fill: float) -> Tensor:
        judged = point.model.profile(point).floor.isfinite()
        return judged if fill == math.inf else judged & (self.values != fill)

    def loss(self, point: Point, tuning: Tuning, trusted: Tensor) -> BoundedLoss:
        profile, rounding = point.model.profile(point), epsilon(point.losses) * tuning.level
        return BoundedLoss(
            profile, self.scales(point, tuning), tuning.cutoff, trusted, 4 * rounding
        )
