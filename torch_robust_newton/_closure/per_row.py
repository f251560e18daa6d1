"""Per-sample derivatives: by `torch.func` on the tape, or else by batched backward passes."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .._tape.tape import Program
from .._tools.numerics import epsilon, signed_probe
from .._tools.parameters import backward, on_basis, pushforward
from .._tools.process import ignoring
from .split import Split

# A Jacobian of so many cells takes 256 MB in float64.
MAX_JACOBIAN_CELLS = 2**25
# Up to this many parameters, a backward pass for each is quicker than setting up `vmap`.
_FEW_PARAMETERS = 32
# The rows of one vmap, to bound its memory.
_VMAP_ROWS = 2**12


def row_derivatives(
    values: Tensor, split: Split, of_outputs: bool, vector: Tensor | None = None
) -> Tensor:
    """The gradient of each of the split's losses or outputs, or its Hessian times `vector`.

    `values` are those losses or outputs, with their graph.
    """
    parameters = split.parameters

    def summed(factors: Tensor) -> Tensor:
        total = backward(values.flatten(), parameters, factors, again=vector is not None)
        return total if vector is None else backward(total, parameters, vector)

    is_narrow = vector is None and parameters.size <= _FEW_PARAMETERS
    rows = by_vmap(split, of_outputs, vector) if not is_narrow else None
    name = of_outputs and split.name, vector is None
    if rows is None or not split.chunk.verified(name, partial(_adds_up, rows, summed)):
        if vector is None and values.numel() > parameters.size:
            push = pushforward(values, parameters)
            return on_basis(push, parameters.read(), values.numel()).movedim(0, -1)
        # A second derivative cannot be batched this way.
        rows = on_basis(summed, values.flatten(), values.numel() if vector is None else math.inf)
    return rows.view(*values.shape, -1)


def runs_by_row(split: Split) -> bool:
    return split.chunk.verified(
        ("by row", split.name), lambda: by_vmap(split, True, None) is not None
    )


def by_vmap(split: Split, of_outputs: bool, vector: Tensor | None) -> Tensor | None:
    """The derivatives as the rows of a matrix, if the tape runs on one row at a time."""
    tape, parameters = split.chunk.tape(), split.parameters
    if split.chunk.effects.has_any or not (tape.is_replayable and tape.end):
        return None
    program = Program(
        [tape.nodes[node.index] for node in split.nodes] if of_outputs else [tape.end]
    )
    tall = [
        n for n in program.leaves if n.name == "constant" and n.shape[:1] == (split.chunk.count,)
    ]
    nodes = {node.value: node for node in tape.nodes if node.name == "parameter"}
    inputs = [nodes[tensor] for tensor in parameters.tensors] + tall

    def values(theta: Tensor, row: Sequence[Tensor]) -> Tensor:
        given = parameters.split(theta) + [cells[None] for cells in row]
        return split.joined(program(dict(zip(inputs, given))), 1).view(
            split.width if of_outputs else 1
        )

    # Reverse over reverse is the mode that all layers have.
    def slopes(theta: Tensor, row: Sequence[Tensor]) -> Tensor:
        return torch.func.jacrev(values)(theta, row) @ vector

    derivative = partial(torch.func.jacrev(values if vector is None else slopes), parameters.read())
    try:
        # It warns of operations that are merely slower, and of the shapes of a single row.
        with ignoring(""):
            # A tape that spells out its number of rows fails here, and not after n² work.
            values(parameters.read(), [node.value[0] for node in tall])
            rows = torch.func.vmap(derivative, chunk_size=_VMAP_ROWS)([node.value for node in tall])
        return rows.detach().flatten(0, 1)
    except (RuntimeError, IndexError, ValueError):  # torch.func refuses, or one row is too few
        return None


def _adds_up(rows: Tensor, summed: Callable[[Tensor], Tensor]) -> bool:
    # Factors of both signs, so that rows in the wrong order cannot hide in a large common part.
    factors, size = signed_probe(rows[:, 0]), torch.linalg.vector_norm(rows, 1, dim=0)
    gap = (factors @ rows - summed(factors)).abs()
    return not (gap > epsilon(rows) ** 0.6 * (size + size.mean())).any()
