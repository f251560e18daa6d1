"""Reads a plain closure: one linear layer, then operations that keep the rows apart.

Such a closure is linear and row-wise by construction, which spares the probes that any other needs.
One operation that is not listed here, on anything that has a gradient, ends the reading.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import EllipsisType, NoneType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .formula import Formula, Operation, Slot


def _named(names: str) -> set[Callable]:
    spellings = [
        form.format(name) for name in names.split() for form in ("{}", "__{}__", "__r{}__")
    ]
    found = (getattr(home, name, None) for home in (torch, Tensor, F) for name in spellings)
    return set(filter(callable, found))


_PRODUCTS = {torch.matmul, torch.mv, torch.mm, Tensor.matmul, Tensor.__matmul__}
_SUMS = _named("add")
_RESHAPES = _named("squeeze unsqueeze flatten ravel view reshape")
# None of these rejects a value. Each acts within rows, provided that its result still has them.
_WITHIN_ROWS = _named(
    "add sub mul div truediv neg pow square sqrt abs exp expm1 log log1p cosh tanh sigmoid "
    "logsigmoid softplus clamp maximum minimum logaddexp sum mean logsumexp getitem "
    "mse_loss l1_loss huber_loss smooth_l1_loss soft_margin_loss poisson_nll_loss "
    "binary_cross_entropy_with_logits cross_entropy"
)
_QUESTIONS = _named("size dim len numel") | {
    getattr(Tensor, name).__get__ for name in ("shape", "ndim", "dtype", "device", "is_sparse")
}
# Torch does arithmetic with these, but cannot select their rows.
_UNSIGNED = torch.uint16, torch.uint32, torch.uint64


@dataclass
class Plain:
    """Losses `tail(features @ weight + bias)`, where the weight is transposed if `is_layer`."""

    features: Tensor
    weight: Tensor
    bias: Tensor | None
    is_layer: bool
    tail: Formula

    @torch.no_grad()
    def losses(self) -> Tensor:
        """At the parameters' current values, and rounded just as the closure rounds them."""
        if self.is_layer:
            return self.tail(F.linear(self.features, self.weight, self.bias))
        outputs = self.features @ self.weight
        outputs = outputs if self.bias is None else outputs + self.bias
        return self.tail(outputs.view(len(outputs), -1))


class Reader:
    """Is told each operation of one call of the closure."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        # A hook can change a gradient, and no operation would show it.
        self._parameters = {tensor for tensor in parameters if not tensor._backward_hooks}
        self._plain: Plain | None = None
        self._slots: dict[Any, Slot] = {}
        self._has_failed = False

    def see(self, func: Callable, args: Sequence, kwargs: dict, result: Any) -> None:
        """Take note of an operation on some tensor that has a gradient."""
        if self._has_failed or func in _QUESTIONS:
            return
        if not self._is_understood(func, args, kwargs, result):
            self._plain, self._slots, self._has_failed = None, {}, True

    def finish(self, losses: Tensor) -> Plain | None:
        plain, slot = self._plain, self._slots.get(losses.grad_fn)
        if plain is None or slot != Slot(len(plain.tail.operations)):
            return None
        if losses.ndim > 1:
            plain.tail.operations.append(Operation(_reshaped, (slot,), {}))
        return plain

    def _is_understood(self, func: Callable, args: Sequence, kwargs: dict, result: Any) -> bool:
        if not self._has_rows(result):
            return False
        if self._plain is None:
            return not kwargs and self._read_product(func, args, result)
        if func in _SUMS and not kwargs and self._read_bias(self._plain, args, result):
            return True
        if func in _RESHAPES and args:
            func, args, kwargs = _reshaped, (args[0], *result.shape[1:]), {}
        elif func not in _WITHIN_ROWS:
            return False
        # An index tensor could reorder the rows.
        operands = args[1:] if func is Tensor.__getitem__ else ()
        if not all(map(_is_literal, operands)):
            return False
        if not all(map(self._is_operand, (*args, *kwargs.values()))):
            return False
        named = {name: self._slot(value) for name, value in kwargs.items()}
        self._append(Operation(func, tuple(map(self._slot, args)), named), result)
        return True

    def _has_rows(self, result: Any) -> bool:
        """Whether the first dimension, and no other, can be that of the rows."""
        if type(result) is not Tensor or result.grad_fn is None or not result.ndim:
            return False
        like = result if self._plain is None else self._plain.features
        count, *others = result.shape
        return count == like.shape[0] > 1 and count not in others and result.dtype == like.dtype

    def _read_product(self, func: Callable, args: Sequence, result: Tensor) -> bool:
        is_layer = func is F.linear
        if not is_layer and func not in _PRODUCTS:
            return False
        features, weight = args[:2]
        bias = args[2] if len(args) > 2 else None
        if not _is_constant(features) or features.ndim != 2 or not self._is_parameter(weight):
            return False
        if weight.ndim > 2 or (is_layer and weight.ndim < 2):
            return False
        if bias is not None and not self._is_bias(bias, weight, result):
            return False
        self._plain = Plain(features, weight, bias, is_layer, Formula([], [], []))
        self._start_tail(result)
        return True

    def _read_bias(self, plain: Plain, args: Sequence, result: Tensor) -> bool:
        """The `+ b` that directly follows `X @ w`."""
        if plain.is_layer or plain.bias is not None or len(args) != 2 or len(self._slots) > 1:
            return False
        product, bias = args[::-1] if self._is_parameter(args[0]) else args
        if getattr(product, "grad_fn", None) not in self._slots or product.shape != result.shape:
            return False
        if not self._is_bias(bias, plain.weight, result):
            return False
        plain.bias, plain.tail = bias, Formula([], [], [])
        self._start_tail(result)
        return True

    def _start_tail(self, outputs: Tensor) -> None:
        self._slots = {outputs.grad_fn: Slot(0)}
        if outputs.ndim == 1:  # a tail is given a matrix
            self._append(Operation(_reshaped, (Slot(0),), {}), outputs)

    def _append(self, operation: Operation, result: Tensor) -> None:
        assert self._plain is not None
        self._plain.tail.operations.append(operation)
        self._slots[result.grad_fn] = Slot(len(self._plain.tail.operations))

    def _slot(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if value.requires_grad:
            return self._slots[value.grad_fn]
        assert self._plain is not None
        tail = self._plain.tail
        tail.constants.append(value.long() if value.dtype in _UNSIGNED else value)
        tail.per_row.append(value.shape[:1] == self._plain.features.shape[:1])
        return Slot(-len(tail.constants))

    def _is_operand(self, value: Any) -> bool:
        if isinstance(value, Tensor):
            return value.grad_fn in self._slots or _is_constant(value)
        return _is_literal(value)

    def _is_parameter(self, value: Any) -> bool:
        return type(value) in (Tensor, nn.Parameter) and value in self._parameters

    def _is_bias(self, value: Any, weight: Tensor, outputs: Tensor) -> bool:
        if not self._is_parameter(value) or value is weight:
            return False
        return value.numel() == outputs.shape[1:].numel() and value.ndim <= 1


def _is_constant(value: Any) -> bool:
    is_dense = type(value) in (Tensor, nn.Parameter) and value.layout == torch.strided
    return is_dense and not value.requires_grad


def _is_literal(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_literal, value))
    return isinstance(value, int | float | str | slice | NoneType | EllipsisType)


def _reshaped(values: Tensor, *row_shape: int) -> Tensor:
    return values.reshape(values.shape[0], *row_shape)
