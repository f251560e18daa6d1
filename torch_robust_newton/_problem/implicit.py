"""Each row's curvature through products alone, for so many outputs that (n, k, k) would not fit."""

from functools import cached_property

import torch
from torch import Tensor

from .._tools.calculus import output_gradients_of, vjp
from .._tools.precision import agree, signed_probe

# The rows take turns with so many patterns of signs, so that their errors cancel in a sum.
_PATTERNS = 61


class Implicit:
    """Products by autograd, or in closed form if one such product shows a softmax's curvature."""

    def __init__(self, losses: Tensor, outputs: Tensor) -> None:
        self._outputs, self._gradients_with_graph = outputs, output_gradients_of(losses, outputs)
        self.output_gradients = self._gradients_with_graph.detach().nan_to_num(0, 0, 0)

    @property
    def diagonals(self) -> Tensor:
        """Those of the rows' Hessians: exact for a softmax, and otherwise Hutchinson's estimate."""
        return self._probed[0]

    def times(self, moves: Tensor) -> Tensor:
        """Each row's Hessian times its row of `moves`."""
        if self._probed[1] is None:
            return self._by_autograd(moves)
        shares, factors = self._probed[1]
        return _by_softmax(shares, moves).mul_(factors).nan_to_num_(0, 0, 0)

    def _by_autograd(self, moves: Tensor) -> Tensor:
        (products,) = vjp(self._gradients_with_graph, [self._outputs], moves, again=False)
        return products.nan_to_num_(0, 0, 0)

    @cached_property
    def _probed(self) -> tuple[Tensor, tuple[Tensor, Tensor] | None]:
        """The diagonals. Then, if each Hessian is c (diag p − p pᵀ), the rows' p and c."""
        signs = _signs(self.output_gradients)
        shares = self._outputs.detach().softmax(dim=1).nan_to_num_(0)
        found, expected = self._by_autograd(signs), _by_softmax(shares, signs)
        factors = (_dots(found, expected) / _dots(expected, expected)).nan_to_num_(0, 0, 0)
        sizes = found.norm(dim=1)
        errors = expected.mul_(factors).sub_(found).norm(dim=1)
        if not agree(errors, torch.zeros_like(errors), 16 * (sizes + sizes.mean())):
            return found.abs_(), None
        self._gradients_with_graph = self.output_gradients  # frees the graph
        return (1 - shares).mul_(shares).mul_(factors.abs()), (shares, factors)


def _by_softmax(shares: Tensor, moves: Tensor) -> Tensor:
    return (moves - _dots(shares, moves)).mul_(shares)


def _dots(left: Tensor, right: Tensor) -> Tensor:
    """Row by row, in shape (n, 1), and without a temporary of the size of either."""
    return torch.einsum("nk,nk->n", left, right)[:, None]


def _signs(like: Tensor) -> Tensor:
    draws = signed_probe(like.new_empty(_PATTERNS, like.shape[1]))
    return draws.sign_().repeat(len(like) // _PATTERNS + 1, 1)[: len(like)]
