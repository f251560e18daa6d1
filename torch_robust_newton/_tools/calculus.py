"""Small additions to autograd."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from .parameters import Parameters
from .process import ignoring

# Backward passes are batched up to this many cells of losses or outputs.
_PASS_CELLS = 2**18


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


def slopes_of(losses: Tensor, outputs: Tensor) -> Tensor:
    """Each loss's gradient with respect to its own row of `outputs`, differentiable again."""
    return vjp(losses, [outputs], torch.ones_like(losses), again=True)[0]


def on_basis(linear: Callable[[Tensor], Tensor], like: Tensor, block: int) -> Tensor:
    """`linear` at each unit vector of `like`'s length, `block` at a time where vmap can."""
    positions = torch.arange(len(like), device=like.device)

    def at_unit(position: Tensor) -> Tensor:
        return linear((positions == position).to(like.dtype))

    try:
        return quiet_vmap(at_unit, [positions], block)
    except RuntimeError:
        return torch.stack([at_unit(position) for position in positions])


def quiet_vmap(function: Callable[..., Tensor], rows: Sequence[Tensor], block: int) -> Tensor:
    # An operation without a batching rule is merely slower.
    with ignoring("There is a performance drop"):
        return torch.func.vmap(function, chunk_size=block)(*rows)


def jacobian(values: Tensor, parameters: Parameters) -> Tensor:
    """Shape (*values.shape, p). A backward pass is linear in its factors: differentiate by them."""
    factors = torch.ones_like(values, requires_grad=True)
    total = backward(values, parameters, factors, again=True)
    found = gradients(total, [factors], values.numel())[0].movedim(0, -1)
    if math.isfinite(found.sum()):
        return found
    # A row may overflow, or meet 0 · ∞ as in a power of a zero dose. All rows at once are a fault.
    is_finite = found.isfinite()
    return found.masked_fill(~is_finite & is_finite.any(dim=0), 0)


def gradients(vector: Tensor, inputs: Sequence[Tensor], cells: int) -> list[Tensor]:
    """For each of `inputs`, the gradients of all entries of `vector`, one after another."""
    units = torch.eye(len(vector), dtype=vector.dtype, device=vector.device)
    if vector.requires_grad and len(vector) * cells <= _PASS_CELLS:
        with suppress(RuntimeError):  # an operation that cannot be batched, or an unused input
            return list(
                torch.autograd.grad(vector, inputs, units, retain_graph=True, is_grads_batched=True)
            )
    passes = [vjp(vector, inputs, unit, again=False) for unit in units]
    return [torch.stack(parts) for parts in zip(*passes)]
