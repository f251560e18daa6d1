"""A closure and its rows, posed as a problem once, for all the steps that are taken on them."""

from torch import Tensor

from .._closure.batch import Batch
from .._closure.infer import infer_problem
from .._closure.nonlinear import NonlinearProblem
from .._closure.second_order import check_second_derivatives
from .._fit.solvers.base import Outcome
from .._fit.solvers.method import Method
from .._fit.solvers.network import NetworkSolver
from .._fit.streams.solver import StreamSolver
from .._problem.penalty import Penalty
from .._tools.parameters import Parameters
from .._tools.ranks import Ranks
from .report import Report


class Posed:
    """`parameters` are those that the losses depend on."""

    def __init__(self, batch: Batch, parameters: Parameters, ranks: Ranks, method: Method) -> None:
        # The paper's estimators and plain gradient steps depend on the coordinates: keep θ's.
        needs = method.is_newton and method.is_weighted, method.is_adaptive
        problem, self.parameters = infer_problem(batch, parameters, ranks, *needs)
        if (
            isinstance(problem, NonlinearProblem)
            and problem.is_custom
            and method.needs_second_derivatives
        ):
            with self.parameters.moved_to(theta := self.parameters.read()):
                check_second_derivatives(problem.at(theta))
        kind = NetworkSolver if problem.is_network else StreamSolver
        self.batch, self.ranks = batch, ranks
        self.solver = kind(problem, method, _penalty_on(self.parameters), batch.trusted)
        given = ranks.gather([len(batch.usable) - batch.masked])
        self._invalid_rows = sum(count for (count,) in given) - problem.rows.total

    @property
    def lr(self) -> Tensor | float:
        rates = {float(group["lr"]) for group in self.parameters.groups}
        return rates.pop() if len(rates) == 1 else self.parameters.option("lr")

    def report(self, outcome: Outcome) -> Report:
        weights, findings, remarks, verdict = None, {}, [], outcome.verdict
        if found := outcome.weights:
            usable = self.batch.usable
            weights = found.weights.new_zeros(len(usable)).masked_scatter_(usable, found.weights)
            account, findings = (
                found.account._replace(missing=self._invalid_rows),
                found.findings | {"judged": usable},
            )
            remarks = [account.describe(), account.advice()]
        reason = " ".join(filter(None, [outcome.ending, *remarks, outcome.warning]))
        history = [float(outcome.loss)]
        return Report(verdict.converged, reason, 1, history, weights, self._invalid_rows, findings)


def _penalty_on(parameters: Parameters) -> Penalty | None:
    decay, l1 = (
        parameters.option(name) if any(group[name] for group in parameters.groups) else None
        for name in ("weight_decay", "l1")
    )
    return None if decay is None and l1 is None else Penalty(decay, l1)
