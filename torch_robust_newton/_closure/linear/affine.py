"""Decides whether a chunk's outputs are linear in the parameters, and finds the features."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate

import torch
from torch import Tensor

from ..._problem.design.dense import Design, Piece
from ..._problem.design.layout import Layout
from ..._tools.calculus import backward
from ..._tools.parameters import Parameters
from ..._tools.precision import agree, epsilon, signed_probe, typical
from ..._tools.sparse import is_sparse, is_sparse_matrix
from ..._tools.validity import row_sizes
from ..recording.cut import Cut
from ..recording.modes import Cleaning
from ..recording.reading import LinearTrace

# Features that no operation shows are measured with one call of the closure per parameter.
_MAX_MEASURED = 256
# A long step, so that a large offset does not round the features away.
_FAR = 2.0**20


@dataclass
class Affine:
    """Outputs `offset + fetch() · coefficients`. `sizes` are the norms of the features' rows."""

    layout: Layout
    fetch: Piece
    offset: Tensor
    sizes: Tensor


def read_affine(trace: LinearTrace, parameters: Parameters) -> Affine | None:
    """The linear form of a traced closure, unless other rows use further parameters."""
    starts = dict(zip(parameters.tensors, accumulate(parameters.sizes, initial=0)))
    if len(starts) != 1 + (trace.bias is not None):
        return None
    features, (count, d) = trace.features, trace.features.shape
    k, bias = trace.weight.numel() // d, -1 if trace.bias is None else starts[trace.bias]
    layout = Layout(k, d, starts[trace.weight], k > 1 and not trace.is_layer, bias)
    return Affine(layout, lambda: features, parameters.zeros(count, k), row_sizes(features))


def find_affine(cut: Cut, parameters: Parameters, keep: bool) -> Affine | None:
    """The linear form of the outputs, checked at a random θ.

    The features are held in memory if `keep`, and otherwise fetched anew whenever they are used.
    """
    if len(cut.sites) > 1:
        return None
    theta = signed_probe(parameters.zeros(parameters.size))
    # Far out on the other side too, where a clamp or an abs() of the parameters would show.
    offset, outputs, far = (cut.outputs_at(t * theta, parameters) for t in (0, 1, -_FAR))
    if offset is None or outputs is None or far is None:
        return None
    from_far, spread = offset - (far - offset) / _FAR, offset.abs() + typical(offset)
    # A first look spares a network the search for features. One row proves nothing yet, since
    # the rounding of its sum depends on the size of its features.
    gaps = (from_far - outputs).nan_to_num(_FAR, _FAR, _FAR).where(outputs.isfinite(), torch.nan)
    if typical(gaps) > epsilon(theta) ** 0.5 * (typical(outputs) + typical(offset)):
        return None
    for layout, fetch in _candidates(cut, parameters, offset):
        features = fetch()
        layout = replace(layout, sparse=is_sparse_matrix(features))
        if is_sparse(features) != layout.sparse or features.dtype != theta.dtype:
            continue
        design = layout.design([features.detach], [len(features)], theta)
        coefficients, sizes = theta[layout.index(theta.device)], row_sizes(features)
        expected = offset + design.forward(coefficients)
        size = (sizes[:, None] + typical(sizes) + 1) * coefficients.norm() + spread
        if agree(torch.stack([outputs, from_far]), expected, size):
            form = Affine(layout, features.detach if keep else fetch, offset, sizes)
            return form if _autograd_agrees(cut, parameters, form, design) else None
    return None


def _autograd_agrees(cut: Cut, parameters: Parameters, form: Affine, design: Design) -> bool:
    """Values do not show a coordinate that is frozen by `padding_idx`, `detach()` or a hook."""
    # A large offset blurs features that were measured.
    blur, index = form.offset.abs().nan_to_num(0, 0) / _FAR, form.layout.index(parameters.device)
    valid = form.sizes.isfinite()
    factors = signed_probe(blur) * valid[:, None] / (1 + blur)

    def gradient(*modes: Cleaning) -> Tensor:
        outputs = cut.traced_outputs(*modes)
        zero = parameters.zeros(*index.shape)
        return zero if outputs is None else backward(outputs, parameters, factors)[index]

    # Mostly the two are the very same sums. A bad row, or another order, needs a closer look.
    expected = design.backward(factors)
    if ((gradient() - expected).abs() <= epsilon(factors) ** 0.5 * expected.abs()).all():
        return True
    design, kept = design if valid.all() else design.on_rows(valid), factors[valid]
    norms = design.squares(torch.ones_like(kept[:, 0])).sqrt()
    size = kept.norm(dim=0)[:, None] * norms + (factors.abs() * blur).sum(dim=0)[:, None]
    return agree(gradient(Cleaning()), design.backward(kept), size)


def _candidates(cut: Cut, parameters: Parameters, offset: Tensor) -> Iterator[tuple[Layout, Piece]]:
    for entry in cut.entries:
        for position, shape in entry.constants.items():
            if shape and shape[0] == cut.height:
                for layout in _layouts(parameters, cut.width, shape.numel() // cut.height):
                    yield layout, _argument(cut, (*entry.key[:2], position))
    if cut.width == 1 and parameters.size <= _MAX_MEASURED:
        yield Layout(1, parameters.size, 0, False, -1), _measured(cut, parameters, offset)


def _layouts(parameters: Parameters, k: int, d: int) -> Iterator[Layout]:
    """The ways to read θ as one weight matrix and perhaps a bias."""
    starts = list(accumulate(parameters.sizes, initial=0))[:-1]
    places = [(0, -1)] if parameters.size == k * d else []
    if parameters.size == k * d + k and len(starts) <= 2:
        places = [(0, k * d), (k, 0)]
    for weight, bias in places:
        for transposed in (False, True) if k > 1 else (False,):
            yield Layout(k, d, weight, transposed, bias)


def _argument(cut: Cut, key: tuple) -> Piece:
    def fetch() -> Tensor:
        features = cut.chunk.capture(key)
        assert features is not None
        features = features.detach()
        return cut.align(features if features.ndim == 2 else features.reshape(cut.height, -1))

    return fetch


def _measured(cut: Cut, parameters: Parameters, offset: Tensor) -> Piece:
    def fetch() -> Tensor:
        columns = []
        for unit in offset.new_ones(parameters.size).diag():
            outputs = cut.outputs_at(_FAR * unit, parameters)
            columns.append(offset * torch.nan if outputs is None else outputs - offset)
        return torch.cat(columns, dim=1) / _FAR

    return fetch
