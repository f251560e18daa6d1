"""Small additions to autograd."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from .parameters import Parameters
from .process import ignoring

# Backward passes are batched up to this many, and up to this many cells of losses or outputs.
_MAX_PASSES = 64
_MAX_CELLS = 2**14


def vjp(output: Tensor, inputs: Sequence[Tensor], factors: Tensor, again: bool) -> list[Tensor]:
    """The gradient of `factors · output`: zero for unused inputs, and differentiable `again`."""
    if not output.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    parts = torch.autograd.grad(
        output, inputs, factors, retain_graph=True, create_graph=again, allow_unused=True
    )
    return [
        torch.zeros_like(t) if part is None else part.to_dense() for part, t in zip(parts, inputs)
    ]


def backward(
    output: Tensor, parameters: Parameters, factors: Tensor, again: bool = False
) -> Tensor:
    """The gradient of `factors · output` with respect to θ."""
    return parameters.join(vjp(output, parameters.tensors, factors, again))


def output_gradients_of(losses: Tensor, outputs: Tensor) -> Tensor:
    """Each loss's gradient with respect to its own row of `outputs`, differentiable again."""
    return vjp(losses, [outputs], torch.ones_like(losses), again=True)[0]


def on_basis(linear: Callable[[Tensor], Tensor], like: Tensor, cells: int) -> Tensor:
    """`linear` at each unit vector of `like`'s length: the one batched Jacobian.

    Each call takes memory for about so many `cells`. As many run at once as there is room for.
    """
    positions = torch.arange(len(like), device=like.device)

    def at_unit(position: Tensor) -> Tensor:
        return linear((positions == position).to(like.dtype))

    if (block := min(_MAX_PASSES, _MAX_CELLS // max(cells, 1))) > 1:
        with suppress(RuntimeError):  # an operation that cannot be batched
            return quiet_vmap(at_unit, [positions], block)
    return torch.stack([at_unit(position) for position in positions])


def quiet_vmap(function: Callable[..., Tensor], rows: Sequence[Tensor], block: int) -> Tensor:
    # An operation without a batching rule is merely slower.
    with ignoring("There is a performance drop"):
        return torch.func.vmap(function, chunk_size=block)(*rows)


def jacobian(values: Tensor, parameters: Parameters) -> Tensor:
    """Shape (*values.shape, p). A backward pass is linear in its factors: differentiate by them."""
    factors = torch.ones_like(values, requires_grad=True)
    total = backward(values, parameters, factors, again=True)
    columns = on_basis(
        lambda unit: vjp(total, [factors], unit, again=False)[0], total, values.numel()
    )
    return columns.movedim(0, -1)


def finite_jacobian(values: Tensor, parameters: Parameters) -> Tensor:
    """With zeros where a row overflows, or meets 0 · ∞ as in a power of a zero dose."""
    found = jacobian(values, parameters)
    if math.isfinite(found.sum()):
        return found
    is_finite = found.isfinite()
    return found.masked_fill(~is_finite & is_finite.any(dim=0), 0)  # all rows at once are a fault
