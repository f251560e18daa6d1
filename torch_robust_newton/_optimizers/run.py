"""What the steps of one call share: the problem that the closure poses, and their report."""

from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from .._closure.batch import Batch
from .._closure.infer import check_second_derivatives, infer_problem
from .._fit.method import Method
from .._fit.network import NetworkSolver
from .._fit.solver import StepResult
from .._fit.stream import StreamSolver
from .._newton.objective import Penalty
from .._newton.termination import Termination
from .._tools.parameters import Parameters
from .._tools.ranks import Ranks
from .report import Report


class Posed:
    """`parameters` are those that the losses depend on."""

    def __init__(self, batch: Batch, parameters: Parameters, ranks: Ranks, method: Method) -> None:
        # The paper's estimators and plain gradient steps depend on the coordinates: keep θ's.
        needs = method.is_newton and method.is_weighted, method.is_adaptive
        problem, self.parameters = infer_problem(batch, parameters, ranks, *needs)
        if problem.is_custom and method.needs_second_derivatives:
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

    def report(self, result: StepResult) -> Report:
        weights, findings, remarks, termination = None, {}, [], result.termination
        if found := result.weights:
            usable = self.batch.usable
            weights = found.weights.new_zeros(len(usable)).masked_scatter_(usable, found.weights)
            account, findings = (
                found.account._replace(missing=self._invalid_rows),
                found.findings | {"judged": usable},
            )
            remarks = [account.describe(), account.advice()]
        reason = " ".join(filter(None, [result.ending, *remarks, result.warning]))
        history = [float(result.loss)]
        return Report(
            termination.converged, reason, 1, history, weights, self._invalid_rows, findings
        )


def _penalty_on(parameters: Parameters) -> Penalty | None:
    decay, l1 = (
        parameters.option(name) if any(group[name] for group in parameters.groups) else None
        for name in ("weight_decay", "l1")
    )
    return None if decay is None and l1 is None else Penalty(decay, l1)


@dataclass
class Run:
    """What `minimize` shares between its steps. `posed` holds for that `setup` alone."""

    max_steps: int
    history: list[float] = field(default_factory=list)
    setup: tuple = ()
    posed: Posed | None = None
    result: StepResult | None = None

    def goes_on(self, groups: list[tuple]) -> bool:
        """A hook may have changed the `groups` since the fit ended."""
        is_over = self.result and self.result.has_ended and self.setup[0] == groups
        return not is_over and len(self.history) < self.max_steps

    def note(self, report: Any, bar: tqdm | None) -> None:
        self.history += report.history
        if bar is not None:
            bar.total = len(self.history) if self.result and self.result.has_ended else bar.total
            bar.set_postfix(loss=self.history[-1], refresh=False)
            bar.update()

    def conclude(self, last: Any) -> tuple[Report, list[str]]:
        """The report of all steps, from that of the `last`, and the warnings."""
        result, steps = self.result, len(self.history)
        assert result is not None
        reason, ending = last.reason, result.ending
        if not result.has_ended:
            stop, has_risen = f"Stopped at max_steps={steps}.", self.history[-1] > self.history[0]
            termination = Termination.RISING if has_risen else Termination.MOVING
            reason = f"{stop} {reason.replace(ending, termination.value)}"
            advice = "" if has_risen else " Raise max_steps, or call minimize() again to go on."
            ending = f"{stop} {termination.value}{advice}"
        report = replace(last, reason=reason, steps=steps, history=self.history)
        return report, [*filter(None, [ending * (not report.converged), result.warning])]
