"""Ways to step into a call of the closure, and to read or replace what it computes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._tools.sparse import zeroed_where_not_finite

# An operation, the count of its calls so far, and a position among its tensor arguments or RESULT.
Key = tuple[Callable, int, int]
RESULT = -1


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


class Editor(Counting):
    """Puts `tensors` in place of those with their keys, skipping their computation."""

    def __init__(self, tensors: Mapping[Key, Tensor]) -> None:
        super().__init__()
        self.tensors = tensors
        self._has_opaque = any(key[2] != RESULT for key in tensors)
        self._swaps: dict[Tensor, Tensor] = {}

    def call(self, func: Callable, count: int, args: Sequence, kwargs: dict) -> Any:
        if self._has_opaque:
            for position, tensor in enumerate(tensors_in((args, kwargs))):
                if (key := (func, count, position)) in self.tensors:
                    self._swaps[tensor] = self._for_argument(key, tensor)
            args, kwargs = swapped((args, kwargs), self._swaps)
        if (key := (func, count, RESULT)) in self.tensors:
            return self._for_result(key, args, kwargs)
        return func(*args, **kwargs)

    def _for_argument(self, key: Key, tensor: Tensor) -> Tensor:
        return self.tensors[key]

    def _for_result(self, key: Key, args: Sequence, kwargs: dict) -> Tensor:
        return self.tensors[key]


class Tap(Editor):
    """Adds `tensors` to those with their keys, which it keeps in `values`, graph and all.

    A derivative by what was added is one by that value, with all else held fixed.
    """

    def __init__(self, tensors: Mapping[Key, Tensor]) -> None:
        super().__init__(tensors)
        self.values: dict[Key, Tensor] = {}

    def _for_argument(self, key: Key, tensor: Tensor) -> Tensor:
        self.values[key] = tensor
        return tensor + self.tensors[key]

    def _for_result(self, key: Key, args: Sequence, kwargs: dict) -> Tensor:
        result = key[0](*args, **kwargs)
        if args and result is args[0]:  # changed in place, so the closure may not use the result
            self.values[key] = result.clone()
            return result.add_(self.tensors[key])
        return self._for_argument(key, result)


class Captured(BaseException):
    """Ends a run early. It is no `Exception`, so that the closure's own handlers let it pass."""


class Capture(Counting):
    """Keeps the tensor with that `key`, and ends the run there if it `stops_early`."""

    def __init__(self, key: Key, stops_early: bool) -> None:
        super().__init__()
        self.key, self.stops_early = key, stops_early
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
        self.value = value if self.stops_early else value.clone()
        if self.stops_early:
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
