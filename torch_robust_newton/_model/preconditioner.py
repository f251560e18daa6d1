"""A stand-in for the inverse Hessian of a linear model with several outputs.

Correlated features slow conjugate gradients, and at first one block of the Hessian undoes that for
all outputs. A fit that goes on gets a block for each, since a class is curved only where in doubt.
"""

import torch
from torch import Tensor

from .._tools.precision import epsilon
from .._tools.ranks import Rows
from .design import Design

# With more features than this for each output, the blocks cost more than they save.
_WIDTH_PER_OUTPUT = 100
# A block is exact in this many times an even share of the rows: those most curved in its output.
_OWN_ROWS = 2
# The outputs go on sharing one block if theirs would have more cells than this, and than the data.
_MOST_CELLS = 2**24
# The blocks serve for this many products, and one more for so many features: a few times as long
# as it takes to form them.
_LIFE, _WIDTH_PER_PRODUCT = 16, 16


class Preconditioner:
    """It takes and gives coefficients of shape (outputs, width), in units of its own."""

    def __init__(self, design: Design, rows: Rows, outputs: int) -> None:
        self.design, self.rows, self.outputs = design, rows, outputs
        is_narrow = design.width <= min(_WIDTH_PER_OUTPUT * outputs, rows.total)
        self.is_worth_it = outputs > 1 and is_narrow and not design.is_sparse
        # Cholesky factors of the mean block, and then of each output's if they have their own.
        self._factors: Tensor | None = None
        self._uses, self._life = 0, _LIFE + design.width / _WIDTH_PER_PRODUCT

    @property
    def is_stale(self) -> bool:
        return self._factors is None or self._uses > self._life

    def __call__(self, vectors: Tensor) -> Tensor:
        assert self._factors is not None
        self._uses += 1
        common, own, given = self._factors[0], self._factors[1:], vectors.to(self._factors.dtype)
        if not len(own):
            return _solved(common, given.T).T.to(vectors.dtype)
        # A shift of all outputs is solved apart, so that softmax's flat direction stays unmoved.
        shift = vectors.mean(dim=0)[:, None].to(given.dtype)
        apart = _solved(own, given[:, :, None] - shift)[:, :, 0].to(vectors.dtype)
        return apart - apart.mean(dim=0) + _solved(common, shift).T

    def form(self, curvatures: Tensor, decay: Tensor) -> bool:
        """From each row's weighted `curvatures` (n, outputs). Returns whether that has worked."""
        width = self.design.width
        has_room = self.outputs * width**2 <= max(_MOST_CELLS, self.rows.total * width)
        if self._factors is not None and has_room:
            own = self._own_blocks(curvatures)
            blocks = torch.cat([own.mean(dim=0, keepdim=True), own])
        else:
            blocks = self.design.grams(curvatures.mean(dim=1, keepdim=True))
        blocks = self.rows.sum(blocks)
        diagonals = blocks.diagonal(0, 1, 2)
        diagonals += torch.cat([decay.mean(dim=0, keepdim=True), decay])[: len(blocks)]
        blocks /= diagonals.max()
        # Duplicate columns leave flat directions, in which there is only rounding to amplify.
        diagonals.mul_(1 + epsilon(self.design.empty) ** 0.5).masked_fill_(diagonals == 0, 1)
        factors, failures = torch.linalg.cholesky_ex(blocks.to(self.design.empty.dtype))
        has_failed = self.rows.any(failures.any() | ~factors.diagonal(0, 1, 2).sum().isfinite())
        self._factors, self._uses = None if has_failed else factors, 0
        return not has_failed

    def _own_blocks(self, curvatures: Tensor) -> Tensor:
        design, count = self.design, _OWN_ROWS * len(curvatures) // self.outputs
        if count >= len(curvatures) or len(design.pieces) > 1:
            return design.grams(curvatures)
        chosen = curvatures.topk(count, dim=0, sorted=False).indices.sort(dim=0).values
        rest = curvatures.scatter(0, chosen, 0)
        shares = (rest.sum(dim=0) / rest.sum()).nan_to_num(0)
        blocks = shares[:, None, None] * design.grams(rest.sum(dim=1, keepdim=True))
        for block, index, own in zip(blocks, chosen.T, curvatures.gather(0, chosen).T):
            block += design.sample(index).grams(own[:, None])[0]
        return blocks


def _solved(factors: Tensor, columns: Tensor) -> Tensor:
    """`cholesky_solve` would copy the factors, which takes ten times as long."""
    half = torch.linalg.solve_triangular(factors, columns, upper=False)
    return torch.linalg.solve_triangular(factors.mT, half, upper=True)
