"""Gathers a sample of a problem's rows, from whichever ranks and chunks they lie in.

A hash of each row draws it, so that the order of the rows does not matter.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .._newton.objective import Penalty
from .._newton.stepper import MAX_FOR_HESSIAN
from .._problem.base import Point, nudge
from .._problem.family import Kind, are_even
from .._problem.linear import LinearProblem
from .._tools.numerics import (
    cell_hashes,
    copies_before,
    distinct,
    epsilon,
    exact_hashes,
    mixed,
    uniform,
    widen,
)
from .._tools.ranks import SAMPLE_SIZE, Pool
from .._tools.statistics import ascending, blocks
from .gaps import CellLimits
from .refits import LeastSquares, Refitter, with_prior
from .sample import Model, Sample
from .standards import BLOCK_CELLS, MAX_HELD_CELLS, MAX_WIDTH, MIN_ROWS, MIN_SURVEY

# In the sample, so that its fit adds about a tenth to a residual's variance.
_ROWS_PER_PARAMETER = 10
# So many cells of the sample may be joined from chunks or ranks, or 256 MB.
_MAX_CELLS = 2**25
# A cell is far if it is twice as far from the median as all but this share of its column. A sample
# would hold no more than 15 such rows by chance.
_RARE_SHARE = 0.003
# Rows with equal features are no copies if this share of such groups differ in their targets.
_MAX_MIXED_SHARE = 0.1
# The rows of a survey, unless they are too wide for one block of cells.
_MAX_SURVEY = 1000
# Leverage serves with at least this many rows for each feature. Folds do with fewer. With 1.5,
# leverage misses shifted targets that folds find (tests/labels/test_held_out.py).
_MIN_ROWS_PER_FEATURE = 2
# In units of the last place: how far a loss stays off its minimum, and an output off its target.
# Rounding errors add up at random, so this allows for sums of 10,000 terms.
_ULPS = 100


def curve_sample(point: Point, penalty: Penalty | None) -> Sample:
    """Its fits set out from `point`."""
    rows = point.rows
    index = rows.draw().index
    model = Refitter(point, Pool(rows, index[point.family.judged[index]]), penalty)
    features = model.tangent(model.origin).flatten(1).nan_to_num(0, 0, 0)
    return _sample(point, model.pool, model, features)


class Sampler:
    """Samples of a linear problem's rows.

    Attributes:
        size: About how many rows one has.
        has_room: Whether there is room for a dense copy of their features.
        survey: The features of a few rows of all ranks. None for sparse ones without that room.
        extremes: With a survey, a few rows with this rank's least and greatest cell of each column.
    """

    def __init__(self, point: Point, penalty: Penalty | None) -> None:
        assert isinstance(point.problem, LinearProblem)
        self.point, self.problem, self.penalty = point, point.problem, penalty
        self.family, self.rows, design = point.family, self.problem.rows, self.problem.design
        self._hashes = mixed(design.hashes().long())
        self._keys = distinct(self._hashes + cell_hashes(self.family.targets, 1.1))
        self._draws = uniform(self._keys) * self.rows.total
        self.size = max(SAMPLE_SIZE, _ROWS_PER_PARAMETER * self.problem.size)
        cells, self.survey = min(self.size, self.rows.total) * design.features, None
        if design.is_sparse:
            self.has_room = cells <= MAX_HELD_CELLS
        else:
            self.has_room = len(design.pieces) == self.rows.ranks.size == 1 or cells <= _MAX_CELLS
        if self.has_room or not design.is_sparse:
            size = min(max(BLOCK_CELLS // design.features, MIN_SURVEY), _MAX_SURVEY)
            self.survey = design.gather(self.any_rows(size))
            parts = (part for _, part in design.slices() if len(part))
            ends = (torch.stack([part.amin(dim=0), part.amax(dim=0)]) for part in parts)
            self.extremes = torch.cat([self.survey[:1], *ends])

    def any_rows(self, size: int, eligible: Tensor | bool = True) -> Pool:
        """About so many, at random."""
        return Pool(self.rows, ((self._draws < size) & eligible).nonzero()[:, 0])

    def draw(self, eligible: Tensor, cells: CellLimits | None) -> Sample:
        """With the quickest way to refit it."""
        survey, problem = self.survey, self.problem
        if cells and survey is not None:  # codes would inflate a column's spread, and so its prior
            survey = survey[~cells.bad_cells(survey).any(dim=1)]
        drawn = Pool(self.rows, (self._chosen(survey) & eligible).nonzero()[:, 0])
        groups, is_copy = self._copies_among(drawn)
        pool = Pool(self.rows, drawn.scatter(~is_copy).nonzero()[:, 0])
        has_tangent = self.has_room and self._has_leverage(pool.total)
        # With rows enough for a tangent, the fits need no penalty of the user's.
        part = problem.on_sample(pool.index, keeps_penalty=not has_tangent)
        whole = Pool(part.rows, torch.arange(part.rows.count, device=pool.index.device))
        features = part.design.gather(whole) if self.has_room else None
        is_closed = has_tangent and self.family.is_quadratic and problem.starts_from_zero
        if is_closed and features is not None:
            best = whole.gather(part.family().best - part.offset)
            model: Model = LeastSquares(problem.design.centred(features), best)
        else:
            origin = part.at(self.point.theta * (problem.is_held or not problem.starts_from_zero))
            prior = with_prior(None if has_tangent else self.penalty, origin, survey)
            model = Refitter(origin, whole, prior, has_tangent)
        return replace(
            _sample(self.point, pool, model, features),
            copies=drawn.total / pool.total,
            order=pool.gather(self._keys).argsort(),
            groups=groups,
        )

    def _chosen(self, survey: Tensor | None) -> Tensor:
        chosen = self._draws < self.size
        if self.size >= self.rows.total:
            return chosen
        if self.family.kind is Kind.LABELS:
            labels = self.family.targets  # a rare class gets a survey's worth, or all of its rows
            sizes = self.rows.sum(labels.bincount(minlength=max(self.problem.layout.outputs, 2)))
            chosen |= self._draws * sizes[labels] < MIN_SURVEY * self.rows.total
        return chosen | self._far_rows(survey) if survey is not None and self.has_room else chosen

    def _far_rows(self, survey: Tensor) -> Tensor | bool:
        """Those of a rare category or of a long tail. The fit hangs on them, so more are judged."""
        in_order, last, place = ascending(survey.T), len(survey) - 1, int(_RARE_SHARE * len(survey))
        low, high = (2 * in_order[:, k] - in_order[:, last // 2] for k in (place, last - place))
        if not self.rows.any((self.extremes < low) | (self.extremes > high)):
            return False
        is_far = self.problem.design.rows_outside(low, high)
        most = max(_MAX_SURVEY, _ROWS_PER_PARAMETER * self.problem.design.features)
        return is_far & (self._draws * self.rows.tally(is_far) < most * self.rows.total)

    def _copies_among(self, pool: Pool) -> tuple[Tensor | None, Tensor]:
        """The `groups` of a sample, and the rows that only repeat another.

        Those would vouch for it. Categories repeat too, but in very few patterns, and votes on
        one item differ in their targets.
        """
        design, hashes = self.problem.design, self._hashes[pool.index]
        if self.survey is not None and self.has_room:  # a large offset would blur the cells
            parts = blocks(design.take(pool.index))
            hashes = torch.cat([exact_hashes(part - self.survey[0]) for part in parts])
        _, groups, counts = pool.join(hashes).unique(return_inverse=True, return_counts=True)
        targets, nothing = pool.gather(self.family.targets), groups < 0
        if len(counts) == pool.total or len(counts) <= min(2 * design.width, pool.total / MIN_ROWS):
            return None, nothing
        differs = targets != targets.new_empty(len(counts)).scatter_(0, groups, targets)[groups]
        is_mixed = groups[differs].bincount(minlength=len(counts)) > 0
        if is_mixed.sum() >= _MAX_MIXED_SHARE * (counts > 1).sum():
            return groups, nothing
        return None, (copies_before(groups) > 0) & ~is_mixed[groups]

    def _has_leverage(self, rows: int) -> bool:
        """Whether the rows' leverage is cheap, and says enough. Folds need some penalty."""
        problem, kind = self.problem, self.family.kind
        is_softmax = kind is Kind.LABELS and problem.layout.outputs > 1
        if problem.design.width > MAX_WIDTH or (is_softmax and problem.size > MAX_FOR_HESSIAN):
            return False
        is_tall = rows >= _MIN_ROWS_PER_FEATURE * problem.design.width
        return is_tall or not (kind.needs_prior or self.penalty)


def _sample(point: Point, pool: Pool, model: Model, features: Tensor | None) -> Sample:
    family, rows = point.family, point.rows
    weights = widen(pool.gather(rows.weighted(family.scales)))
    ulps = _ULPS * epsilon(family.saturated_loss)
    rounding = (ulps * family.saturated_loss.abs() + ulps**2 * family.null_deviance) / family.scales
    resolution = pool.gather(rounding.where(family.null_deviance > 0, torch.nan)).nanmedian()
    return Sample(
        family.kind,
        pool.gather(family.targets),
        model,
        features,
        weights=None if are_even(weights) else weights,
        resolution=max(float(resolution.nan_to_num(0)), (_ULPS * nudge(rounding)) ** 2),
        is_squared=family.is_quadratic,
        share=pool.total / rows.total,
        pool=pool,
    )
