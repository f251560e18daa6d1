"""Each row's loss to second order in that row's outputs."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vecdot

from .._tools.calculus import vjp
from .._tools.precision import epsilon, signed_probe
from .losses import KnownLoss, LossFn, Product

# As a share of the curvature of a parabola to the minimum: one that is as good as none.
_FLAT = 1e-3
# Beyond this many outputs, the diagonal of a row's curvature is estimated.
_MAX_EXACT = 4


def nudge(like: Tensor) -> float:
    """Far below an output in any units that the dtype can hold the square of."""
    return 1e-100 if like.dtype == torch.float64 else 1e-18


def off_zero(outputs: Tensor) -> Tensor:
    """Losses that are built on abs() have the wrong derivatives at exactly 0."""
    return outputs.detach().masked_fill(outputs == 0, nudge(outputs))


def differentiated(loss_fn: LossFn, outputs: Tensor) -> tuple[Tensor, Tensor, Product]:
    """The losses, their gradients, and the product of each row's Hessian with its row of moves."""
    if isinstance(loss_fn, KnownLoss):
        losses, (gradients, times) = loss_fn(outputs), loss_fn.derivatives(outputs)
    else:
        leaf = off_zero(outputs).requires_grad_()
        losses = loss_fn(leaf)
        (gradients,) = vjp(losses, [leaf], torch.ones_like(losses), again=True)

        def times(moves: Tensor) -> Tensor:
            return vjp(gradients, [leaf], moves)[0]

    # A saturated loss can give NaN for 0, and an overflowed row must still vanish at weight 0.
    finite = gradients.detach().nan_to_num(0, 0, 0)
    return losses.detach(), finite, lambda moves: times(moves).nan_to_num(0, 0, 0)


@dataclass
class Local:
    """Each loss's gradient (n, k), and its Hessian as the product `times` with moves (n, k)."""

    gradients: Tensor
    times: Product

    @classmethod
    def of(cls, loss_fn: LossFn, outputs: Tensor) -> "Local":
        _, gradients, times = differentiated(loss_fn, outputs)
        if outputs.shape[1] == 1:
            return cls(gradients, times(torch.ones_like(gradients)).mul)
        return cls(gradients, times)

    def column(self, output: int) -> Tensor:
        """That column of each row's Hessian."""
        unit = torch.zeros_like(self.gradients)
        unit[:, output] = 1
        return self.times(unit)

    @cached_property
    def curvatures(self) -> Tensor:
        """The Hessians: (n, k, k)."""
        columns = list(map(self.column, range(self.gradients.shape[1])))
        return torch.stack(columns, dim=2) if columns else self.gradients.diag_embed()

    @cached_property
    def diagonals(self) -> Tensor:
        """Those of the Hessians: (n, k). For many outputs, they are Hutchinson's estimate."""
        if self.gradients.shape[1] <= _MAX_EXACT:
            return self.curvatures.diagonal(0, 1, 2)
        return self.times(signed_probe(self.gradients).sign_()).abs_()

    def weighted(self, weights: Tensor, outer: Tensor | None = None) -> "Local":
        """For a function of each loss, with these first and second derivatives."""

        def times(moves: Tensor) -> Tensor:
            curved = self.times(moves) * weights[:, None]
            if outer is None:
                return curved
            return curved.addcmul_(self.gradients, (outer * vecdot(self.gradients, moves))[:, None])

        return Local(self.gradients * weights[:, None], times)

    def convexified(self, deviance: Tensor) -> "Local":
        """Where a loss is all but flat, or concave, a parabola to its minimum takes its place."""
        squares = self.gradients.square().sum(dim=1, keepdim=True)
        secant = (squares / (2 * deviance[:, None])).nan_to_num(0, 0, 0).clamp_min(0)
        raised = torch.where(self.diagonals > _FLAT * secant, 0, secant - self.diagonals)
        return Local(self.gradients, lambda moves: self.times(moves).addcmul(raised, moves))

    def along(
        self, moves: Tensor, weights: Tensor, outer: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The gradient and Hessian in m directions that change the outputs by `moves` (n, k, m)."""
        total, flat = self.weighted(weights, outer), moves.flatten(0, 1)
        curved = total.curvatures * moves if moves.shape[1] == 1 else total.curvatures @ moves
        return total.gradients.flatten() @ flat, flat.T @ curved.flatten(0, 1)

    def rounding(self, losses: Tensor, sizes: Tensor) -> Tensor:
        """The rounding error of each loss, if its outputs are sums of terms of these `sizes`."""
        eps = epsilon(losses)
        blur = eps * sizes + nudge(sizes)
        sensitivity = self.gradients.abs().addcmul_(self.diagonals.abs(), blur)
        return vecdot(sensitivity, blur).add_(losses.abs(), alpha=eps).nan_to_num_(0, 0, 0)
