"""A step on a network, which could learn any row that it is given, and has no useful minimum."""

from ._adaptive.networks import pace
from ._adaptive.networks.classifier import Classifier
from ._adaptive.networks.regressor import Regressor
from ._adaptive.weigher import Weigher
from ._closure.batch import Batch
from ._closure.outputs import has_hidden_layer
from ._derivatives.base import Model
from ._memory import Memory
from ._method import Method
from ._problem import Outcome, Problem
from ._steps.learning import Learning
from ._verdict import Verdict, judge


class NetworkProblem(Problem):
    """Its step minds whether the rows change, and its fit ends when the gains do."""

    def __init__(self, batch: Batch, model: Model, method: Method) -> None:
        super().__init__(batch, model, method)
        if method.has_true_hessian:
            self.stepper = Learning(method.line_search)

    @staticmethod
    def suits(batch: Batch, model: Model, method: Method) -> bool:
        if not method.is_adaptive or model.has_features:
            return False
        return model.rows.ranks.any(any(has_hidden_layer(c.graph, c.count) for c in batch.chunks))

    def step(self, memory: Memory, is_all: bool, afresh: bool) -> Outcome:
        point = self.current_point()
        is_left = pace.is_where_left(point, memory.tuning)
        memory = pace.recall(memory, is_left, has_same_rows=is_all and not afresh)
        objective, tuning = self._aggregate(point, memory, is_all or is_left, afresh)
        assert tuning is not None
        move = self.stepper.step(objective, memory.damping, self._lr, is_first=not memory.steps)
        theta = self._scaled(point, point, move)
        end = move.point if theta is move.point.theta else self.model.at(theta)
        tuning = pace.note(tuning, memory.tuning, objective, move, end, self._lr)
        if isinstance(self.stepper, Learning):
            verdict = Verdict.SETTLED if tuning.calm >= pace.CALM_STEPS else Verdict.MOVING
        else:
            verdict = judge(objective, move, self._lr, memory.predicted, self.method.is_newton)
        return self._outcome(point, objective, tuning, move, verdict, memory.steps + 1)

    def _new_weigher(self) -> Weigher:
        return (Classifier if Classifier.suits(self.current_point()) else Regressor)(self.model)
