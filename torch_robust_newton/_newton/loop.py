"""The loop of every fit: an optimizer's, an estimator's, and the detector's own."""

from collections.abc import Callable
from typing import TypeVar

from .._problem.base import Point
from .controls.move import Move
from .controls.stepper import Stepper
from .objectives.base import Objective

State = TypeVar("State")


def fit(
    step: Callable[[State | None], State], has_ended: Callable[[State], bool], max_steps: int
) -> State:
    """The last state. Each `step` takes the one before it, and the first takes None."""
    state = step(None)
    for _ in range(max_steps - 1):
        if has_ended(state):
            break
        state = step(state)
    return state


def descend(
    objective_at: Callable[[Point], Objective],
    start: Point,
    is_near: Callable[[Move], bool],
    max_steps: int,
) -> Point:
    """A fit that keeps no memory, and ends once a move `is_near` enough to the minimum."""

    stepper = Stepper.for_size(start.problem.size)

    def step(last: Move | None) -> Move:
        point, damping = (last.point, last.damping) if last else (start, 0.0)
        return stepper.step(objective_at(point), damping)

    def has_ended(move: Move) -> bool:
        return move.is_final and (is_near(move) or not move.length)

    return fit(step, has_ended, max_steps).point
