"""The weight decay under which the judge fits labels and counts, whatever the user's own is."""

from dataclasses import replace

import torch.nn.functional as F
from torch import Tensor

from .._judge.screen import spreads_of
from .._problem.design.sparse import SparseDesign
from .._problem.family import Kind
from .._problem.linear import LinearProblem
from .._tools.penalty import Penalty
from .._tools.validity import row_sizes
from ..estimators._statistics import median
from .targets import Targets

# About the curvature of a label in doubt. A stronger prior would only scale the logits down.
_STRONGEST = 0.2
# With no more rows per parameter, a model learns much of any label.
_FEW_ROWS_PER_PARAMETER = 7
_SURVEYED = 256


def dimensionality(problem: LinearProblem) -> float:
    """From 0 where there are many rows per parameter, to 1 where there are few."""
    return min(_FEW_ROWS_PER_PARAMETER * problem.size / problem.rows.total, 1.0) ** 2


def with_prior(
    penalty: Penalty | None, targets: Targets, features: Tensor | None
) -> Penalty | None:
    """`penalty`, with at least the decay that keeps the fit to these `targets` finite."""
    problem = targets.problem
    assert isinstance(problem, LinearProblem)
    if targets.kind is Kind.LABELS:
        strengths = _for_labels(problem, features)
    elif targets.kind.needs_prior and features is not None:
        strengths = spreads_of(features).square() / len(features)
    else:
        return penalty
    decay = F.pad(strengths * _unit(targets), (0, int(problem.design.has_bias)))
    decay = problem.flatten(decay.expand(problem.index.shape))
    if penalty is None:
        return Penalty(decay, None)
    return replace(penalty, decay=decay if penalty.decay is None else decay.maximum(penalty.decay))


def _for_labels(problem: LinearProblem, features: Tensor | None) -> Tensor:
    """With many rows, each feature moves a logit by about 1. With few, all together do."""
    design, rows = problem.design, problem.rows
    if features is None and isinstance(design, SparseDesign):
        size = rows.pool(row_sizes(design.by_row)).median()
        return (size.square() / rows.total).expand(design.features)
    if features is None:
        features = rows.pool_sample(design.take(rows.sample(_SURVEYED)), _SURVEYED)
    offsets = features[: 4 * _SURVEYED] - median(features[:_SURVEYED])
    # Of many indicators, only a few act on any one row.
    acting = (offsets != 0).sum(dim=0)
    share = (dimensionality(problem) * acting.sum() / len(offsets) / rows.total).clamp_max(
        _STRONGEST
    )
    # A network's features are near zero in most rows, so their median says little of their effect.
    joint = share * offsets.square().sum(dim=0) / acting.clamp_min(1)
    return joint.maximum(spreads_of(features).square() / rows.total)


def _unit(targets: Targets) -> Tensor:
    """The size of a loss."""
    if targets.kind is not Kind.COUNTS:
        return targets.typical_unit
    curvatures = targets.problem.rows.pool(targets.family.null_curvature / targets.family.units)
    return targets.typical_unit * curvatures.median().abs()
