"""The rows of dense and sparse matrices: how to take some, and which hold a bad cell.

Sparse ones are worked on as compressed rows (CSR). Bad cells are NaN, infinities, and fill values
such as 1e30.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .numerics import ENORMOUS, at_least_float32
from .process import ignoring
from .ranks import Rows

_BETA = "Sparse .* support is in beta"
# An enormous cell is a measurement only if it is within this factor of its column's ordinary ones.
_ABSURD = 1e12
_SURVEYED = 1000


def is_sparse(tensor: Tensor) -> bool:
    return tensor.layout != torch.strided


def is_sparse_matrix(tensor: Tensor) -> bool:
    layouts = (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc)
    return tensor.layout in layouts and tensor.ndim == 2 and not tensor.dense_dim()


def compressed(matrix: Tensor) -> Tensor:
    with ignoring(_BETA):
        return matrix.detach().to_sparse_csr()


def in_layout(matrix: Tensor, layout: torch.layout) -> Tensor:
    return matrix if matrix.layout == layout else matrix.to_sparse(layout=layout)


def assemble(lengths: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    """The matrix whose rows hold `lengths` of these entries each."""
    # A product would convert wider indices at every call.
    dtype = torch.int32 if max(len(values), width) < 2**31 else torch.int64
    starts, columns = F.pad(lengths.cumsum(dim=0), (1, 0)).to(dtype), columns.to(dtype)
    shape = len(lengths), width
    with ignoring(_BETA):
        return torch.sparse_csr_tensor(
            starts, columns, values, shape, device=values.device, check_invariants=False
        )


def row_lengths(matrix: Tensor) -> Tensor:
    return matrix.crow_indices().diff()


def with_values(matrix: Tensor, values: Tensor) -> Tensor:
    return assemble(row_lengths(matrix), matrix.col_indices(), values, matrix.shape[1])


def stacked(matrices: list[Tensor]) -> Tensor:
    parts = [(row_lengths(m), m.col_indices(), m.values()) for m in matrices]
    lengths, columns, values = map(torch.cat, zip(*parts))
    return assemble(lengths, columns, values, matrices[0].shape[1])


def selectable(tensor: Tensor) -> Tensor:
    """Torch does arithmetic with wide unsigned integers, but cannot always select their rows."""
    return tensor.long() if tensor.dtype in (torch.uint16, torch.uint32, torch.uint64) else tensor


def take_rows(tensor: Tensor, rows: slice | Tensor) -> Tensor:
    """`tensor[rows]`, in the same layout, whether that is dense or sparse."""
    rows = rows if isinstance(rows, slice) else rows.to(tensor.device)
    if not is_sparse(tensor):
        return tensor[rows]
    matrix = compressed(tensor)
    starts, lengths = matrix.crow_indices()[:-1][rows].long(), row_lengths(matrix)[rows].long()
    shifts = (starts + lengths - lengths.cumsum(dim=0)).repeat_interleave(lengths)
    entries = torch.arange(len(shifts), device=shifts.device) + shifts
    part = assemble(
        lengths, matrix.col_indices()[entries], matrix.values()[entries], matrix.shape[1]
    )
    return in_layout(part, tensor.layout)


def row_sums(matrix: Tensor, values: Tensor) -> Tensor:
    """The sum in each row, with `values` in place of the entries."""
    return with_values(matrix, values) @ values.new_ones(matrix.shape[1])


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
    pool = rows.draw(_SURVEYED)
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
