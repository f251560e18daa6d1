"""What a solver and the detector may ask of a problem, whoever has posed it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor
from torch.linalg import vecdot

from .._tools.numerics import checksum, epsilon, signed_probe
from .._tools.parameters import vjp
from .._tools.ranks import Rows
from .dense import Design
from .family import Family, KnownLoss, LossFn, Product

# As a share of the curvature of a parabola to the minimum: one that is as good as none.
_FLAT = 1e-3
# Beyond this many outputs, the diagonal of a row's curvature is estimated.
_MAX_EXACT = 4
# At any θ, a penalty's value, its gradient, and the product with its Hessian.
ClosurePenalty = Callable[[Tensor], tuple[Tensor, Tensor, Product]]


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

    def rounding(self, losses: Tensor, sizes: Tensor) -> Tensor:
        """The rounding error of each loss, if its outputs are sums of terms of these `sizes`."""
        eps = epsilon(losses)
        blur = eps * sizes + nudge(sizes)
        sensitivity = self.gradients.abs().addcmul_(self.diagonals.abs(), blur)
        return vecdot(sensitivity, blur).add_(losses.abs(), alpha=eps).nan_to_num_(0, 0, 0)


class Likelihood(Protocol):
    """A linear predictor with further parameters, such as a dispersion, a shape or cutpoints."""

    # The positions in θ of the predictor's coefficients.
    columns: Tensor

    def held_at(self, theta: Tensor) -> "Point":
        """The point of the linear problem in which all other parameters stay as in `theta`."""


class Problem(ABC):
    """This rank's usable rows, as a function of the parameter vector θ.

    A model gives each row's outputs, and a loss of some `family` turns those into its loss.
    Derivatives come in the problem's own coordinates, which may be better conditioned than θ.

    Attributes:
        size: The length of θ.
        offset: The part of the outputs that θ does not change, as far as that is known.
        features_checksum: It tells a linear model's features from others.
        closure_penalty: What the closure adds to every loss, if the points' losses leave it out.
        likelihood: Set if the model is linear in part of θ.
        class_weights: A factor for each label that the rows' weights include, if any is known.
        is_linear: If not, the fit depends on where θ starts.
        is_refittable: Whether the model is linear or a small curve, so that the detector can
            refit it and its points have a `design`.
        is_network: Whether there is a hidden layer, which could learn any row.
        is_random: Whether the losses change from step to step, as under dropout.
        is_custom: Whether its second derivatives come from a custom autograd Function.
        typical_gradient: The median size of a loss's gradient at zero outputs, or 0 if unknown.
        starts_from_zero: Whether θ = 0 is as good a start as any.
    """

    rows: Rows
    size: int
    offset: Tensor | float = 0.0
    features_checksum: Tensor | float = 0.0
    closure_penalty: ClosurePenalty | None = None
    likelihood: Likelihood | None = None
    class_weights: Tensor | None = None
    is_linear = False
    is_refittable = False
    is_network = False
    is_random = False
    is_custom = False
    typical_gradient: float = 0.0
    starts_from_zero = False

    @abstractmethod
    def at(self, theta: Tensor) -> "Point": ...

    @abstractmethod
    def family(self, point: "Point") -> Family:
        """What the loss of each row looks like, apart from the model."""

    def without_common_shift(self, directions: Tensor) -> Tensor:
        """Directions in θ, less any part that is known to shift all of a row's outputs alike."""
        return directions

    @property
    def coordinates(self) -> tuple[int | None, Tensor | None]:
        """The anchor and the centre of a linear model's `Design`."""
        return None, None

    def adopt(self, anchor: int | None, centre: Tensor | None) -> None:  # noqa: B027
        """Give all derivatives from now on in these `coordinates`, those of other rows."""

    def unlift(self, directions: Tensor) -> Tensor:
        """The inverse of `lift`, which only shears."""
        return 2 * directions - self.lift(directions)

    def lift(self, directions: Tensor) -> Tensor:
        """Turn directions, along the last dimension, from the model's coordinates into θ's."""
        return directions

    def pull_back(self, gradients: Tensor) -> Tensor:
        """Turn gradients from θ's coordinates into the model's: the transpose of `lift`."""
        return gradients


class Point(ABC):
    """The rows' losses at one θ. Sums run over this rank's rows, with `weights` wᵢ."""

    problem: Problem
    theta: Tensor
    losses: Tensor
    # What the model predicts for each row: (n, k), with k = 0 if the closure shows nothing.
    outputs: Tensor
    # Each loss's derivatives by its outputs.
    local: Local
    # And by θ: (n, p).
    row_gradients: Tensor
    # The rounding error of each loss, with what it inherits from its outputs.
    rounding: Tensor
    # What gives a row leverage: a linear model's features, or a curve's Jacobians side by side.
    design: Design
    # Whether the curvature is Gauss and Newton's, and whether the outputs' Jacobian is at hand.
    is_linearized = False
    has_jacobian = False

    @cached_property
    def fingerprint(self) -> float:
        """It tells these losses from those of other rows, or at another θ."""
        rows = self.problem.rows
        losses = rows.pool(rows.weighted(self.losses)) / rows.scale
        # All the rows of one class can have about the same loss. Only their features then differ.
        are_alike = losses.max() - losses.min() <= losses.abs().max() / 10
        total, needs_features = torch.stack([checksum(losses), are_alike]).tolist()
        return (
            (total or 1) * (1 + float(self.problem.features_checksum)) if needs_features else total
        )

    @property
    def rows(self) -> Rows:
        return self.problem.rows

    @property
    def family(self) -> Family:
        return self.problem.family(self)

    @cached_property
    def mean_curvatures(self) -> Tensor:
        """The mean of each loss's second derivatives by its outputs: (n,)."""
        return self.local.diagonals.mean(dim=1)

    @abstractmethod
    def gradient(self, weights: Tensor) -> Tensor:
        """Σ wᵢ gᵢ."""

    @abstractmethod
    def hessian(self, weights: Tensor, outer: Tensor | None = None) -> Tensor:
        """Σ wᵢ Hᵢ + Σ bᵢ gᵢ gᵢᵀ, for bᵢ in `outer`.

        Without `outer`, a large linear model may give a recent Hessian, or one formed in float32.
        """

    @abstractmethod
    def product(self, weights: Tensor, outer: Tensor | None = None) -> Product:
        """The product with that `hessian`, which holds until another point is evaluated."""

    @abstractmethod
    def diagonal(self, weights: Tensor) -> Tensor:
        """A positive stand-in for the Hessian's diagonal."""

    @abstractmethod
    def row_products(self, vector: Tensor) -> Tensor:
        """Each Hᵢ v, in shape (n, p)."""

    def preconditioner(self, weights: Tensor, decay: Tensor | None) -> Product | None:
        """About the inverse of Σ wᵢ Hᵢ over all ranks plus `decay`, if that is cheap."""
        return None

    def with_local(self, local: Local) -> "Point":
        """The same point and losses, with other derivatives by the outputs."""
        point = copy(self)
        vars(point).update(local=local)
        return point

    def moves(self, direction: Tensor) -> Tensor:
        """How the outputs change along a direction in θ, if the model `is_refittable`."""
        raise NotImplementedError

    def root(self, weights: Tensor) -> Tensor:
        """A with AᵀA = Σ wᵢ Hᵢ and a row per output, for a point that `is_linearized`."""
        raise NotImplementedError

    def convexified(self) -> "Point":
        """This point with a curvature that is nowhere flat or negative, where one is known."""
        return self
