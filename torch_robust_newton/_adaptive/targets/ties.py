"""Tells targets that are equal by nature from a value that stands in for missing ones."""

import math

from torch import Tensor

# A value matters from this share of the rows, or from the second if it does not stand out.
_LEAST_SHARE, _COMMON_SHARE = 0.03, 0.1
# It stands out if it is this many times as common as any other.
_STANDS_OUT = 5
# Fewer rows than this off a constant are outliers from an exact fit.
_FEW_OTHERS = 5


def commonest(targets: Tensor, freedom: float) -> tuple[float, float]:
    """The commonest target as a tie, or else as a suspected fill value. Infinite if neither."""
    targets, none = targets[~targets.isnan()], math.inf
    values, counts = targets.unique(return_counts=True)
    if not 1 < len(values) < (1 - _LEAST_SHARE) * len(targets):
        return none, none
    (first, second), (place, _) = (part.tolist() for part in counts.topk(2))
    value, others = float(values[place]), len(targets) - first
    is_exact = others < min(freedom + _FEW_OTHERS, max(_FEW_OTHERS, first / 20))
    if is_exact or first < max(3, _LEAST_SHARE * len(targets)):
        return none, none
    if first <= _STANDS_OUT * second:
        return (value if first > _COMMON_SHARE * len(targets) else none), none
    is_tie = first >= others or _is_limit(targets[targets != value] - value)
    return (value, none) if is_tie else (none, value)


def _is_limit(gaps: Tensor) -> bool:
    """Whether the other targets lie on one side and crowd against it, as against a floor."""
    nearest, middle = gaps.abs().quantile(gaps.new_tensor([0.02, 0.5])).tolist()
    return 3 * nearest <= middle and float(gaps.sign().mean().abs()) > 0.996
