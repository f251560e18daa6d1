"""Each row's curvature through products alone, for so many outputs that (n, k, k) would not fit."""

from functools import cached_property

from torch import Tensor

from .._tools.calculus import output_gradients_of, vjp
from .._tools.precision import signed_probe


class Implicit:
    """Products by autograd."""

    def __init__(self, losses: Tensor, outputs: Tensor) -> None:
        self._outputs, self._gradients_with_graph = outputs, output_gradients_of(losses, outputs)
        self.output_gradients = self._gradients_with_graph.detach().nan_to_num(0, 0, 0)

    @cached_property
    def diagonals(self) -> Tensor:
        """Hutchinson's estimate of those of the rows' Hessians."""
        return self.times(signed_probe(self.output_gradients).sign_()).abs_()

    def times(self, moves: Tensor) -> Tensor:
        """Each row's Hessian times its row of `moves`."""
        (products,) = vjp(self._gradients_with_graph, [self._outputs], moves, again=False)
        return products.nan_to_num_(0, 0, 0)
