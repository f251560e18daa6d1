"""The design matrix of a linear model on sparse features."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from .._tools.matrices import compressed, row_sums, stacked, take_rows, with_values
from .._tools.numerics import cell_hashes
from .._tools.ranks import Rows
from .._tools.statistics import block_cells
from .dense import Design


def _times(matrix: Tensor, columns: Tensor) -> Tensor:
    """The product with a vector has a kernel of its own, which takes a third of the time."""
    return matrix.mv(columns[:, 0])[:, None] if columns.shape[1] == 1 else matrix @ columns


class SparseDesign(Design):
    """A `Design` that is never centred, since that would fill it in.

    It holds the entries of all pieces, once by row and once by column, so that the products with
    the matrix and with its transpose are equally fast. Only `take`, `slices`, `tiles` and `dense`
    give dense rows: keep those to a narrow design, or to few rows.
    """

    is_sparse = True

    @cached_property
    def by_row(self) -> Tensor:
        """The features, as one CSR matrix."""
        parts = [compressed(piece()) for piece in self.pieces] or [compressed(self.empty)]
        return stacked(parts)

    @cached_property
    def by_column(self) -> Tensor:
        """Their transpose, as one CSR matrix."""
        return compressed(self.by_row.t())

    def measure_columns(self, rows: Rows, centred: bool) -> None:
        # A column's share of entries times their geometric mean, which outliers hardly move.
        sizes = self.by_column.values().abs()
        terms = (sizes > 0).to(sizes.dtype), sizes.log().nan_to_num(0, 0, 0)
        counts, logs = rows.sum(torch.stack([row_sums(self.by_column, term) for term in terms]))
        self.typical = self._with_bias((logs / counts.clamp_min(1)).exp() * counts / rows.total, 1)

    def sample(self, index: Tensor) -> Design:
        matrix = take_rows(self.by_row, index)
        return self.like([lambda: matrix], [len(matrix)])

    def take(self, index: Tensor) -> Tensor:
        return take_rows(self.by_row, index).to_dense()

    def forward(self, coefficients: Tensor) -> Tensor:
        outputs = _times(self.by_row, coefficients[:, : self.features].T)
        return outputs + coefficients[:, -1] if self.has_bias else outputs

    def hashes(self) -> Tensor:
        matrix = self.by_row
        cells = cell_hashes(matrix.values(), self.hash_factors[matrix.col_indices()])
        sums = torch.cat([cells.new_zeros(1), cells]).cumsum(dim=0)
        return sums[matrix.crow_indices()].diff().int()

    def backward(self, gradients: Tensor) -> Tensor:
        return self._with_bias(_times(self.by_column, gradients).T, gradients.sum(dim=0))

    def grams(self, weights: Tensor) -> Tensor:
        total = weights.new_empty(weights.shape[1], self.width, self.width)
        weights = weights.to(self.empty.dtype)
        columns, d = self.by_column, self.features
        for gram, factors in zip(total, weights.T):
            scaled = with_values(columns, columns.values() * factors[columns.col_indices()])
            # Every build of torch multiplies two sparse matrices in COO on a CPU. CUDA can fail to.
            product = torch.sparse.mm(
                scaled.to_sparse_coo().cpu(), self.by_row.to_sparse_coo().cpu()
            )
            gram[:d, :d] = product.to_dense()
        if self.has_bias:
            total[:, d] = total[:, :, d] = self.backward(weights)
        return total

    def squares(self, weights: Tensor) -> Tensor:
        squared = with_values(self.by_column, self.by_column.values().square())
        return self._with_bias(squared @ weights, weights.sum())

    def slices(self) -> Iterator[tuple[slice, Tensor]]:
        height, count = max(1, block_cells(self.empty) // self.width), sum(self.counts)
        for start in range(0, count, height):
            rows = slice(start, min(start + height, count))
            yield rows, take_rows(self.by_row, rows).to_dense()

    def _with_bias(self, values: Tensor, last: Tensor | float) -> Tensor:
        if not self.has_bias:
            return values
        return torch.cat([values, (values.new_zeros(values.shape[:-1]) + last)[..., None]], dim=-1)
