"""Bad cells: codes such as 999, and slips of units. They show in their own column."""

import torch
from torch import Tensor

from .._tools.ranks import SAMPLE_SIZE
from .._tools.statistics import mean, quantile, ranks
from .distances import is_patterned
from .gaps import Gaps, are_indicators, find_gaps, may_have_gap
from .sampling import Sampler
from .stages import Detection
from .standards import BLOCK_CELLS, END_RANK, MAX_HELD_CELLS, SIGNIFICANT_NATS, TESTED_ROWS

# Outlying cells are real if they predict their targets: they must remove this share of the loss
# that is left without them, and significantly much. At 0.2, real cells of the RAND table are set
# aside (tests/fit/test_real_data.py).
_MIN_GAIN_SHARE = 0.1
# The largest firm is seldom this many times as large as the next. Beyond a narrower gap, cells are
# also real unless they add as much loss. Without this, clean public tables are harmed (the same
# file).
_MAX_TAIL_GAP = 10.0
# Beyond a narrow gap, they are real if their rows do not look random. Typos can follow a pattern
# too, so the gap must be under this factor times the root of the column's skew. At 2.3, blood
# pressures with an extra zero stay in a public table.
_GROUP_GAP = 1.8


def feature_gaps(sampler: Sampler) -> Gaps | None:
    """None unless some row has a cell beyond a gap. Sides without such a cell have no limit."""
    survey, rows = sampler.survey, sampler.rows
    if survey is None:
        return None
    is_indicator = rows.sum((~are_indicators(torch.cat([survey, sampler.extremes]))).long()) == 0
    is_wanted = (rows.sum(may_have_gap(survey, sampler.extremes).long()) > 0) & ~is_indicator
    table, gaps = survey, None
    # Few rows show gaps by chance. So as the columns in question get fewer, they get more rows.
    while wanted := int(is_wanted.sum()):
        size = min(BLOCK_CELLS // max(wanted, len(is_wanted) // 4), TESTED_ROWS, rows.total)
        if gaps and size < 2 * len(table):
            return gaps
        table = (
            sampler.problem.design.gather(sampler.any_rows(size)) if size > len(table) else table
        )
        gaps = find_gaps(table, is_wanted)
        is_reached = rows.sum(gaps.limits().sides(sampler.extremes).sum(dim=1)) > 0
        gaps, is_wanted = gaps.only(is_reached), (is_reached | gaps.is_marked).any(dim=0)
    return None


def target_code(sampler: Sampler) -> float | None:
    """A value that stands for a missing measurement, and lies beyond a gap."""
    family = sampler.family
    if not family.is_quadratic:
        return None
    values = sampler.any_rows(TESTED_ROWS, family.judged).gather(family.targets)[:, None]
    if not len(values):
        return None
    if not (is_wanted := may_have_gap(values, torch.stack(values.aminmax(dim=0)))):
        return None
    gaps = find_gaps(values, is_wanted)
    codes = values[gaps.only(gaps.is_code).limits().bad_cells(values)]
    return float(codes.sort().values[len(codes) // 2]) if len(codes) else None


def predictive_gaps(sampler: Sampler, gaps: Gaps, rows: Tensor, found: Detection) -> Tensor:
    """Which gaps have cells beyond them that say something of their targets, as a large firm's do.

    These `rows` have such cells, and what was `found` is without them. The shape is (2, columns).
    """
    whole, is_labels, index = sampler.problem, found.detector.has_labels, rows.nonzero()[:, 0]
    problem, features = whole.on_sample(index), whole.design.take(index)
    sides, family = gaps.limits().sides(features), problem.family()
    coefficients = problem.unflatten(found.detector.theta.to(features))
    # The deviance that makes a row e times less likely.
    nat = 2 * mean(found.inliers.fit.deviance, found.inliers.kept) + found.sample.resolution

    def loss_with(cells: Tensor) -> Tensor:
        outputs = problem.design.outputs_of(cells.where(sides.any(dim=0), features), coefficients)
        nats = family.deviance(problem.loss_fn(outputs + problem.offset).detach()) / family.scales
        # As under Student's t, so that a few bad targets among these rows do not decide.
        nats = nats if is_labels else (nats / nat).clamp_min(0).log1p()
        return whole.rows.sum(nats[:, None].where(sides, 0).sum(dim=1))

    edges = features.clamp(gaps.centre - gaps.start[0], gaps.centre + gaps.start[1])
    without, as_given, as_edge = map(loss_with, (gaps.centre, features, edges))
    # A slip of units says something of its target too, and a label agrees with any large logit.
    is_narrow, is_zero = gaps.end < _MAX_TAIL_GAP * gaps.start, gaps.end == gaps.centre.abs()
    may_be_tail = is_narrow & (is_zero | ~gaps.is_code) & (not is_labels)
    gain = without - as_given.minimum(as_edge.where(may_be_tail, torch.inf))
    margin = (_MIN_GAIN_SHARE * without).clamp_min(SIGNIFICANT_NATS)
    return (gain > margin) | (is_narrow & (as_given - without < margin) & (without > 0))


def patterned_gaps(sampler: Sampler, gaps: Gaps) -> Tensor:
    """Which gaps have a real group of rows beyond them. The shape is (2, columns)."""
    assert sampler.survey is not None
    sizes = (sampler.survey - gaps.centre).abs().T
    is_inside = (sizes > 0) & (sizes <= gaps.start.amax(dim=0)[:, None])
    skew = quantile(sizes, is_inside, 0.99) / quantile(sizes, is_inside, 0.5)
    found = gaps.is_found & (gaps.end < _GROUP_GAP * skew.sqrt() * gaps.start)
    if found.any():
        table = sampler.problem.design.gather(
            sampler.any_rows(min(SAMPLE_SIZE, MAX_HELD_CELLS // found.shape[1]))
        )
        groups = gaps.limits().sides(table).transpose(1, 2)[found]
        found.masked_scatter_(
            found.clone(), found.new_tensor([is_patterned(g, table) for g in groups])
        )
    return found


def are_real_zeros(sampler: Sampler, theta: Tensor, usable: Tensor) -> bool:
    """A floor is where the predictions end, and a missing target is anywhere."""
    pool, outputs = sampler.any_rows(SAMPLE_SIZE, usable), sampler.problem.at(theta).outputs
    values = pool.gather(sampler.family.targets)
    predictions = pool.gather(outputs - sampler.problem.offset)[:, 0]
    place = mean(ranks(predictions, values != 0), values == 0)
    return bool(place.where(values.mean() > 0, 1 - place) < END_RANK)
