"""Reads off a recording what would otherwise take further calls of the closure to find out.

A loss function whose operations keep the rows apart becomes a `Formula`. If the model is one linear
layer as well, the closure is a `LinearTrace`. Each is checked against the closure before use.
"""

from dataclasses import dataclass
from types import EllipsisType, NoneType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._tools.operations import named
from ..._tools.sparse import selectable
from .formula import Formula, Operation, Slot
from .graph import Graph, before
from .outputs import Copies, find_outputs
from .trace import Site

_PRODUCTS = {torch.matmul, torch.mv, torch.mm, Tensor.matmul, Tensor.__matmul__}
_SUMS = named("add")
_RESHAPES = named("squeeze unsqueeze flatten ravel view reshape")
# None of these rejects a value. Each acts within rows, provided that its result still has them.
_WITHIN_ROWS = named(
    "add sub mul div truediv neg pow square sqrt abs exp expm1 log log1p cosh tanh sigmoid "
    "logsigmoid softplus clamp maximum minimum logaddexp sum mean logsumexp getitem "
    "mse_loss l1_loss huber_loss smooth_l1_loss soft_margin_loss poisson_nll_loss "
    "binary_cross_entropy_with_logits cross_entropy"
)


@dataclass
class LinearTrace:
    """Losses `loss_fn(features @ weight + bias)`, where the weight is transposed if `is_layer`."""

    features: Tensor
    weight: Tensor
    bias: Tensor | None
    is_layer: bool
    loss_fn: Formula

    @torch.no_grad()
    def losses(self) -> Tensor:
        """At the parameters' current values, and rounded just as the closure rounds them."""
        if self.is_layer:
            return self.loss_fn(F.linear(self.features, self.weight, self.bias))
        outputs = self.features @ self.weight
        outputs = outputs if self.bias is None else outputs + self.bias
        return self.loss_fn(outputs.view(len(outputs), -1))


def read_formula(graph: Graph, copies: Copies, count: int) -> Formula | None:
    """The losses as a function of these outputs, if every operation after them is known."""
    outputs = [site for same in copies for site in same]
    following = before(graph.loss, outputs)
    if not (graph.is_replayable and following):
        return None
    if not all(_has_rows(site, graph, count) for site in (*outputs, *following)):
        return None
    formula, slots, start = Formula([], [], []), dict[Site, Slot](), 0
    for same in copies:
        end = start + same[0].shape[1:].numel()
        part = formula.append(_columns, Slot(0), start, end) if len(copies) > 1 else Slot(0)
        start = end
        for site in same:
            is_matrix = len(site.shape) == 2
            slots[site] = part if is_matrix else formula.append(_reshaped, part, *site.shape[1:])
    for site in filter(following.__contains__, graph.sites):
        if (operation := _within_rows(site, slots)) is None:
            return None
        slots[site] = _appended(formula, operation, slots, count)
    if len(site.shape) > 1:
        formula.append(_reshaped, slots[site])
    return formula


def read_linear_trace(graph: Graph, count: int) -> LinearTrace | None:
    sites = find_outputs(graph, count).sites if graph.is_replayable else []
    layer = _layer(sites[0], graph) if len(sites) == 1 else None
    loss_fn = read_formula(graph, [sites], count) if layer else None
    return LinearTrace(*layer, loss_fn) if layer and loss_fn else None


def _layer(outputs: Site, graph: Graph) -> tuple[Tensor, Tensor, Tensor | None, bool] | None:
    """The features, weight and bias of `F.linear` or of `X @ w + b`, and `is_layer`."""
    product, bias = _without_bias(outputs)
    if product.call is None or product.call.kwargs or product.shape != outputs.shape:
        return None
    func, args, _ = product.call
    if is_layer := func is F.linear and bias is None:
        bias = args[2] if len(args) > 2 else None
    elif func not in _PRODUCTS:
        return None
    features, weight = args[:2]
    if not (_is_constant(features) and features.ndim == 2 and _is_parameter(weight, graph)):
        return None
    if weight.ndim not in ((2,) if is_layer else (1, 2)):
        return None
    if bias is not None and not (_is_parameter(bias, graph) and _suits(bias, weight, outputs)):
        return None
    return features, weight, bias, is_layer


def _without_bias(outputs: Site) -> tuple[Site, Any]:
    """The two terms, if `outputs` is a sum of something computed and something else."""
    call = outputs.call
    if call and call.func in _SUMS and len(call.args) == 2 and not call.kwargs:
        for product, bias in (call.args, call.args[::-1]):
            if isinstance(product, Site):
                return product, bias
    return outputs, None


def _suits(bias: Tensor, weight: Tensor, outputs: Site) -> bool:
    return bias is not weight and bias.ndim <= 1 and bias.numel() == outputs.shape[1:].numel()


def _has_rows(site: Site, graph: Graph, count: int) -> bool:
    """Whether the first dimension, and no other, can be that of the rows."""
    is_tall = site.shape[:1] == (count,) and count > 1 and count not in site.shape[1:]
    return is_tall and site.dtype == graph.dtype


def _within_rows(site: Site, slots: dict[Site, Slot]) -> Operation | None:
    """The site's operation, in a form that holds for any number of rows."""
    if site.call is None:
        return None
    func, args, kwargs = site.call
    if func in _RESHAPES and args:
        func, args, kwargs = _reshaped, (args[0], *site.shape[1:]), {}
    elif func not in _WITHIN_ROWS:
        return None
    # An index tensor could reorder the rows.
    if func is Tensor.__getitem__ and not _is_literal(args[1]):
        return None

    def is_known(value: Any) -> bool:
        if isinstance(value, Site):
            return value in slots
        return _is_constant(value) or _is_literal(value)

    return Operation(func, args, kwargs) if all(map(is_known, (*args, *kwargs.values()))) else None


def _appended(formula: Formula, operation: Operation, slots: dict[Site, Slot], count: int) -> Slot:
    def slot(value: Any) -> Any:
        if isinstance(value, Tensor):
            return formula.hold(selectable(value), is_per_row=value.shape[:1] == (count,))
        return slots[value] if isinstance(value, Site) else value

    func, args, kwargs = operation
    return formula.append(func, *map(slot, args), **{k: slot(v) for k, v in kwargs.items()})


def _is_parameter(value: Any, graph: Graph) -> bool:
    # A hook can change a gradient, and no operation would show it.
    is_tensor = type(value) in (Tensor, nn.Parameter)
    return is_tensor and value in graph.parameters and not value._backward_hooks


def _is_constant(value: Any) -> bool:
    is_dense = type(value) in (Tensor, nn.Parameter) and value.layout == torch.strided
    return is_dense and not value.requires_grad


def _is_literal(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_literal, value))
    return isinstance(value, int | float | str | slice | NoneType | EllipsisType)


def _reshaped(values: Tensor, *row_shape: int) -> Tensor:
    return values.reshape(values.shape[0], *row_shape)


def _columns(values: Tensor, start: int, end: int) -> Tensor:
    return values[:, start:end]
