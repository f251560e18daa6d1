"""Per-sample gradients and Hessian-vector products of any closure.

Each fast way is checked against one plain backward pass, and gives way to the next if it differs.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._closure.chunk import Chunk
from .._closure.trace import Swap
from .._parameters import Parameters
from .._precision import epsilon, probe
from .calculus import on_basis, quiet_vmap, vjp

# Maps factors uᵢ to Σ uᵢ aᵢ, where aᵢ is row i's derivative; differentiable in u if asked.
Combination = Callable[[Tensor, bool], Tensor]


def derivatives(
    part: Callable[[], Tensor], parameters: Parameters, vector: Tensor | None
) -> Tensor:
    """Each row's gradient, or its Hessian times `vector`, at the parameters' current values."""
    losses = part()

    def combine(factors: Tensor, again: bool = False) -> Tensor:
        tensors, second = parameters.tensors, vector is not None
        total = parameters.join(vjp(losses, tensors, factors, again or second))
        return total if vector is None else parameters.join(vjp(total, tensors, vector, again))

    factors = probe(losses)
    shortcuts: list[Callable[[], Tensor]] = []
    if isinstance(part, Chunk) and part.data and not part.replay.has_effects:
        shortcuts.append(lambda: _by_vmap(part, parameters, vector))
    if parameters.size < len(losses):
        shortcuts.append(lambda: _by_transposing(combine, factors))
    for shortcut in shortcuts:
        try:
            rows = shortcut()
        except (RuntimeError, IndexError, ValueError):  # torch.func refuses, or one row is too few
            continue
        if _adds_up(rows, factors, combine):
            return rows
    return on_basis(combine, factors, block(len(losses)))


def block(rows: int) -> int:
    """How many backward passes to batch, given that each holds the activations of all `rows`."""
    return max(1, min(64, 2**14 // rows))


def _by_vmap(chunk: Chunk, parameters: Parameters, vector: Tensor | None) -> Tensor:
    """`torch.func` on one row at a time. Reverse over reverse is the mode that all layers have."""

    def loss(theta: Tensor, *row: Tensor) -> Tensor:
        with Swap(dict(zip(parameters.tensors, parameters.split(theta)))):
            return chunk.call([cells[None] for cells in row]).sum()

    def slope(theta: Tensor, *row: Tensor) -> Tensor:
        return torch.func.grad(loss)(theta, *row) @ vector

    theta, derivative = parameters.read(), torch.func.grad(loss if vector is None else slope)
    return quiet_vmap(lambda *row: derivative(theta, *row), chunk.arguments(), 2**12).detach()


def _by_transposing(combine: Combination, factors: Tensor) -> Tensor:
    """The combination is linear in its factors, so one pass per parameter yields all rows."""
    leaf = factors.clone().requires_grad_()
    total = combine(leaf, True)
    columns = on_basis(lambda unit: vjp(total, [leaf], unit, False)[0], total, block(len(leaf)))
    return columns.T


def _adds_up(rows: Tensor, factors: Tensor, combine: Combination) -> bool:
    # Factors of both signs, so that rows in the wrong order cannot hide in a large common part.
    factors = factors - 1.5
    size = factors.abs() @ rows.abs()
    gap = (factors @ rows - combine(factors, False)).abs()
    return bool((gap <= epsilon(rows) ** 0.6 * (size + size.mean())).all())
