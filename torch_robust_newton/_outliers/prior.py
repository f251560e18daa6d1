"""The weight decay under which the detector fits labels and counts, whatever the user's own is."""

import torch.nn.functional as F
from torch import Tensor

from .._problem.family import Kind
from .._problem.linear import LinearProblem
from .._problem.penalty import Penalty, at_least
from .._problem.sparse import SparseDesign
from .._tools.statistics import spreads_of, typical_sizes
from .._tools.validity import row_sizes
from ..estimators._statistics import median
from .standards import MIN_SURVEY
from .targets import Targets

# With no more rows per parameter, a model learns much of any label. At 20, the prior is too strong
# for the breast cancer table, where bad rows then cost three times as much accuracy.
_FEW_ROWS_PER_PARAMETER = 7


def dimensionality(problem: LinearProblem) -> float:
    """From 0 where there are many rows per parameter, to 1 where there are few."""
    return min(_FEW_ROWS_PER_PARAMETER * problem.size / problem.rows.total, 1.0) ** 2


def with_prior(penalty: Penalty | None, targets: Targets, survey: Tensor | None) -> Penalty | None:
    """`penalty`, with at least the decay that keeps the fit to these `targets` finite.

    The `survey` holds the features of a few rows.
    """
    problem = targets.problem
    assert isinstance(problem, LinearProblem)
    if targets.kind is Kind.LABELS:
        strengths = _for_labels(problem, survey)
    elif targets.kind.needs_prior and survey is not None:
        strengths = spreads_of(survey).square() / problem.rows.total
    else:
        return penalty
    decay = F.pad(strengths * _loss_scale(targets), (0, int(problem.design.has_bias)))
    return at_least(penalty, problem.flatten(decay.expand(problem.index.shape)))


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


def _loss_scale(targets: Targets) -> Tensor:
    """The size of a loss."""
    if targets.kind is not Kind.COUNTS:
        return targets.typical_scale
    curvatures = targets.problem.rows.pool(targets.family.null_curvature / targets.family.scales)
    return targets.typical_scale * curvatures.median().abs()
