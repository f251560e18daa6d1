"""The factored route: a loss on the outputs of a linear model. The Hessian is XᵀDX."""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from .._closure.cut import LossFn, restricted
from .._closure.formula import Memo
from .._tools.parameters import Parameters
from .._tools.ranks import Rows
from .base import Model, Point, Product
from .design.dense import Design
from .design.float32 import Float32Design
from .design.inexact import InexactHessian
from .design.layout import Layout
from .design.preconditioner import Preconditioner
from .loss.dispersion import location_columns
from .loss.floor import FEW_OUTPUTS
from .loss.implicit import Implicit
from .loss.local import Local, off_zero, rounding_of
from .loss.profile import Profile, guess, study

# Beyond this many outputs, products with a row's curvature do not form it.
_MOST_EXPLICIT, _MOST_EXPLICIT_IF_LARGE = 16, 4
# Nor does anything else that can do without, if all rows' would have more cells than this.
_MOST_CELLS = 2**26
# The share by which rounding may make a convex loss look otherwise.
_SLACK = 0.01


@dataclass(eq=False)
class LinearModel(Model):
    """Losses `loss_fn(offset + design · θ[index])`, plus a `penalty` that is the same for all rows.

    Attributes:
        index: The positions in θ of the coefficient matrix.
        origin: Outputs at which every row's loss is defined.
        typical_slope: The median slope there: for a label or a count, the size of its loss.
    """

    parameters: Parameters
    rows: Rows
    design: Design
    layout: Layout
    offset: Tensor
    loss_fn: LossFn
    penalty: Model | None
    origin: Tensor
    memo: Memo
    typical_slope: float = field()
    is_inexact: bool = False

    is_linear = has_features = True

    def __post_init__(self) -> None:
        self.index = self.layout.index(self.offset.device)
        self._profile: Profile | None = None

    @cached_property
    def inexact_hessian(self) -> InexactHessian:
        return InexactHessian(self.design, self.layout)

    @cached_property
    def product_design(self) -> Design:
        """The design for products with the Hessian, which is a float32 copy where that pays."""
        if not self.is_inexact or self.layout.outputs == 1:
            return self.design
        found = Float32Design.of(self.design)
        # Ranks must round alike, or their iterations would fall out of step.
        return self.design if self.rows.ranks.any(found is None) or found is None else found

    @cached_property
    def preconditioner(self) -> Preconditioner:
        return Preconditioner(self.product_design, self.rows, self.layout.outputs)

    @cached_property
    def inverse(self) -> Tensor:
        return self.index.flatten().argsort()

    def at(self, theta: Tensor) -> "LinearPoint":
        return LinearPoint(self, theta)

    def profile(self, point: Point | None = None) -> Profile:
        if self._profile is None:
            studied = study(self.loss_fn, self.origin, self.rows, self.memo)
            self._profile = studied or guess(self.loss_fn(self.origin), self.rows)
        return self._profile

    def features(self, point: Point | None = None) -> Design:
        return self.design

    def has_dispersion(self, theta: Tensor) -> bool:
        """Whether some outputs model a dispersion, so that the floors move with θ."""
        if not 1 < self.layout.outputs <= FEW_OUTPUTS:
            return False
        # No loss is convex in a location and a dispersion together, and this test is far cheaper.
        point = self.at(theta)
        roots = point.curvatures.diagonal(0, 1, 2).abs().sqrt()
        limit = (1 + _SLACK) * roots[:, :, None] * roots[:, None]
        limit += (_SLACK * roots.amax(dim=1)).square()[:, None, None]
        if self.rows.tally((point.curvatures.abs() > limit).any(dim=(1, 2))) <= self.rows.total / 2:
            return False
        return not isinstance(location_columns(self.loss_fn, point.outputs, self.rows), slice)

    def reaches_its_floors(self) -> bool:
        return self._profile is not None and not self.rows.any(self._profile.one_sided)

    @cached_property
    def starts_from_zero(self) -> bool:  # type: ignore[override]
        return not self.rows.ranks.any(not torch.equal(self.origin, self.offset))

    def offsets(self, point: Point) -> Tensor:
        return self.offset

    def on_sample(self, index: Tensor, keeps_penalty: bool = True) -> "LinearModel":
        """The same model on a few of this rank's rows."""
        penalty = self.penalty if keeps_penalty else None
        part = replace(self, rows=self.rows.select(index), penalty=penalty)
        part._profile = self.profile()
        if len(index) < self.rows.count:
            part.design = self.design.sample(index)
            part.loss_fn = restricted(self.loss_fn, self.origin, index)
            part.offset, part.origin = self.offset[index], self.origin[index]
            part._profile = self.profile().select(index)
        return part

    def without_common_shift(self, directions: Tensor) -> Tensor:
        if len(self.index) == 1:
            return directions
        coefficients = self.unflatten(directions)
        return self.flatten(coefficients - coefficients.mean(dim=1, keepdim=True))

    def lift(self, directions: Tensor) -> Tensor:
        return self.flatten(self.design.lift(self.unflatten(directions)))

    def pull(self, gradients: Tensor) -> Tensor:
        return self.flatten(self.design.pull(self.unflatten(gradients)))

    def flatten(self, coefficients: Tensor) -> Tensor:
        """From shape (..., k, width) to the order of θ."""
        flat = coefficients.flatten(-2)
        return flat if self.layout.is_in_order else flat[..., self.inverse]

    def unflatten(self, vectors: Tensor) -> Tensor:
        if self.layout.is_in_order:
            return vectors.reshape(*vectors.shape[:-1], *self.index.shape)
        return vectors[..., self.index]

    def moves(self, direction: Tensor) -> Tensor:
        """How the outputs change along a direction in θ's coordinates."""
        return self.design.forward(self.unflatten(direction))


class LinearPoint(Point):
    model: LinearModel
    _is_convexified = False

    def __init__(self, model: LinearModel, theta: Tensor) -> None:
        self.model, self.theta = model, theta
        self._penalty = model.penalty.at(theta) if model.penalty else None
        self.shift = self._penalty.losses[0] if self._penalty else 0.0
        self._leaf = off_zero(model.moves(theta).add_(model.offset))
        self._losses = model.loss_fn(self._leaf)
        self.losses = self._losses.detach()

    @cached_property
    def _local(self) -> Local:
        local = Local.measure(self._losses, self._leaf)
        if not self._is_implicit:
            self._losses = self.losses  # frees the graph
        return local

    @cached_property
    def _implicit(self) -> Implicit:
        return Implicit(self._losses, self._leaf)

    @property
    def _is_implicit(self) -> bool:
        most = _MOST_EXPLICIT_IF_LARGE if self.model.design.is_large else _MOST_EXPLICIT
        return self.model.layout.outputs > most and not self._is_convexified

    @property
    def outputs(self) -> Tensor:
        return self._leaf.detach()

    @property
    def slopes(self) -> Tensor:
        return self._implicit.slopes if self._is_implicit else self._local.slopes

    @property
    def curvatures(self) -> Tensor:
        return self._local.curvatures

    @property
    def _diagonals(self) -> Tensor:
        """Each loss's second derivative by each output: (n, k)."""
        if self._is_implicit:
            return self._implicit.diagonals
        return self.curvatures.diagonal(0, 1, 2)

    @cached_property
    def mean_curvatures(self) -> Tensor:
        return self._diagonals.mean(dim=1)

    @cached_property
    def rounding(self) -> Tensor:
        terms = self.model.unflatten(self.theta).abs() @ self.model.design.typical
        return rounding_of(self.losses, self.slopes, self._diagonals, self.outputs.abs() + terms)

    def moves(self, direction: Tensor) -> Tensor:
        return self.model.moves(direction)

    def gradient(self, weights: Tensor) -> Tensor:
        gradient = self._backward(weights[:, None] * self.slopes)
        if self._penalty:
            gradient = gradient + self.model.pull(self._penalty.gradient(weights.sum()[None]))
        return gradient

    def hessian(self, weights: Tensor) -> Tensor:
        curvatures, model = self._local.weighted(weights), self.model
        if model.is_inexact and model.design.is_large:
            hessian = model.inexact_hessian(curvatures)
        else:
            hessian = model.layout.hessian(model.design, curvatures)
        if self._penalty:
            hessian = hessian + model.pull(model.pull(self._penalty.hessian(weights.sum()[None])).T)
        return hessian

    def outer(self, weights: Tensor) -> Tensor:
        squares = self._local.weighted(torch.zeros_like(weights), weights)
        outer = self.model.layout.hessian(self.model.design, squares)
        if self._penalty:
            common = self.model.pull(self._penalty.row_gradients()[0])
            half = self._backward(weights[:, None] * self.slopes) + weights.sum() / 2 * common
            outer = outer + torch.outer(half, common) + torch.outer(common, half)
        return outer

    def product(self, weights: Tensor) -> Product:
        model, design = self.model, self.model.product_design
        penalty = self._penalty.product(weights.sum()[None]) if self._penalty else None

        def product(vector: Tensor) -> Tensor:
            moves = design.forward(design.lift(model.unflatten(vector)))
            result = model.flatten(design.backward(self._curve(moves).mul_(weights[:, None])))
            return result + model.pull(penalty(model.lift(vector))) if penalty else result

        return product

    def diagonal(self, weights: Tensor) -> Tensor:
        # Shared by the outputs, so that no class is favoured where softmax leaves θ undecided.
        squares = self.model.product_design.squares(weights * self.mean_curvatures.abs())
        return self.model.flatten(squares.expand(self.model.index.shape))

    def preconditioner(self, weights: Tensor, decay: Tensor | None) -> Product | None:
        model = self.model
        if not model.preconditioner.is_worth_it:
            return None
        decay = model.unflatten(torch.zeros_like(self.theta) if decay is None else decay)
        solve = model.preconditioner.inverse(weights[:, None] * self._diagonals.abs(), decay)
        return solve and (lambda vector: model.flatten(solve(model.unflatten(vector))))

    def row_gradients(self) -> Tensor:
        gradients = self._spread(self.slopes)
        if self._penalty:
            gradients += self.model.pull(self._penalty.row_gradients())
        return gradients

    def row_products(self, vector: Tensor) -> Tensor:
        products = self._spread(self._curve(self.moves(self.model.lift(vector))))
        if self._penalty:
            products += self.model.pull(self._penalty.row_products(self.model.lift(vector)))
        return products

    def along(
        self, axes: Tensor, weights: Tensor, outer: Tensor | None = None
    ) -> tuple[Tensor, Tensor] | None:
        model = self.model
        # Where outputs interact, as in softmax, a weak axis can be the loss's own.
        if self._penalty or (len(model.index) > 1 and model.rows.any(self.curvatures.triu(1))):
            return None
        coefficients = model.unflatten(axes).permute(2, 1, 0)
        gradient, hessian = axes.new_zeros(len(axes)), axes.new_zeros(len(axes), len(axes))
        for rows, tile in model.design.tiles():
            moves = torch.tensordot(tile, coefficients, dims=1)
            local = Local(self.slopes[rows], self.curvatures[rows])
            part = local.along(moves, weights[rows], None if outer is None else outer[rows])
            gradient, hessian = gradient + part[0], hessian + part[1]
        return gradient, hessian

    def convexified(self) -> "LinearPoint":
        if self._is_implicit and self.slopes.numel() * self.slopes.shape[1] > _MOST_CELLS:
            return self
        local, point = self._local, copy(self)
        point._local = local.convexified(self.model.profile().excess(self.losses))
        point._is_convexified = True
        return point

    def _curve(self, moves: Tensor) -> Tensor:
        if self._is_implicit:
            return self._implicit.times(moves)
        if moves.shape[1] == 1:
            return (self.curvatures[:, 0] * moves).nan_to_num_(torch.nan)
        return (self.curvatures @ moves[:, :, None])[:, :, 0].nan_to_num_(torch.nan)

    def _backward(self, slopes: Tensor) -> Tensor:
        return self.model.flatten(self.model.design.backward(slopes))

    def _spread(self, slopes: Tensor) -> Tensor:
        return self.model.flatten(slopes[:, :, None] * self.model.design.dense()[:, None])
