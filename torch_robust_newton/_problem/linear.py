"""A loss on the outputs of a linear model. The Hessian is XᵀDX."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from .._tools.fingerprint import checksum
from .._tools.precision import agree, lasting_probe, probe
from .._tools.ranks import Rows
from .base import ClosurePenalty, Point, Problem
from .design.dense import Design
from .design.inexact import InexactHessian, LatestHessian
from .design.layout import Layout
from .design.preconditioner import Preconditioner
from .family import Family, Kind
from .local import Local
from .losses import KnownLoss, LossFn, Product, restricted
from .probe import family_of


@dataclass(eq=False)
class LinearProblem(Problem):
    """Losses `loss_fn(offset + design · θ[index])`, plus a `penalty` that is the same for all rows.

    Attributes:
        layout: Where the coefficient matrix lies in θ, from which `index` is made.
        origin: Outputs at which every row's loss is defined.
        has_factors: Whether counts may each have a factor, as they have not in a likelihood.
    """

    rows: Rows
    design: Design
    layout: Layout
    offset: Tensor = field()
    loss_fn: LossFn
    origin: Tensor
    penalty: ClosurePenalty | None = None
    has_factors: bool = True

    is_linear = has_features = True

    def __post_init__(self) -> None:
        self.index = self.layout.index(self.offset.device)
        self.size = self.index.numel()
        self._family: Family | None = None
        # A squared error's Hessians never change, so their robust mean is needed only once.
        self.robust_hessian = LatestHessian(0)

    @classmethod
    def of(cls, features: Tensor, layout: Layout, loss: KnownLoss, rows: Rows) -> "LinearProblem":
        design = layout.design([lambda: features], [len(features)], loss.y)
        design.measure_columns(rows, centred=True)
        zeros = loss.y.new_zeros(len(features), layout.outputs)
        return cls(rows, design, layout, zeros, loss, zeros)

    @cached_property
    def typical_gradient(self) -> float:  # type: ignore[override]
        sizes = self.rows.pool(Local.of(self.loss_fn, self.origin).gradients.norm(dim=1))
        return float(sizes.where(sizes > 0, torch.nan).nanmedian().nan_to_num(0))

    @cached_property
    def features_checksum(self) -> Tensor:  # type: ignore[override]
        mixture = self.unflatten(lasting_probe(self.size, self.offset.dtype, self.offset.device))
        return checksum(self.rows.pool(self.design.forward(mixture)[:, 0].abs()))

    @cached_property
    def inexact_hessian(self) -> InexactHessian:
        return InexactHessian(self.design, self.layout)

    @cached_property
    def preconditioner(self) -> Preconditioner:
        return Preconditioner(self.design, self.rows, self.layout.outputs)

    @cached_property
    def inverse(self) -> Tensor:
        return self.index.flatten().argsort()

    def at(self, theta: Tensor) -> "LinearPoint":
        return LinearPoint(self, theta)

    def family(self, point: Point | None = None) -> Family:
        if self._family is None:
            family = family_of(self.loss_fn, self.origin, self.offset, self.rows)
            is_even = family.kind is Kind.COUNTS and not self.has_factors
            self._family = family.unscaled() if is_even else family
        return self._family

    def features(self, point: Point | None = None) -> Design:
        return self.design

    def is_curved(self) -> bool:
        """Whether the loss has a second derivative anywhere. The family is costly to find."""
        if isinstance(self.loss_fn, KnownLoss):
            return True
        return (
            self.rows.any(Local.of(self.loss_fn, self.origin).diagonals) or self.family().is_curved
        )

    def attains_its_minima(self) -> bool:
        return self._family is not None and not self.rows.any(self._family.one_sided)

    @cached_property
    def starts_from_zero(self) -> bool:  # type: ignore[override]
        return not self.rows.ranks.any(
            not (self.origin is self.offset or self.origin.equal(self.offset))
        )

    def on_sample(self, index: Tensor, keeps_penalty: bool = True) -> "LinearProblem":
        """The same model on a few of this rank's rows."""
        penalty = self.penalty if keeps_penalty else None
        part = replace(self, rows=self.rows.select(index), penalty=penalty)
        part._family, part.typical_gradient = self.family(), self.typical_gradient
        if len(index) < self.rows.count:
            part.design = self.design.sample(index)
            part.loss_fn = restricted(self.loss_fn, self.origin, index)
            part.offset, part.origin = self.offset[index], self.origin[index]
            part._family = self.family().select(index)
        return part

    def shifted(self, moves: Tensor) -> "LinearProblem":
        """The same losses of outputs that are moved by so much."""
        problem = replace(self, offset=self.offset + moves)
        problem._family = self.family()
        return problem

    def without_common_shift(self, directions: Tensor) -> Tensor:
        if len(self.index) == 1:
            return directions
        coefficients = self.unflatten(directions)
        return self.flatten(coefficients - coefficients.mean(dim=1, keepdim=True))

    @property
    def coordinates(self) -> tuple[int | None, Tensor | None]:
        return self.design.anchor, self.design.centre

    def adopt(self, anchor: int | None, centre: Tensor | None) -> None:
        self.design = self.design.centred_on(anchor, centre)

    def lift(self, directions: Tensor) -> Tensor:
        return self.flatten(self.design.lift(self.unflatten(directions)))

    def pull_back(self, gradients: Tensor) -> Tensor:
        return self.flatten(self.design.pull_back(self.unflatten(gradients)))

    def flatten(self, coefficients: Tensor) -> Tensor:
        """From shape (..., k, width) to the order of θ."""
        flat = coefficients.flatten(-2)
        return flat if self.layout.is_in_order else flat[..., self.inverse]

    def unflatten(self, vectors: Tensor) -> Tensor:
        if self.layout.is_in_order:
            return vectors.reshape(*vectors.shape[:-1], *self.index.shape)
        return vectors[..., self.index]


class LinearPoint(Point):
    problem: LinearProblem

    def __init__(self, problem: LinearProblem, theta: Tensor) -> None:
        self.problem, self.theta = problem, theta
        self.outputs = self.moves(theta).add_(problem.offset)
        self.losses = problem.loss_fn(self.outputs).detach()

    @cached_property
    def local(self) -> Local:
        return Local.of(self.problem.loss_fn, self.outputs)

    @cached_property
    def rounding(self) -> Tensor:
        terms = self.problem.unflatten(self.theta).abs() @ self.problem.design.typical
        return self.local.rounding(self.losses, self.outputs.abs() + terms)

    def moves(self, direction: Tensor) -> Tensor:
        return self.problem.design.forward(self.problem.unflatten(direction))

    def gradient(self, weights: Tensor) -> Tensor:
        return self._backward(weights[:, None] * self.local.gradients)

    def hessian(self, weights: Tensor, outer: Tensor | None = None) -> Tensor:
        problem, local = self.problem, self.local.weighted(weights, outer)
        if problem.is_inexact and problem.design.is_large and problem.layout.outputs == 1:
            return problem.inexact_hessian(local.column(0))
        return problem.layout.hessian(problem.design, local.column)

    def product(self, weights: Tensor, outer: Tensor | None = None) -> Product:
        local = self.local.weighted(weights, outer)
        return lambda vector: self._backward(local.times(self.moves(self.problem.lift(vector))))

    def diagonal(self, weights: Tensor) -> Tensor:
        # Shared by the outputs, so that no class is favoured where softmax leaves θ undecided.
        squares = self.problem.design.squares(weights * self.mean_curvatures.abs())
        return self.problem.flatten(squares.expand(self.problem.index.shape))

    def preconditioner(self, weights: Tensor, decay: Tensor | None) -> Product | None:
        problem = self.problem
        if not problem.preconditioner.is_worth_it:
            return None
        decay = problem.unflatten(torch.zeros_like(self.theta) if decay is None else decay)
        solve = problem.preconditioner.inverse(weights[:, None] * self.local.diagonals.abs(), decay)
        return solve and (lambda vector: problem.flatten(solve(problem.unflatten(vector))))

    def row_gradients(self) -> Tensor:
        return self._spread(self.local.gradients)

    def row_products(self, vector: Tensor) -> Tensor:
        return self._spread(self.local.times(self.moves(self.problem.lift(vector))))

    def along(
        self, axes: Tensor, weights: Tensor, outer: Tensor | None = None
    ) -> tuple[Tensor, Tensor] | None:
        problem = self.problem
        # Where outputs interact, as in softmax, a weak axis can be the loss's own.
        if problem.layout.outputs > 1 and self._have_interactions():
            return None
        coefficients, local = problem.unflatten(axes).permute(2, 1, 0), self.local
        gradient, hessian = axes.new_zeros(len(axes)), axes.new_zeros(len(axes), len(axes))
        for rows, tile in problem.design.tiles():
            moves = torch.tensordot(tile, coefficients, dims=1)
            own = Local(local.gradients[rows], local.diagonals[rows].mul)
            part = own.along(moves, weights[rows], None if outer is None else outer[rows])
            gradient, hessian = gradient + part[0], hessian + part[1]
        return gradient, hessian

    def convexified(self) -> Point:
        return self.with_local(self.local.convexified(self.problem.family().deviance(self.losses)))

    def _have_interactions(self) -> bool:
        moves = probe(self.outputs)
        apart = self.local.diagonals * moves
        return self.problem.rows.ranks.any(not agree(self.local.times(moves), apart, apart))

    def _backward(self, output_gradients: Tensor) -> Tensor:
        return self.problem.flatten(self.problem.design.backward(output_gradients))

    def _spread(self, output_gradients: Tensor) -> Tensor:
        design = self.problem.design.dense()
        return self.problem.flatten(output_gradients[:, :, None] * design[:, None])
