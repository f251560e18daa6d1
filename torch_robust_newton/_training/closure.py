"""One forward and one backward pass of a closure, in which wrong targets lose their gradient."""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._online.batches import Weights
from .host import Alarms
from .watcher import LossCall


class WeightedBackward:
    """The backward pass of `shares · losses`, which goes on from a `history`.

    The loss is judged as the pass reaches it, where the gradient shows which terms the closure has
    masked. After that, `weights` are the rows', and both are 0 for one that is left out.
    """

    def __init__(
        self, shares: Tensor, trusted: Tensor | None, history: Any, alarms: Alarms
    ) -> None:
        self.shares, self.trusted, self.history, self.alarms = shares, trusted, history, alarms

    def run(self, losses: Tensor, call: LossCall, again: bool) -> None:
        """`again` makes it differentiable."""
        with (
            call.node.register_prehook(partial(self._weigh, call)),
            call.outputs.register_hook(self._silence),
        ):
            losses.backward(self.shares.to(losses.dtype), create_graph=again)

    def _weigh(self, call: LossCall, gradients: tuple[Tensor]) -> tuple[Tensor]:
        (factors,), rows = gradients, len(self.shares)
        terms = call.terms(factors.detach() > 0)
        del call.outputs, call.terms  # the rest of the pass does not need the outputs
        self.before = terms.batch.resumed(self.history)
        self.history, self.is_present = terms.learn(self.before), terms.is_present
        self.alarms.check(terms, self.history)
        present = terms.is_present.reshape(rows, -1)
        weights = torch.stack(terms.weigh(self.history)).reshape(2, rows, -1)
        if self.trusted is not None:
            weights = weights.masked_fill(self.trusted[:, None] & present, 1)
        # A row is as suspect as its worst target, and counts as its targets do on average.
        counts, worst = present.sum(dim=1), weights[0].where(present, 1).amin(dim=1)
        mean = (weights[1] * present).sum(dim=1) / counts.clamp_min(1)
        self.weights = Weights(worst * counts.sign(), mean)
        # The mean is over the rows that are present, as that of torch's cross-entropy is.
        scaled = factors * (weights[1].view(factors.shape) / (self.shares * counts.sign()).sum())
        return (scaled.where(terms.is_present | (factors < 0), 0).to(factors.dtype),)

    def _silence(self, gradient: Tensor) -> Tensor:
        """A weight of 0 does not silence a NaN target: 0 · NaN is NaN."""
        if self.is_present.numel() != gradient.numel():
            return gradient
        return gradient.where(self.is_present.reshape(gradient.shape) | gradient.isfinite(), 0)

    def history_unless(self, is_skipped: Tensor) -> Any:
        """The history from before the pass if its step `is_skipped`, with no wait for a device."""
        parts = dict(vars(self.history))
        for name, new in parts.items():
            if isinstance(new, Tensor):
                old = getattr(self.before, name).flatten()
                old = F.pad(old, (0, new.numel() - len(old)), value=torch.nan)  # a window grows
                parts[name] = old.view(new.shape).where(is_skipped, new)
        return type(self.history)(**parts)


def name_of(closure: Any, call: LossCall, tensors: list[Tensor]) -> str:
    """Tells closures apart by their code, and by the parameter that is nearest to their outputs.

    A lambda is a new object at every step, and one function may serve several heads.
    """
    while isinstance(closure, partial):
        closure = closure.func
    code = getattr(closure, "__code__", None)
    source = type(closure).__name__ if code is None else f"{code.co_name}:{code.co_firstlineno}"
    nodes, places = [call.node], {tensor: place for place, tensor in enumerate(tensors)}
    for node in nodes:
        if (parameter := getattr(node, "variable", None)) in places:
            return f"{source}/{places[parameter]}"
        nodes += [n for n, _ in node.next_functions if n is not None and n not in nodes]
    return source
