"""Floating-point limits, the probes and hashes that repeat on every device, and comparisons.

Throughout the package, a small multiple of `epsilon` is a margin over the rounding of a few
operations. A power of it is the share of the digits that must hold: ε^0.5 is half of them.
"""

import math
from functools import cache

import torch
from torch import Tensor

# A cell this large is a fill value or an overflow, unless the rest of its column is alike.
ENORMOUS = 1e25
# A probe repeats after so many numbers. It is a prime, so that no two nearby rows get the same.
_PERIOD = 262_139
# Those of Steele, Lea and Flood's SplitMix64, as signed integers.
_MULTIPLIERS = -4658895280553007687, -7723592293110705685
# A float32 holds so many exactly.
_BITS = 24


def widen(values: Tensor) -> Tensor:
    """`values` in the most precise dtype that their device has: MPS lacks float64."""
    return values.to(torch.float32 if values.device.type == "mps" else torch.float64)


def at_least_float32(values: Tensor) -> Tensor:
    """Squares, and sums over many rows, would overflow in half precision."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def epsilon(values: Tensor) -> float:
    return torch.finfo(values.dtype).eps


def probe(like: Tensor) -> Tensor:
    """Fixed random numbers in [1, 2), in the shape of `like`. They must not be written to."""
    count, draws = like.numel(), _draws(like.dtype, like.device)
    draws = draws if count <= _PERIOD else draws.repeat(1 + count // _PERIOD)
    return draws[:count].view(like.shape)


@cache
@torch.inference_mode(False)
def _draws(dtype: torch.dtype, device: torch.device) -> Tensor:
    """From a private generator, so that the user's random stream is left alone."""
    generator = torch.Generator().manual_seed(0)
    return 1 + torch.rand(_PERIOD, generator=generator, dtype=dtype, device="cpu").to(device)


def signed_probe(like: Tensor) -> Tensor:
    """The same in [-0.5, 0.5)."""
    return probe(like) - 1.5


def typical(values: Tensor) -> Tensor:
    """The median size. A sum that cancels by chance still has the rounding error of the others."""
    return values.abs().nanmedian().nan_to_num(0, 0)


def agree(found: Tensor, expected: Tensor, size: Tensor) -> bool:
    """Whether two results differ by no more than rounding in terms of that `size`.

    Entries that are finite in neither belong to bad rows, and prove nothing.
    """
    close = (found - expected).abs() <= 64 * epsilon(expected) * size
    return bool((close | ~(expected.isfinite() | found.isfinite())).all())


def cell_hashes(cells: Tensor, factors: Tensor | float) -> Tensor:
    """Integers to add up within a row. The `factors` tell columns apart, and a zero hashes to 0."""
    return (cells.float() * factors).add_(0).view(torch.int32)  # adding 0 turns -0 into 0


def exact_hashes(cells: Tensor) -> Tensor:
    """An integer for each row. Sums of floats would not do: on CUDA, equal rows' may differ."""
    factors = mixed(torch.arange(1, cells.shape[1] + 1, device=cells.device))
    return (cell_hashes(cells, 1.0) * factors).sum(dim=1)


def mixed(hashes: Tensor) -> Tensor:
    """Integers in which every bit depends on all bits of the `hashes`."""
    for multiplier in _MULTIPLIERS:
        hashes = (hashes ^ (hashes >> 31)) * multiplier
    return hashes ^ (hashes >> 31)


def distinct(hashes: Tensor) -> Tensor:
    """Mixed anew, so that copies differ. Which copy gets which number cannot matter."""
    return mixed(mixed(hashes) + copies_before(hashes))


def copies_before(values: Tensor) -> Tensor:
    """For each value, how many equal ones come before it."""
    ordered, order = values.sort(stable=True)
    places = torch.arange(len(order), device=order.device)
    counts = places - (places * (ordered != ordered.roll(1))).cummax(dim=0).values
    return torch.empty_like(order).scatter_(0, order, counts)


def uniform(keys: Tensor) -> Tensor:
    """A number in [0, 1) for each of these mixed integers."""
    return (keys & (2**_BITS - 1)) / 2**_BITS


def checksum(values: Tensor) -> Tensor:
    """A number that tells these `values` from others, and from the same in another order."""
    values = widen(values).asinh().nan_to_num(0, 0, 0)
    return values @ probe(values)


def is_same(found: float, saved: float | None, like: Tensor) -> bool:
    return saved is not None and math.isclose(found, saved, rel_tol=epsilon(like) ** 0.7)
