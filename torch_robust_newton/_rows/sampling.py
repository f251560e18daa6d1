"""Draws the judge's sample by a hash of each row, so that the order of the rows does not matter."""

from functools import cached_property

import torch
from torch import Tensor

from .._problem.base import Problem
from .._problem.family import Kind
from .._problem.linear import LinearProblem
from .._tools import hashing
from .._tools.ranks import SAMPLE_SIZE, Pool
from .budgets import BLOCK_CELLS, MAX_HELD_CELLS, MIN_SURVEY
from .standards import MIN_ROWS
from .targets import Targets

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


def sample_size(problem: Problem) -> int:
    return max(SAMPLE_SIZE, _ROWS_PER_PARAMETER * problem.size)


class Sampler:
    """Samples of a linear problem's rows.

    Attributes:
        hashes: Of each row's features.
        copies: The rows that the latest sample left out, as it holds an equal one.
        has_room: Whether there is room for a dense copy of the sample's features.
        survey: The features of a few rows of all ranks. None for sparse ones without that room.
    """

    def __init__(self, targets: Targets) -> None:
        problem = targets.problem
        assert isinstance(problem, LinearProblem)
        self.targets, self.problem, self.rows = targets, problem, problem.rows
        self.hashes = hashing.mixed(problem.design.hashes().long())
        self._keys = hashing.distinct(self.hashes + hashing.cell_hashes(targets.values, 1.1))
        self._draws = hashing.uniform(self._keys)
        design, self.survey = problem.design, None
        cells = min(sample_size(problem), self.rows.total) * design.features
        is_in_one_place = len(design.pieces) == 1 and self.rows.ranks.size == 1
        if design.is_sparse:
            self.has_room = cells <= MAX_HELD_CELLS
        else:
            self.has_room = is_in_one_place or cells <= _MAX_CELLS
        if self.has_room or not design.is_sparse:
            size = min(max(BLOCK_CELLS // design.features, MIN_SURVEY), _MAX_SURVEY)
            self.survey = self.features(self.any_rows(size).sorted_by(self._keys))

    @cached_property
    def extremes(self) -> Tensor:
        """A few rows that hold the least and the greatest of this rank's cells in each column."""
        assert self.survey is not None
        parts = (part for _, part in self.problem.design.slices() if len(part))
        ends = (torch.stack([part.amin(dim=0), part.amax(dim=0)]) for part in parts)
        return torch.cat([self.survey[:1], *ends])

    def any_rows(self, size: int, eligible: Tensor | bool = True) -> Pool:
        """About so many, at random."""
        chosen = (self._draws < size / self.rows.total) & eligible
        return Pool(self.rows, chosen.nonzero()[:, 0])

    def draw(self, eligible: Tensor, survey: Tensor | None) -> Pool:
        share = sample_size(self.problem) / self.rows.total
        chosen = self._draws < share
        if share < 1 and self.targets.kind is Kind.LABELS:
            labels = self.targets.values  # a rare class gets a survey's worth, or all of its rows
            sizes = self.rows.sum(labels.bincount(minlength=max(self.problem.layout.outputs, 2)))
            chosen |= self._draws * sizes[labels] < MIN_SURVEY
        if share < 1 and survey is not None and self.has_room:
            chosen |= self._far_rows(survey)
        self.copies = self._copies_among(chosen & eligible)
        return self._pool(chosen & eligible & ~self.copies)

    def features(self, pool: Pool) -> Tensor:
        return pool.gather(self.problem.design.take(pool.index), is_taken=True)

    def _pool(self, chosen: Tensor) -> Pool:
        return Pool(self.rows, chosen.nonzero()[:, 0]).sorted_by(self._keys)

    def _copies_among(self, chosen: Tensor) -> Tensor:
        """The rows that only repeat another. They would vouch for it, and pass for more evidence.

        Categories repeat too, but mostly with differing targets, or in very few patterns.
        """
        pool, design = self._pool(chosen), self.problem.design
        hashes = self.hashes[pool.index]
        if self.survey is not None and self.has_room:  # a large offset would blur the cells
            parts = design.take(pool.index).split(max(1, BLOCK_CELLS // design.features))
            offsets = (part - self.survey[0] for part in parts)
            # A plain sum would miss that one cell has doubled and another has halved.
            factors = hashing.mixed(torch.arange(1, design.features + 1, device=hashes.device))
            hashes = torch.cat([(hashing.cell_hashes(o, 1.0) * factors).sum(1) for o in offsets])
        patterns, places, counts = pool.gather(hashes, is_taken=True).unique(
            return_inverse=True, return_counts=True
        )
        targets = pool.gather(self.targets.values)
        first = targets.new_empty(len(patterns)).scatter_(0, places, targets)
        is_mixed = (
            torch.zeros_like(counts).index_add_(0, places, (targets != first[places]).long()) > 0
        )
        mixed, repeated = torch.stack([is_mixed, counts > 1]).sum(dim=1).tolist()
        are_levels = len(patterns) <= min(2 * design.width, pool.total / MIN_ROWS)
        if are_levels or mixed >= _MAX_MIXED_SHARE * repeated:
            return torch.zeros_like(chosen)
        return pool.scatter((hashing.copies_before(places) > 0) & ~is_mixed[places])

    def _far_rows(self, survey: Tensor) -> Tensor:
        """Those of a rare category or of a long tail. The fit hangs on them, so more are judged."""
        ordered = survey.T.contiguous().sort().values
        last, place = len(survey) - 1, int(_RARE_SHARE * len(survey))
        low, high = (2 * ordered[:, k] - ordered[:, last // 2] for k in (place, last - place))
        if not self.rows.any((self.extremes < low) | (self.extremes > high)):
            return torch.zeros_like(self._draws, dtype=torch.bool)
        is_far = self.problem.design.rows_outside(low, high)
        most = max(_MAX_SURVEY, _ROWS_PER_PARAMETER * self.problem.design.features)
        return is_far & (self._draws * self.rows.tally(is_far) < most)
