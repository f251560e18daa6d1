"""Per-sample gradients and Hessian-vector products of any closure.

Each fast way is checked against one plain backward pass, and gives way to the next if it differs.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._tools.calculus import backward, jacobian, on_basis, quiet_vmap, vjp
from ..._tools.parameters import Parameters
from ..._tools.precision import epsilon, signed_probe
from ..chunk import Chunk
from ..recording.modes import Swap

# The rows of one vmap, to bound its memory.
_VMAP_ROWS = 2**12


def derivatives(
    part: Callable[[], Tensor], parameters: Parameters, vector: Tensor | None
) -> Tensor:
    """Each row's gradient, or its Hessian times `vector`, at the parameters' current values."""
    losses = part()

    def plain(factors: Tensor) -> Tensor:
        """The rows' derivatives, summed with these factors."""
        total = backward(losses, parameters, factors, again=vector is not None)
        return total if vector is None else backward(total, parameters, vector)

    shortcuts = [lambda: _by_batched_passes(losses, parameters, vector)]
    if isinstance(part, Chunk) and part.data and not part.replay.has_effects:
        shortcuts.insert(0, lambda: _by_vmap(part, parameters, vector))
    for shortcut in shortcuts:
        try:
            rows = shortcut()
        except (RuntimeError, IndexError, ValueError):  # torch.func refuses, or one row is too few
            continue
        if _adds_up(rows, plain):
            return rows
    positions = torch.arange(len(losses), device=losses.device)
    return torch.stack([plain((positions == row).to(losses.dtype)) for row in positions])


def _by_vmap(chunk: Chunk, parameters: Parameters, vector: Tensor | None) -> Tensor:
    """`torch.func` on one row at a time. Reverse over reverse is the mode that all layers have."""

    def loss(theta: Tensor, *row: Tensor) -> Tensor:
        with Swap(dict(zip(parameters.tensors, parameters.split(theta)))):
            return chunk.call([cells[None] for cells in row]).sum()

    def slope(theta: Tensor, *row: Tensor) -> Tensor:
        return torch.func.grad(loss)(theta, *row) @ vector

    theta, derivative = parameters.read(), torch.func.grad(loss if vector is None else slope)
    return quiet_vmap(lambda *row: derivative(theta, *row), chunk.arguments(), _VMAP_ROWS).detach()


def _by_batched_passes(losses: Tensor, parameters: Parameters, vector: Tensor | None) -> Tensor:
    """One backward pass per row or per parameter, whichever are fewer."""
    if vector is not None:  # Hᵢ v is the gradient of gᵢ · v
        factors = torch.ones_like(losses, requires_grad=True)
        total = backward(losses, parameters, factors, again=True)
        losses = vjp(total, [factors], vector, again=True)[0]
    if len(losses) > parameters.size:
        return jacobian(losses, parameters)
    return on_basis(lambda unit: backward(losses, parameters, unit), losses, len(losses))


def _adds_up(rows: Tensor, plain: Callable[[Tensor], Tensor]) -> bool:
    # Factors of both signs, so that rows in the wrong order cannot hide in a large common part.
    factors = signed_probe(rows[:, 0])
    size = factors.abs() @ rows.abs()
    gap = (factors @ rows - plain(factors)).abs()
    return bool((gap <= epsilon(rows) ** 0.6 * (size + size.mean())).all())
