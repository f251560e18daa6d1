"""Cheaper Hessians for a large linear model.

A Hessian that is off by a few percent slows Newton's method a little, and leaves its fixed point
where it is.
"""

import torch
from torch import Tensor

from .dense import Design
from .float32 import TINY, in_float32
from .layout import Layout

# A Hessian is reused until some row's curvature has moved by this share.
_STALE = 0.05
# A row's curvature counts as at least this share of the mean one.
_NEGLIGIBLE = 2e-6
# With a unit diagonal, an eigenvalue above this is far above the rounding of float32.
_MIN_EIGENVALUE = 1e-3


class InexactHessian:
    """Reuses the latest Hessian, or forms one in float32, until one is near to singular."""

    def __init__(self, design: Design, layout: Layout) -> None:
        self.design, self.layout = design, layout
        # With several outputs, as in softmax, the Hessian is often singular.
        self.tries_float32 = layout.outputs == 1 and design.empty.dtype != torch.float32
        self._latest: tuple[Tensor, Tensor] | None = None

    def __call__(self, curvatures: Tensor) -> Tensor:
        if self._latest is None or not _are_close(curvatures, self._latest[0]):
            self._latest = curvatures, self._formed(curvatures)
        return self._latest[1]

    def _formed(self, curvatures: Tensor) -> Tensor:
        if self.tries_float32:
            scaled, unit = in_float32(curvatures)
            hessian = self.layout.hessian(self.design, scaled).to(unit.dtype)
            if _is_well_conditioned(hessian):
                return hessian * unit
            self.tries_float32 = False
        return self.layout.hessian(self.design, curvatures)


def _are_close(curvatures: Tensor, others: Tensor) -> bool:
    sizes = curvatures.abs()
    margins = _STALE * (sizes + _NEGLIGIBLE * sizes.mean())
    return bool(((curvatures - others).abs() <= margins).all())


def _is_well_conditioned(hessian: Tensor) -> bool:
    # With a floor under the diagonal, terms that may have underflowed fail too.
    margin = _MIN_EIGENVALUE * hessian.diagonal().clamp_min(TINY**0.5)
    failure = torch.linalg.cholesky_ex(hessian - margin.diag()).info
    return bool((failure == 0) & hessian.sum().isfinite())
