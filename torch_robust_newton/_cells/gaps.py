"""Codes such as 999, and slips of units, which show in their column without any target.

They lie beyond a gap in the logarithm of the distance from the median. A long tail has gaps too,
about as wide as its tail index. So a gap is measured against Hill's estimate of that index, from
the cells inside it ("A simple general approach to inference about the tail of a distribution",
1975). A histogram is all that this takes, and adds up over chunks and ranks.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# Bad cells are at least this many times as far from the median as the others on their side.
MIN_GAP = 2.0
# With more cells beyond a gap than this share of a column, their rows are judged as a group.
MAX_SHARE = 0.15
# In tail indices, times the root of the number of cells beyond it: a gap that is no chance.
_MIN_EVIDENCE = 10.0
# Hill's estimate is from this share of the cells inside the gap, but at least this many.
_TAIL_SHARE = 0.1
_MIN_TAIL_CELLS = 20
# A bounded column has an index of 0, by which any gap would be proof. So the index is at least the
# first number, and at least the second over the square of the number of distinct sizes.
_MIN_TAIL_INDEX = 0.1
_SINGLE_SIZE_INDEX = 1.5
# If a smaller share of the rows lies off the median and inside the gap, those may be the odd ones.
_FULL_SUPPORT = 0.25
# The nearest cells of the other side, up to this share of all, lend a scale to a side with few.
_LENT_SHARE = 0.9
# The histogram's bins, and that of a distance of 1.
BINS = 384
_BIN_WIDTH = math.log(2) / 8
_UNIT_BIN = 96


@dataclass(frozen=True)
class CellLimits:
    """A cell below `low` or above `high` is bad. Each has one number per column."""

    low: Tensor
    high: Tensor

    def bad_cells(self, features: Tensor) -> Tensor:
        return (features < self.low) | (features > self.high)


def histogram(offsets: Tensor) -> Tensor:
    """Counts of each column's distances below 0 and above: (2, columns, `BINS`)."""
    columns = offsets.shape[1]
    # A float's exponent and next three bits are its logarithm in eighths of an octave, and cheap.
    bits = offsets.float().view(torch.int32)
    bins = (bits >> 20).bitwise_and_(0x7FF).sub_(8 * 127 - _UNIT_BIN).clamp_(0, BINS - 1)
    starts = BINS * torch.arange(columns, 2 * columns, dtype=bins.dtype, device=bins.device)
    places = bins.add_(starts).add_(bits >> 31, alpha=BINS * columns)
    counts = places.flatten().bincount(minlength=2 * columns * BINS).view(2, columns, BINS)
    counts[..., 0] = 0  # the cells at the median
    return counts


def gaps(counts: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """The distances at which the first clear gap starts and ends: (2, columns), or infinity."""
    bins = torch.arange(BINS, device=counts.device)
    both = counts.sum(dim=0).cumsum(dim=-1)
    counts = counts + counts.flip(0) * (both - counts.sum(dim=0) < _LENT_SHARE * both[:, -1:])
    within, is_filled = counts.cumsum(dim=-1), counts > 0
    beyond = within[..., -1:] - within
    following = torch.searchsorted(within, within, right=True)
    width = (following - bins) * _BIN_WIDTH

    least = (_SINGLE_SIZE_INDEX / is_filled.cumsum(dim=-1).square()).clamp_min(_MIN_TAIL_INDEX)
    support = (within / (_FULL_SUPPORT * rows)).clamp_max(1)
    evidence = support * beyond.sqrt() * width / _tail_index(counts, within).maximum(least)
    is_clear = is_filled & (width > math.log(MIN_GAP)) & (evidence > _MIN_EVIDENCE)
    are_few = (beyond <= MAX_SHARE * rows) & (2 * beyond <= within)
    found, first = (is_clear & are_few).max(dim=-1)
    ends = torch.stack([first, following.gather(-1, first[..., None])[..., 0]])
    start, end = ((ends - _UNIT_BIN) * _BIN_WIDTH).exp().where(found, torch.inf)
    return start, end


def _tail_index(counts: Tensor, within: Tensor) -> Tensor:
    """For the cells up to each bin: the mean logarithm of the largest over the least of those."""
    top = (_TAIL_SHARE * within).long().clamp_min(_MIN_TAIL_CELLS).minimum(within - 1)
    least = torch.searchsorted(within, within - top).clamp_max(BINS - 1)
    moments = (counts * torch.arange(BINS, device=counts.device)).cumsum(dim=-1)
    excesses = moments - moments.gather(-1, least) - least * (within - within.gather(-1, least))
    return _BIN_WIDTH * excesses / top.clamp_min(1)
