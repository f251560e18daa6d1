"""Decides whether a chunk's outputs are linear in the parameters, and finds the features."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from .._closure.cells import row_sizes
from .._closure.head import Head
from .._parameters import Parameters
from .._precision import agree, probe
from .design import Piece

# Features that no operation shows are measured with one call of the closure per parameter.
_MOST_MEASURED = 256
# A long step, so that a large offset does not round the features away.
_FAR = 2.0**20


@dataclass(frozen=True)
class Layout:
    """Where in θ the weights (outputs × features, or transposed) and the bias (or -1) start."""

    outputs: int
    features: int
    weight: int
    transposed: int
    bias: int

    def index(self, device: torch.device) -> Tensor:
        """The positions in θ of the coefficient matrix, with the bias as its last column."""
        k, d = self.outputs, self.features
        weights = self.weight + torch.arange(k * d, device=device)
        weights = weights.view(d, k).T if self.transposed else weights.view(k, d)
        if self.bias < 0:
            return weights
        return torch.cat([weights, self.bias + torch.arange(k, device=device)[:, None]], dim=1)


@dataclass
class Affine:
    """Outputs `offset + fetch() · coefficients`. `sizes` are the norms of the features' rows."""

    layout: Layout
    fetch: Piece
    offset: Tensor
    sizes: Tensor


def find_affine(head: Head, parameters: Parameters, keep: bool) -> Affine | None:
    """The linear form of the outputs, checked at a random θ. Leaves the parameters changed.

    The features are held in memory if `keep`, and otherwise fetched anew whenever they are used.
    """
    theta = probe(parameters.zeros(parameters.size)) - 1.5
    # Far out on the other side too, where a clamp or an abs() of the parameters would show.
    offset, outputs, far = (_outputs_at(head, parameters, t * theta) for t in (0, 1, -_FAR))
    if offset is None or outputs is None or far is None or len(head.sites) > 1:
        return None
    size = 16 * (outputs.abs() + offset.abs() + outputs.abs().nanmedian())
    if not agree(offset - (far - offset) / _FAR, outputs, size):
        return None
    for layout, fetch in _candidates(head, parameters, offset):
        features = fetch()
        if features.layout != torch.strided or features.dtype != theta.dtype:
            continue
        coefficients, sizes = theta[layout.index(theta.device)], row_sizes(features)
        expected = offset + features @ coefficients[:, : layout.features].T
        expected += coefficients[:, layout.features :].sum(dim=1)
        size = (sizes[:, None] + 1) * coefficients.norm() + offset.abs()
        if agree(outputs, expected, size):
            return Affine(layout, features.detach if keep else fetch, offset, sizes)
    return None


def _outputs_at(head: Head, parameters: Parameters, theta: Tensor) -> Tensor | None:
    parameters.write(theta)
    return head.outputs()


def _candidates(
    head: Head, parameters: Parameters, offset: Tensor
) -> Iterator[tuple[Layout, Piece]]:
    for entry in head.entries:
        for position, shape in entry.constants.items():
            if shape and shape[0] == head.height:
                for layout in _layouts(parameters, head.width, shape.numel() // head.height):
                    yield layout, _argument(head, (*entry.key[:2], position))
    if head.width == 1 and parameters.size <= _MOST_MEASURED:
        yield Layout(1, parameters.size, 0, False, -1), _measured(head, parameters, offset)


def _layouts(parameters: Parameters, k: int, d: int) -> Iterator[Layout]:
    """The ways to read θ as one weight matrix and perhaps a bias."""
    starts = list(accumulate(parameters.sizes, initial=0))[:-1]
    places = [(0, -1)] if parameters.size == k * d else []
    if parameters.size == k * d + k and len(starts) <= 2:
        places = [(0, k * d), (k, 0)]
    for weight, bias in places:
        for transposed in (False, True) if k > 1 else (False,):
            yield Layout(k, d, weight, transposed, bias)


def _argument(head: Head, key: tuple) -> Piece:
    def fetch() -> Tensor:
        features = head.chunk.capture(key)
        assert features is not None
        return head.align(features if features.ndim == 2 else features.reshape(head.height, -1))

    return fetch


def _measured(head: Head, parameters: Parameters, offset: Tensor) -> Piece:
    def fetch() -> Tensor:
        columns, theta = [], parameters.read()
        for unit in offset.new_ones(parameters.size).diag():
            outputs = _outputs_at(head, parameters, _FAR * unit)
            columns.append(offset * torch.nan if outputs is None else outputs - offset)
        parameters.write(theta)
        return torch.cat(columns, dim=1) / _FAR

    return fetch
