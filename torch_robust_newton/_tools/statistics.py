"""Order statistics and summaries that cope with ties and huge values, and never make a GPU wait."""

from collections.abc import Callable
from dataclasses import is_dataclass
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from .internals import is_transforming
from .numerics import epsilon, signed_probe
from .process import threads_for

# Fewer cells off a column's centre than this have no typical size but their largest.
_MIN_UNTIED_CELLS = 5

T = TypeVar("T")
# A block of this many cells stays in a CPU's cache.
CACHE_CELLS = 2**18
# For a median of up to this many cells, a full sort costs less than the further calls would.
_MAX_SORTED = 2**14
# Rows are added up in pieces of about this many, since one long sum would lose digits.
PIECE = 128
# Within this factor of one, distances keep their digits when squared and added up in float32.
SQUARABLE = 1e11


def constant(values: tuple[float, ...], like: Tensor) -> Tensor:
    """`values` in the dtype and on the device of `like`, to which they are copied only once."""
    return _constant(values, like.dtype, like.device)


@cache
@torch.inference_mode(False)
def _constant(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def ascending(values: Tensor, place: int | None = None) -> Tensor:
    """Sorted along the last dimension, or at least so around `place`."""
    if not _suits_numpy(values):
        return values.sort().values
    cells = values.numpy().copy()
    if place is None:
        cells.sort()
    else:
        cells.partition(place)
    return torch.from_numpy(cells)


def sorting_order(values: Tensor) -> Tensor:
    return torch.from_numpy(values.numpy().argsort()) if _suits_numpy(values) else values.argsort()


def _suits_numpy(values: Tensor) -> bool:
    """Its sorts are vectorized, and many times quicker than torch's."""
    return values.is_cpu and not is_transforming()


def quantile(values: Tensor, rows: Tensor, share: float | Tensor) -> Tensor:
    """The value that this `share` of the `rows` stay under, along the last dimension.

    It is infinite if there are none. CUDA's own median is not deterministic.
    """
    ordered = ascending(values.where(rows, torch.inf))
    places = ((rows.sum(dim=-1) - 1).clamp_min(0) * share).round().long()
    return ordered.take(places) if values.ndim == 1 else ordered.gather(1, places[:, None])[:, 0]


def mean(values: Tensor, rows: Tensor) -> Tensor:
    return values.where(rows, 0).sum() / rows.sum().clamp_min(1)


def standardized(values: Tensor, rows: Tensor) -> Tensor:
    """`values` in standard deviations from the mean of the `rows`, or zeros if those are equal."""
    centred = values - mean(values, rows)
    return (centred / mean(centred.square(), rows).sqrt()).nan_to_num(0, 0, 0)


def ranks(values: Tensor, rows: Tensor) -> Tensor:
    """The share of the `rows` that lie below each value in its row. Ties count by half."""
    # `searchsorted` would wake a CPU's other threads, which can take longer than a small fit.
    ordered = values.gather(-1, order := sorting_order(values))
    members = rows[order].long()
    counts, starts_tie = members.cumsum(dim=-1), ordered != ordered.roll(1, -1)
    total = counts[..., -1:]
    below = ((counts - members) * starts_tie).cummax(dim=-1).values
    above = ((total - counts) * starts_tie.roll(-1, -1)).flip(-1).cummax(dim=-1).values.flip(-1)
    return torch.empty_like(values).scatter_(
        -1, order, (total + below - above).to(values) / (2 * total)
    )


def spreads_of(survey: Tensor) -> Tensor:
    """Each column's typical deviation from its median, or 0 for a constant."""
    offsets = survey - median(survey)
    return typical_sizes(offsets) * offsets.any(dim=0)


def typical_sizes(offsets: Tensor) -> Tensor:
    """Each column's median size apart from its zeros, so that a rare category is not far."""
    sizes, zeros = ascending(offsets.abs().T), (offsets == 0).sum(dim=0)
    middles = sizes.gather(1, (zeros + len(offsets) - 1)[:, None] // 2)[:, 0]
    middles = middles.where(len(offsets) - zeros >= _MIN_UNTIED_CELLS, sizes[:, -1])
    return middles.where(middles > 0, 1)


def running_sums(values: Tensor) -> Tensor:
    """`cumsum` to three decimals: in deterministic mode, CUDA adds up only integers that way."""
    return (values * 1000).round().long().cumsum(dim=-1).to(values.dtype) / 1000


def each_tensor(function: Callable[[Tensor], Tensor], value: T) -> T:
    """`value` with `function` applied to it, or to each tensor among its fields and theirs."""
    if isinstance(value, Tensor):
        return function(value)  # type: ignore[return-value]
    if not is_dataclass(value):
        return value
    kind: Any = type(value)
    return kind(**{name: each_tensor(function, part) for name, part in vars(value).items()})


def moved(value: T, like: Tensor) -> T:
    """With its tensors on the device and in the dtype of `like`."""
    return each_tensor(lambda tensor: tensor.to(like), value)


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
    return lengths * epsilon(lengths) ** 0.75
