"""Stage 1: what the features alone say of a row. Is it far from the others, or one of a clump?"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._derivatives.base import Point
from .._derivatives.design import Design
from .._precision import epsilon, probe, widen
from .._products import product
from .._ranks import SAMPLE_SIZE
from ..estimators._statistics import median, smallest

# The survey holds at most this many cells, and a sparse design too wide for it is not screened.
_SURVEY_CELLS, _LEAST_SURVEY = 2**19, 200
# Correlations are estimated for up to this many columns, given this many rows for each.
_MOST_CORRELATED, _ROWS_PER_COLUMN = 128, 3
# Added to each variance, in squared spreads. A tied column's keeps a rare category from being far.
_RIDGE, _TIED_RIDGE = 1e-4, 1.0
# The share of the rows from which the first covariance is estimated.
_CENTRAL = 0.7
# A row is within reach up to this many standard deviations along one axis.
_REACH = 6
# A clump has this many of the anchors within this share of the usual squared distance. With many
# columns, chance brings no rows nearly so close, and the share rises to the second.
_ANCHORS, _CLUMP, _CLOSE, _CLOSE_IF_WIDE = 120, 6, 1 / 32, 1 / 6
_MOST_CROWDED = 0.4


@dataclass(frozen=True)
class Metric:
    """A Mahalanobis distance. `whitening` is a matrix, or a vector if correlations are ignored."""

    centre: Tensor
    whitening: Tensor

    def coordinates(self, features: Tensor) -> Tensor:
        if self.whitening.ndim == 1:
            return (features - self.centre).mul_(self.whitening)
        return product(features, self.whitening).sub_(self.centre @ self.whitening)

    def __call__(self, features: Tensor) -> Tensor:
        """Each row's squared distance."""
        norms = torch.linalg.vector_norm(self.coordinates(features), dim=1)
        return norms.square().nan_to_num(torch.inf, torch.inf)


@dataclass(frozen=True)
class Spread:
    """Squared `distances` from the kept rows. Few of those pass `usual`, and none `reach`."""

    metric: Metric
    distances: Tensor
    leverage: Tensor
    usual: float
    reach: float


def design_of(point: Point) -> Design:
    """The features to screen: a column of zeros where there are none, or too many."""
    design = point.model.features(point)
    if design and not (design.is_sparse and design.features * _LEAST_SURVEY > _SURVEY_CELLS):
        return design
    zeros = torch.zeros_like(point.losses)[:, None]
    return Design([lambda: zeros], [len(zeros)], False, zeros[:0])


def each_row(design: Design, function: Callable[[Tensor], Tensor]) -> Tensor:
    parts = [function(features) for _, features in design.slices()] or [function(design.empty)]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


class Screen:
    """A `survey` of the features on all ranks, and the same in `standard` units.

    A column is `tied` if it has one value in most rows, as a category's indicator has.
    """

    def __init__(self, point: Point) -> None:
        self.design, self.rows = design, rows = design_of(point), point.model.rows
        self._is_moving = point.model.needs_start and point.model.has_features
        self.size = max(_LEAST_SURVEY, min(SAMPLE_SIZE, _SURVEY_CELLS // design.features))
        self.survey = rows.pool_sample(design.take(rows.sample(self.size)), self.size)
        self.medians = median(self.survey)
        deviations = self.survey - self.medians
        self.tied = 2 * (deviations == 0).sum(dim=0) >= len(deviations)
        self._spreads = spreads = median(deviations.abs())
        if self.tied.any():
            # A clump off the tie could be most of the deviations, and set their size.
            lone = ~self._is_crowded(self.survey)[:, None]
            spreads[self.tied] = _nonzero_medians(deviations[:, self.tied] * lone)
        if self._is_moving:  # a peak's Jacobian is next to zero in most rows
            spreads = deviations.abs().mean(dim=0)
        self.inverse, bound = _inverse(spreads), torch.finfo(spreads.dtype).max ** 0.25
        self.standard = (deviations * self.inverse).clamp(-bound, bound)

    def at(self, point: Point) -> "Screen":
        """A curve's features are its Jacobian, which moves with θ."""
        return Screen(point) if self._is_moving else self

    def pool(self, values: Tensor) -> Tensor:
        """`values` at the rows of the survey."""
        return self.rows.pool(values, self.size)

    def distances(self) -> Tensor:
        """From the central rows, and scaled so that 5% of Gaussian rows pass 1."""
        metric, limit = self._central()
        return each_row(self.design, metric) / limit

    def spread(self, kept: Tensor) -> Spread:
        """From the plain mean and covariance of the `kept` rows."""
        members = self.pool(kept)
        metric = self._metric(members, 0.0)
        distances = each_row(self.design, metric)
        sums = [self.pool(distances).where(members, 0).sum(), members.sum(), self.rows.tally(kept)]
        total, count, everywhere = torch.stack(sums).tolist()
        axes: float = max(1, min(self.design.features, total / max(count, 1)))
        leverage = (1 + distances) / max(everywhere, 1)
        # A row that had no part in the covariance lies farther out.
        unseen = overfit(count, axes)
        usual, reach = chi_squared(axes, 2), _REACH**2 + 2.0 * axes
        if self._is_moving:  # a curve's far rows are its peaks and ends
            usual = reach = math.inf
        return Spread(metric, distances, leverage, usual * unseen, reach * unseen)

    @cached_property
    def clumps(self) -> Tensor:
        """The rows with many near copies, unless that is the rule."""
        crowded = each_row(self.design, self._is_crowded)
        return crowded & (self.rows.tally(crowded) < _MOST_CROWDED * self.rows.total)

    @cached_property
    def _is_crowded(self) -> Callable[[Tensor], Tensor]:
        widest = (self.survey - self.medians).abs().amax(dim=0) / 3
        units = widest.where(self.tied, self._spreads)
        return _crowding(self.survey, Metric(self.medians, _inverse(units)))

    def _central(self) -> tuple[Metric, Tensor]:
        """By concentration steps, as in Rousseeuw and Van Driessen's FAST-MCD."""
        axes = max(int((~self.tied).sum()), 1)
        ratio = chi_squared(axes, 1.645) / chi_squared(axes, 0)
        distances = self.standard.square().sum(dim=1)
        for widening in (0, 0, ratio):
            limit = quantile(distances, _CENTRAL).maximum(widening * distances.median())
            metric = self._metric(distances <= limit, _RIDGE)
            distances = metric(self.survey)
        limit = quantile(distances, _CENTRAL - 0.1).maximum(ratio * distances.median())
        return metric, limit.clamp_min(1)

    def _metric(self, members: Tensor, least: float) -> Metric:
        cells, shares = widen(self.standard), widen(members)
        shares = shares / shares.sum().clamp_min(1)
        mean, ridge = shares @ cells, least + _TIED_RIDGE * self.tied.to(cells.dtype)
        rounding, centred = epsilon(self.survey) ** 0.75, cells - mean
        if len(mean) > _MOST_CORRELATED or len(cells) * _CENTRAL < _ROWS_PER_COLUMN * len(mean):
            whitening = self.inverse * (shares @ centred.square_() + ridge + rounding).rsqrt()
        else:
            covariance = product(centred.T * shares, centred).nan_to_num_(0, 0, 0) + ridge.diag()
            units = (covariance.diagonal() + rounding).rsqrt()
            values, axes = torch.linalg.eigh(covariance * units * units[:, None])
            whitening = (self.inverse * units)[:, None] * axes * values.clamp_min(rounding).rsqrt()
        centre = self.medians + (mean / self.inverse).nan_to_num(0, 0, 0)
        return Metric(centre.to(self.survey.dtype), whitening.to(self.survey.dtype))


def _crowding(survey: Tensor, metric: Metric) -> Callable[[Tensor], Tensor]:
    """A test of which rows lie close to many anchors: rows of the survey, at all distances.

    Discrete columns make near copies too, but they still do once each column is shuffled.
    """
    count, order = min(_ANCHORS, len(survey)), metric(survey).argsort()
    ranks = (2 * torch.arange(count, device=order.device) + 1) * len(order) // (2 * count)
    anchors = metric.coordinates(survey[order[ranks]])
    both = torch.cat([anchors, anchors.gather(0, probe(anchors).argsort(dim=0))])

    def gaps(points: Tensor) -> Tensor:
        squares = both.square().sum(dim=1) + points.square().sum(dim=1, keepdim=True)
        return squares.sub_(product(points, both.T), alpha=2)

    def is_crowded(squared_gaps: Tensor) -> Tensor:
        real, shuffled = (squared_gaps < close).unflatten(1, (2, count)).sum(dim=2).T
        return real >= _CLUMP + 4 * shuffled

    among = gaps(anchors)
    close = (
        min(_CLOSE * max(1, survey.shape[1] / 12), _CLOSE_IF_WIDE) * among[:, :count].nanmedian()
    )
    if not is_crowded(among).any():  # a clump would hold some of the anchors
        return lambda features: torch.zeros_like(features[:, 0], dtype=torch.bool)
    return lambda features: is_crowded(gaps(metric.coordinates(features)))


def _nonzero_medians(deviations: Tensor) -> Tensor:
    """Each column's median size, apart from its zeros."""
    sizes, zeros = deviations.abs().T.contiguous().sort().values, (deviations == 0).sum(dim=0)
    return sizes.gather(1, (zeros + len(deviations) - 1)[:, None] // 2)[:, 0]


def _inverse(spreads: Tensor) -> Tensor:
    return (1 / spreads).nan_to_num(0, 0)


def quantile(values: Tensor, share: float) -> Tensor:
    return smallest(values, min(int(share * len(values)) + 1, len(values)))


def overfit(count: float, fitted: float) -> float:
    """How much tighter `count` rows look for having been fitted, up to four times."""
    return count / max(count - fitted, count / 4) if count else 1.0


def chi_squared(degrees: float, z_score: float) -> float:
    """The quantile at a normal `z_score`, by Wilson and Hilferty's approximation."""
    spread = 2 / (9 * degrees)
    return degrees * (1 - spread + z_score * spread**0.5) ** 3
