"""What torch lacks for a sparse matrix. The work is done on compressed rows (CSR)."""

import torch
from torch import Tensor

from .process import ignoring

_BETA = "Sparse .* support is in beta"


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
    starts = torch.cat([lengths.new_zeros(1), lengths.cumsum(dim=0)]).to(columns.dtype)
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
    parts = [(row_lengths(m).long(), m.col_indices().long(), m.values()) for m in matrices]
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
    if isinstance(rows, slice) and rows.indices(len(tensor)) == (0, len(tensor), 1):
        return tensor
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
