"""Floating-point limits, and the probes and comparisons that check a shortcut.

Throughout the package, a small multiple of `epsilon` is a margin over the rounding of a few
operations. A power of it is the share of the digits that must hold: ε^0.5 is half of them.
"""

from functools import lru_cache

import torch
from torch import Tensor

# A cell this large is a fill value or an overflow, unless the rest of its column is alike.
ENORMOUS = 1e25


def widen(values: Tensor) -> Tensor:
    """`values` in the most precise dtype that their device has: MPS lacks float64."""
    return values.to(torch.float32 if values.device.type == "mps" else torch.float64)


def at_least_float32(values: Tensor) -> Tensor:
    """Squares, and sums over many rows, would overflow in half precision."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def epsilon(values: Tensor) -> float:
    return torch.finfo(values.dtype).eps


def seeded(device: torch.device | str) -> torch.Generator:
    """A private generator: results repeat, and the user's random stream is left alone."""
    return torch.Generator(device).manual_seed(0)


def probe(like: Tensor) -> Tensor:
    """Fixed random numbers in [1, 2), in the shape of `like`."""
    generator = seeded(like.device)
    return 1 + torch.rand(like.shape, generator=generator, dtype=like.dtype, device=like.device)


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def lasting_probe(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The same on every device, as a generator's numbers are not: for what a checkpoint holds."""
    return probe(torch.empty(length, dtype=dtype, device="cpu")).to(device)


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
