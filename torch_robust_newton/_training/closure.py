"""One forward and one backward pass of a closure, in which wrong targets lose their gradient."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from .._fit.history import Histories, History
from .._rows.batches import Weights
from .host import Alarms
from .watcher import LossCall

# The histories of several losses by their names, the one that has waited longest first.
# A loop that makes new code for every step must not fill the memory.
_MAX_HISTORIES = 64


@dataclass(frozen=True)
class Judged:
    """The rows' `weights`, both 0 for one that is left out, and more if the loss is known."""

    weights: Weights
    is_present: Tensor | None = None
    last: History | None = None
    history: History | None = None


def judged_backward(
    losses: Tensor,
    shares: Tensor,
    trusted: Tensor | None,
    call: LossCall | None,
    candidates: list[History],
    alarms: Alarms,
    again: bool,
) -> Judged:
    """The backward pass of `shares · losses`. `again` makes it differentiable.

    The loss is judged as the pass reaches it, where the gradient shows which terms the closure has
    masked. It goes on from the first of the `candidates` that suits it.
    """
    is_used = shares.sign()
    found = [Judged(Weights(is_used, is_used))]

    def weigh(gradients: tuple[Tensor, ...]) -> tuple[Tensor]:
        assert call is not None
        (factors,) = gradients
        terms = call.terms(factors.detach() > 0)
        call.release()
        last = next(filter(terms.batch.suits, candidates), None)
        weights, history = terms.judge(last)
        alarms.check(terms, history)
        if trusted is not None:
            spared = trusted.repeat_interleave(factors.numel() // len(losses)).view_as(factors)
            weights = Weights(*(part.masked_fill(spared & terms.is_present, 1) for part in weights))
        per_row = _per_row(weights, terms.is_present, len(losses))
        found[0] = Judged(per_row, terms.is_present, last, history)
        # The mean is over the rows that are present, as that of torch's cross-entropy is.
        present = (shares * terms.is_present.reshape(len(losses), -1).any(dim=1)).sum()
        scaled = factors * (weights.gradient / present)
        return (scaled.where(terms.is_present | (factors < 0), 0).to(factors.dtype),)

    def silence(gradient: Tensor) -> Tensor:
        """A weight of 0 does not silence a NaN target: 0 · NaN is NaN."""
        is_present = found[0].is_present
        if is_present is None or is_present.numel() != gradient.numel():
            return gradient
        return gradient.where(is_present.reshape(gradient.shape) | gradient.isfinite(), 0)

    with ExitStack() as hooks:
        if call is not None:
            hooks.enter_context(call.node.register_prehook(weigh))
            hooks.enter_context(call.outputs.register_hook(silence))
        losses.backward(shares.to(losses.dtype), create_graph=again)
    return found[0]


def name_of(closure: Any, call: LossCall, places: dict[Tensor, int]) -> str:
    """Tells closures apart by their code, and by the parameter that is nearest to their outputs.

    A lambda is a new object at every step, and one function may serve several heads.
    """
    while isinstance(closure, partial):
        closure = closure.func
    code = getattr(closure, "__code__", None)
    source = type(closure).__name__ if code is None else f"{code.co_name}:{code.co_firstlineno}"
    nodes = [call.node]
    for node in nodes:
        if (parameter := getattr(node, "variable", None)) in places:
            return f"{source}/{places[parameter]}"
        nodes += [n for n, _ in node.next_functions if n is not None and n not in nodes]
    return source


def remembered(histories: Histories, name: str, judged: Judged) -> Histories:
    """With the history of `judged` in place of the one that it went on from."""
    assert judged.history is not None
    others = [(key, old) for key, old in histories.items() if old is not judged.last]
    return dict([*others, (name, judged.history)][-_MAX_HISTORIES:])


def _per_row(weights: Weights, is_present: Tensor, rows: int) -> Weights:
    """A row is as suspect as its worst target, and counts as its targets do on average."""
    if is_present.numel() == rows:
        return Weights(weights.robustness.flatten(), (weights.gradient * is_present).flatten())
    robustness, gradient, is_present = (part.reshape(rows, -1) for part in (*weights, is_present))
    counts = is_present.sum(dim=1)
    worst = robustness.where(is_present, 1).amin(dim=1) * (counts > 0)
    return Weights(worst, (gradient * is_present).sum(dim=1) / counts.clamp_min(1))
