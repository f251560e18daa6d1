"""Cheaper Hessians for a large linear model.

A Hessian that is off by a few percent slows Newton's method a little, and leaves its fixed point
where it is.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .coarse import TINY, narrowed
from .dense import Design

# A Hessian is reused until some row's curvature has moved by the first share. It is then brought up
# to date in the rows that have moved by the second.
_STALE, _MOVED = 0.05, 0.01
# Up to this share of the rows, it is quicker to replace their terms than to add up all anew.
_REPLACED = 0.25
# With a unit diagonal, an eigenvalue above this is far above the rounding of float32.
_LEAST_EIGENVALUE = 1e-3

# The Hessian of a design's rows with these curvatures, computed in their dtype.
Form = Callable[[Design, Tensor], Tensor]


@dataclass
class _Sum:
    """The `hessian` of these `curvatures`. Its rounding is that of the `peak` of its diagonal."""

    curvatures: Tensor
    hessian: Tensor
    peak: Tensor

    def is_well_conditioned(self) -> bool:
        failure = torch.linalg.cholesky_ex(self.hessian - _LEAST_EIGENVALUE * self.peak.diag()).info
        return bool((failure == 0) & self.hessian.sum().isfinite())


class Steering:
    """Reuses the latest Hessian, amends it, or forms one in float32, unless it `is_delicate`.

    A delicate one, which is near to singular, is reused too, but formed only in full precision.
    """

    def __init__(self, design: Design, is_delicate: bool) -> None:
        self.design, self.is_delicate = design, is_delicate
        self._latest: _Sum | None = None

    def hessian(self, form: Form, curvatures: Tensor, size: Tensor) -> Tensor:
        """About `form(design, curvatures)`. The terms of the curvatures have this `size`."""
        latest, found = self._latest, None
        if latest is not None:
            change = (curvatures - latest.curvatures).abs() / (size + 2e-6 * size.mean())
            change = change.amax(dim=(1, 2)).nan_to_num_(torch.inf)
            moved = change > _MOVED
            stale, count = torch.stack([(change > _STALE).sum(), moved.sum()]).tolist()
            if not stale:
                return latest.hessian
            if count <= _REPLACED * len(moved) and not self.is_delicate:
                found = self._amended(form, latest, curvatures, moved)
        if found is None and not self.is_delicate and curvatures.dtype != torch.float32:
            found = self._in_float32(form, curvatures)
        if found is not None and not found.is_well_conditioned():
            found, self.is_delicate = None, True
        if found is None:
            hessian = form(self.design, curvatures)
            found = _Sum(curvatures, hessian, hessian.diagonal().abs())
        self._latest = found
        return found.hessian

    def _amended(self, form: Form, old: _Sum, curvatures: Tensor, moved: Tensor) -> _Sum:
        change = form(self.design.on_rows(moved), (curvatures - old.curvatures)[moved])
        hessian = old.hessian + change
        current = curvatures.where(moved[:, None, None], old.curvatures)
        return _Sum(current, hessian, old.peak.maximum(hessian.diagonal()))

    def _in_float32(self, form: Form, curvatures: Tensor) -> _Sum:
        scaled, unit = narrowed(curvatures)
        hessian = form(self.design, scaled).to(unit.dtype)
        # With a floor under the peak, terms that may have underflowed make the Hessian delicate.
        return _Sum(curvatures, hessian * unit, hessian.diagonal().clamp_min(TINY**0.5) * unit)
