"""Decides whether a chunk's outputs are linear in the parameters, and finds the features."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from .._problem.design.dense import Piece
from .._problem.design.layout import Layout
from .._tape.node import upstream
from .._tools.calculus import pushforward
from .._tools.parameters import Parameters
from .._tools.precision import agree, signed_probe, typical
from .._tools.sparse import is_sparse, is_sparse_matrix
from .._tools.validity import row_sizes
from .cut import Cut
from .per_row import MAX_JACOBIAN_CELLS, output_jacobian

# Features that no operation shows are the Jacobian, which takes a pass for each parameter.
_MAX_MEASURED = 1000
# The same for a model out of sight, which is more often a network.
_MAX_OPAQUE = 256
# So far out, a clamp or an abs() of the parameters would show.
_FAR = 2.0**20


@dataclass
class Affine:
    """Outputs `offset + fetch() · coefficients`. `sizes` are the norms of the features' rows."""

    layout: Layout
    fetch: Piece
    offset: Tensor
    sizes: Tensor


def find_affine(
    cut: Cut, parameters: Parameters, keep: bool, by_jacobian: bool = False
) -> Affine | None:
    """The features are held in memory if `keep`, and otherwise fetched whenever they are used."""
    if len(cut.nodes) != 1 or cut.is_network:
        return None
    start = parameters.read()
    offset = cut.outputs_at(parameters, 0 * start)
    shown = () if by_jacobian else _shown(cut, parameters.size)
    for place, (layout, fetch) in enumerate(itertools.chain(shown, _measured(cut, parameters))):
        features = fetch()
        layout = replace(layout, sparse=is_sparse_matrix(features))
        if is_sparse(features) != layout.sparse or features.dtype != start.dtype:
            continue
        form = Affine(layout, features.detach, offset, row_sizes(features))
        if cut.chunk.verified((cut.name, place), partial(_predicts, form, cut, parameters)):
            return form if keep else replace(form, fetch=fetch)
    return None


def _predicts(form: Affine, cut: Cut, parameters: Parameters) -> bool:
    """Whether every row's outputs follow the features at a random θ, and so does autograd.

    Values alone do not show a coordinate that is frozen by `padding_idx`, `detach()` or a hook.
    """
    theta = signed_probe(parameters.read())
    coefficients = theta[form.layout.index(theta.device)]
    moves = form.layout.design([form.fetch], [len(form.sizes)], theta).forward(coefficients)
    size = (form.sizes[:, None] + typical(form.sizes) + 1) * coefficients.norm()
    far = cut.outputs_at(parameters, -_FAR * theta)
    with parameters.moved_to(theta):
        near = cut.evaluate()[1]
        gaps = (pushforward(near, parameters)(theta) - moves).abs()
    gaps += (near.detach() - form.offset - moves).abs() + ((form.offset - far) / _FAR - moves).abs()
    expected = moves + form.offset
    return agree(expected + gaps, expected, size + form.offset.abs() + typical(form.offset))


def _shown(cut: Cut, size: int) -> Iterator[tuple[Layout, Piece]]:
    """Each constant with a row per output row, as one weight matrix would take it."""
    k, model = cut.width, upstream([cut.chunk.tape().nodes[cut.nodes[0].index]])
    for node in (constant for step in model for constant in step.constants):
        d = node.shape.numel() // cut.height if node.shape[:1] == (cut.height,) else 0
        places = {k * d: [(0, -1)], k * d + k: [(0, k * d), (k, 0)]}.get(size, []) if d else []
        for (weight, bias), transposed in itertools.product(places, range(min(k, 2))):
            yield Layout(k, d, weight, transposed, bias), partial(_constant, cut, node.index)


def _measured(cut: Cut, parameters: Parameters) -> Iterator[tuple[Layout, Piece]]:
    size, most = parameters.size, _MAX_OPAQUE if cut.is_opaque else _MAX_MEASURED * cut.is_affine
    if cut.width == 1 and size <= min(most, MAX_JACOBIAN_CELLS / cut.height):
        yield Layout(1, size, 0, False, -1), lambda: output_jacobian(cut, parameters)[:, 0]


def _constant(cut: Cut, index: int) -> Tensor:
    features = cut.chunk.tape().nodes[index].value.detach()
    return cut.align(features if features.ndim == 2 else features.reshape(cut.height, -1))
