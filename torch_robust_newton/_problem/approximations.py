"""Cheaper stand-ins for a large linear model's Hessian, and for its inverse.

One that is somewhat off slows Newton's method a little, and does not move its fixed point.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._tools.ranks import Rows
from .._tools.statistics import magnitude
from .dense import Design
from .family import Product

# A row's curvature counts as at least this share of the mean one.
_NEGLIGIBLE = 2e-6
# With a unit diagonal, an eigenvalue above this is far above the rounding of float32.
_MIN_EIGENVALUE = 1e-3
# Smaller numbers than this are too near to where float32 underflows, and is slow.
_TINY = 1e-30
# A block is exact in this many times an even share of the rows.
_OWN_ROWS = 2
# As a share of its diagonal: more than its rounding.
_RIDGE = 1e-4


class LatestHessian:
    """Serves until some curvature has moved by more than this `share`."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._latest: tuple[Tensor, Any] | None = None

    def __call__(self, curvatures: Tensor, form: Callable[[], Any]) -> Any:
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


def block_jacobi(design: Design, curvatures: Tensor, decay: Tensor, rows: Rows) -> Product | None:
    """About the inverse Hessian for coefficients (k, width), from weighted `curvatures` (n, k).

    A class is curved only when in doubt, so each has its own block, given the rows to pay for it.
    """
    if len(decay) * design.width > rows.total:
        curvatures, decay = curvatures.mean(dim=1, keepdim=True), decay.mean(dim=0, keepdim=True)
    blocks = rows.sum(_blocks(design, curvatures.float().hardshrink(_TINY)))
    blocks += decay.diag_embed()
    blocks = torch.cat([blocks.mean(dim=0, keepdim=True), blocks])
    # Duplicate columns leave flat directions, in which there is only rounding to amplify.
    diagonals = blocks.diagonal(0, 1, 2)
    diagonals.mul_(1 + _RIDGE).masked_fill_(diagonals == 0, 1)
    factors, failures = torch.linalg.cholesky_ex(blocks)
    if rows.any(failures.any() | ~factors.sum().isfinite()):
        return None
    inverses = torch.cholesky_inverse(factors).to(decay)

    def solve(vectors: Tensor) -> Tensor:
        # A shift of all outputs is solved apart, so that softmax's flat direction stays unmoved.
        shift = vectors.mean(dim=0)
        rest = ((vectors - shift)[:, None] @ inverses[1:])[:, 0]
        return rest - rest.mean(dim=0) + shift @ inverses[0]

    return solve


def _blocks(design: Design, curvatures: Tensor) -> Tensor:
    """Each is exact in the rows that are most curved in its output. The other rows are shared."""
    n, k = curvatures.shape
    count = _OWN_ROWS * n // k if k > _OWN_ROWS and len(design.pieces) == 1 else 0
    chosen = curvatures.topk(count, dim=0, sorted=False).indices.sort(dim=0).values
    rest = curvatures.scatter(0, chosen, 0)
    shares = (rest.sum(dim=0) / rest.sum()).nan_to_num(0)
    blocks = shares[:, None, None] * design.grams(rest.sum(dim=1, keepdim=True))
    for block, index, own in zip(blocks, chosen.T, curvatures.gather(0, chosen).T):
        block += design.sample(index).grams(own[:, None])[0] if count else 0
    return blocks
