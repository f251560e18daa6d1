"""What all estimators share: input checks, non-finite rows, precision and overflow."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor

from .._tools.numerics import at_least_float32
from .._tools.process import threads_for
from .._tools.statistics import magnitude

Reducer = Callable[[Tensor], Tensor]


class Estimator(ABC):
    """A stateless, deterministic estimate of the mean of a tensor's rows."""

    # How many of its cells take as long in one operation as a cell of a product of matrices does.
    _lightness = 1

    def __call__(self, samples: Tensor) -> Tensor:
        """Reduce `(n, ...)` to `(...)`, on the same device and in the same dtype.

        Rows that hold a NaN or an infinity are left out. The result is detached from autograd.
        """
        check_samples(samples)
        self._check_shape(samples.shape)
        with threads_for(samples.numel() // self._lightness):
            return reduce_rows(self._estimate, samples, self._pool)

    def _check_shape(self, shape: torch.Size) -> None:  # noqa: B027
        """Refuse a shape that the estimator has no meaning for. Most take any."""

    def _pool(self, rows: Tensor) -> Tensor:
        """What `_estimate` gets: means that cover all rows, if it needs no more than those."""
        return rows

    @abstractmethod
    def _estimate(self, rows: Tensor) -> Tensor:
        """Reduce `(n, d)` to `(d,)`. The rows can be summed without overflow, but not squared."""


def check_samples(samples: object) -> None:
    """Require a floating-point tensor with at least one row."""
    if not isinstance(samples, Tensor):
        raise TypeError(
            f"The samples must be a tensor, not {type(samples).__name__}. "
            "Convert them with torch.as_tensor or torch.stack."
        )
    if not samples.is_floating_point():
        raise TypeError(
            f"The samples must be real floating-point numbers, not {samples.dtype}. "
            "Convert them with .float()."
        )
    if samples.layout != torch.strided:
        raise TypeError(
            f"The samples must be dense, not {samples.layout}. Convert them with .to_dense()."
        )
    if samples.ndim == 0:
        raise ValueError(
            "The samples must have shape (n, ...), but they are a scalar. "
            'Pass one row per sample; for a loss, use reduction="none".'
        )
    if len(samples) == 0:
        raise ValueError(
            f"The samples are empty, with shape {tuple(samples.shape)}. Pass at least one row."
        )


def reduce_rows(estimate: Reducer, samples: Tensor, pool: Reducer = Tensor.detach) -> Tensor:
    """Apply a scale-equivariant `estimate` to the finite rows, flat and in float32 or better."""
    if samples.numel() == 0:
        return samples.new_empty(samples.shape[1:])
    rows = at_least_float32(samples.detach().reshape(len(samples), -1))
    # A power of two rescales without rounding, and this one leaves room to add up every entry.
    headroom = 2.0 ** (8 * rows.numel()).bit_length()
    limit = torch.finfo(rows.dtype).max / headroom
    kind = rows.device.type
    exact = (
        torch.autocast(kind, enabled=False) if torch.is_autocast_enabled(kind) else nullcontext()
    )
    with exact, torch.inference_mode():
        pooled = pool(rows)
        if all(abs(end) <= limit for end in torch.stack(pooled.aminmax()).tolist()):
            mean = estimate(pooled)
        else:
            rows = _finite_rows(rows)
            scale = headroom if magnitude(rows) > limit else 1
            mean = estimate(pool(rows.div_(scale))) * scale
    # A copy, because an estimate can be a view of one of the caller's rows.
    return mean.to(samples.dtype, copy=True).reshape(samples.shape[1:])


def _finite_rows(rows: Tensor) -> Tensor:
    """A copy of the rows without NaN or infinity."""
    finite = rows[magnitude(rows, dim=1).isfinite()]
    if not len(finite):
        raise ValueError(
            f"Each of the {len(rows)} samples holds a NaN or an infinity, so none is left to "
            "average. Look for a column of missing values, or for parameters that have diverged."
        )
    return finite
