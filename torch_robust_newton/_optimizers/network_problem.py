"""A step on a network, which could learn any row that it is given, and has no useful minimum."""

from dataclasses import replace

from .._aggregate.weighted import WeightedObjective
from .._closure.batch import Batch
from .._closure.outputs import has_hidden_layer
from .._model.base import Model
from .._steps.hessian_free import HessianFree
from .._steps.verdict import Verdict, verdict_on
from .._weighing.weigher import checksum, is_same
from . import early_stopping
from .memory import Memory
from .method import Method
from .problem import Outcome, Problem


class NetworkProblem(Problem):
    """Its step minds whether the rows change, and its fit ends when the gains do."""

    def __init__(self, batch: Batch, model: Model, method: Method) -> None:
        super().__init__(batch, model, method)
        if method.has_true_hessian:
            self.stepper = HessianFree(method.line_search)

    @staticmethod
    def suits(batch: Batch, model: Model, method: Method) -> bool:
        if not method.is_adaptive or model.has_features:
            return False
        return model.rows.ranks.any(any(has_hidden_layer(c.graph, c.count) for c in batch.chunks))

    def step(self, memory: Memory, is_full_batch: bool, is_first_call: bool) -> Outcome:
        point = self.current_point()
        # Under dropout, no step starts with the losses that the last one ended with.
        is_left = is_same(checksum(point), memory.fingerprint, point)
        memory = early_stopping.recalled(
            memory, is_left, has_same_rows=is_full_batch and not is_first_call
        )
        weighing = self.weigh(point, memory, is_full_batch or is_left)
        objective = self.objective(point, weighing)
        assert isinstance(objective, WeightedObjective)
        move = self.stepper.step(objective, memory.damping, self._lr, is_first=not memory.steps)
        theta = self._scaled(point, point, move)
        end = move.point if theta is move.point.theta else self.model.at(theta)
        memory = early_stopping.noted(memory, objective, move, self._lr)
        if isinstance(self.stepper, HessianFree):
            verdict = (
                Verdict.SETTLED
                if memory.plateau >= early_stopping.PLATEAU_STEPS
                else Verdict.MOVING
            )
        else:
            verdict = verdict_on(objective, move, self._lr, memory.predicted, self.method.is_newton)
        outcome = self._outcome(point, objective, weighing, move, verdict, memory)
        return replace(outcome, memory=replace(outcome.memory, fingerprint=checksum(end)))
