"""For `RobustAdamW`: finds the loss that a closure ends in, and weighs its backward pass.

The loss's arguments are taken in its call. To read them from the autograd graph would run a
checkpointed forward pass again.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._online.batches import Weights
from .._tape.ending import DISTANCES, LOSSES, TERMWISE, ending_of
from .._tape.tape import Node, Tape, key_of, names, operation_name
from .targets import Terms, of_binary_cross_entropy, of_cross_entropy, of_measurements

# The tape starts where outputs may meet targets, and holds only what could end a loss. So a model's
# other operations cost next to nothing.
_MEETINGS = LOSSES | {"sub"}
_WATCHED = _MEETINGS | TERMWISE | names("square pow abs")
# A loss comes last. To keep the arguments of every call would keep a model's activations alive.
_KEPT_CALLS = 12
# About the nearest that float32 comes to a probability of 1.
_MIN_PROBABILITY = 1e-7


@dataclass
class LossCall:
    """A loss whose terms lie in the order of the closure's losses, and add up to those.

    Attributes:
        node: Where the terms enter the autograd graph.
        outputs: The model's outputs.
        terms: All of them, also those that the closure masks.
    """

    node: Any
    outputs: Tensor
    terms: Terms


class Watcher(Tape):
    """A tape of what could be a loss, on which every differentiable tensor counts."""

    def __init__(self) -> None:
        super().__init__()
        self._latest: deque[tuple[Node | None, Sequence, dict, Tensor]] = deque(maxlen=_KEPT_CALLS)

    def __torch_function__(
        self, func: Callable, types: Any, args: Sequence = (), kwargs: dict | None = None
    ) -> Any:
        watched = _WATCHED if self._latest else _MEETINGS
        kwargs = kwargs or {}
        if torch.compiler.is_compiling() or (name := operation_name(func)) not in watched:
            return func(*args, **kwargs)
        result = self.record(func, args, kwargs)
        if name in _MEETINGS and isinstance(result, Tensor) and result.requires_grad:
            self._latest.append((self.find(result), args, kwargs, result))
        return result

    def find(self, tensor: Tensor) -> Node | None:
        if tensor.requires_grad and key_of(tensor) not in self.known:
            self.known[key_of(tensor)] = self._add("opaque", tensor)
        return self.known.get(key_of(tensor))

    def loss_behind(self, losses: Tensor) -> LossCall | None:
        """None unless the `losses` are certain to be one known loss, times and plus constants."""
        if not (ending := (end := self.find(losses)) and ending_of(end)):
            return None
        calls = [call for call in self._latest if call[0] is ending.call]
        # A term that is computed twice has one node on the tape, and two in autograd's graph.
        edges = [key for key, node in self.known.items() if node is ending.terms]
        if not calls or len(edges) != 1:
            return None
        _, args, options, result = calls[-1]
        outputs, target = args if args[0].requires_grad else args[::-1]
        # The losses save a pass over the logits, unless they have been changed in place.
        is_intact = ending.name == "cross_entropy" and key_of(result) == edges[0]
        terms = _terms_of(ending.name, outputs, target, options, result if is_intact else None)
        return LossCall(edges[0][0], outputs, terms) if terms else None


def _terms_of(
    name: str, outputs: Tensor, target: Tensor, options: dict, losses: Tensor | None
) -> Terms | None:
    if name in DISTANCES and not outputs.is_complex():
        return of_measurements(outputs, target)
    if name.startswith("binary_cross_entropy"):
        odds = outputs if name.endswith("logits") else outputs.detach().logit(_MIN_PROBABILITY)
        return of_binary_cross_entropy(odds, target, options.get("pos_weight"))
    if name not in ("cross_entropy", "nll_loss") or target.is_floating_point():
        return None
    parts = options["ignore_index"], options["weight"], options.get("label_smoothing", 0.0)
    return of_cross_entropy(losses, outputs, target, *parts)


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
