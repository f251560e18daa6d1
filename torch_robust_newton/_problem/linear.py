"""A linear model, whose Hessian is XᵀDX."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._tools.numerics import checksum, probe
from .._tools.ranks import Rows
from .._tools.statistics import each_tensor
from .approximations import LatestHessian, block_jacobi, gram_in_float32
from .base import ClosurePenalty, Local, Point, Problem
from .dense import Design, Piece
from .family import Family, Kind, KnownLoss, LossFn, Product, restricted
from .probe import family_of
from .sparse import SparseDesign

# A large Hessian is reused until some row's curvature has moved by this share.
_STALE = 0.2
# With more features than this for each output, a preconditioner costs more than it saves.
_WIDTH_PER_OUTPUT = 100


class Layout(NamedTuple):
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

    def positions(self, device: torch.device) -> Tensor:
        """The positions in θ of the coefficient matrix, with the bias as its last column."""
        k, d = self.outputs, self.features
        weights = self.weight + torch.arange(k * d, device=device)
        weights = weights.view(d, k).T if self.transposed else weights.view(k, d)
        if self.bias < 0:
            return weights
        return torch.cat([weights, self.bias + torch.arange(k, device=device)[:, None]], dim=1)


@dataclass(eq=False)
class LinearProblem(Problem):
    """Losses `loss_fn(offset + design · θ[index])`, plus a `closure_penalty` for each.

    Attributes:
        layout: Where the coefficient matrix lies in θ, from which `index` is made.
        origin: Outputs at which every row's loss is defined.
        is_held: Whether it is part of a likelihood, whose other parameters are held at a fit.
    """

    rows: Rows
    design: Design
    layout: Layout
    offset: Tensor = field()
    loss_fn: LossFn
    origin: Tensor
    closure_penalty: ClosurePenalty | None = None
    is_held: bool = False

    is_linear = is_refittable = True

    def __post_init__(self) -> None:
        self.index = self.layout.positions(self.offset.device)
        self.size = self.index.numel()
        self._family: Family | None = None
        # A squared error's Hessians never change, so their robust mean is needed only once.
        self.robust_hessian = LatestHessian(0)
        self.recent_hessian, self.tries_float32 = LatestHessian(_STALE), True

    @classmethod
    def of(
        cls, features: Tensor, layout: Layout, loss_fn: LossFn, rows: Rows, offset: Tensor
    ) -> "LinearProblem":
        """From features that are held in memory."""
        design = layout.design([lambda: features], [len(features)], offset)
        design.measure_columns(rows, centred=True)
        return cls(rows, design, layout, offset, loss_fn, offset)

    @cached_property
    def at_origin(self) -> Local:
        return Local.of(self.loss_fn, self.origin)

    @cached_property
    def typical_gradient(self) -> float:  # type: ignore[override]
        sizes = self.rows.pool(self.at_origin.gradients.norm(dim=1))
        return float(sizes.where(sizes > 0, torch.nan).nanmedian().nan_to_num(0))

    @cached_property
    def features_checksum(self) -> Tensor:  # type: ignore[override]
        mixture = self.unflatten(probe(self.offset.new_empty(self.size)))
        return checksum(self.rows.pool(self.design.forward(mixture)[:, 0].abs()))

    @cached_property
    def inverse(self) -> Tensor:
        return self.index.flatten().argsort()

    def at(self, theta: Tensor) -> "LinearPoint":
        outputs = self.design.forward(self.unflatten(theta)).add_(self.offset)
        return LinearPoint(self, theta, outputs)

    def family(self, point: Point | None = None) -> Family:
        if self._family is None:
            family = family_of(self.loss_fn, self.origin, self.offset, self.rows)
            is_even = family.kind is Kind.COUNTS and self.is_held
            self._family = family.unscaled() if is_even else family
        return self._family

    def is_curved(self) -> bool:
        """Whether the loss has a second derivative anywhere. The family is costly to find."""
        if isinstance(self.loss_fn, KnownLoss):
            return True
        return self.rows.any(self.at_origin.diagonals) or self.family().is_curved

    @cached_property
    def starts_from_zero(self) -> bool:  # type: ignore[override]
        return not self.rows.ranks.any(not self.origin.equal(self.offset))

    def on_sample(self, index: Tensor, keeps_penalty: bool = True) -> "LinearProblem":
        """The same model on a few of this rank's rows."""
        penalty = self.closure_penalty if keeps_penalty else None
        part = replace(self, rows=self.rows.select(index), closure_penalty=penalty)
        part._family = self.family()
        if len(index) < self.rows.count:
            part.design = self.design.sample(index)
            part.loss_fn = restricted(self.loss_fn, self.origin, index)
            part.offset, part.origin = self.offset[index], self.origin[index]
            part._family = each_tensor(lambda part: part[index], self.family())
        return part

    def without_common_shift(self, directions: Tensor) -> Tensor:
        if len(self.index) == 1:
            return directions
        coefficients = self.unflatten(directions)
        return self.flatten(coefficients - coefficients.mean(dim=1, keepdim=True))

    @property
    def coordinates(self) -> tuple[int | None, Tensor | None]:
        return self.design.anchor, self.design.centre

    def adopt(self, anchor: int | None, centre: Tensor | None) -> None:
        if centre is not None and not self.design.is_sparse:
            self.design = self.design.like(self.design.pieces, self.design.counts)
            self.design.anchor, self.design.centre = anchor, centre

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
    is_linearized = True

    def __init__(self, problem: LinearProblem, theta: Tensor, outputs: Tensor) -> None:
        self.problem, self.theta, self.outputs = problem, theta, outputs
        self.losses = problem.loss_fn(outputs).detach()

    @property
    def design(self) -> Design:  # type: ignore[override]
        return self.problem.design

    @cached_property
    def local(self) -> Local:  # type: ignore[override]
        return Local.of(self.problem.loss_fn, self.outputs)

    @cached_property
    def rounding(self) -> Tensor:  # type: ignore[override]
        terms = self.problem.unflatten(self.theta).abs() @ self.design.typical
        return self.local.rounding(self.losses, self.outputs.abs() + terms)

    def moves(self, direction: Tensor) -> Tensor:
        return self.design.forward(self.problem.unflatten(direction))

    def gradient(self, weights: Tensor) -> Tensor:
        return self._backward(weights[:, None] * self.local.gradients)

    def product(self, weights: Tensor, outer: Tensor | None = None) -> Product:
        local = self.local.weighted(weights, outer)
        return lambda vector: self._backward(local.times(self.moves(self.problem.lift(vector))))

    def hessian(self, weights: Tensor, outer: Tensor | None = None) -> Tensor:
        """Σ Cᵢ ⊗ aᵢaᵢᵀ over the rows aᵢ of the design, from one column of all Cᵢ at a time."""
        problem, local = self.problem, self.local.weighted(weights, outer)
        k, width = problem.index.shape
        is_rough = outer is None and k == 1 and self.design.is_large
        grams = self._rough_gram if is_rough else self.design.grams
        blocks = weights.new_empty(k, k, width, width)
        for j in range(k):
            blocks[j, j:] = blocks[j:, j] = grams(local.column(j)[:, j:])
        return problem.flatten(problem.flatten(blocks.transpose(1, 2)).permute(2, 0, 1))

    def diagonal(self, weights: Tensor) -> Tensor:
        # Shared by the outputs, so that no class is favoured where softmax leaves θ undecided.
        squares = self.design.squares(weights * self.mean_curvatures.abs())
        return self.problem.flatten(squares.expand(self.problem.index.shape))

    def preconditioner(self, weights: Tensor, decay: Tensor | None) -> Product | None:
        """Correlated features slow conjugate gradients. With several outputs, it pays to act."""
        problem, design, k = self.problem, self.design, self.outputs.shape[1]
        rows = problem.rows
        if k == 1 or design.is_sparse or design.width > min(_WIDTH_PER_OUTPUT * k, rows.total):
            return None
        decay = problem.unflatten(torch.zeros_like(self.theta) if decay is None else decay)
        curvatures = weights[:, None] * self.local.diagonals.abs()
        totals = torch.stack([rows.sum(curvatures.sum(dim=0)), decay.sum(dim=1)])
        solve = problem.recent_hessian(
            totals, lambda: block_jacobi(design, curvatures, decay, rows)
        )
        return solve and (lambda vector: problem.flatten(solve(problem.unflatten(vector))))

    @property
    def row_gradients(self) -> Tensor:  # type: ignore[override]
        return self._spread(self.local.gradients)

    def row_products(self, vector: Tensor) -> Tensor:
        return self._spread(self.local.times(self.moves(self.problem.lift(vector))))

    def convexified(self) -> Point:
        return self.with_local(self.local.convexified(self.problem.family().deviance(self.losses)))

    def _rough_gram(self, curvatures: Tensor) -> Tensor:
        problem, design = self.problem, self.design

        def formed() -> Tensor:
            if problem.tries_float32 and (gram := gram_in_float32(design, curvatures)) is not None:
                return gram
            problem.tries_float32 = False
            return design.grams(curvatures)

        return problem.recent_hessian(curvatures, formed)

    def _backward(self, output_gradients: Tensor) -> Tensor:
        return self.problem.flatten(self.design.backward(output_gradients))

    def _spread(self, output_gradients: Tensor) -> Tensor:
        return self.problem.flatten(output_gradients[:, :, None] * self.design.dense()[:, None])
