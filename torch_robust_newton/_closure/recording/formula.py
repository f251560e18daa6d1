"""A loss as a list of operations on each row, which can be run without the closure."""

from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._problem.losses import SelectableLoss

# Rows are sorted into at most this many kinds. A glance at twice as many rules out most data.
_MAX_KINDS = 128
# So many checks that a formula has passed are remembered.
_MAX_CHECKS = 16


@dataclass(frozen=True)
class Slot:
    """Stands for a tensor: the outputs (0), a result (from 1) or a constant (from -1 down)."""

    index: int


class Operation(NamedTuple):
    func: Callable
    args: tuple
    kwargs: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Formula(SelectableLoss):
    """A loss function whose `constants` either have a row for each loss, or are shared by all."""

    operations: list[Operation]
    constants: list[Tensor]
    per_row: list[bool]

    def __call__(self, outputs: Tensor) -> Tensor:
        results = [outputs]

        def filled(value: Any) -> Any:
            if type(value) is not Slot:
                return value
            return results[value.index] if value.index >= 0 else self.constants[~value.index]

        for func, args, kwargs in self.operations:
            results.append(func(*map(filled, args), **{k: filled(v) for k, v in kwargs.items()}))
        return results[-1]

    def append(self, func: Callable, /, *args: Any, **kwargs: Any) -> Slot:
        self.operations.append(Operation(func, args, kwargs))
        return Slot(len(self.operations))

    def hold(self, constant: Tensor, is_per_row: bool) -> Slot:
        self.constants.append(constant)
        self.per_row.append(is_per_row)
        return Slot(-len(self.constants))

    def select(self, rows: Tensor) -> "Formula":
        """The formula of these rows. It shares no memory with this one."""
        constants = [
            constant.index_select(0, rows.to(constant.device)) if is_tall else constant.clone()
            for constant, is_tall in zip(self.constants, self.per_row)
        ]
        return replace(self, constants=constants)

    def kinds(self, outputs: Tensor) -> tuple[Tensor, Tensor] | None:
        """One row of each kind, and each row's kind, if there are few kinds, as with class labels.

        Rows of one kind have the same constants and the same `outputs`.
        """
        columns = [constant for constant, is_tall in zip(self.constants, self.per_row) if is_tall]
        if not columns or columns[0].numel() != len(outputs):
            return None
        first = columns[0].flatten()
        if len(first) > 8 * _MAX_KINDS and len(first[: 2 * _MAX_KINDS].unique()) > _MAX_KINDS:
            return None
        values, kinds = first.unique(return_inverse=True)
        if len(values) > min(_MAX_KINDS, len(first) / 2):
            return None
        rows = torch.arange(len(kinds), device=kinds.device)
        examples = kinds.new_empty(len(values)).scatter_(0, kinds, rows)
        twins = examples.index_select(0, kinds)
        others = [outputs, *columns[1:]]
        is_alike = all(torch.equal(other.index_select(0, twins), other) for other in others)
        return (examples, kinds) if is_alike else None


class Memo:
    """The checks that the next batch need not repeat. It changes nothing but the time taken."""

    def __init__(self) -> None:
        self._passed: deque[Hashable] = deque(maxlen=_MAX_CHECKS)

    def verified(self, key: Hashable, check: Callable[[], bool]) -> bool:
        """Whether the `check` passes, or has passed under this `key`."""
        if key not in self._passed and check():
            self._passed.append(key)
        return key in self._passed
