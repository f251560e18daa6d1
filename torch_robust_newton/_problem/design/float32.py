"""A float32 copy of a large design, for products that only find the direction of a step.

They take a third of the time. Values and gradients stay exact, and with them the fit.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...estimators._statistics import magnitude
from .dense import Design

# Within this factor of 1, a sum of products of three cells neither overflows nor underflows.
_RANGE = 1e10
# Smaller numbers than this are too near to where float32 underflows, and is slow.
TINY = 1e-30


class Float32Design(Design):
    """It holds the centred features, and takes and gives float64 in centred coordinates."""

    @classmethod
    def of(cls, design: Design) -> "Float32Design | None":
        """None if there is nothing to gain, no room for a copy, or no range for its cells."""
        is_held = len(design.pieces) == 1 and not design.is_sparse
        if not (is_held and design.is_large and design.empty.dtype == torch.float64):
            return None
        cells = design.empty.new_empty(design.counts[0], design.width, dtype=torch.float32)
        for rows, tile in design.tiles():
            cells[rows] = tile
        sizes = cells.amax(dim=0).maximum(-cells.amin(dim=0))
        if not ((sizes < _RANGE) & (sizes > 1 / _RANGE) | (sizes == 0)).all():
            return None
        return cls([lambda: cells], design.counts, False, cells[:0])

    def forward(self, coefficients: Tensor) -> Tensor:
        return through_float32(super().forward, coefficients)

    def backward(self, gradients: Tensor) -> Tensor:
        return through_float32(super().backward, gradients)

    def grams(self, weights: Tensor) -> Tensor:
        return through_float32(super().grams, weights)

    def squares(self, weights: Tensor) -> Tensor:
        return through_float32(super().squares, weights)


def through_float32(linear: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """`linear(values)`, computed on multiples of a unit that suits the range of float32."""
    scaled, unit = in_float32(values)
    return linear(scaled).to(unit.dtype).mul_(unit)


def in_float32(values: Tensor) -> tuple[Tensor, Tensor]:
    unit = magnitude(values)
    return (values / unit).float().hardshrink(TINY), unit
