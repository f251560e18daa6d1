"""Reads tensors from a call of the closure without cutting its autograd graph."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from .trace import RESULT, Counting, Key, swapped, tensors_in


class Tap(Counting):
    """Keeps the tensors with these keys in `values`, and goes on with them plus their shifts.

    A derivative by a shift is one by that tensor, with all else held fixed.
    """

    def __init__(self, shifts: Mapping[Key, Tensor]) -> None:
        super().__init__()
        self.shifts = shifts
        self.has_opaque = any(key[2] != RESULT for key in shifts)
        self.values: dict[Key, Tensor] = {}
        self._swaps: dict[Tensor, Tensor] = {}

    def call(self, func: Callable, count: int, args: Sequence, kwargs: dict) -> Any:
        if self.has_opaque:
            for position, tensor in enumerate(tensors_in((args, kwargs))):
                if (func, count, position) in self.shifts:
                    self._swaps[tensor] = self._shifted((func, count, position), tensor)
            args, kwargs = swapped((args, kwargs), self._swaps)
        result, key = func(*args, **kwargs), (func, count, RESULT)
        if key not in self.shifts:
            return result
        if args and result is args[0]:  # changed in place, so the closure may not use the result
            self.values[key] = result.clone()
            return result.add_(self.shifts[key])
        return self._shifted(key, result)

    def _shifted(self, key: Key, tensor: Tensor) -> Tensor:
        self.values[key] = tensor
        return tensor + self.shifts[key]
