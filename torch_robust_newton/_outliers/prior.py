"""The weight decay under which the detector fits labels and counts, whatever the user's own is."""

import torch.nn.functional as F
from torch import Tensor

from .._problem.base import Point
from .._problem.family import Kind
from .._problem.linear import LinearProblem
from .._problem.penalty import Penalty
from .._problem.sparse import SparseDesign
from .._tools.statistics import spreads_of, typical_sizes
from .._tools.validity import row_sizes
from ..estimators._statistics import median
from .standards import MIN_SURVEY
from .targets import typical_scale

# With no more rows per parameter, a model learns much of any label. At 20, the prior is too strong
# for the breast cancer table, where bad rows then cost three times as much accuracy.
_FEW_ROWS_PER_PARAMETER = 7


def dimensionality(problem: LinearProblem) -> float:
    """From 0 where there are many rows per parameter, to 1 where there are few."""
    return min(_FEW_ROWS_PER_PARAMETER * problem.size / problem.rows.total, 1.0) ** 2


def with_prior(penalty: Penalty | None, point: Point, survey: Tensor | None) -> Penalty | None:
    """`penalty`, with at least the decay that keeps a fit finite. `survey` holds a few rows."""
    problem, family = point.problem, point.family
    assert isinstance(problem, LinearProblem)
    if family.kind is Kind.LABELS:
        strengths = _for_labels(problem, survey)
    elif family.kind is Kind.COUNTS and survey is not None:
        curvature = problem.rows.pool(family.null_curvature / family.scales).median().abs()
        strengths = curvature * spreads_of(survey).square() / problem.rows.total
    else:
        return penalty
    decay = F.pad(strengths * typical_scale(point), (0, int(problem.design.has_bias)))
    decay = problem.flatten(decay.expand(problem.index.shape))
    if penalty and penalty.decay is not None:
        decay = decay.maximum(penalty.decay)
    return Penalty(decay, penalty.l1 if penalty else None)


def _for_labels(problem: LinearProblem, survey: Tensor | None) -> Tensor:
    """With many rows, each feature moves a logit by about 1. With few, all together do."""
    design, rows = problem.design, problem.rows
    if survey is None and isinstance(design, SparseDesign):
        size = rows.pool(row_sizes(design.by_row)).median()
        return (size.square() / rows.total).expand(design.features)
    if survey is None:
        survey = design.gather(rows.sample(MIN_SURVEY))
    offsets = survey - median(survey)
    spreads = typical_sizes(offsets) * offsets.any(dim=0)
    # Of many indicators, only a few act on any one row.
    acting = (offsets != 0).sum() / len(survey)
    share = dimensionality(problem) * acting / (3 * rows.total)
    return (share * _mean_squares(offsets)).maximum(spreads.square() / rows.total)


def _mean_squares(offsets: Tensor) -> Tensor:
    """Of each column's cells other than zero, with leverage points weighted down.

    A median would miss the effect of a network's feature, which is near zero in most rows.
    """
    squares = offsets.square()
    sizes = squares @ (1 / squares.sum(dim=0)).nan_to_num(0, 0)
    factors = (2 * sizes.median() / sizes).clamp_max(1).nan_to_num(1)
    return (factors @ squares / (offsets != 0).sum(dim=0)).nan_to_num(0, 0)
