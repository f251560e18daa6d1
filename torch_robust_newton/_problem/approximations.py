"""Cheaper stand-ins for a large linear model's Hessian, and for its inverse.

A Hessian that is off by a few percent slows Newton's method a little, and leaves its fixed point
where it is.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._tools.precision import epsilon
from .._tools.statistics import whitening
from ..estimators._statistics import magnitude
from .dense import Design

# A row's curvature counts as at least this share of the mean one.
_NEGLIGIBLE = 2e-6
# With a unit diagonal, an eigenvalue above this is far above the rounding of float32.
_MIN_EIGENVALUE = 1e-3
# Smaller numbers than this are too near to where float32 underflows, and is slow.
_TINY = 1e-30


class LatestHessian:
    """Serves until some row's curvature has moved by more than this `share`."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._latest: tuple[Tensor, Tensor] | None = None

    def __call__(self, curvatures: Tensor, form: Callable[[], Tensor]) -> Tensor:
        sizes = curvatures.abs()
        margins = self._share * (sizes + _NEGLIGIBLE * sizes.mean())
        if self._latest is None or not ((curvatures - self._latest[0]).abs() <= margins).all():
            self._latest = curvatures, form()
        return self._latest[1]


def gram_in_float32(design: Design, curvatures: Tensor) -> Tensor | None:
    """None if it is so near to singular that it needs all its digits."""
    unit = magnitude(curvatures)
    (gram,) = design.grams((curvatures / unit).float().hardshrink(_TINY))
    # With a floor under the diagonal, terms that may have underflowed fail too.
    margin = _MIN_EIGENVALUE * gram.diagonal().clamp_min(_TINY**0.5)
    failure = torch.linalg.cholesky_ex(gram - margin.diag()).info
    return gram.to(unit) * unit if (failure == 0) & gram.sum().isfinite() else None


def block_inverse(block: Tensor) -> Tensor:
    """Duplicate columns leave flat directions, in which it must not amplify rounding."""
    factor = whitening(block + epsilon(block) ** 0.5 * block.diagonal().diag())
    return (factor @ factor.T).to(block)
