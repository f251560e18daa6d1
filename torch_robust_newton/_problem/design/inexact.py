"""Cheaper Hessians for a large linear model.

A Hessian that is off by a few percent slows Newton's method a little, and leaves its fixed point
where it is.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...estimators._statistics import magnitude
from .dense import Design
from .layout import Layout

# A Hessian is reused until some row's curvature has moved by this share.
_STALE = 0.05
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


class InexactHessian:
    """Reuses the latest Hessian, or forms one in float32, until one is near to singular."""

    def __init__(self, design: Design, layout: Layout) -> None:
        self.design, self.layout, self._latest = design, layout, LatestHessian(_STALE)
        self.tries_float32 = design.empty.dtype != torch.float32

    def __call__(self, curvatures: Tensor) -> Tensor:
        return self._latest(curvatures, lambda: self._formed(curvatures))

    def _formed(self, curvatures: Tensor) -> Tensor:
        if self.tries_float32:
            unit = magnitude(curvatures)
            scaled = (curvatures / unit).float().hardshrink(_TINY)
            hessian = self.layout.hessian(self.design, lambda _: scaled)
            if _is_well_conditioned(hessian):
                return hessian * unit
            self.tries_float32 = False
        return self.layout.hessian(self.design, lambda _: curvatures)


def _is_well_conditioned(hessian: Tensor) -> bool:
    # With a floor under the diagonal, terms that may have underflowed fail too.
    margin = _MIN_EIGENVALUE * hessian.diagonal().clamp_min(_TINY**0.5)
    failure = torch.linalg.cholesky_ex(hessian - margin.diag()).info
    return bool((failure == 0) & hessian.sum().isfinite())
