"""Screens the cells of a linear problem, in all of its rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._problem.family import Kind
from .._problem.linear import LinearProblem
from .._rows.targets import Targets
from .._tools.statistics import typical_sizes
from .gaps import MAX_SHARE, MIN_GAP, CellLimits, gaps, histogram

# Outlying cells are real if they predict their targets: they must remove this share of the loss
# that is left without them, and this many nats.
_MIN_GAIN_SHARE = 0.1
_MIN_GAIN = 4.0
# The largest firm is seldom this many times as large as the next.
_MAX_TAIL_GAP = 10.0


@dataclass(frozen=True)
class Gaps:
    """Each column's median, and the distances below and above it at which a gap starts and ends."""

    centre: Tensor
    start: Tensor
    end: Tensor

    def limits(self, spared: Tensor | None = None) -> CellLimits | None:
        """In the middle of each gap, but for those that are `spared`."""
        middles = self.start.sqrt() * self.end.sqrt()
        below, above = middles if spared is None else middles.masked_fill(spared, torch.inf)
        has_any = bool((below.isfinite() | above.isfinite()).any())
        return CellLimits(self.centre - below, self.centre + above) if has_any else None


def find_gaps(problem: LinearProblem, survey: Tensor) -> Gaps:
    """The `survey` holds a few rows of all ranks. It rules most columns out."""
    ordered, design, rows = survey.T.contiguous().sort().values, problem.design, problem.rows
    centre = ordered[:, (len(survey) - 1) // 2]
    offsets = ordered - centre[:, None]
    extremes = [centre]
    for _, part in design.slices():
        extremes += [part.amin(dim=0), part.amax(dim=0)] if len(part) else []
    may_have_gap = _may_have_gap(offsets, torch.stack(extremes, dim=1) - centre[:, None])
    columns = rows.sum(may_have_gap.long()).nonzero()[:, 0]
    start = centre.new_full((2, len(centre)), torch.inf)
    end = start.clone()
    if len(columns):
        units = typical_sizes(offsets[columns].T)
        counts = histogram(design.empty[:, columns])
        for _, part in design.slices():
            counts += histogram((part[:, columns] - centre[columns]) / units)
        start[:, columns], end[:, columns] = (units * d for d in gaps(rows.sum(counts), rows.total))
    return Gaps(centre, start, end)


def _may_have_gap(ordered: Tensor, extremes: Tensor) -> Tensor:
    """A column has none if known cells lead from the survey's bulk to its ends in small steps."""
    count = int(2 * MAX_SHARE * ordered.shape[1]) + 2
    tails = torch.stack([-ordered[:, :count], ordered[:, -count:].flip(1)])
    beyond_bulk = torch.stack([-extremes, extremes]).maximum(tails[..., -1:])
    tails = torch.cat([beyond_bulk, tails], dim=-1).sort(descending=True).values
    # The bins blur a gap by a tenth.
    return (tails[..., :-1] > 0.9 * MIN_GAP * tails[..., 1:].clamp_min(0)).any(dim=-1).any(dim=0)


def informative_gaps(
    targets: Targets, found: Gaps, index: Tensor, theta: Tensor, noise: float
) -> Tensor:
    """Which gaps have real cells beyond them: a large firm says something of its target.

    The rows at `index` have such cells, `theta` was fitted without them, and `noise` is the
    deviance that counts as one nat. The result has the shape of `found.start`.
    """
    whole = targets.problem
    assert isinstance(whole, LinearProblem)
    problem, limits = whole.on_sample(index), found.limits()
    assert limits is not None
    features, family = whole.design.take(index), problem.family()
    is_bad = limits.bad_cells(features)
    blanked = found.centre.where(is_bad, features)
    at_edge = features.clamp(found.centre - found.start[0], found.centre + found.start[1])

    def deviance(cells: Tensor) -> Tensor:
        outputs = problem.design.outputs_of(cells, problem.unflatten(theta)) + problem.offset
        nats = family.deviance(problem.loss_fn(outputs).detach()) / (family.scales * noise)
        # As under Student's t, so that a few bad targets among these rows do not decide.
        return (nats if targets.kind is Kind.LABELS else nats.clamp_min(0).log1p())[:, None]

    sides = torch.stack([features < limits.low, features > limits.high])
    variants = blanked, features, at_edge
    sums = torch.stack([deviance(cells).where(sides, 0).sum(dim=1) for cells in variants])
    without, as_given, as_edge = whole.rows.sum(sums)
    # A slip of units says something of its target too, and a label agrees with any large logit.
    may_be_tail = (found.end < _MAX_TAIL_GAP * found.start) & (targets.kind is not Kind.LABELS)
    gain = without - as_given.minimum(as_edge.where(may_be_tail, torch.inf))
    return (gain > _MIN_GAIN_SHARE * without) & (gain > _MIN_GAIN)
