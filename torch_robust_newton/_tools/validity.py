"""Tells measurements from NaN, infinities and fill values such as 1e30."""

from collections.abc import Callable

import torch
from torch import Tensor

from .numerics import ENORMOUS, at_least_float32
from .ranks import Rows
from .sparse import compressed, is_sparse, row_sums

# An enormous cell is a measurement only if it is within this factor of its column's ordinary ones.
_ABSURD = 1e12
_SURVEYED = 1000


def row_sizes(values: Tensor) -> Tensor:
    """The norm of each row: NaN or infinite where a cell is, or where its square overflows."""
    if is_sparse(values):
        matrix = compressed(values)
        return row_sums(matrix, at_least_float32(matrix.values()).square()).sqrt()
    return torch.linalg.vector_norm(at_least_float32(_flat(values)), dim=1)


def valid_rows(values: Tensor, rows: Rows) -> Tensor:
    """Which rows of `values` hold no bad cell."""
    device = rows.ranks.device

    def take(index: Tensor) -> Tensor:
        return _flat(values[index.to(values.device)]).to(device)

    return screen(row_sizes(values).to(device), None if is_sparse(values) else take, rows)


def screen(sizes: Tensor, take: Callable[[Tensor], Tensor] | None, rows: Rows) -> Tensor:
    """`valid_rows` from the rows' sizes, and a way to `take` the cells of some rows.

    Sparse rows need none: their columns are mostly zero, so every enormous cell is absurd.
    """
    valid = sizes < ENORMOUS
    suspect = sizes.isfinite() & ~valid
    if take is None or not rows.any(suspect):
        return valid
    pool = rows.sample(_SURVEYED)
    limits = (_ABSURD * _ordinary(pool.join(take(pool.index)))).clamp_min(ENORMOUS)
    return valid.masked_scatter(suspect, (take(suspect.nonzero()[:, 0]).abs() < limits).all(dim=1))


def _ordinary(survey: Tensor) -> Tensor:
    """Each column's lower quartile of distinct sizes: a fill value counts once, however common."""
    ordered = survey.abs().nan_to_num(torch.inf, torch.inf).sort(dim=0).values
    is_new = ordered.diff(dim=0, prepend=-torch.ones_like(ordered[:1])) > 0
    ranks = (is_new & ordered.isfinite()).cumsum(dim=0)
    return ordered.where(4 * ranks >= ranks[-1], torch.inf).amin(dim=0)


def _flat(values: Tensor) -> Tensor:
    return values.detach() if values.ndim == 2 else values.detach().unsqueeze(-1).flatten(1)
