"""A Newton step on a batch and on all rows before it, and the `Past` that this leaves."""

from dataclasses import dataclass

from ..._newton import loop
from ..._newton.controls.move import Move
from ..._newton.controls.stepper import Stepper
from ..._newton.objectives.remembering import Batch, Past, RememberingObjective
from ..._newton.objectives.weighted import WeightedObjective
from ..._outliers.standards import MAX_STEPS

# A batch is linearized anew until its quadratic is off by under about a nat.
# Where the size of that is unknown, this share of the batch's loss stands in.
_TOLERANCE = 0.01


@dataclass(frozen=True)
class Update:
    """A `move` to the fit of all rows so far, which the `objective` stands for."""

    move: Move
    objective: RememberingObjective

    def is_accurate(self) -> bool:
        move, batch = self.move, self.objective.batch
        if not isinstance(batch, WeightedObjective):  # a robust mean's value is too rough to tell
            return True
        error = (abs(move.achieved - move.predicted) - move.rounding) * self.objective.total
        allowed = batch.problem.typical_gradient or (
            _TOLERANCE * batch.total * batch.value(batch.point).abs()
        )
        return not move.length or bool(error <= allowed)


def updated(stepper: Stepper, batch: Batch, past: Past) -> Update:
    """Mostly in one step. A quadratic from far off the fit would mislead all later ones."""

    def step(last: Update | None) -> Update:
        objective = remembering(batch.at(last.move.point) if last else batch, past)
        return Update(stepper.step(objective, last.move.damping if last else 0.0), objective)

    return loop.fit(step, Update.is_accurate, MAX_STEPS)


def remembering(batch: Batch, past: Past) -> RememberingObjective:
    """On a few rows, the Hessian of a curve or of noisy labels is often not positive."""
    safer = None if batch.problem.is_linear and batch.is_convex else batch.convexified()
    return RememberingObjective(safer or batch, past)
