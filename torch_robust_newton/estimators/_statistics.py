"""Blocks, order statistics and distances that cope with ties and extreme magnitudes."""

import torch
from torch import Tensor

from .._tools.precision import signed_probe
from .._tools.process import threads_for
from .._tools.statistics import ascending, sorting_order

# A block of this many cells stays in a CPU's cache.
CACHE_CELLS = 2**18
# For a median of up to this many cells, a full sort costs less than the further calls would.
_MAX_SORTED = 2**14
# Rows are added up in pieces of about this many, since one long sum would lose digits.
PIECE = 128
# Within this factor of one, distances keep their digits when squared and added up in float32.
SQUARABLE = 1e11


def block_cells(like: Tensor) -> int:
    """How many to work on at a time. A GPU's blocks only bound its memory."""
    return CACHE_CELLS if like.is_cpu else 2**24


def blocks(rows: Tensor, dim: int = 0) -> tuple[Tensor, ...]:
    """Views of `rows`, split along `dim`, so that what is made from one needs little memory."""
    cells = block_cells(rows)
    if rows.numel() <= cells:
        return (rows,)
    return rows.split(max(1, cells * rows.shape[dim] // rows.numel()), dim)


def smallest(values: Tensor, rank: int) -> Tensor:
    """The `rank`-th smallest along the first dimension, counting from 1."""
    return ascending(values.t(), rank - 1)[..., rank - 1]


def median(values: Tensor) -> Tensor:
    """The median along the first dimension: for an even count, the mean of the two middles."""
    n = len(values)
    if values.numel() <= _MAX_SORTED:
        return ascending(values.t())[..., (n - 1) // 2 : n // 2 + 1].mean(dim=-1)
    halves = (ascending(part.T, n // 2) for part in blocks(values.reshape(n, -1), dim=1))
    with threads_for(CACHE_CELLS):
        middles = [(part[:, : (n + 1) // 2].amax(dim=1) + part[:, n // 2]) / 2 for part in halves]
    return torch.cat(middles).reshape(values.shape[1:])


def ranking(rows: Tensor) -> Tensor:
    """The rows' order along a fixed random direction. Gross outliers come first or last."""
    return sorting_order(rows @ signed_probe(rows[0]))


def magnitude(values: Tensor, dim: int | tuple[int, ...] = ()) -> Tensor:
    """The largest absolute value, kept positive: a divisor that makes squaring safe."""
    return positive(values.amax(dim).maximum(-values.amin(dim)))


def positive(sizes: Tensor) -> Tensor:
    return sizes.clamp_min(torch.finfo(sizes.dtype).tiny)


def distances(rows: Tensor, centre: Tensor) -> Tensor:
    """Each row's distance from `centre`, even where its square would overflow or underflow."""
    found = []
    for block in blocks(rows):
        sizes = (block - centre).abs_()
        totals = positive(sizes.sum(dim=1))
        found.append(sizes.div_(totals[:, None]).square_().sum(dim=1).sqrt_() * totals)
    return torch.cat(found)


def tie_margin(lengths: Tensor) -> Tensor:
    """The gap within which lengths count as tied: projection rounds equal rows differently."""
    return lengths * torch.finfo(lengths.dtype).eps ** 0.75
