"""A stand-in for the inverse Hessian of a linear model with several outputs.

Correlated features slow conjugate gradients, and at first one block of the Hessian undoes that for
all outputs. A fit that goes on gets a block for each, since a class is curved only where in doubt.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._tools.precision import epsilon
from ..._tools.ranks import Rows
from .dense import Design

# With more features than this for each output, the blocks cost more than they save.
_WIDTH_PER_OUTPUT = 100
# A block is exact in this many times an even share of the rows: those most curved in its output.
_OWN_ROWS = 2
# The outputs go on sharing one block if theirs would have more cells than this, and than the data.
_MAX_CELLS = 2**24
# The blocks serve for this many products, and one more for so many features: a few times as long
# as it takes to form them.
_MIN_USES = 16
_WIDTH_PER_PRODUCT = 16
# An output's coefficients are rescaled by this factor at most, or rounding would steer them.
_MAX_SCALE = 1e6

Solve = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class _Blocks:
    """The mean block of the Hessian, and then each output's if they have their own.

    Attributes:
        factors: Their Cholesky factors, in a unit of their own.
        diagonals: Those of the outputs' blocks, with weight decay.
        shapes: The same without decay, per unit of an output's total curvature.
    """

    factors: Tensor
    diagonals: Tensor
    shapes: Tensor

    def solve(self, vectors: Tensor, scales: Tensor) -> Tensor:
        # A shift of all outputs is solved apart, so that softmax's flat direction stays unmoved.
        shift, common, own = vectors.mean(dim=0), self.factors[0], self.factors[1:]
        rest = (vectors - shift) * scales
        rest = _solved(own, rest[:, :, None])[:, :, 0] if len(own) else _solved(common, rest.T).T
        rest = rest * scales
        return rest - rest.mean(dim=0) + _solved(common, shift[:, None]).T


class Preconditioner:
    """It serves from step to step, rescaled by each output's total curvature, until it is old."""

    def __init__(self, design: Design, rows: Rows, outputs: int) -> None:
        self.design, self.rows, self.outputs = design, rows, outputs
        is_narrow = design.width <= min(_WIDTH_PER_OUTPUT * outputs, rows.total)
        self.is_worth_it = outputs > 1 and is_narrow and not design.is_sparse
        self._blocks: _Blocks | None = None
        self._uses, self._life = 0, _MIN_USES + design.width / _WIDTH_PER_PRODUCT

    def inverse(self, curvatures: Tensor, decay: Tensor) -> Solve | None:
        """For coefficients (outputs, width), from each row's weighted `curvatures` (n, outputs)."""
        totals = self.rows.sum(curvatures.sum(dim=0))[:, None]
        if self._blocks is None or self._uses > self._life:
            self._blocks, self._uses = self._formed(curvatures, totals, decay), 0
        if (blocks := self._blocks) is None:
            return None
        present = blocks.shapes * totals + decay
        scales = (blocks.diagonals / present).sqrt().nan_to_num(1, 1).clamp_max(_MAX_SCALE)

        def solve(vectors: Tensor) -> Tensor:
            self._uses += 1
            return blocks.solve(vectors, scales.where(scales > 0, 1))

        return solve

    def _formed(self, curvatures: Tensor, totals: Tensor, decay: Tensor) -> _Blocks | None:
        width = self.design.width
        has_room = self.outputs * width**2 <= max(_MAX_CELLS, self.rows.total * width)
        if self._blocks is not None and has_room:
            own = self._own_blocks(curvatures)
            blocks = self.rows.sum(torch.cat([own.mean(dim=0, keepdim=True), own]))
            decay = torch.cat([decay.mean(dim=0, keepdim=True), decay])
        else:
            blocks = self.rows.sum(self.design.grams(curvatures.mean(dim=1, keepdim=True)))
            totals, decay = totals.mean(dim=0, keepdim=True), decay.mean(dim=0, keepdim=True)
        diagonals, outputs = blocks.diagonal(0, 1, 2), slice(-len(totals), None)
        shapes = diagonals[outputs] / totals
        sizes = diagonals.add_(decay)[outputs].clone()
        blocks /= sizes.max()
        # Duplicate columns leave flat directions, in which there is only rounding to amplify.
        diagonals.mul_(1 + epsilon(self.design.empty) ** 0.5).masked_fill_(diagonals == 0, 1)
        factors, failures = torch.linalg.cholesky_ex(blocks.to(self.design.empty.dtype))
        if self.rows.any(failures.any() | ~factors.diagonal(0, 1, 2).sum().isfinite()):
            return None
        return _Blocks(factors, sizes, shapes)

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
    half = torch.linalg.solve_triangular(factors, columns.to(factors.dtype), upper=False)
    return torch.linalg.solve_triangular(factors.mT, half, upper=True).to(columns.dtype)
