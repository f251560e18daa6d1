"""How the coefficients of a linear model lie in θ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .dense import Design, Piece
from .sparse import SparseDesign


@dataclass(frozen=True)
class Layout:
    """Where in θ the weights (outputs × features, or transposed) and the bias (or -1) start."""

    outputs: int
    features: int
    weight: int
    transposed: int
    bias: int
    sparse: int = False

    def design(self, pieces: Sequence[Piece], counts: Sequence[int], like: Tensor) -> Design:
        kind = SparseDesign if self.sparse else Design
        return kind(pieces, counts, self.bias >= 0, like.new_zeros(0, self.features))

    @property
    def is_in_order(self) -> bool:
        """Whether θ is the coefficient matrix row by row, as with an nn.Linear of one output."""
        return self.weight == 0 if self.outputs == 1 else self.bias < 0 and not self.transposed

    def index(self, device: torch.device) -> Tensor:
        """The positions in θ of the coefficient matrix, with the bias as its last column."""
        k, d = self.outputs, self.features
        weights = self.weight + torch.arange(k * d, device=device)
        weights = weights.view(d, k).T if self.transposed else weights.view(k, d)
        if self.bias < 0:
            return weights
        return torch.cat([weights, self.bias + torch.arange(k, device=device)[:, None]], dim=1)

    def hessian(self, design: Design, column: Callable[[int], Tensor]) -> Tensor:
        """Σ Cᵢ ⊗ aᵢaᵢᵀ over the rows aᵢ of the design, from one `column` of all Cᵢ at a time."""
        k, width = self.outputs, design.width
        blocks = design.empty.new_empty(k, k, width, width)
        for j in range(k):
            blocks[j, j:] = blocks[j:, j] = design.grams(column(j)[:, j:])
        matrix = blocks.transpose(1, 2).reshape(k * width, k * width)
        if self.is_in_order:
            return matrix
        order = self.index(matrix.device).flatten().argsort()
        return matrix[order[:, None], order]
