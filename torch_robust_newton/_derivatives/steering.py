"""Cheaper Hessians for a large linear model.

A Hessian that is off by a few percent slows Newton's method a little, and leaves its fixed point
where it is.
"""

from collections.abc import Callable

import torch
from torch import Tensor

# Curvatures that have moved by less than this share leave the Hessian as it is.
_MOVED = 0.05
# With a unit diagonal, an eigenvalue above this is far above the rounding of float32.
_LEAST_EIGENVALUE = 1e-3
# Smaller numbers than this are too near to where float32 underflows.
_TINY = 1e-30


class Steering:
    """Reuses the latest Hessian while it holds, and forms others in float32 while that will do."""

    def __init__(self) -> None:
        self._latest: tuple[Tensor, Tensor] | None = None
        self._needs_precision = False

    def hessian(self, form: Callable[[Tensor], Tensor], curvatures: Tensor, size: Tensor) -> Tensor:
        """About `form(curvatures)`, which works in their dtype. Their terms have this `size`."""
        if self._latest is None or _has_moved(curvatures, self._latest[0], size):
            rough = self._in_float32(form, curvatures)
            self._latest = curvatures, form(curvatures) if rough is None else rough
        return self._latest[1]

    def _in_float32(self, form: Callable[[Tensor], Tensor], curvatures: Tensor) -> Tensor | None:
        # With several outputs, as in softmax, the Hessian is often singular.
        if self._needs_precision or curvatures.dtype == torch.float32 or curvatures.shape[1] > 1:
            return None
        unit = curvatures.abs().amax()
        scaled = (curvatures / unit).float()
        hessian = form(scaled.masked_fill_(scaled.abs() < _TINY, 0)).to(curvatures.dtype)
        self._needs_precision = not _is_well_conditioned(hessian)
        return None if self._needs_precision else hessian * unit


def _has_moved(new: Tensor, old: Tensor, size: Tensor) -> bool:
    return not ((new - old).abs() <= _MOVED * size + 1e-7 * size.mean()).all()


def _is_well_conditioned(hessian: Tensor) -> bool:
    diagonal = hessian.diagonal()
    failure = torch.linalg.cholesky_ex(hessian - _LEAST_EIGENVALUE * diagonal.diag()).info
    return bool((failure == 0) & hessian.sum().isfinite() & (diagonal.min() > _TINY**0.5))
