"""Records a call of the closure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._tools.operations import named
from ..._tools.process import Switch, hold, switches_for
from .formula import Operation
from .modes import RESULT, Counting, Key, tensors_in

# A place in the autograd graph: a node and one of its outputs.
Edge = tuple[Any, int]

_LAYERS = ("linear", "bilinear", "matmul", "mm", "addmm", "einsum", "conv", "embedding")
# Their answers do not depend on a tensor's values.
_QUESTIONS = named("size dim len numel") | {
    getattr(Tensor, name).__get__ for name in ("shape", "ndim", "dtype", "device", "is_sparse")
}


@dataclass(eq=False)
class Site:
    """A differentiable tensor that the closure computed."""

    key: Key
    shape: torch.Size
    dtype: torch.dtype
    inputs: list[Tensor]
    # Its operation, with sites in place of the arguments that are such. None if it is not kept.
    call: Operation | None = None
    # The shapes of the arguments that do not depend on the parameters, by position.
    constants: dict[int, torch.Size] = field(default_factory=dict)
    sources: list["Site"] = field(default_factory=list)
    # The size of the largest parameter among the arguments.
    parameter_size: int = 0
    is_broadcast: bool = False
    operands: int = 0

    @property
    def takes_parameter(self) -> bool:
        return self.parameter_size > 0

    @property
    def opaque(self) -> bool:
        """Made out of sight, as by TorchScript or a custom Function, and met as an argument."""
        return self.key[2] != RESULT and not self.is_broadcast

    @property
    def is_layer(self) -> bool:
        return self.name.startswith(_LAYERS)

    @property
    def name(self) -> str:
        if self.is_broadcast:
            return "expand"
        return "" if self.opaque else getattr(self.key[0], "__name__", "").strip("_")


class Recorder(Counting):
    """Collects the sites of one run, in order, and refuses what no closure may do.

    The run `is_replayable` while no value leaves the autograd graph, as by `detach` or an `if`.
    Only then are the operations kept, which hold on to their constants.
    """

    def __init__(self, device: torch.device, is_replayable: bool) -> None:
        super().__init__()
        self.device, self.is_replayable = device, is_replayable
        self.sites: dict[Edge, Site] = {}
        self.switches: set[Switch] = set()

    def call(self, func: Callable, count: int, args: Sequence, kwargs: dict) -> Any:
        if func in (Tensor.backward, torch.autograd.backward):
            raise RuntimeError(
                "The closure calls backward(). Remove that call, and return one loss per sample. "
                "In Lightning, set self.automatic_optimization = False, or use a loss from "
                "torch_robust_newton.nn with one of torch's optimizers."
            )
        if needed := switches_for(getattr(func, "__name__", ""), self.device):
            self.switches.update(needed)
            hold(needed)
        inputs = tensors_in((args, kwargs))
        for position, tensor in enumerate(inputs):
            self.note(tensor, (func, count, position), [])
        # Before the call, which may change its arguments in place.
        operation = self._operation(func, args, kwargs) if self.is_replayable else None
        result = func(*args, **kwargs)
        if isinstance(result, Tensor) and result.requires_grad:
            self.note(result, (func, count, RESULT), inputs, operation)
        elif func not in _QUESTIONS and any(tensor.requires_grad for tensor in inputs):
            self.is_replayable = False
        return result

    def _operation(self, func: Callable, args: Sequence, kwargs: dict) -> Operation:
        def source(value: Any) -> Any:
            if isinstance(value, Tensor):
                return self.sites.get(edge_of(value), value)
            # A sequence of tensors would keep the activations alive, and no formula takes one.
            is_nested = isinstance(value, list | tuple) and tensors_in(value)
            return NotImplemented if is_nested else value

        return Operation(func, tuple(map(source, args)), {k: source(v) for k, v in kwargs.items()})

    def note(
        self, tensor: Tensor, key: Key, inputs: list[Tensor], call: Operation | None = None
    ) -> None:
        if tensor.grad_fn is None or edge_of(tensor) in self.sites:
            return
        if tensor.dtype in (torch.float16, torch.bfloat16):
            raise TypeError(
                f"The closure computes in {tensor.dtype}, which is too coarse for second "
                "derivatives. Remove autocast and half-precision casts from it."
            )
        site = self.sites[edge_of(tensor)] = Site(key, tensor.shape, tensor.dtype, inputs, call)
        site.is_broadcast = tensor.grad_fn.name().startswith("Expand")


def edge_of(tensor: Tensor) -> Edge:
    return tensor.grad_fn, tensor.output_nr
