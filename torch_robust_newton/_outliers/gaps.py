"""From a table to the gap on either side of each column, beyond which cells are suspect.

Gaps are measured in the logarithm of the distance from the median, so units do not matter. A long
tail has gaps too, about as wide as its tail index. So a gap must be far wider than Hill's estimate
of that ("A simple general approach to inference about the tail of a distribution", 1975).
"""

import math
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .._tools.statistics import ascending, running_sums
from .standards import BLOCK_CELLS

# Beyond a gap lie at most this share of a column, at least this many times as far out as the rest.
# Half the share misses common codes (tests/cells/test_cells.py), and a gap of 1.5 gives false
# warnings (tests/fit/test_accuracy.py).
_MAX_SHARE, _MIN_GAP = 0.15, 2.0
# The same for a *code*: one exact value, which is this many times as common as the others. The
# share is a third, and two standard errors more at 1,000 rows. With a gap of 1.25, or a ratio of 2,
# clean public tables are harmed (gpa3, mlbbat10).
_MAX_CODE_SHARE, _MIN_CODE_GAP, CODE_RATIO = 0.36, 1.5, 5
# A column with this few values has steps twice as wide as that, with no code in it. Without
# this, one of 30 clean public tables loses 11% of its rows.
_COARSE_LEVELS = 3
# In tail indices, times the root of the number of cells beyond it: a gap that is no chance. A tail
# has one before its last cell with probability exp(-10).
_MIN_EVIDENCE = 10.0
# So many strays for each cell beyond a gap do not bridge it (tests/cells/test_cells.py).
_STRAYS = 0.05
# Hill's estimate is from this share of the cells inside the gap, but at least this many. With twice
# either, a clean public table (NCbirths) gets 12 times the test loss.
_TAIL_SHARE, _MIN_TAIL_CELLS = 0.1, 20
# By an index of 0, as a bounded column has, any gap would be proof. By the highest, a cell must be
# 55 times as far out as all others.
_INDEX_RANGE = 0.1, 0.4
# If a smaller share of the rows lies off the median and inside the gap, those may be the odd ones.
# Without this, a clean column that is mostly zeros loses 4% of its rows (the same file).
_FULL_SUPPORT = 0.15


@dataclass(frozen=True)
class CellLimits:
    """A cell below `low` or above `high` is bad. Each has one number per column."""

    low: Tensor
    high: Tensor

    def sides(self, cells: Tensor) -> Tensor:
        """Which cells are too low, and which too high: (2, n, columns)."""
        return torch.stack([cells < self.low, cells > self.high])

    def bad_cells(self, cells: Tensor) -> Tensor:
        return (cells < self.low) | (cells > self.high)

    def worst_columns(self, cells: Tensor) -> Tensor:
        return self.bad_cells(cells).byte().argmax(dim=1)


@dataclass(frozen=True)
class Gaps:
    """Below and above each column's median: (2, columns).

    Attributes:
        start: The distance from the `centre` at which the rest ends.
        end: That of the nearest suspect cell. Without any, that at which one alone would be.
        is_code: Whether those cells have one value.
        is_marked: Whether an indicator column marks their rows. They are then not suspect.
    """

    centre: Tensor
    start: Tensor
    end: Tensor
    is_found: Tensor
    is_code: Tensor
    is_marked: Tensor

    def limits(self) -> CellLimits:
        """Amid each gap that is found."""
        reach = (self.start.sqrt() * self.end.sqrt()).where(self.is_found, self.end)
        below, above = reach.masked_fill(self.is_marked, torch.inf)
        return CellLimits(self.centre - below, self.centre + above)

    def only(self, sides: Tensor) -> "Gaps":
        """With no limit on the other sides."""
        return replace(self, end=self.end.where(sides, torch.inf), is_found=self.is_found & sides)


def find_gaps(table: Tensor, is_wanted: Tensor) -> Gaps:
    """The columns that are not wanted get no limits. The `table` may have NaN."""
    nothing, zeros = is_wanted.new_zeros(2, len(is_wanted)), table.new_zeros(2, len(is_wanted))
    parts = zeros[0].clone(), zeros, zeros + torch.inf, nothing.clone(), nothing.clone()
    for columns in is_wanted.nonzero()[:, 0].split(max(1, BLOCK_CELLS // len(table))):
        for part, found in zip(parts, _gaps_of(table[:, columns])):
            part[..., columns] = found.to(part)
    gaps = Gaps(*parts, nothing)
    sides, columns = gaps.is_found.nonzero().T
    limits = gaps.limits()
    beyond = CellLimits(limits.low[columns], limits.high[columns]).sides(table[:, columns])
    groups = beyond[0].where(sides == 0, beyond[1]).T
    return replace(
        gaps, is_marked=nothing.masked_scatter(gaps.is_found, _are_marked(groups, table))
    )


def gaps_in(values: Tensor) -> Gaps | None:
    """Those of one column, or None if it surely has none."""
    table = values[:, None]
    is_wanted = len(table) and may_have_gap(table, torch.stack(table.aminmax(dim=0)))
    return find_gaps(table, is_wanted) if is_wanted else None


def _gaps_of(cells: Tensor) -> tuple[Tensor, ...]:
    # Evenly spaced quantiles stand in for a very long column, whose work would take much memory.
    step = -(-len(cells) // BLOCK_CELLS)
    in_order = ascending(cells.nan_to_num(torch.inf, torch.inf, torch.inf).T)[:, step // 2 :: step]
    rows = in_order.isfinite().sum(dim=1, keepdim=True)
    centre = in_order.gather(1, (rows - 1).clamp_min(0) // 2)
    # No side has more than half of the cells.
    places = torch.arange(in_order.shape[1] // 2 + 1, device=cells.device)
    lowest, highest = in_order[:, places], in_order.gather(1, (rows - 1 - places).clamp_min(0))
    sizes = torch.stack([centre - lowest, highest - centre]).nan_to_num(0, 0, 0).clamp_min(0)
    return tuple(part[..., 0] for part in (centre, *_Sides(sizes, rows).innermost_gap()))


def _are_marked(groups: Tensor, table: Tensor) -> Tensor:
    """For masks of rows, whether some column has one value in those, and another in all others."""
    indicators = (table == table[:1])[:, are_indicators(table)]
    agreement = (2.0 * groups - 1) @ (2.0 * indicators - 1)
    return (agreement.abs() == len(table)).any(dim=1)


def may_have_gap(survey: Tensor, extremes: Tensor) -> Tensor:
    """A column has none if small steps lead from the bulk of a few rows to its `extremes`."""
    in_order = ascending(survey.T)
    centre = in_order[:, (len(survey) - 1) // 2, None]
    count = int(_MAX_CODE_SHARE * len(survey)) + 2
    tails = torch.stack([centre - in_order[:, :count], in_order[:, -count:].flip(1) - centre])
    tails = tails.clamp_min(0)
    places = _past_strays(torch.arange(tails.shape[-1], device=tails.device))
    outer = tails[..., places]
    # A code recurs among the few rows, or else it is too rare to be known as one.
    is_code = (places > 0) & (outer == tails[..., places - 1])
    is_wide = outer > tails * torch.where(is_code, _MIN_CODE_GAP, _MIN_GAP)
    ends = torch.stack([centre - extremes.T, extremes.T - centre]).maximum(tails[..., :1])
    ends = ends.sort().values
    is_far = ends[..., 1:] > _MIN_GAP * ends[..., :-1]
    return torch.cat([is_wide, is_far], dim=-1).any(dim=-1).any(dim=0)


def are_indicators(table: Tensor) -> Tensor:
    """The columns with two values at most."""
    is_like_first = table == table[:1]
    other = table.gather(0, is_like_first.byte().argmin(dim=0, keepdim=True))
    return (is_like_first | (table == other)).all(dim=0)


class _Sides:
    """Distances from the median, the farthest first: (2, columns, places).

    A gap at place k has k cells beyond it.
    """

    def __init__(self, sizes: Tensor, rows: Tensor) -> None:
        self.rows, self.beyond = rows, torch.arange(sizes.shape[-1], device=sizes.device)
        self.count = (sizes > 0).sum(dim=-1, keepdim=True)
        self.inside = self.count.sum(dim=0) - self.beyond
        self.is_new = sizes != F.pad(sizes[..., :-1], (1, 0), value=-1)
        # A side with few cells, such as that below a column of zeros, borrows the other's scale.
        self.sizes, self.scaled = sizes, sizes.maximum(sizes.gather(-1, self.count // 2).flip(0))
        self.logs = self.scaled.log()

    def innermost_gap(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Its start and end, whether there is one, and whether a code lies beyond it."""
        beyond, steps = self.beyond, (self.logs.roll(1, -1) - self.logs).nan_to_num(0, 0, 0)
        widths = self.logs[..., _past_strays(beyond)] - self.logs
        support = (self.inside / (_FULL_SUPPORT * self.rows)).clamp(0, 1)
        needed = _MIN_EVIDENCE * self._tail_index() / support
        # Copies of all rows are no further evidence.
        is_clear = (beyond / self._fewest_copies()).clamp_min(1).sqrt() * widths > needed
        is_code = self._is_code(steps)
        is_group = (beyond <= _MAX_SHARE * self.rows) & (widths > math.log(_MIN_GAP))
        is_gap = is_clear & (is_code | is_group) & self.is_new & (self.scaled > 0)
        last = (is_gap * beyond).amax(dim=-1, keepdim=True)
        # Among strays, the gap is the widest step.
        is_near = (beyond > (1 - 4 * _STRAYS) * last) & (beyond <= last)
        place, is_found = (steps * is_near).argmax(dim=-1, keepdim=True), last > 0
        start, end = (self.scaled.gather(-1, (place - k).clamp_min(0)) for k in (0, 1))
        end = end.where(is_found, start * needed[..., :1].exp()).where(start > 0, torch.inf)
        return start, end, is_found, is_code.gather(-1, place) & is_found

    def _is_code(self, steps: Tensor) -> Tensor:
        beyond, values = self.beyond, (self.is_new & (self.sizes > 0)).cumsum(dim=-1)
        others = values[..., -1:].sum(dim=0) - values + 1
        is_common = beyond * others >= CODE_RATIO * self.inside
        is_one_value = self.sizes.roll(1, -1) == self.sizes[..., beyond // 4]
        # On a coarse scale, the step to its last level is wide too.
        is_apart = steps.exp() > _MIN_CODE_GAP * (
            1 + _COARSE_LEVELS / (values[..., -1:] - values + 2)
        )
        return is_common & is_one_value & is_apart & (beyond <= _MAX_CODE_SHARE * self.rows)

    def _tail_index(self) -> Tensor:
        """The mean logarithm of the largest cells inside each place, over the least of those."""
        top = (_TAIL_SHARE * self.inside).long().clamp_min(_MIN_TAIL_CELLS)
        top = top.minimum((self.count - self.beyond - 1).clamp_min(0))
        logs, least = self.logs.nan_to_num(0, 0, 0), self.beyond + top
        sums = running_sums(logs) - logs
        index = (sums.gather(-1, least) - sums) / top - logs.gather(-1, least)
        return index.nan_to_num(torch.inf).clamp(*_INDEX_RANGE)

    def _fewest_copies(self) -> Tensor:
        """How often the rarest value inside each place occurs."""
        firsts = (self.beyond * self.is_new).cummax(dim=-1).values
        is_last = self.is_new.roll(-1, -1) & (self.sizes > 0)
        copies = (self.beyond - firsts + 1).where(is_last, self.rows)
        return copies.flip(-1).cummin(dim=-1).values.flip(-1)


def _past_strays(places: Tensor) -> Tensor:
    return ((places - 1) / (1 + _STRAYS)).ceil().long().clamp_min(0)
