"""A step on a network, which has no minimum worth reaching: the last of its loss is noise."""

import math
from dataclasses import replace
from functools import cache, partial

from torch import Tensor

from .._newton.line_search import Move
from .._newton.termination import Termination
from .._newton.weighted import WeightedObjective
from .._online.neighbours import Neighbours
from .._outliers.standards import SUGGESTIVE_Z
from .._problem.family import MIN_NULL_SHARE
from .._tools.numerics import is_same
from .memory import Memory
from .solver import Rate, Solver, StepResult, largest_of

# A fit has settled after this many steps in a row without a gain that matters.
_PLATEAU_STEPS = 4
# A gain matters if it is this share of the loss, and more than fitting so many rows would give.
# While neighbouring rows still miss alike, a tenth of that does.
_MIN_GAIN_SHARE = 0.01
_FITTED_ROWS = 4


class NetworkSolver(Solver):
    """Its step minds whether the rows change, and its fit ends when the gains do."""

    def step(self, theta: Tensor, memory: Memory, lr: Rate, is_full_batch: bool) -> StepResult:
        point = self.point_at(theta)
        self._neighbours = self._neighbours or cache(partial(Neighbours, point))
        # Under dropout, no step starts with the losses that the last one ended with.
        has_same_losses = is_same(point.fingerprint, memory.fingerprint, theta)
        if has_same_losses:
            memory = replace(memory, best_loss=math.inf)
        elif self.method.is_adaptive or not is_full_batch:
            # Steps that grew bolder on changing losses would fit each batch and forget the others.
            memory = replace(memory, damping=0.0)
            lr = lr if is_full_batch else self._decayed(lr, memory)
        result = super().step(theta, memory, lr, is_full_batch or has_same_losses)
        may_settle = is_full_batch and self.method.is_adaptive and largest_of(lr)
        plateau = self._plateau(result.move, memory, largest_of(lr)) if may_settle else 0
        if self.method.has_true_hessian and self.method.is_adaptive:
            result.termination = (
                Termination.SETTLED if plateau >= _PLATEAU_STEPS else Termination.MOVING
            )
        result.memory = replace(
            result.memory,
            plateau=plateau,
            best_loss=min(memory.best_loss, result.move.value),
            fingerprint=self.point_at(result.theta).fingerprint,
        )
        return result

    def _plateau(self, move: Move, memory: Memory, lr: float) -> int:
        """The count of steps without a gain, with this one."""
        objective = move.objective
        assert isinstance(objective, WeightedObjective) and self._neighbours
        point, weights, rows = objective.point, objective.weights, self.rows
        family = point.family
        null_deviances = family.null_deviance.where(family.one_sided & (weights > 0), 0)
        loss = move.value + MIN_NULL_SHARE * rows.sum(null_deviances @ weights) / objective.total
        share = _MIN_GAIN_SHARE + _FITTED_ROWS / rows.tally(objective.kept)
        least = share * loss + move.rounding
        # Under dropout every step gains on its own mask, so it must also beat the best loss.
        gain = min(move.achieved, (memory.best_loss - move.value) / min(lr, 1))
        coherence = self._neighbours().coherence(point.local.gradients * weights[:, None])
        least /= 10 if coherence > SUGGESTIVE_Z else 1
        if gain > least and coherence > -SUGGESTIVE_Z:
            return 0
        is_held_back = move.damping < memory.damping and not move.may_end_fit
        return memory.plateau + (not is_held_back)
