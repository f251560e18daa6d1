"""One forward and one backward pass of a closure, in which wrong targets lose their gradient."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor

from .._online.batches import Weights
from .watcher import LossCall


@dataclass
class WeightedBackward:
    """The backward pass of `shares · losses`, by what a `history` knows.

    The loss is judged as the pass reaches it, where the gradient shows which terms the closure has
    masked. After that, `terms` are the others, and `weights` the rows': 0 for one that is left out.
    """

    shares: Tensor
    trusted: Tensor | None
    history: Any

    def run(self, losses: Tensor, call: LossCall, again: bool) -> None:
        """`again` makes it differentiable."""
        self.terms = call.terms
        with call.node.register_prehook(self._weigh), call.outputs.register_hook(self._silence):
            del call.terms, call.outputs
            losses.backward(self.shares.to(losses), create_graph=again)

    def _weigh(self, gradients: tuple[Tensor]) -> tuple[Tensor]:
        (factors,), rows = gradients, len(self.shares)
        terms = self.terms = self.terms.masked(factors.detach() > 0)
        present = terms.is_present.reshape(rows, -1)
        history = self.history or terms.learn(None)
        kept, gradient = (w.reshape(rows, -1) for w in terms.weigh(history))
        if getattr(terms.batch, "has_many_classes", False):
            # Held until the step ends, a language model's logits would add a third to its peak.
            self.terms = replace(terms, batch=terms.batch.sampled(history.batches))
        if self.trusted is not None:
            kept, gradient = (
                w.where(~(self.trusted[:, None] & present), 1) for w in (kept, gradient)
            )
        # A row is as suspect as its worst target, and counts as its targets do on average.
        is_row = present.any(dim=1)
        mean = (gradient * present).sum(dim=1) / present.sum(dim=1).clamp_min(1)
        self.weights = Weights(kept.where(present, 1).amin(dim=1) * is_row, mean)
        # The mean is over the rows that are present, as that of torch's cross-entropy is.
        scaled = factors * gradient.view_as(factors) / (self.shares * is_row).sum()
        return (scaled.where(terms.is_present | (factors < 0), 0).to(factors),)

    def _silence(self, gradient: Tensor) -> Tensor:
        """A weight of 0 does not silence a NaN target: 0 · NaN is NaN."""
        present = self.terms.is_present
        if present.numel() != gradient.numel():
            return gradient
        return gradient.where(present.reshape_as(gradient) | gradient.isfinite(), 0)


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
