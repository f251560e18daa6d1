"""Small additions to autograd."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._tools.parameters import Parameters
from .._tools.process import ignoring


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
