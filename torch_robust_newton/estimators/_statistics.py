"""Medians, norms and principal axes that cope with ties and extreme magnitudes."""

import torch
from torch import Tensor


def smallest(values: Tensor, rank: int) -> Tensor:
    """The `rank`-th smallest along the last dimension, counting from 1."""
    if torch.are_deterministic_algorithms_enabled():  # CUDA then refuses kthvalue in older releases
        return values.sort().values[..., rank - 1]
    return values.kthvalue(rank).values


def median(values: Tensor) -> Tensor:
    """The median along the first dimension: for an even count, the mean of the two middles."""
    # Selection is much faster along a contiguous dimension.
    columns = values.movedim(0, -1).contiguous()
    lower_half = columns.topk(len(values) // 2 + 1, largest=False, sorted=False).values
    return lower_half.topk(2 - len(values) % 2).values.mean(dim=-1)


def magnitude(values: Tensor, dim: int | tuple[int, ...] = ()) -> Tensor:
    """The largest absolute value, kept positive: a divisor that makes squaring safe."""
    return values.abs().amax(dim).clamp_min(torch.finfo(values.dtype).tiny)


def row_norms(rows: Tensor) -> Tensor:
    """The Euclidean norm of each row, even where its square would overflow or underflow."""
    peaks = magnitude(rows, dim=1)
    return torch.linalg.vector_norm(rows / peaks[:, None], dim=1) * peaks


def tie_margin(lengths: Tensor) -> Tensor:
    """The gap within which lengths count as tied: projection rounds equal rows differently."""
    return lengths * torch.finfo(lengths.dtype).eps ** 0.75


def clip_rows(rows: Tensor, norms: Tensor, radius: Tensor) -> Tensor:
    """Pull the rows whose `norms` exceed `radius` towards the origin, onto that sphere."""
    norms = norms[:, None]
    return torch.where(norms > radius, rows / norms * radius, rows)


def principal_axes(centred: Tensor, count: int) -> Tensor:
    """The top `count` principal axes of `(n, d)` rows, as orthonormal columns, the largest last.

    Axes without variance are arbitrary, so they are left out and fewer may come back.
    """
    n, d = centred.shape
    scaled = centred / magnitude(centred)
    variances, axes = torch.linalg.eigh(scaled.T @ scaled if d <= n else scaled @ scaled.T)
    rounding = variances[-1] * max(n, d) * torch.finfo(scaled.dtype).eps
    count = min(count, int((variances > rounding).sum()))
    axes = axes[:, len(axes) - count :]
    if d <= n:
        return axes
    # Dividing by the singular values instead would leave the weak axes far from orthogonal.
    return torch.linalg.qr(scaled.T @ axes.flip(1)).Q.flip(1)
