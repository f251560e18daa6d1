"""Screens the cells of a linear problem, and asks its targets which of the suspects are real."""

import torch
from torch import Tensor

from .._problem.design.dense import Design
from .._problem.family import Kind
from .._rows.budgets import BLOCK_CELLS, TESTED_ROWS
from .._rows.sampling import Sampler
from .._rows.standards import SIGNIFICANT_NATS
from .._tools.statistics import mean, moved, ranks
from .gaps import CellLimits, Gaps, are_indicators, find_gaps, may_have_gap

# Outlying cells are real if they predict their targets: they must remove this share of the loss
# that is left without them, and significantly much. At 0.2, real cells of the RAND table are set
# aside (tests/fit/test_real_data.py).
_MIN_GAIN_SHARE = 0.1
# The largest firm is seldom this many times as large as the next. Beyond a narrower gap, cells are
# also real unless they add as much loss. Without this, clean public tables are harmed (the same
# file).
_MAX_TAIL_GAP = 10.0
# A common target is a floor or a ceiling if the mean rank of its rows' predictions is nearer to an
# end than to the middle.
END_RANK = 0.25
# More of the rows than this, with cells a little apart, could be a real group.
_DISTRICT_SHARE = 0.04

DISTRICT = (
    "The rows that were set aside could be a real group: many have cells that lie a little apart. "
    "If they are good rows, transform the features or pass them as trusted=."
)


def feature_gaps(sampler: Sampler) -> Gaps | None:
    """None unless some row has a cell beyond a gap. Sides without such a cell have no limit.

    Few rows show gaps by chance. So as the columns in question get fewer, they get more rows.
    """
    survey, rows = sampler.survey, sampler.rows
    if survey is None:
        return None
    extremes = sampler.extremes
    is_indicator = rows.sum((~are_indicators(torch.cat([survey, extremes]))).long()) == 0
    is_wanted = (rows.sum(may_have_gap(survey, extremes).long()) > 0) & ~is_indicator
    gaps, seen = None, 0
    while wanted := int(is_wanted.sum()):
        # An indicator is only compared, which costs about an eighth as much.
        room = BLOCK_CELLS // max(wanted, int(is_indicator.sum()) // 8)
        size = min(max(room, len(survey)), TESTED_ROWS, rows.total)
        if size < 2 * seen:
            return gaps
        gaps, seen = _gaps_in(sampler, is_wanted, is_indicator, size), size
        is_reached = rows.sum(gaps.limits().sides(extremes).sum(dim=1)) > 0
        gaps, is_wanted = gaps.only(is_reached), (is_reached | gaps.is_marked).any(dim=0)
    return None


def _gaps_in(sampler: Sampler, is_wanted: Tensor, is_indicator: Tensor, size: int) -> Gaps:
    """Those of the wanted columns, in about so many rows."""
    design, pool = sampler.problem.design, sampler.any_rows(size)
    columns = (is_wanted | is_indicator).nonzero()[:, 0]
    chosen = pool.scatter(is_wanted.new_ones(pool.total))
    parts = [part[chosen[span].nonzero(), columns] for span, part in design.slices()]
    table = pool.gather(torch.cat([design.empty[:, columns], *parts]), is_taken=True)
    gaps = find_gaps(table, is_wanted[columns].nonzero()[:, 0])
    return gaps.among(is_wanted.nonzero()[:, 0], design.features)


def target_code(sampler: Sampler) -> float | None:
    """A value that stands for a missing measurement, and lies beyond a gap."""
    targets = sampler.targets
    if not targets.family.is_quadratic:
        return None
    values = sampler.any_rows(TESTED_ROWS, targets.judged).gather(targets.values)[:, None]
    if not len(values) or not may_have_gap(values, torch.stack(values.aminmax(dim=0))):
        return None
    gaps = find_gaps(values)
    codes = values[gaps.limits(gaps.is_code).bad_cells(values)]
    return float(codes.sort().values[len(codes) // 2]) if len(codes) else None


def bad_columns(limits: CellLimits | None, design: Design, like: Tensor) -> Tensor:
    """For each row, as in `like`, the first column in which it has a bad cell, or else -1."""
    if limits is None or design.features != len(limits.low):
        return torch.full_like(like, -1, dtype=torch.int64)
    limits = moved(limits, like)
    index = design.rows_outside(limits.low, limits.high).nonzero()[:, 0]
    found = torch.full_like(like, -1, dtype=torch.int64)
    for part in index.split(max(1, BLOCK_CELLS // design.features)):
        found[part] = limits.bad_cells(design.take(part)).byte().argmax(dim=1)
    return found


def real_gaps(sampler: Sampler, gaps: Gaps, index: Tensor, theta: Tensor, nat: float) -> Tensor:
    """Which gaps have real cells beyond them: a large firm says something of its target.

    The rows at `index` have such cells, and `theta` was fitted without them. A deviance of `nat`
    makes a row e times less likely. The result has the shape of `gaps.start`.
    """
    whole, is_labels = sampler.problem, sampler.targets.kind is Kind.LABELS
    problem, features = whole.on_sample(index), whole.design.take(index)
    sides, family = gaps.limits().sides(features), problem.family()
    blanked = gaps.centre.where(sides.any(dim=0), features)
    edges = features.clamp(gaps.centre - gaps.start[0], gaps.centre + gaps.start[1])

    def deviance(cells: Tensor) -> Tensor:
        outputs = problem.design.outputs_of(cells, problem.unflatten(theta)) + problem.offset
        nats = family.deviance(problem.loss_fn(outputs).detach()) / (family.scales * nat)
        # As under Student's t, so that a few bad targets among these rows do not decide.
        return (nats if is_labels else nats.clamp_min(0).log1p())[:, None]

    variants = blanked, features, edges.where(sides.any(dim=0), features)
    sums = torch.stack([deviance(cells).where(sides, 0).sum(dim=1) for cells in variants])
    without, as_given, as_edge = whole.rows.sum(sums)
    # A slip of units says something of its target too, and a label agrees with any large logit.
    is_narrow = gaps.end < _MAX_TAIL_GAP * gaps.start
    may_be_tail = _may_be_real(gaps) & (not is_labels)
    gain = without - as_given.minimum(as_edge.where(may_be_tail, torch.inf))
    margin = (_MIN_GAIN_SHARE * without).clamp_min(SIGNIFICANT_NATS)
    return (gain > margin) | (is_narrow & (as_given - without < margin) & (without > 0))


def are_real_zeros(sampler: Sampler, theta: Tensor, usable: Tensor) -> bool:
    """A floor is where the predictions end, and a missing target is anywhere."""
    pool, predictions = (
        sampler.rows.pool,
        (sampler.problem.at(theta).outputs - sampler.problem.offset)[:, 0],
    )
    values, usable = pool(sampler.targets.values), pool(usable.long()) > 0
    place = mean(ranks(pool(predictions), usable & (values != 0)), usable & (values == 0))
    return bool(place.where(mean(values, usable) > 0, 1 - place) < END_RANK)


def may_be_district(gaps: Gaps, sampler: Sampler) -> bool:
    """Whether many rows have suspect cells, and only such as a real group could have."""
    assert sampler.survey is not None
    is_open = _may_be_real(gaps)
    near, far = (gaps.limits(s).bad_cells(sampler.survey).any(dim=1) for s in (is_open, ~is_open))
    return bool((near & ~far).sum() > _DISTRICT_SHARE * len(near))


def _may_be_real(gaps: Gaps) -> Tensor:
    """The narrow gaps, beyond which cells vary or are 0."""
    is_zero = gaps.end == gaps.centre.abs()
    return (gaps.end < _MAX_TAIL_GAP * gaps.start) & (is_zero | ~gaps.is_code)
