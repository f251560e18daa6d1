"""When a network's steps have stopped gaining.

A network has no minimum worth reaching: the last of its loss is the noise of single rows.
"""

import math
from dataclasses import replace

from .._aggregate.weighted import WeightedObjective
from .._steps.base import Move
from .._steps.directions.gauss_newton import ITERATIONS
from .._steps.learning import left_to_gain
from .memory import Memory

# A fit has settled after this many steps in a row without a gain that matters.
CALM_STEPS = 4
# A gain matters if it is more than noise would give, taken as a share of the loss in this range.
_LEAST_SHARE, _MOST_SHARE = 0.01, 0.02
# A loss that can fall for ever, as a label's can, counts as at least this share of its start.
_NEARLY_SURE = 0.01


def recalled(memory: Memory, has_same_losses: bool, has_same_rows: bool) -> Memory:
    """The part of `memory` that holds for the next step."""
    if has_same_losses:
        return replace(memory, record=math.inf)
    # Steps that grew bolder on changing losses would fit each batch and forget the others.
    memory = replace(memory, damping=0.0)
    return memory if has_same_rows else replace(memory, calm=0, record=math.inf)


def noted(memory: Memory, objective: WeightedObjective, move: Move, lr: float) -> Memory:
    """`memory` with its count of calm steps brought up to date."""
    calm, record, left = memory.calm, memory.record, left_to_gain(objective)
    # Each direction that is fitted to noise gains one row's share of the loss.
    share = min(max(ITERATIONS / objective.model.rows.total, _LEAST_SHARE), _MOST_SHARE)
    least = share * (left + _NEARLY_SURE * _open_depth(objective)) * min(lr, 1) + move.rounding
    # Under dropout every step gains on its own mask, so it must also beat the record.
    if not lr or min(move.achieved, record - left) > least:
        calm = 0
    elif move.is_final or record < math.inf:
        calm += 1
    return replace(memory, calm=calm, record=min(record, left))


def _open_depth(objective: WeightedObjective) -> float:
    profile = objective.model.profile(objective.point)
    depths = profile.depth.where(profile.one_sided & (objective.weights > 0), 0)
    return float(objective.model.rows.sum(depths @ objective.weights) / objective.total)
