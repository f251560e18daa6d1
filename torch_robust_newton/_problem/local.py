"""Each row's loss to second order in that row's outputs."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._tools.calculus import output_gradients_of, vjp
from .._tools.precision import epsilon

# As a share of that parabola's: a curvature that is as good as none.
_FLAT = 1e-3


def nudge(like: Tensor) -> float:
    """Far below an output in any units that the dtype can hold the square of."""
    return 1e-100 if like.dtype == torch.float64 else 1e-18


def off_zero(outputs: Tensor) -> Tensor:
    """A leaf to differentiate at. Losses built on abs() have the wrong derivatives at exactly 0."""
    return outputs.detach().masked_fill(outputs == 0, nudge(outputs)).requires_grad_()


def rounding_of(
    losses: Tensor, output_gradients: Tensor, diagonals: Tensor, sizes: Tensor
) -> Tensor:
    """The rounding error of each loss, if its outputs are sums of terms of these `sizes`.

    `diagonals` are its second derivatives by each output.
    """
    eps = epsilon(losses)
    blur = eps * sizes + nudge(sizes)
    sensitivity = output_gradients.abs().addcmul_(diagonals.abs(), blur)
    return (sensitivity * blur).sum(dim=1).add_(losses.abs(), alpha=eps).nan_to_num_(0, 0, 0)


def lacking_curvature(output_gradients: Tensor, diagonals: Tensor, deviance: Tensor) -> Tensor:
    """What makes a parabola to its minimum of a loss that is all but flat here, or concave."""
    squares = output_gradients.square().sum(dim=1, keepdim=True)
    secant = (squares / (2 * deviance[:, None])).nan_to_num(0, 0, 0).clamp_min(0)
    return torch.where(diagonals > _FLAT * secant, 0, secant - diagonals)


@dataclass(frozen=True)
class Local:
    """Each loss's gradient (n, k) and Hessian (n, k, k) with respect to its outputs."""

    output_gradients: Tensor
    curvatures: Tensor

    @classmethod
    def measure(cls, losses: Tensor, outputs: Tensor) -> "Local":
        output_gradients = output_gradients_of(losses, outputs)
        if output_gradients.shape[1] == 1:
            ones = torch.ones_like(output_gradients)
            curvatures = vjp(output_gradients, [outputs], ones, again=False)[0][:, None]
        else:
            units = output_gradients.new_ones(output_gradients.shape[1]).diag()
            columns = [
                vjp(output_gradients, [outputs], u.expand_as(output_gradients), again=False)[0]
                for u in units
            ]
            curvatures = torch.stack(columns, dim=2)
        # A saturated loss can give NaN for 0, and an overflowed row must still vanish at weight 0.
        return cls(output_gradients.detach().nan_to_num(0, 0, 0), curvatures.nan_to_num(0, 0, 0))

    def weighted(self, weights: Tensor, outer: Tensor | None = None) -> Tensor:
        """The curvatures of a function of each loss, with these first and second derivatives."""
        curvatures = weights.view(-1, 1, 1) * self.curvatures
        if outer is None:
            return curvatures
        scaled = outer[:, None] * self.output_gradients
        return curvatures.addcmul_(scaled[:, :, None], self.output_gradients[:, None])

    def convexified(self, deviance: Tensor) -> "Local":
        raised = lacking_curvature(
            self.output_gradients, self.curvatures.diagonal(0, 1, 2), deviance
        )
        return replace(self, curvatures=self.curvatures + raised.diag_embed())

    def along(
        self, moves: Tensor, weights: Tensor, outer: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The gradient and Hessian in m directions that change the outputs by `moves` (n, k, m)."""
        flat = moves.flatten(0, 1)
        curved = (self.weighted(weights, outer) @ moves).flatten(0, 1)
        return (weights[:, None] * self.output_gradients).flatten() @ flat, flat.T @ curved
