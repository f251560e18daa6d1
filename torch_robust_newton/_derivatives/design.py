"""The design matrix of a linear model, never copied whole."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor

from .._precision import epsilon
from .._ranks import SAMPLE_SIZE, Rows
from ..estimators._statistics import median

_LEAST_TILE_ROWS = 256

Piece = Callable[[], Tensor]


def tile_cells(like: Tensor) -> int:
    """On a CPU, few enough to stay in the cache while they are centred, weighted and multiplied."""
    return 2**17 if like.device.type == "cpu" else 2**24


def _selection(piece: Piece, index: Any, keep: bool) -> Piece:
    """`piece()[index]`, which is computed once if there is room to `keep` it."""
    return cache(lambda: piece()[index]) if keep else lambda: piece()[index]


class Design:
    """Features X in pieces of `counts` rows, each fetched on demand, then ones if `has_bias`.

    An intercept lets the other columns be centred, which is a change of coordinates that keeps
    a column such as a year from swamping the Hessian. `forward` takes plain coefficients; the
    other products are in centred coordinates.
    """

    is_sparse = False

    def __init__(
        self, pieces: Sequence[Piece], counts: Sequence[int], has_bias: bool, empty: Tensor
    ) -> None:
        self.pieces, self.counts, self.has_bias, self.empty = pieces, list(counts), has_bias, empty
        self.features, self.width = empty.shape[1], empty.shape[1] + has_bias
        self.is_small = len(pieces) == 1 and counts[0] * self.width <= 2**20
        self.anchor: int | None = None
        self.centre = self.typical = empty.new_zeros(self.width)
        self.survey = self.medians = empty

    def look_at(self, rows: Rows, centred: bool) -> None:
        """Take a sample of the rows on all ranks, and centre on its medians if asked to."""
        size = max(200, min(SAMPLE_SIZE, 2**19 // self.features) if centred else 0)
        self.survey = rows.pool_sample(self.take(rows.sample(size)), size)
        self.medians = median(self.survey)
        centre = torch.cat([self.medians, self.medians.new_ones(int(self.has_bias))])
        self.typical = centre.abs()
        if not centred:
            return
        constant = (self.survey == self.medians).all(dim=0) & (self.medians != 0)
        anchors = [self.features] if self.has_bias else constant.nonzero()[:, 0].tolist()
        if anchors:
            self.anchor = anchors[0]
            self.centre = centre / centre[self.anchor]
            self.centre[self.anchor] = 0

    def sample(self, index: Tensor) -> "Design":
        """A few rows, held in memory, in the same coordinates."""
        features = self.take(index)
        subset = Design([lambda: features], [len(index)], self.has_bias, self.empty)
        for name in ("anchor", "centre", "typical", "survey", "medians"):
            setattr(subset, name, getattr(self, name))
        return subset

    def on_rows(self, mask: Tensor) -> "Design":
        masks, keep = mask.split(self.counts), len(self.pieces) == 1
        pieces = [_selection(piece, part, keep) for piece, part in zip(self.pieces, masks)]
        return Design(pieces, [int(part.sum()) for part in masks], self.has_bias, self.empty)

    def take(self, index: Tensor) -> Tensor:
        """The features of the rows with these ascending indices."""
        if len(self.pieces) == 1:
            return self.pieces[0]().index_select(0, index)
        parts, start = [self.empty], 0
        for piece, count in zip(self.pieces, self.counts):
            parts.append(piece()[index[(index >= start) & (index < start + count)] - start])
            start += count
        return torch.cat(parts)

    def lift(self, centred: Tensor) -> Tensor:
        """Plain coefficients from centred ones, both of shape (..., width)."""
        if self.anchor is None:
            return centred
        plain = centred.clone()
        plain[..., self.anchor] -= centred @ self.centre
        return plain

    def pull(self, plain: Tensor) -> Tensor:
        """The transpose of `lift`, for gradients and rows of the design."""
        if self.anchor is None:
            return plain
        return torch.addcmul(plain, plain[..., self.anchor, None], self.centre, value=-1)

    def forward(self, coefficients: Tensor) -> Tensor:
        """Outputs (n, k) from coefficients (k, width)."""
        slopes = coefficients[:, : self.features].T
        parts = [piece() @ slopes for piece in self.pieces] or [self.empty @ slopes]
        outputs = parts[0] if len(parts) == 1 else torch.cat(parts)
        return outputs + coefficients[:, -1] if self.has_bias else outputs

    def backward(self, slopes: Tensor) -> Tensor:
        """The gradient (k, width) from slopes (n, k) with respect to the outputs."""
        parts = zip(self.pieces, slopes.split(self.counts) if len(self.pieces) > 1 else [slopes])
        sums = [part.T @ piece() for piece, part in parts] or [slopes.T @ self.empty]
        total = sum(sums[1:], sums[0])
        if self.has_bias:
            total = torch.cat([total, slopes.sum(dim=0)[:, None]], dim=1)
        if self.anchor is None:
            return total
        # Centring after the sum leaves rounding, which would pass for a slope in a flat direction.
        noise, centred = torch.outer(slopes.abs().sum(dim=0), self._blur), self.pull(total)
        return centred.masked_fill_(centred.abs() < noise, 0)

    def grams(self, weights: Tensor) -> Tensor:
        """AᵀWA for the centred design A and each column of `weights`: (q, width, width)."""
        if self.is_small and self.counts[0] * self.width**2 <= 2**18:
            return (weights.T @ self._outer_products).view(-1, self.width, self.width)
        count = weights.shape[1]
        total = weights.new_zeros(count * self.width, self.width)
        for rows, tile in self.tiles():
            step = max(_LEAST_TILE_ROWS, tile_cells(tile) // (count * self.width))
            for start in range(0, len(tile), step):
                part, factors = tile[start : start + step], weights[rows][start : start + step]
                total.addmm_((factors[:, :, None] * part[:, None]).flatten(1).T, part)
        return total.view(count, self.width, self.width)

    def squares(self, weights: Tensor) -> Tensor:
        """The diagonal of AᵀWA."""
        total = weights.new_zeros(self.width)
        for rows, tile in self.tiles():
            total += weights[rows] @ tile.square()
        return total

    def dense(self) -> Tensor:
        return torch.cat([self._centred(self.empty), *(tile for _, tile in self.tiles())])

    def slices(self) -> Iterator[tuple[slice, Tensor]]:
        """The raw features, a few rows at a time."""
        height, start = max(_LEAST_TILE_ROWS, tile_cells(self.empty) // self.width), 0
        for piece in self.pieces:
            for part in piece().split(height):
                yield slice(start, start + len(part)), part
                start += len(part)

    def tiles(self) -> Iterator[tuple[slice, Tensor]]:
        """The centred design, a few rows at a time."""
        if self.is_small:
            yield slice(None), self._whole
        else:
            yield from ((rows, self._centred(part)) for rows, part in self.slices())

    @cached_property
    def _blur(self) -> Tensor:
        assert self.anchor is not None
        return 2 * epsilon(self.centre) * (self.centre * self.typical[self.anchor]).abs()

    @cached_property
    def _outer_products(self) -> Tensor:
        """With these, a tiny Gram matrix is one vector product, which wakes no other thread."""
        return (self._whole[:, :, None] * self._whole[:, None]).flatten(1).nan_to_num_(0, 0, 0)

    @cached_property
    def _whole(self) -> Tensor:
        return self._centred(self.pieces[0]())

    def _centred(self, features: Tensor) -> Tensor:
        if not self.has_bias:
            return self.pull(features)
        tile = features.new_empty(len(features), self.width)
        torch.sub(features, self.centre[:-1], out=tile[:, :-1])
        tile[:, -1] = 1
        return tile
