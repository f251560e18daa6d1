"""Small additions to autograd."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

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
    try:
        parts = torch.autograd.grad(
            output, inputs, factors, retain_graph=True, create_graph=again, allow_unused=True
        )
    except NotImplementedError as error:
        raise RuntimeError(
            f"An operation in the closure has no second derivative: {error} Replace it (an "
            "Embedding needs sparse=False), or use RobustNewtonCG(finite_difference=...)."
        ) from error
    return [
        torch.zeros_like(t) if part is None else part.to_dense() for part, t in zip(parts, inputs)
    ]


def backward(
    output: Tensor, parameters: Parameters, factors: Tensor, again: bool = False
) -> Tensor:
    """The gradient of `factors · output` with respect to θ."""
    return parameters.join(vjp(output, parameters.tensors, factors, again))


def pushforward(values: Tensor, parameters: Parameters) -> Callable[[Tensor], Tensor]:
    """v ↦ Jv. A backward pass is linear in its factors, so this is its derivative by them."""
    factors = torch.ones_like(values, requires_grad=True)
    total = backward(values, parameters, factors, again=True)
    return lambda vector: vjp(total, [factors], vector, again=False)[0]


def on_basis(linear: Callable[[Tensor], Tensor], like: Tensor, cells: float) -> Tensor:
    """`linear` at each unit vector of `like`'s length: the one batched Jacobian.

    Each call takes memory for about so many `cells`. As many run at once as there is room for.
    """
    positions = torch.arange(len(like), device=like.device)

    def at_unit(position: Tensor) -> Tensor:
        return linear((positions == position).to(like.dtype))

    if (block := min(_MAX_PASSES, int(_MAX_CELLS / max(cells, 1)))) > 1:
        with suppress(RuntimeError):  # an operation that cannot be batched
            return quiet_vmap(at_unit, positions, block)
    return torch.stack([at_unit(position) for position in positions])


def quiet_vmap(function: Callable[..., Tensor], rows: Any, block: int) -> Tensor:
    # Its warnings are of operations that are merely slower, or of shapes that one row would have.
    with ignoring(""):
        return torch.func.vmap(function, chunk_size=block)(rows)
