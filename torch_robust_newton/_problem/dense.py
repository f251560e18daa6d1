"""The design matrix of a linear model. A large one is read a few rows at a time."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor

from .._tools.numerics import cell_hashes, epsilon, mixed, uniform
from .._tools.ranks import SAMPLE_SIZE, Pool, Rows
from .._tools.statistics import block_cells, smallest

# With more cells than this, the work is in the products and no longer in their overhead.
_LARGE = 2**20
# A tile of wide rows holds at least this many. With twice as many, conjugate gradients copy too
# much of a wide design (tests/problem/test_devices.py).
_MIN_TILE_ROWS = 256
# Any centre amid the rows will do, so a few are enough. To show a column constant takes more.
_SURVEYED = 256
_SURVEYED_CELLS = 2**19
# A Gram matrix is formed in bands of about this many rows, each from the diagonal on.
_BAND = 128

Piece = Callable[[], Tensor]


def _selected(piece: Piece, mask: Tensor) -> Tensor:
    return piece()[mask]


def _products(weights: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """`left`ᵀ W `right` for each column of `weights`."""
    scaled = (weights[:, :, None] * left[:, None]).flatten(1)
    return (scaled.T @ right).reshape(weights.shape[1], left.shape[1], right.shape[1])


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
        self.is_large = sum(counts) * self.width > _LARGE
        # Whether the centred design is held in memory.
        self._is_held = len(pieces) == 1 and not (self.is_large or self.is_sparse)
        self.anchor: int | None = None
        self.centre = self.typical = empty.new_zeros(self.width)

    def measure_columns(self, rows: Rows, centred: bool) -> None:
        """Take a sample of the rows on all ranks, and centre on its medians if asked to."""
        seeks_anchor = centred and not self.has_bias
        size = max(
            _SURVEYED, min(SAMPLE_SIZE, _SURVEYED_CELLS // self.features) if seeks_anchor else 0
        )
        survey = self.gather(rows.draw(size))
        medians = smallest(survey, (len(survey) + 1) // 2)
        centre = F.pad(medians, (0, int(self.has_bias)), value=1)
        self.typical = centre.abs()
        if seeks_anchor:  # a constant column serves as the intercept
            constant = (survey == medians).all(dim=0) & (medians != 0)
            self.anchor = next(iter(constant.nonzero()[:, 0].tolist()), None)
        elif centred:
            self.anchor = self.features
        if self.anchor is not None:
            self.centre = centre / centre[self.anchor]
            self.centre[self.anchor] = 0

    def sample(self, index: Tensor) -> "Design":
        """A few rows, held in memory, in the same coordinates."""
        features = self.take(index)
        return self.like([lambda: features], [len(index)])

    def on_rows(self, mask: Tensor) -> "Design":
        """Any number of rows, in the same coordinates."""
        if len(self.pieces) == 1 or self.is_sparse:
            return self.sample(mask.nonzero()[:, 0])
        masks = mask.split(self.counts)
        pieces = [partial(_selected, *pair) for pair in zip(self.pieces, masks)]
        return self.like(pieces, [int(part.sum()) for part in masks])

    def take(self, index: Tensor) -> Tensor:
        """The features of the rows with these ascending indices."""
        if len(self.pieces) == 1:
            whole = self.pieces[0]()
            return whole if len(index) == len(whole) else whole.index_select(0, index)
        parts, start = [self.empty], 0
        for piece, count in zip(self.pieces, self.counts):
            parts.append(piece()[index[(index >= start) & (index < start + count)] - start])
            start += count
        return torch.cat(parts)

    def gather(self, pool: Pool) -> Tensor:
        """The features of these rows of all ranks."""
        return pool.join(self.take(pool.index))

    def lift(self, centred: Tensor) -> Tensor:
        """Plain coefficients from centred ones, both of shape (..., width)."""
        if self.anchor is None:
            return centred
        plain = centred.clone()
        plain[..., self.anchor] -= centred @ self.centre
        return plain

    def pull_back(self, plain: Tensor) -> Tensor:
        """The transpose of `lift`, for gradients and rows of the design."""
        if self.anchor is None:
            return plain
        return torch.addcmul(plain, plain[..., self.anchor, None], self.centre, value=-1)

    def forward(self, coefficients: Tensor) -> Tensor:
        """Outputs (n, k) from coefficients (k, width)."""
        pieces = self.pieces or [lambda: self.empty]
        parts = [self.outputs_of(piece(), coefficients) for piece in pieces]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def outputs_of(self, features: Tensor, coefficients: Tensor) -> Tensor:
        outputs = features @ coefficients[:, : self.features].T
        return outputs.add_(coefficients[:, -1]) if self.has_bias else outputs

    def hashes(self) -> Tensor:
        """An integer for each row, which depends on nothing but its features."""
        factors = self.hash_factors
        return self.each_row(lambda part: cell_hashes(part, factors).sum(1, dtype=torch.int32))

    @cached_property
    def hash_factors(self) -> Tensor:
        places = torch.arange(1, self.features + 1, device=self.empty.device)
        return 1 + uniform(mixed(places)).float()

    def backward(self, gradients: Tensor) -> Tensor:
        """The gradient (k, width) from those (n, k) with respect to the outputs."""
        if self._is_held and self.anchor is not None:
            return gradients.T @ self._whole
        parts = zip(
            self.pieces, gradients.split(self.counts) if len(self.pieces) > 1 else [gradients]
        )
        sums = [part.T @ piece() for piece, part in parts] or [gradients.T @ self.empty]
        total = sum(sums[1:], sums[0])
        if self.has_bias:
            total = torch.cat([total, gradients.sum(dim=0)[:, None]], dim=1)
        if self.anchor is None:
            return total
        # Centring after the sum leaves rounding, which would pass for a gradient along a flat axis.
        noise, centred = torch.outer(gradients.abs().sum(dim=0), self._blur), self.pull_back(total)
        return centred.masked_fill_(centred.abs() < noise, 0)

    def grams(self, weights: Tensor) -> Tensor:
        """AᵀWA for the centred design A and each column of `weights`: (q, width, width).

        The products are taken in the dtype of the weights.
        """
        count, width = weights.shape[1], self.width
        step = max(_MIN_TILE_ROWS, block_cells(weights) // (count * width))
        bands = -(-width // _BAND)
        edges = [width * band // bands for band in range(bands + 1)]
        upper = weights.new_zeros(count, width, width)
        for rows, tile in self.tiles():
            for part, factors in zip(tile.to(weights.dtype).split(step), weights[rows].split(step)):
                for start, end in pairwise(edges):
                    band = _products(factors, part[:, start:end], part[:, start:])
                    upper[:, start:end, start:] += band
        return upper.triu_() + upper.triu(1).mT

    def squares(self, weights: Tensor) -> Tensor:
        """The diagonal of AᵀWA."""
        total = weights.new_zeros(self.width)
        for rows, tile in self.tiles():
            total += weights[rows] @ tile.square()
        return total

    def dense(self) -> Tensor:
        """The centred design, which must not be written to."""
        if self._is_held:
            return self._whole
        return torch.cat([self.centred(self.empty), *(tile for _, tile in self.tiles())])

    def each_row(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """A function of the raw features, computed a few rows at a time."""
        return torch.cat([function(self.empty), *(function(part) for _, part in self.slices())])

    def rows_outside(self, low: Tensor, high: Tensor) -> Tensor:
        """Those with a cell beyond its column's limits. Comparisons take six times as long."""
        return self.each_row(lambda part: part.clamp(low, high).sub_(part).abs_().sum(dim=1)) > 0

    def slices(self) -> Iterator[tuple[slice, Tensor]]:
        """The raw features, a few rows at a time."""
        height, start = max(_MIN_TILE_ROWS, block_cells(self.empty) // self.width), 0
        for piece in self.pieces:
            for part in piece().split(height):
                yield slice(start, start + len(part)), part
                start += len(part)

    def tiles(self) -> Iterator[tuple[slice, Tensor]]:
        """The centred design, a few rows at a time."""
        if self._is_held:
            yield slice(None), self._whole
        else:
            yield from ((rows, self.centred(part)) for rows, part in self.slices())

    def like(self, pieces: Sequence[Piece], counts: Sequence[int]) -> "Design":
        """Other rows in the same coordinates."""
        subset = type(self)(pieces, counts, self.has_bias, self.empty)
        subset.anchor, subset.centre, subset.typical = self.anchor, self.centre, self.typical
        return subset

    @cached_property
    def _blur(self) -> Tensor:
        assert self.anchor is not None
        return 2 * epsilon(self.centre) * (self.centre * self.typical[self.anchor]).abs()

    @cached_property
    def _whole(self) -> Tensor:
        return self.centred(self.pieces[0]())

    def centred(self, features: Tensor) -> Tensor:
        if not self.has_bias:
            return self.pull_back(features)
        tile = features.new_empty(len(features), self.width)
        torch.sub(features, self.centre[:-1], out=tile[:, :-1])
        tile[:, -1] = 1
        return tile
