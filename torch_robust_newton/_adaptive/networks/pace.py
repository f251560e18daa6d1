"""What a network's steps carry over, and when they have stopped gaining.

A network has no minimum worth reaching: the last of its loss is the noise of single rows.
"""

import math
from dataclasses import replace

from torch import Tensor

from ..._aggregate.base import Objective
from ..._aggregate.weighted import WeightedObjective
from ..._derivatives.base import Point
from ..._directions.gauss_newton import ITERATIONS
from ..._memory import Memory
from ..._precision import epsilon
from ..._ranks import Rows
from ..._steps.base import Move
from ..._steps.learning import left_to_gain
from ..tuning import Tuning
from ..weigher import checksum

# This many rows say enough by themselves. A smaller batch is judged with those before it.
FULL_BATCH = 1000
# A fit has settled after this many steps in a row without a gain that matters.
CALM_STEPS = 4
# A gain matters if it is more than noise would give, taken as a share of the loss in this range.
_LEAST_SHARE, _MOST_SHARE = 0.01, 0.02
# A loss that can fall for ever, as a label's can, counts as at least this share of its start.
_NEARLY_SURE = 0.01


def is_where_left(point: Point, last: Tuning | None) -> bool:
    """Whether the last step ended with these very losses. Under dropout it never has."""
    tolerance = epsilon(point.losses) ** 0.7
    return last is not None and math.isclose(checksum(point), last.checksum, rel_tol=tolerance)


def recall(memory: Memory, has_same_losses: bool, has_same_rows: bool) -> Memory:
    """The part of `memory` that holds for the next step."""
    last = memory.tuning
    if last is None:
        return memory
    if has_same_losses:  # these rows have been counted before, at a worse fit
        tuning = replace(last, evidence=[], confusion=[], recent=[], record=math.inf)
        return replace(memory, tuning=tuning)
    # Steps that grew bolder on changing losses would fit each batch and forget the others.
    tuning = last if has_same_rows else replace(last, calm=0, record=math.inf)
    return replace(memory, tuning=tuning, damping=0.0)


def with_recent(
    found: Tensor, recent: list[list[float]], rows: Rows
) -> tuple[Tensor, list[list[float]]]:
    """A table on a batch's rows, filled up with `recent` ones, and what to keep of it."""
    if rows.total >= FULL_BATCH:
        return found, []
    kept = found.tolist() + recent[: FULL_BATCH - len(found)]
    return found.new_tensor(kept).view(-1, found.shape[1]), kept


def note(
    tuning: Tuning, last: Tuning | None, objective: Objective, move: Move, end: Point, lr: float
) -> Tuning:
    """`tuning` after a step to `end`, with the count of calm steps brought up to date."""
    calm, record = (last.calm, last.record) if last else (0, math.inf)
    left = left_to_gain(objective)
    # Each direction that is fitted to noise gains one row's share of the loss.
    share = min(max(ITERATIONS / objective.model.rows.total, _LEAST_SHARE), _MOST_SHARE)
    least = share * (left + _NEARLY_SURE * _open_depth(objective)) * min(lr, 1) + move.rounding
    # Under dropout every step gains on its own mask, so it must also beat the record.
    if not lr or min(move.achieved, record - left) > least:
        calm = 0
    elif move.is_final or record < math.inf:
        # Rows that keep a say out of patience swell the loss, so the last word comes without them.
        calm = min(calm + 1, CALM_STEPS // 2) if tuning.patience else calm + 1
    return replace(tuning, checksum=checksum(end), calm=calm, record=min(record, left))


def _open_depth(objective: Objective) -> float:
    assert isinstance(objective, WeightedObjective)
    profile = objective.model.profile(objective.point)
    depths = profile.depth.where(profile.one_sided & (objective.weights > 0), 0)
    return float(objective.model.rows.sum(depths @ objective.weights) / objective.total)
