"""One call of `minimize`: what its steps share, its progress bar, and its last word."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from tqdm.auto import tqdm

from .._fit.solvers.base import Outcome
from .._newton.verdict import Verdict
from .posed import Posed
from .report import Report


@dataclass
class Run:
    """What `minimize` shares between its steps. `posed` holds for that `setup` alone."""

    max_steps: int
    history: list[float] = field(default_factory=list)
    setup: tuple = ()
    posed: Posed | None = None
    outcome: Outcome | None = None

    def goes_on_after(self, outcome: Outcome) -> bool:
        return not outcome.has_ended() and len(self.history) + 1 < self.max_steps

    def conclude(self, last: Report) -> tuple[Report, list[str]]:
        """The report of all steps, from that of the `last`, and the warnings."""
        outcome, steps = self.outcome, len(self.history)
        assert outcome is not None
        reason, ending = last.reason, outcome.ending
        if not outcome.has_ended():
            stop, has_risen = f"Stopped at max_steps={steps}.", self.history[-1] > self.history[0]
            verdict = Verdict.RISING if has_risen else Verdict.MOVING
            reason = f"{stop} {reason.replace(ending, verdict.value)}"
            advice = "" if has_risen else " Raise max_steps, or call minimize() again to go on."
            ending = f"{stop} {verdict.value}{advice}"
        report = replace(last, reason=reason, steps=steps, history=self.history)
        return report, [*filter(None, [ending * (not report.converged), outcome.warning])]


@contextmanager
def progress_bar(max_steps: int, is_shown: bool) -> Iterator[Callable[[float], None]]:
    """Takes each step's loss. Even a disabled tqdm would fix multiprocessing's start method."""
    if not is_shown:
        yield lambda loss: None
        return
    with tqdm(total=max_steps, unit="step") as bar:

        def advance(loss: float) -> None:
            bar.set_postfix(loss=loss, refresh=False)
            bar.update()

        yield advance
        bar.total = bar.n
