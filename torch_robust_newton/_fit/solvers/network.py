"""A step on a network, which could learn any row that it is given, and has no useful minimum."""

from dataclasses import replace

from torch import Tensor

from ..._newton.controls.hessian_free import HessianFree
from ..._newton.objectives.weighted import WeightedObjective
from ..._newton.verdict import Verdict, verdict_on
from ..._tools.fingerprint import is_same
from . import early_stopping
from .base import Outcome, Solver, largest_of
from .memory import Memory


class NetworkSolver(Solver):
    """Its step minds whether the rows change, and its fit ends when the gains do."""

    def step(
        self,
        theta: Tensor,
        memory: Memory,
        lr: Tensor | float,
        is_full_batch: bool,
        is_first_call: bool,
    ) -> Outcome:
        point, largest = self.point_at(theta), largest_of(lr)
        # Under dropout, no step starts with the losses that the last one ended with.
        is_left = is_same(point.fingerprint, memory.fingerprint, theta)
        has_same_rows = is_full_batch and not is_first_call
        memory = early_stopping.recalled(memory, is_left, has_same_rows)
        weighing = self.weigh(point, memory, is_full_batch or is_left)
        objective = self.objective(point, weighing)
        assert isinstance(objective, WeightedObjective)
        move = self.stepper.step(objective, memory.damping, largest, is_first=not memory.steps)
        theta = self._with_lr(point, point, move, lr)
        end = move.point if theta is move.point.theta else self.problem.at(theta)
        memory = early_stopping.noted(memory, objective, move, largest)
        if isinstance(self.stepper, HessianFree):
            has_settled = memory.plateau >= early_stopping.PLATEAU_STEPS
            verdict = Verdict.SETTLED if has_settled else Verdict.MOVING
        else:
            verdict = verdict_on(objective, move, largest, memory.predicted, self.method.is_newton)
        outcome = self._outcome(point, objective, weighing, move, verdict, memory, lr)
        return replace(outcome, memory=replace(outcome.memory, fingerprint=end.fingerprint))
