"""When a network's steps have stopped gaining.

A network has no minimum worth reaching: the last of its loss is the noise of single rows.
"""

import math
from dataclasses import replace

from ..._newton.controls.base import Move
from ..._newton.controls.hessian_free import left_to_gain
from ..._newton.objectives.weighted import WeightedObjective
from ..._problem.family import MIN_NULL_SHARE
from .memory import Memory

# A fit has settled after this many steps in a row without a gain that matters.
PLATEAU_STEPS = 4
# A gain matters if it is this share of the loss.
_MIN_GAIN_SHARE = 0.01


def recalled(memory: Memory, has_same_losses: bool, has_same_rows: bool) -> Memory:
    """The part of `memory` that holds for the next step."""
    if has_same_losses:
        return replace(memory, best_loss=math.inf)
    # Steps that grew bolder on changing losses would fit each batch and forget the others.
    memory = replace(memory, damping=0.0)
    return memory if has_same_rows else replace(memory, plateau=0, best_loss=math.inf)


def noted(memory: Memory, objective: WeightedObjective, move: Move, lr: float) -> Memory:
    """`memory` with its count of steps without a gain brought up to date."""
    plateau, best_loss, left = memory.plateau, memory.best_loss, left_to_gain(objective)
    loss = left + MIN_NULL_SHARE * _one_sided_null_deviance(objective)
    least = _MIN_GAIN_SHARE * loss * min(lr, 1) + move.rounding
    # Under dropout every step gains on its own mask, so it must also beat the best loss.
    if not lr or min(move.achieved, best_loss - left) > least:
        plateau = 0
    elif move.is_final or best_loss < math.inf:
        plateau += 1
    return replace(memory, plateau=plateau, best_loss=min(best_loss, left))


def _one_sided_null_deviance(objective: WeightedObjective) -> float:
    family = objective.problem.family(objective.point)
    null_deviances = family.null_deviance.where(family.one_sided & (objective.weights > 0), 0)
    return float(objective.problem.rows.sum(null_deviances @ objective.weights) / objective.total)
