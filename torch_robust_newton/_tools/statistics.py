"""Summaries of some of the rows, which never make a GPU wait for the host."""

from collections.abc import Callable
from dataclasses import is_dataclass
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from .internals import is_transforming

# Fewer cells off a column's centre than this have no typical size but their largest.
_MIN_UNTIED_CELLS = 5

T = TypeVar("T")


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
    offsets = survey - ascending(survey.T)[:, (len(survey) - 1) // 2]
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
