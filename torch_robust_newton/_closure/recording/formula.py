"""A loss as a list of operations on each row, which can be run without the closure."""

from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._problem.losses import SelectableLoss

# Rows are sorted into at most this many kinds. A glance at twice as many rules out most data.
_MAX_KINDS = 128
# So many checks that a formula has passed are remembered.
_MAX_CHECKS = 16

T = TypeVar("T")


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

    def followed_by(self, other: "Formula") -> "Formula":
        """With the rows of an `other` that has the same operations."""
        parts = zip(self.constants, other.constants, self.per_row)
        constants = [torch.cat([own, more]) if is_tall else own for own, more, is_tall in parts]
        return replace(self, constants=constants)

    @property
    def columns(self) -> list[Tensor]:
        """The constants that have a row for each loss, such as the targets."""
        return [constant for constant, is_tall in zip(self.constants, self.per_row) if is_tall]

    def kinds(self, outputs: Tensor) -> tuple[Tensor, Tensor] | None:
        """One row of each kind, and each row's kind, if there are few kinds, as with class labels.

        Rows of one kind have the same constants and the same `outputs`.
        """
        columns = self.columns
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
    """What the next batch need not find out again. It changes nothing but the time taken."""

    def __init__(self) -> None:
        self._latest: tuple[Formula, Tensor, Any] | None = None
        self._passed: deque[Hashable] = deque(maxlen=_MAX_CHECKS)

    def verified(self, key: Hashable, check: Callable[[], bool]) -> bool:
        """Whether the `check` passes, or has passed under this `key`."""
        if key not in self._passed and check():
            self._passed.append(key)
        return key in self._passed

    def call(
        self, function: Callable[[Formula, Tensor], T], loss_fn: Formula, outputs: Tensor
    ) -> tuple[T, Tensor]:
        """The result for all kinds of rows so far, and where these rows, one of each kind, are."""
        count = len(outputs)
        if self._latest and len(self._latest[1]) and _are_alike(self._latest[0], loss_fn):
            known, known_outputs, result = self._latest
            is_equal = loss_fn.columns[0].view(-1, 1) == known.columns[0].flatten()
            places = is_equal.byte().argmax(dim=1).to(outputs.device)
            pairs = zip([known_outputs, *known.columns], [outputs, *loss_fn.columns])
            if all(_is_same(old[places.to(old.device)], new) for old, new in pairs):
                return result, places
            if _is_same(known_outputs[:0], outputs[:0]):
                others = (~is_equal.any(dim=0)).nonzero()[:_MAX_KINDS, 0].to(outputs.device)
                outputs = torch.cat([outputs, known_outputs[others]])
                loss_fn = loss_fn.followed_by(known.select(others))
        self._latest = loss_fn, outputs, function(loss_fn, outputs)
        return self._latest[2], torch.arange(count, device=outputs.device)


def _are_alike(one: Formula, other: Formula) -> bool:
    """Whether they differ in their rows alone."""
    if one.operations != other.operations or one.per_row != other.per_row:
        return False
    parts = zip(one.constants, other.constants, one.per_row)
    return all(_is_same(a[:0], b[:0]) if is_tall else _is_same(a, b) for a, b, is_tall in parts)


def _is_same(one: Tensor, other: Tensor) -> bool:
    return one.dtype == other.dtype and one.device == other.device and torch.equal(one, other)
