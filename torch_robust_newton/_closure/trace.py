"""Watches a call of the closure, and can replace what it computes along the way."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._tools.process import Switch, hold, switches_for
from .._tools.sparse import zeroed_where_not_finite
from .formula import Operation

# An operation, the count of its calls so far, and a position among its tensor arguments or RESULT.
Key = tuple[Callable, int, int]
# A place in the autograd graph: a node and one of its outputs.
Edge = tuple[Any, int]
RESULT = -1


def named(names: str) -> set[Callable]:
    """The functions, methods and operators of these names."""
    forms = "{}", "__{}__", "__r{}__"
    spellings = [form.format(name) for name in names.split() for form in forms]
    found = (getattr(home, name, None) for home in (torch, Tensor, F) for name in spellings)
    return set(filter(callable, found))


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
    def name(self) -> str:
        if self.is_broadcast:
            return "expand"
        return "" if self.opaque else getattr(self.key[0], "__name__", "").strip("_")


class Counting(TorchFunctionMode):
    """Names each call by its operation and count, which is stable from one run to the next."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: dict[Callable, int] = {}

    def __torch_function__(
        self, func: Callable, types: Any, args: Sequence = (), kwargs: dict | None = None
    ) -> Any:
        count = self.counts[func] = self.counts.get(func, 0) + 1
        return self.call(func, count, args, kwargs or {})

    def call(self, func: Callable, count: int, args: Sequence, kwargs: dict) -> Any:
        raise NotImplementedError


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
                "In Lightning, use manual optimization: self.automatic_optimization = False."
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


class Editor(Counting):
    """Puts `replacements` in place of the tensors with those keys, skipping their computation."""

    def __init__(self, replacements: Mapping[Key, Tensor]) -> None:
        super().__init__()
        self.replacements = replacements
        self.has_opaque = any(key[2] != RESULT for key in replacements)
        self.swaps: dict[Tensor, Tensor] = {}

    def call(self, func: Callable, count: int, args: Sequence, kwargs: dict) -> Any:
        if (func, count, RESULT) in self.replacements:
            return self.replacements[func, count, RESULT]
        if self.has_opaque:
            for position, tensor in enumerate(tensors_in((args, kwargs))):
                if (func, count, position) in self.replacements:
                    self.swaps[tensor] = self.replacements[func, count, position]
            args, kwargs = swapped((args, kwargs), self.swaps)
        return func(*args, **kwargs)


class Captured(BaseException):
    """Ends a run early. It is no `Exception`, so that the closure's own handlers let it pass."""


class Capture(Counting):
    """Keeps the tensor with that `key`, and ends the run there if it `stops`."""

    def __init__(self, key: Key, stops: bool) -> None:
        super().__init__()
        self.key, self.stops = key, stops
        self.value: Tensor | None = None

    def call(self, func: Callable, count: int, args: Sequence, kwargs: dict) -> Any:
        if (func, count) != self.key[:2]:
            return func(*args, **kwargs)
        if self.key[2] == RESULT:
            result = func(*args, **kwargs)
            self._keep(result)
            return result
        self._keep(tensors_in((args, kwargs))[self.key[2]])
        return func(*args, **kwargs)

    def _keep(self, value: Tensor) -> None:
        # A closure that runs on may change the tensor in place.
        self.value = value if self.stops else value.clone()
        if self.stops:
            raise Captured


class Cleaning(TorchFunctionMode):
    """Zeroes the NaN and infinite constants that meet a parameter, and would spoil its gradient."""

    def __torch_function__(
        self, func: Callable, types: Any, args: Sequence = (), kwargs: dict | None = None
    ) -> Any:
        inputs = tensors_in((args, kwargs))
        swaps = {}
        if any(tensor.requires_grad for tensor in inputs):
            constants = (t for t in inputs if t.is_floating_point() and not t.requires_grad)
            swaps = {tensor: zeroed_where_not_finite(tensor) for tensor in constants}
        return func(*swapped(args, swaps), **swapped(kwargs or {}, swaps))


class Swap(TorchFunctionMode):
    """Makes the closure a function of other tensors than its parameters, for `torch.func`."""

    def __init__(self, swaps: Mapping[Tensor, Tensor]) -> None:
        super().__init__()
        self.swaps = swaps

    def __torch_function__(
        self, func: Callable, types: Any, args: Sequence = (), kwargs: dict | None = None
    ) -> Any:
        return func(*swapped(args, self.swaps), **swapped(kwargs or {}, self.swaps))


def edge_of(tensor: Tensor) -> Edge:
    return tensor.grad_fn, tensor.output_nr


def tensors_in(values: Iterable) -> list[Tensor]:
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, (list, tuple, dict)):
            found += tensors_in(value.values() if isinstance(value, dict) else value)
    return found


def swapped(value: Any, swaps: Mapping[Tensor, Tensor]) -> Any:
    if isinstance(value, Tensor):
        return swaps.get(value, value)
    if type(value) in (list, tuple):
        return type(value)(swapped(item, swaps) for item in value)
    if type(value) is dict:
        return {name: swapped(item, swaps) for name, item in value.items()}
    return value
