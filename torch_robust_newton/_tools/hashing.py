"""Random numbers that repeat on every device, and the checksums that are made of them."""

import math

import torch
from torch import Tensor

from .precision import epsilon, probe, widen

# Those of Steele, Lea and Flood's SplitMix64, as signed integers.
_MULTIPLIERS = -4658895280553007687, -7723592293110705685
# A float32 holds so many exactly.
_BITS = 24


def cell_hashes(cells: Tensor, factors: Tensor | float) -> Tensor:
    """Integers to add up within a row. The `factors` tell columns apart, and a zero hashes to 0."""
    return (cells.float() * factors).add_(0).view(torch.int32)  # adding 0 turns -0 into 0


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
