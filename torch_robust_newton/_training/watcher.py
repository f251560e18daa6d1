"""Finds the call of one of torch's losses that a closure ends in, for `RobustAdamW`.

The arguments are taken as the call is made. To read them from the autograd graph would run a
checkpointed forward pass again.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._tools.operations import named
from . import targets
from .targets import Terms

_DISTANCES: set[Callable] = {F.mse_loss, F.l1_loss, F.huber_loss, F.smooth_l1_loss}
_BINARY_ENTROPIES: set[Callable] = {F.binary_cross_entropy_with_logits, F.binary_cross_entropy}
_LOSSES: set[Callable] = {*_DISTANCES, *_BINARY_ENTROPIES, F.cross_entropy, F.nll_loss}
_DIFFERENCES, _SIZES, _POWERS, _PRODUCTS = map(named, ("sub", "abs square", "pow", "mul"))
_WATCHED = {*_LOSSES, *_DIFFERENCES, *_SIZES, *_POWERS, *_PRODUCTS}
# A loss comes last. To keep every call would keep a model's activations alive.
_KEPT_CALLS = 12
# Autograd's nodes that keep each term in its place, and at most multiply it by a constant.
_TERMWISE = {
    "View", "UnsafeView", "Reshape", "ReshapeAlias", "Squeeze", "Unsqueeze", "Clone", "ToCopy",
    "Add", "Mul", "Div", "MaskedFill", "Where",
}  # fmt: skip
# About the nearest that float32 comes to a probability of 1.
_MIN_PROBABILITY = 1e-7


@dataclass
class LossCall:
    """A loss whose terms lie in the order of the closure's losses, and add up to those.

    Attributes:
        node: Where the terms enter the autograd graph.
        outputs: The model's outputs.
        terms: Takes the mask of the terms that the closure uses.
    """

    node: Any
    outputs: Tensor
    terms: Callable[[Tensor], Terms]

    def release(self) -> None:
        """Lets go of the outputs, which the rest of the backward pass does not need."""
        del self.outputs, self.terms


class _Call(NamedTuple):
    """`version` is that of the `result` as it was returned, which an in-place operation raises."""

    node: Any
    func: Callable
    args: Sequence
    kwargs: dict
    result: Tensor
    version: int


class Watcher(TorchFunctionMode):
    """Keeps the arguments of the latest calls that could be a loss."""

    def __init__(self) -> None:
        super().__init__()
        self._calls: deque[_Call] = deque(maxlen=_KEPT_CALLS)
        self._first_node = torch.autograd._get_sequence_nr()

    def __torch_function__(
        self, func: Callable, types: Any, args: Sequence = (), kwargs: dict | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        is_watched = not torch.compiler.is_compiling() and func in _WATCHED
        if is_watched and isinstance(result, Tensor) and result.grad_fn is not None:
            call = _Call(result.grad_fn, func, args, kwargs or {}, result, result._version)
            self._calls.append(call)
        return result

    def came_before(self, losses: Tensor) -> bool:
        """Whether these `losses` are older than the watch. Autograd numbers each thread's nodes."""
        node: Any = losses.grad_fn
        return node is not None and node._sequence_nr() < self._first_node

    def loss_behind(self, losses: Tensor) -> LossCall | None:
        """None unless the `losses` are certain to be one known loss, times and plus constants."""
        node = losses.grad_fn
        while node is not None and not (found := self._loss_at(node)):
            node = _only_source(node, len(losses))
        return found if node is not None and _size(node) % len(losses) == 0 else None

    def _call_at(self, node: Any) -> _Call | None:
        return next((call for call in self._calls if call.node is node), None)

    def _loss_at(self, node: Any) -> LossCall | None:
        if (call := self._call_at(node)) is None:
            return None
        if call.func in _LOSSES:
            return _named_loss(call)
        if call.kwargs or not _grows_with_size(call.func, call.args):
            return None
        inner = self._call_at(call.args[0].grad_fn)
        if inner is None or inner.func not in _DIFFERENCES or inner.kwargs:
            return None
        outputs, target = inner.args if _is_differentiable(inner.args[0]) else inner.args[::-1]
        return _distance(node, outputs, target)


def _named_loss(call: _Call) -> LossCall | None:
    # Torch passes these two on by position, and every other argument by name.
    given = dict(zip(("input", "target"), call.args)) | call.kwargs
    node, func = call.node, call.func
    outputs, target = given["input"], given["target"]
    if given["reduction"] != "none" or target.requires_grad:
        return None
    if func in _DISTANCES:
        return _distance(node, outputs, target)
    if func in _BINARY_ENTROPIES:
        is_probability = func is F.binary_cross_entropy
        odds = outputs.detach().logit(_MIN_PROBABILITY) if is_probability else outputs
        pos_weight = given.get("pos_weight")
        return LossCall(
            node,
            outputs,
            lambda used: targets.of_binary_cross_entropy(used, odds, target, pos_weight),
        )
    if target.is_floating_point():
        return None

    def terms(is_used: Tensor) -> Terms:
        is_used = is_used & (target != given["ignore_index"])
        smoothing = given.get("label_smoothing", 0.0)
        is_intact = func is F.cross_entropy and call.result._version == call.version
        losses = call.result if is_intact else None
        weight = given["weight"]
        return targets.of_cross_entropy(losses, is_used, outputs, target, weight, smoothing)

    return LossCall(node, outputs, terms)


def _distance(node: Any, outputs: Tensor, target: object) -> LossCall | None:
    if not isinstance(target, Tensor) or target.requires_grad or outputs.is_complex():
        return None
    if outputs.numel() != _size(node):  # a model without inputs, or a slip of broadcasting
        return None
    return LossCall(node, outputs, lambda used: targets.of_measurements(used, outputs, target))


def _grows_with_size(func: Callable, args: Sequence) -> bool:
    """Whether the call is a square or an absolute value."""
    if func in _POWERS:
        return func is not Tensor.__rpow__ and isinstance(args[1], int | float) and args[1] == 2
    return func in _SIZES or (func in _PRODUCTS and args[0] is args[1])


def _only_source(node: Any, rows: int) -> Any:
    """The node whose terms this one scales or adds up within rows, if that is all that it does."""
    name = node.name().partition("Backward")[0]
    sources = [source for source, _ in node.next_functions if source is not None]
    if name == "Add":  # a penalty that is the same for all rows
        sources = [source for source in sources if _size(source) > 1] or sources
    if len(sources) != 1 or (name == "Div" and sources[0] is not node.next_functions[0][0]):
        return None
    if name in ("Sum", "Mean"):
        shape = _shape(sources[0])
        dimensions = {place % 2**64 for place in getattr(node, "_saved_dim", (0,))}
        # Torch saves a negative dimension as an unsigned number.
        keeps_rows = dimensions.isdisjoint({0, -len(shape) % 2**64}) and shape[0] == rows
        return sources[0] if keeps_rows else None
    return sources[0] if name in _TERMWISE and _size(sources[0]) == _size(node) else None


def _is_differentiable(value: object) -> bool:
    return isinstance(value, Tensor) and value.requires_grad


def _shape(node: Any) -> torch.Size:
    return torch.Size(node._input_metadata[0].shape)


def _size(node: Any) -> int:
    return _shape(node).numel()
