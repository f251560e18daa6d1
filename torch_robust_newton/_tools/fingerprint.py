"""Tells whether a step has the rows of the last one, without keeping them."""

import math

from torch import Tensor

from .precision import epsilon, lasting_probe, widen


def checksum(values: Tensor) -> Tensor:
    """A number that tells these `values` from others, and from the same in another order."""
    values = widen(values).asinh().nan_to_num(0, 0, 0)
    return values @ lasting_probe(len(values), values.dtype, values.device)


def is_same(found: float, saved: float | None, like: Tensor) -> bool:
    return saved is not None and math.isclose(found, saved, rel_tol=epsilon(like) ** 0.7)
