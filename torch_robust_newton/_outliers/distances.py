"""What the features alone say of a row: is it far from the others, or one of a cluster?"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._problem.family import Kind
from .._tools.numerics import widen
from .._tools.statistics import blocks, mean, median, quantile, ranks, typical_sizes
from .held_out import left_out
from .sample import Sample
from .standards import (
    BLOCK_CELLS,
    DECISIVE_Z,
    MAJORITY_SHARE,
    MAX_BAD_SHARE,
    MIN_ROWS,
    MIN_SURVEY,
    ROUGH_ROUNDS,
    SIGNIFICANT_Z,
)

# Clusters are sought around so many rows, which finds one of 5% of the rows 96 times in 100.
_ANCHORS = 64
# Its rows lie within this share of the typical squared distance. At half of this, a clump among
# binary features is missed (tests/fit/test_real_data.py).
_DUPLICATE_DISTANCE = 0.05
# It holds this many times as many rows as is usual. Without this, bad rows put into 30 public
# tables raise the 90th percentile of the test loss from 1.2 to 1.5.
_MIN_DENSITY_RATIO = 5
# Rows this much farther from it are its fringe. Without them, a clump among binary features
# outvotes the rest (tests/fit/test_real_data.py).
_FRINGE_FACTOR = 2.0
# Its square can be summed in float32.
HUGE = 1e15
# A group looks ordinary in a column if at most this share of it lies beyond nearly all other rows.
_MAX_OUTSIDE = 0.2
_MARGIN = 0.005
# The area under the ROC curve from which a group is real. In the census, injected errors stay under
# 0.75, and most real groups that were taken for errors are over 0.8.
_MIN_AUC = 0.77
# The test needs a few columns that tell, and not all of a wide table's.
_MAX_COLUMNS = 64


@dataclass(frozen=True)
class Metric:
    """A squared distance, which is over 1 for an unusual row.

    Each column has its own factor `below` its `centre` and `above`, so that a long tail on one side
    hides nothing on the other. Correlations are ignored: the bulk of a real table often lies in a
    subspace, and every other row would then look far.
    """

    centre: Tensor
    below: Tensor
    above: Tensor

    def times(self, factors: Any) -> "Metric":
        """With `factors` for below and above."""
        return Metric(self.centre, self.below * factors[0], self.above * factors[1])

    def coordinates(self, features: Tensor) -> Tensor:
        """The features in the units of the distance."""
        offsets = features - self.centre
        above = offsets.clamp_min(0).mul_(self.above)
        return above.addcmul_(offsets.clamp_max_(0), self.below)

    def __call__(self, features: Tensor) -> Tensor:
        return self.each_row(features, lambda x: x.square_().sum(dim=1)).nan_to_num(torch.inf)

    def worst_columns(self, features: Tensor) -> Tensor:
        return self.each_row(features, lambda x: x.abs_().argmax(dim=1)).long()

    def each_row(self, features: Tensor, function: Callable) -> Tensor:
        """A `function` of the coordinates, of so few rows at a time that they stay in the cache."""
        # Small results between the freed blocks would keep the allocator from reusing those.
        values, parts = features.new_empty(len(features)), blocks(features)
        for part, own in zip(parts, values.split(len(parts[0]))):
            own.copy_(function(self.coordinates(part)))
        return values


@dataclass(frozen=True)
class Screen:
    """The `distances` of a sample's rows. `duplicates` marks those with many near duplicates."""

    features: Tensor
    metric: Metric
    distances: Tensor
    duplicates: Tensor

    @classmethod
    def of(cls, sample: Sample, ignored: Tensor | None) -> "Screen | None":
        features, is_unique = sample.features, sample.everyone
        if features is None or len(sample) < MIN_ROWS:
            return None
        if (
            sample.kind is Kind.MEASUREMENTS
            and sample.model.has_tangent
            and not sample.model.is_curve
        ):
            is_unique = ~_near_duplicates(features, sample.targets)
        few = sample.shuffled[: max(MIN_SURVEY, BLOCK_CELLS // features.shape[1])]
        metric = _metric_of(features[few], is_unique[few])
        metric = metric if ignored is None else metric.times(~ignored)
        return cls(features, metric, metric(features), ~is_unique)

    @property
    def core(self) -> Tensor:
        """The rows that are usual, and in no cluster."""
        return ~self.duplicates & (self.distances <= 1)


def _metric_of(survey: Tensor, rows: Tensor) -> Metric:
    """The distance from the bulk of these `rows`."""
    centre = median(survey)
    offsets = survey - centre
    least = typical_sizes(offsets * rows[:, None])
    offsets = (offsets / least).clamp(-HUGE, HUGE)
    sides = torch.cat([offsets.clamp_max(0), offsets.clamp_min(0)], dim=1).square()
    is_on_side, distances = (sides > 0).to(sides.dtype), sides.sum(dim=1)
    bulk = distances <= quantile(distances, rows, 1 - MAX_BAD_SHARE)
    for _ in range(ROUGH_ROUNDS):
        members = (bulk & rows).to(sides.dtype)
        factors = 1 / (members @ sides / (members @ is_on_side).clamp_min(1)).clamp_min(1)
        # A row is usual up to twice the mean distance, and so far again along one column.
        factors = factors / (SIGNIFICANT_Z**2 + 2 * mean(sides @ factors, bulk & rows))
        bulk = bulk | (sides @ factors < 1)
    below, above = factors.sqrt().view(2, -1) / least
    return Metric(centre, below, above)


def _near_duplicates(features: Tensor, targets: Tensor) -> Tensor:
    """The rows with many near duplicates. They would vouch for each other in any start."""
    cells = torch.cat([features, targets[:, None]], dim=1)
    cells -= cells.mean(dim=0)
    # In units of a deviation that matters. A rare indicator's standard one would magnify jitter.
    cells = (cells / cells.abs().amax(dim=0)).nan_to_num(0)
    powers = cells.square()
    cells *= (powers.sum(dim=0) / powers.square().sum(dim=0)).sqrt().nan_to_num(0)
    squares = cells.square().sum(dim=1)
    # The anchors lie at all distances from the centre, so that some are in any cluster.
    chosen = squares.argsort()[:: -(-len(cells) // _ANCHORS)]
    gaps = (squares[:, None] + squares[chosen]).sub_(cells @ cells[chosen].T, alpha=2)
    close = _DUPLICATE_DISTANCE * gaps[chosen].median()
    counts = (gaps < close).sum(dim=0)
    crowd = _MIN_DENSITY_RATIO * counts.median()
    is_duplicate = ((gaps < _FRINGE_FACTOR * close) & (counts >= crowd)).any(dim=1)
    # If so many rows are in clusters, that is the nature of the data.
    return is_duplicate & (is_duplicate.sum() < (1 - MAJORITY_SHARE) * len(is_duplicate))


def is_patterned(group: Tensor, features: Tensor) -> bool:
    """Whether the columns in which the rows of a `group` look ordinary can pick those rows out.

    This is Fisher's discriminant on the columns' ranks, with each row left out in turn.
    """
    places, size = ranks(widen(features[:, :_MAX_COLUMNS]).T.contiguous(), ~group), group.sum()
    outside = ((places[:, group] - 0.5).abs() > 0.5 - _MARGIN).sum(dim=1)
    design = F.pad(places[outside < _MAX_OUTSIDE * size].T - 0.5, (0, 1), value=1)
    auc = mean(ranks(left_out(design, group), ~group), group)
    # The ranks of random rows have a variance of a twelfth.
    return bool(auc > (0.5 + DECISIVE_Z * (12 * size) ** -0.5).clamp_min(_MIN_AUC))
