"""The factored route: a loss on the outputs of a linear model. The Hessian is XᵀDX."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._closure.head import Tail, restricted
from .._parameters import Parameters
from .._precision import epsilon
from .._ranks import Rows
from .base import Model, Point, Product
from .calculus import NUDGE, off_zero, slopes_of, vjp
from .design import Design
from .profile import Profile, guess, study


@dataclass(eq=False)
class LinearModel(Model):
    """Losses `tail(offset + design · θ[index])`, plus a `penalty` that is the same for all rows.

    Attributes:
        origin: Outputs at which every row's loss is defined.
        typical_slope: The median slope there: for a label or a count, the size of its loss.
    """

    parameters: Parameters
    rows: Rows
    design: Design
    index: Tensor
    offset: Tensor
    tail: Tail
    penalty: Model | None
    origin: Tensor
    typical_slope: float

    is_linear = True

    def __post_init__(self) -> None:
        self.inverse = self.index.flatten().argsort()
        # As with an nn.Linear of one output, whose coefficients need no reordering.
        self.is_in_order = torch.equal(self.inverse, self.inverse.sort().values)
        self._profile: Profile | None = None
        # The rows' curvatures at the latest Hessian, and that Hessian.
        self.latest: tuple[Tensor, Tensor] | None = None

    def at(self, theta: Tensor) -> "LinearPoint":
        return LinearPoint(self, theta)

    def profile(self, point: Point | None = None) -> Profile:
        if self._profile is None:
            studied = study(self.tail, self.origin, self.rows)
            self._profile = studied[0] if studied else guess(self.tail(self.origin), self.rows)
        return self._profile

    def on_sample(self, index: Tensor) -> "LinearModel":
        """The same model on a few of this rank's rows, which it holds in memory."""
        part = replace(
            self,
            rows=Rows(len(index), self.rows.ranks),
            design=self.design.sample(index),
            offset=self.offset[index],
            tail=restricted(self.tail, self.origin, index),
            origin=self.origin[index],
        )
        part._profile = self.profile().select(index)
        return part

    def on_columns(self, mask: Tensor, theta: Tensor) -> tuple["LinearModel", Tensor]:
        """A model of the change from `theta` in some features' coefficients and the bias.

        The positions of those coefficients in θ come with it.
        """
        positions = self.index[:, torch.cat([mask, mask.new_ones(int(self.design.has_bias))])]
        design = self.design.on_columns(mask)
        design.look_at(self.rows, centred=True)
        index = torch.arange(positions.numel(), device=theta.device).view(positions.shape)
        offset = self.offset + self.moves(theta)
        part = replace(self, design=design, index=index, offset=offset, penalty=None)
        part._profile = self.profile()
        return part, positions.flatten()

    def lift(self, directions: Tensor) -> Tensor:
        return self.flatten(self.design.lift(self.unflatten(directions)))

    def pull(self, gradients: Tensor) -> Tensor:
        return self.flatten(self.design.pull(self.unflatten(gradients)))

    def flatten(self, coefficients: Tensor) -> Tensor:
        """From shape (..., k, width) to the order of θ."""
        flat = coefficients.flatten(-2)
        return flat if self.is_in_order else flat[..., self.inverse]

    def unflatten(self, vectors: Tensor) -> Tensor:
        if self.is_in_order:
            return vectors.reshape(*vectors.shape[:-1], *self.index.shape)
        return vectors[..., self.index]

    def moves(self, direction: Tensor) -> Tensor:
        """How the outputs change along a direction in θ's coordinates."""
        return self.design.forward(self.unflatten(direction))


class LinearPoint(Point):
    model: LinearModel

    def __init__(self, model: LinearModel, theta: Tensor) -> None:
        self.model, self.theta = model, theta
        self._penalty = model.penalty.at(theta) if model.penalty else None
        self.shift = self._penalty.losses[0] if self._penalty else 0.0
        self.outputs = off_zero(model.offset + model.moves(theta))
        self._losses = model.tail(self.outputs)
        self.losses = self._losses.detach()

    @cached_property
    def _derivatives(self) -> tuple[Tensor, Tensor]:
        slopes = slopes_of(self._losses, self.outputs)
        units = self.theta.new_ones(slopes.shape[1]).diag()
        columns = [vjp(slopes, [self.outputs], u.expand_as(slopes), again=False)[0] for u in units]
        self._losses = self.losses  # frees the graph
        # A saturated loss can give NaN for 0, and an overflowed row must still vanish at weight 0.
        return slopes.detach().nan_to_num(0, 0, 0), torch.stack(columns, 2).nan_to_num_(0, 0, 0)

    @property
    def slopes(self) -> Tensor:
        """Each loss's gradient with respect to its outputs: (n, k)."""
        return self._derivatives[0]

    @property
    def curvatures(self) -> Tensor:
        """Each loss's Hessian with respect to its outputs: (n, k, k)."""
        return self._derivatives[1]

    @cached_property
    def rounding(self) -> Tensor:
        eps, terms = epsilon(self.theta), self.model.unflatten(self.theta).abs()
        blur = eps * (self.outputs.detach().abs() + terms @ self.model.design.typical) + NUDGE
        sensitivity = self.slopes.abs() + self.curvatures.diagonal(0, 1, 2).abs() * blur
        return (eps * self.losses.abs() + (sensitivity * blur).sum(dim=1)).nan_to_num(0, 0, 0)

    def gradient(self, weights: Tensor) -> Tensor:
        gradient = self._backward(weights[:, None] * self.slopes)
        if self._penalty:
            gradient = gradient + self.model.pull(self._penalty.gradient(weights.sum()[None]))
        return gradient

    def hessian(self, weights: Tensor, bend: Tensor | None = None) -> Tensor:
        curvatures, latest = self._weighted(weights, bend), self.model.latest
        if latest is None or not self._is_close(curvatures, latest[0], weights):
            latest = curvatures, self._sandwich(curvatures)
            self.model.latest = None if self.model.design.is_small else latest
        hessian = latest[1]
        if self._penalty:
            pull = self.model.pull
            hessian = hessian + pull(pull(self._penalty.hessian(weights.sum()[None])).T)
        return hessian

    def outer(self, weights: Tensor) -> Tensor:
        outer = self._sandwich(self._weighted(torch.zeros_like(weights), weights))
        if self._penalty:
            common = self.model.pull(self._penalty.row_gradients()[0])
            half = self._backward(weights[:, None] * self.slopes) + weights.sum() / 2 * common
            outer = outer + torch.outer(half, common) + torch.outer(common, half)
        return outer

    def product(self, weights: Tensor, bend: Tensor | None = None) -> Product:
        curvatures, model = self._weighted(weights, bend), self.model
        penalty = self._penalty.product(weights.sum()[None]) if self._penalty else None

        def product(vector: Tensor) -> Tensor:
            result = self._backward(self._curve(curvatures, vector))
            return result + model.pull(penalty(model.lift(vector))) if penalty else result

        return product

    def diagonal(self, weights: Tensor) -> Tensor:
        # Shared by the outputs, so that no class is favoured where softmax leaves θ undecided.
        shared = self.curvatures.diagonal(0, 1, 2).abs().mean(dim=1)
        squares = self.model.design.squares(weights * shared)
        return self.model.flatten(squares.expand(self.model.index.shape))

    def row_gradients(self) -> Tensor:
        gradients = self._spread(self.slopes)
        if self._penalty:
            gradients += self.model.pull(self._penalty.row_gradients())
        return gradients

    def row_products(self, vector: Tensor) -> Tensor:
        products = self._spread(self._curve(self.curvatures, vector))
        if self._penalty:
            products += self.model.pull(self._penalty.row_products(self.model.lift(vector)))
        return products

    def convexified(self) -> "LinearPoint":
        """Where the loss is flat or concave, as Huber's is far out, use a parabola to its floor."""
        excess = self.model.profile().excess(self.losses)
        secant = (self.slopes.square().sum(dim=1) / (2 * excess)).nan_to_num(0, 0, 0).clamp_min(0)
        diagonal = self.curvatures.diagonal(0, 1, 2)
        raised = torch.where(diagonal > 0, 0, secant[:, None] - diagonal)
        point = copy(self)
        point._derivatives = self.slopes, self.curvatures + raised.diag_embed()
        return point

    def _weighted(self, weights: Tensor, bend: Tensor | None) -> Tensor:
        curvatures = weights[:, None, None] * self.curvatures
        if bend is None:
            return curvatures
        return curvatures.addcmul_((bend[:, None] * self.slopes)[:, :, None], self.slopes[:, None])

    def _is_close(self, new: Tensor, old: Tensor, weights: Tensor) -> bool:
        """If no row's curvature moved by 5%, neither did the Hessian: good enough for a step."""
        # The bend can cancel the curvature, so the two are measured apart.
        plain = self._weighted(weights, None)
        size = plain.abs() + (new - plain).abs()
        return bool(((new - old).abs() <= 0.05 * size + 1e-7 * size.mean()).all())

    def _curve(self, curvatures: Tensor, vector: Tensor) -> Tensor:
        return (curvatures * self.model.moves(self.model.lift(vector))[:, None]).sum(dim=2)

    def _backward(self, slopes: Tensor) -> Tensor:
        return self.model.flatten(self.model.design.backward(slopes))

    def _spread(self, slopes: Tensor) -> Tensor:
        return self.model.flatten(slopes[:, :, None] * self.model.design.dense()[:, None])

    def _sandwich(self, curvatures: Tensor) -> Tensor:
        """Σ Cᵢ ⊗ aᵢaᵢᵀ over the rows aᵢ of the design, from the upper triangles of the Cᵢ."""
        k, width = self.model.index.shape
        if k == 1:
            matrix = self.model.design.grams(curvatures[:, 0])[0]
        else:
            first, second = torch.triu_indices(k, k, device=curvatures.device)
            grams = self.model.design.grams(curvatures[:, first, second])
            blocks = curvatures.new_empty(k, k, width, width)
            blocks[first, second] = blocks[second, first] = grams
            matrix = blocks.transpose(1, 2).reshape(k * width, k * width)
        order = self.model.inverse
        return matrix if self.model.is_in_order else matrix[order[:, None], order]
