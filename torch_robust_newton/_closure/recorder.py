"""The tape of a Newton step, which can also read or replace what the closure computes."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import cache, wraps
from typing import Any

import torch
from torch import Tensor

from .._tape.tape import Node, Tape, mapped, names, operation_name
from .._tools.parameters import Parameters
from .._tools.process import PLAIN_KERNELS, hold

# How torch.distributions check their arguments.
_CHECKS = names("all is_all_true")
# The operations that have kernels without a second derivative.
FUSED = re.compile("attention|conv|rnn|lstm|gru|ctc|grid|opaque")
# The position of the argument that must lie in a range, and that range.
DOMAINS = {"binary_cross_entropy": (0, 0, 1), "gaussian_nll_loss": (2, 0, torch.inf)}


class Recorder(Tape):
    """Puts the `given` tensors in place of the nodes of their index.

    The `wanted` nodes, given by index and shape, are put into `values` as they are computed.
    A row whose outputs fail a distribution's check gets a loss of NaN. The error is left out, and
    the call goes on, only if the recorder `is_lenient`.
    """

    def __init__(
        self,
        parameters: Parameters,
        is_lenient: bool,
        given: Mapping[int, Tensor] = {},
        wanted: Mapping[int, torch.Size] = {},
        values: dict[int, Tensor] | None = None,
    ) -> None:
        super().__init__(parameters.tensors)
        self.is_lenient, self.given = is_lenient, given
        self.wanted, self.values = wanted, {} if values is None else values
        self._checks: dict[Tensor, Tensor] = {}
        self._masks: list[Tensor] = []

    def __torch_function__(
        self, func: Callable, types: Any, args: Sequence = (), kwargs: dict | None = None
    ) -> Any:
        name = operation_name(func)
        if name == "backward":
            raise RuntimeError(
                "The closure calls backward(). Remove that call, and return one loss per sample. "
                "In Lightning, set self.automatic_optimization = False, or use a loss from "
                "torch_robust_newton.nn with one of torch's optimizers."
            )
        if FUSED.search(name):
            hold(PLAIN_KERNELS)
        if self.given or self.wanted:
            args = mapped(self._opaque_replaced, Tensor, args)
        if name == "broadcast_tensors":  # each result depends on one operand alone
            shape = func(*args)[0].shape
            return [
                t if t.shape == shape else self.record(Tensor.expand, (t, shape), {}) for t in args
            ]
        if name == "bool" and args[0] in self._checks and (self.is_lenient or args[0]):
            self._masks.append(self._checks[args[0]])
            return True
        result = self.record(_within_domain(func) if name in DOMAINS else func, args, kwargs or {})
        if name in _CHECKS and result in self.known and not result.ndim:
            self._checks[result] = args[0]
        return result

    def find(self, tensor: Tensor) -> Node | None:
        node = super().find(tensor)
        if node and node.dtype in (torch.float16, torch.bfloat16):
            raise TypeError(
                f"The closure computes in {node.dtype}, which is too coarse for second "
                "derivatives. Remove autocast and half-precision casts from it."
            )
        return node

    def bind(self, result: Any, node: Node) -> Any:
        # Copies, since the closure may go on to change a tensor in place.
        if self.wanted.get(node.index) == node.shape:
            self.values[node.index] = result.clone()
        if node.index in self.given:
            result = self.given[node.index].clone()
        return super().bind(result, node)

    def finish(self, result: Tensor) -> None:
        """Set `losses`, its node `end`, and the node of the `result` before the checks."""
        self.result = self.find(result := self._opaque_replaced(result))
        self.losses = self.record(_where_valid, (result, *self._masks), {})
        self.end = self.find(self.losses)

    def release(self) -> None:
        """Let go of the autograd graph, which holds the activations."""
        self.known, self._checks, self._masks, self.losses = {}, {}, [], self.losses.detach()

    def _opaque_replaced(self, tensor: Tensor) -> Tensor:
        node = self.find(tensor)
        is_chosen = node and (node.index in self.wanted or node.index in self.given)
        return self.bind(tensor, node) if node and is_chosen and node.name == "opaque" else tensor


def _where_valid(losses: Tensor, *masks: Tensor) -> Tensor:
    """NaN in the rows that some mask rejects, or in all if that is not about rows."""
    losses, marks = losses.reshape(-1), losses.new_zeros(())
    for mask in masks:
        is_valid = mask.reshape(len(mask) if mask.shape[:1] == losses.shape else 1, -1).all(dim=1)
        marks = marks.where(is_valid, torch.nan)
    return losses + marks if masks else losses  # a sum is cheap to differentiate


@cache
def _within_domain(func: Callable) -> Callable:
    """With NaN for a value outside its domain. On CUDA, torch's own check would end the process."""
    place, low, high = DOMAINS[func.__name__]

    @wraps(func)
    def guarded(*args: Any, **kwargs: Any) -> Tensor:
        if not isinstance(args[place], Tensor):
            return func(*args, **kwargs)
        is_inside = (args[place] >= low) & (args[place] <= high)
        losses = func(
            *args[:place], args[place].where(is_inside, 0.5), *args[place + 1 :], **kwargs
        )
        # A variance may lack the last dimension of its losses.
        is_inside = is_inside[..., None] if losses.ndim > is_inside.ndim else is_inside
        return losses.where(is_inside if losses.ndim else is_inside.all(), torch.nan)

    return guarded
