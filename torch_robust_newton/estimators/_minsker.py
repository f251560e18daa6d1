"""The mean of heavy-tailed symmetric matrices, in section 4.3 of Ioannou, Pydi and Loh.

Minsker, "Sub-Gaussian estimators of the mean of a random matrix with heavy-tailed entries",
Annals of Statistics, 2018.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._tools.checks import check_range
from .._tools.statistics import blocks, distances, magnitude, median, positive, smallest
from ._base import Estimator

# The pilot and the variance clip deviations at this multiple of their upper quartile.
_CLIP_FACTOR = 3
# Loose enough for Hessians that were computed in half precision.
_ASYMMETRY = 0.05


@dataclass(frozen=True)
class MinskerMean(Estimator):
    """The mean of symmetric matrices `(n, p, p)`, with large eigenvalues shrunk logarithmically.

    It returns `P + Σ ψ(θ (Yᵢ - P)) / (n θ)`, where Catoni's ψ acts on eigenvalues. The pilot P is
    a clipped mean, θ = √(2 log(2p/δ) / n) / σ, and σ² is a clipped estimate of ‖E (Y - P)²‖.

    It ignores the order of rows, and follows a shift or a rescaling. It is meant for heavy tails,
    not for contamination: an outlier's pull grows with the logarithm of its size, as long as
    outliers are fewer than a quarter. The result is symmetric, but need not be definite.

    Args:
        delta: The failure probability δ, in (0, 1). A smaller one shrinks more.

    Example:
        >>> X = torch.randn(2000, 2)
        >>> covariance = MinskerMean()(X[:, :, None] * X[:, None])
        >>> bool((covariance - torch.eye(2)).norm() < 0.3)
        True
    """

    delta: float = 0.01

    def __post_init__(self) -> None:
        check_range("delta", self.delta, 0, 1, "()")

    def _check_shape(self, shape: torch.Size) -> None:
        if len(shape) != 3 or shape[1] != shape[2]:
            raise ValueError(
                f"MinskerMean averages symmetric matrices of shape (n, p, p), not {tuple(shape)}. "
                "Pass it as hessian_estimator=, and another estimator for losses and gradients."
            )

    def _estimate(self, rows: Tensor) -> Tensor:
        n, p = len(rows), math.isqrt(rows.shape[1])
        rows = _symmetrize(rows.reshape(n, p, p)).flatten(1)
        # The pilot is a clipped mean. The copy becomes the deviations from it.
        pilot = median(rows)
        radius, divisors = _clipping(rows.sub_(pilot))
        pilot += (shift := (radius / divisors) @ rows / n)
        radius, divisors = _clipping(rows.sub_(shift))
        stacked = rows.div_(divisors[:, None]).view(-1, p)
        sigma = radius * torch.linalg.eigvalsh(stacked.T @ stacked / n)[-1].sqrt()
        if sigma == 0:
            return pilot
        width = sigma * math.sqrt(n / (2 * math.log(2 * p / self.delta)))
        deviations = rows.mul_(divisors[:, None]).view(n, p, p)
        return pilot + sum(_influence(block, width) for block in blocks(deviations)) / n * width


def _symmetrize(matrices: Tensor) -> Tensor:
    """Remove asymmetry that is due to rounding, and refuse any more."""
    sizes = magnitude(matrices, dim=(1, 2))
    halves = (matrices - matrices.mT).div_(-2)
    if (2 * halves.amax(dim=(1, 2)) > _ASYMMETRY * (sizes + sizes.median())).any():
        raise ValueError(
            "MinskerMean averages symmetric matrices, such as those that hessian_estimator= gets, "
            "but these are not symmetric. Pass (Y + Y.mT) / 2, or use another estimator."
        )
    return halves.add_(matrices)


def _clipping(deviations: Tensor) -> tuple[Tensor, Tensor]:
    """A radius, and the divisors that put the deviations in that unit, and clip them at one."""
    lengths = distances(deviations, deviations.new_zeros(1))
    radius = _CLIP_FACTOR * smallest(lengths, math.ceil(0.75 * len(lengths)))
    return radius, positive(lengths.maximum(radius))


def _influence(deviations: Tensor, width: Tensor) -> Tensor:
    """The sum of ψ(deviation / width), flat, where ψ(x) = sign(x) log(1 + |x| + x²/2)."""
    sizes = magnitude(deviations, dim=(1, 2))
    values, vectors = torch.linalg.eigh(deviations / sizes[:, None, None])
    x = (values.abs() * sizes[:, None] / width).clamp_max(torch.finfo(values.dtype).max)
    # Factored so that x is never squared.
    psi = values.sign() * (x.log1p() + (x / (1 + x) * x / 2).log1p())
    total = torch.einsum("nik,njk->ij", vectors * psi[:, None, :], vectors)
    return (total + total.T).flatten() / 2
