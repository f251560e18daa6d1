"""Small additions to autograd."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from .parameters import Parameters

# Backward passes are batched up to this many, and up to this many cells of losses or outputs.
_MAX_PASSES = 64
_MAX_CELLS = 2**14


def vjp(
    output: Tensor, inputs: Sequence[Tensor], factors: Tensor, again: bool = False
) -> list[Tensor]:
    """The gradient of `factors · output`: zero for unused inputs, and differentiable `again`.

    With one dimension more than the output, the factors are a batch, and so are the gradients.
    """
    batch = factors.shape[: factors.ndim - output.ndim]
    parts: Sequence[Tensor | None] = [None] * len(inputs)
    try:
        if output.requires_grad:
            options = {"allow_unused": True, "is_grads_batched": bool(batch)}
            parts = torch.autograd.grad(output, inputs, factors, True, again, **options)
    except NotImplementedError as error:
        raise RuntimeError(
            f"An operation in the closure has no second derivative: {error} Replace it (an "
            "Embedding needs sparse=False), or use RobustNewtonCG(finite_difference=...)."
        ) from error
    return [
        t.new_zeros(batch + t.shape) if part is None else part.to_dense()
        for part, t in zip(parts, inputs)
    ]


def backward(
    output: Tensor, parameters: Parameters, factors: Tensor, again: bool = False
) -> Tensor:
    """The gradient of `factors · output` with respect to θ."""
    batch = factors.shape[: factors.ndim - output.ndim]
    parts = vjp(output, parameters.tensors, factors, again)
    return torch.cat([part.reshape(*batch, -1) for part in parts], dim=-1)


def pushforward(values: Tensor, parameters: Parameters) -> Callable[[Tensor], Tensor]:
    """v ↦ Jv. A backward pass is linear in its factors, so this is its derivative by them."""
    factors = torch.ones_like(values, requires_grad=True)
    total = backward(values, parameters, factors, again=True)
    return lambda vector: vjp(total, [factors], vector)[0]


def on_basis(linear: Callable[[Tensor], Tensor], like: Tensor, cells: float) -> Tensor:
    """`linear` at each unit vector of `like`'s length, in batches if it can take them.

    Each vector takes memory for about so many `cells`.
    """
    places = torch.arange(len(like), device=like.device)
    if (block := min(_MAX_PASSES, int(_MAX_CELLS / max(cells, 1)))) > 1:
        with suppress(RuntimeError):  # an operation that cannot be batched
            return torch.cat([linear((p[:, None] == places).to(like)) for p in places.split(block)])
    return torch.stack([linear((place == places).to(like)) for place in places])
