"""Any model that is not linear, through autograd on the closure or its tape."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from .._problem.base import Local, Point, Problem
from .._problem.dense import Design
from .._problem.descent import descend_rows
from .._problem.family import Family, Kind, LossFn, Product
from .._problem.probe import family_of, origin_of, unknown_family
from .._tools.numerics import epsilon, signed_probe
from .._tools.parameters import Parameters, backward, on_basis, pushforward
from .._tools.ranks import Rows
from .per_row import MAX_JACOBIAN_CELLS, row_derivatives, runs_by_row
from .split import Split, joint_loss_fn

# The outlier detector refits a model with up to so many parameters and no hidden layer: a *curve*.
_MAX_CURVE_PARAMETERS = 50
# So many random sums of gradients give each entry of a diagonal to within a half.
_DIAGONAL_PROBES = 8
# A squared gradient is about the curvature times this many typical deviations of the loss.
_SPREADS = 8
# A likelihood adds up a few terms that are about so much larger than it is.
_CANCELLATION = 16
# Without `vmap`, a Jacobian takes a backward pass for each row or column. So many products in all
# take a few tenths of a second.
_MAX_PASSES_WORK = 2**26


class NonlinearProblem(Problem):
    """The losses of the `splits`, one after another, once θ is written to the parameters.

    Attributes:
        width: How many outputs a row has, which is 0 if the closure shows none.
        outputs_suffice: Whether the parameters reach the losses through those outputs alone.
        jacobian: That of the outputs, if it is the same at every θ, as in a likelihood.
        others: If set, only the parameters at these positions reach the losses in another way.
    """

    jacobian: Tensor | None = None
    others: Tensor | None = None

    def __init__(self, parameters: Parameters, rows: Rows, splits: list[Split]) -> None:
        self.parameters, self.rows, self.size = parameters, rows, parameters.size
        self.splits, ranks = splits, rows.ranks
        (self.width,) = ranks.agree([[split.width] for split in splits]) or [0]
        self.outputs_suffice = self.width > 0 and not ranks.any(
            not all(split.outputs_suffice for split in splits)
        )
        self.is_random = any(split.chunk.effects.has_any for split in splits)
        self.is_network = ranks.any(any(split.is_network or split.is_opaque for split in splits))
        # The Jacobian comes from second derivatives, which a custom Function may have wrong.
        self.is_custom = ranks.any(any(split.chunk.has_custom_function for split in splits))
        self.is_plain = not (self.is_network or self.is_custom or ranks.any(self.is_random))
        is_small = self.size <= _MAX_CURVE_PARAMETERS and self.size < rows.total * self.width
        self.is_refittable = self.is_plain and is_small
        self._family: tuple[Tensor, Family] | None = None
        self._graphs: tuple[list[int], list[tuple[Tensor, Tensor]]] = [], []

    def at(self, theta: Tensor) -> "NonlinearPoint":
        return NonlinearPoint(self, theta)

    def graphs(self, theta: Tensor) -> Iterable[tuple[Tensor, Tensor]]:
        """Each chunk's losses and outputs. To hold all chunks' graphs would defeat chunking."""
        self.parameters.write(theta)
        if len(self.splits) != 1 or self.is_random:
            return map(Split.evaluate, self.splits)
        if self._graphs[0] != (versions := self.parameters.versions()):
            self._graphs = [], []
            self._graphs = versions, [self.splits[0].evaluate()]
        return self._graphs[1]

    def loss_fn(self, theta: Tensor) -> LossFn:
        """With any parameters that it takes in held at `theta`."""
        if self.outputs_suffice:
            return self._fixed_loss_fn
        return joint_loss_fn(self.splits, theta, self.width, self.rows.ranks)

    @cached_property
    def _fixed_loss_fn(self) -> LossFn:
        return joint_loss_fn(self.splits, self.parameters.read(), self.width, self.rows.ranks)

    def family(self, point: Point) -> Family:
        family = self._family[1] if self._family else self._probed(point)
        if family.kind is Kind.UNKNOWN:  # then its minima mean nothing either
            family = unknown_family(point.losses, self.rows)
        elif self._family and self._family[0] is not point.theta and not self.outputs_suffice:
            # A penalty or a dispersion moves the minima along with θ.
            end = descend_rows(self.loss_fn(point.theta), family.best).end
            saturated_loss = end.losses.where(family.judged & end.losses.isfinite(), -torch.inf)
            family = replace(
                family, saturated_loss=saturated_loss, best=end.outputs, curvature=end.curvature
            )
        self._family = point.theta, family
        return family

    def _probed(self, point: Point) -> Family:
        outputs, rows = point.outputs, self.rows
        if not 0 < self.width <= (self.size if not self.outputs_suffice else math.inf):
            return unknown_family(point.losses, rows)
        loss_fn = self.loss_fn(point.theta)
        origin = origin_of(loss_fn, torch.zeros_like(outputs), outputs)
        family = family_of(loss_fn, origin, 0.0, rows, is_certain=self.width == 1)
        if family.kind in (Kind.LABELS, Kind.UNKNOWN):
            return family
        # Several outputs that are all one-sided may be anything, such as the terms of a mixture.
        if self.width > 1 and not rows.any(family.judged & ~family.one_sided):
            return replace(family, kind=Kind.UNKNOWN)
        best, present = (rows.pool(z.abs().sum(dim=1)).median() for z in (family.best, outputs))
        if best < epsilon(best) ** 0.5 * present:
            family = replace(family, targets=outputs.sum(dim=1), are_residuals=True)
        # A nonlinear law's factors are mostly precisions, which its residuals should keep.
        return family.unscaled()


class NonlinearPoint(Point):
    """Its derivatives are autograd's, and exact."""

    problem: NonlinearProblem
    # The weights of the latest Hessian, and the gradient that came with it.
    _summed: tuple[Tensor, Tensor] | None = None

    def __init__(self, problem: NonlinearProblem, theta: Tensor) -> None:
        self.problem, self.theta, self.parameters = problem, theta, problem.parameters
        width = problem.width
        parts = [(a.detach(), b.detach()[:, :width]) for a, b in problem.graphs(theta)]
        self.counts = [len(losses) for losses, _ in parts] or [0]
        empty = theta[:0], theta.new_empty(0, width)
        self.losses, self.outputs = map(torch.cat, zip(empty, *parts))

    @cached_property
    def local(self) -> Local:  # type: ignore[override]
        if not self.problem.width:
            return Local(self.outputs, torch.zeros_like)
        return Local.of(self.problem.loss_fn(self.theta), self.outputs)

    @cached_property
    def jacobian(self) -> Tensor:
        """That of the outputs: (n, k, p)."""
        known = self.problem.jacobian
        return self._per_row(of_outputs=True) if known is None else known

    @cached_property
    def design(self) -> Design:  # type: ignore[override]
        features = self.jacobian.flatten(1)
        return Design([lambda: features], [len(features)], False, features[:0])

    @cached_property
    def rounding(self) -> Tensor:  # type: ignore[override]
        if not self.problem.outputs_suffice:
            return epsilon(self.theta) * _CANCELLATION * self.losses.abs().nan_to_num(0, 0)
        sizes = self.outputs.abs()
        if self.problem.is_refittable:
            sizes = sizes + self.jacobian.abs() @ self.theta.abs()
        return self.local.rounding(self.losses, sizes)

    def moves(self, direction: Tensor) -> Tensor:
        return self.jacobian @ direction

    def gradient(self, weights: Tensor) -> Tensor:
        if self._summed is not None and self._summed[0] is weights:
            gradient = self._summed[1]
        else:
            parts = (
                backward(losses, self.parameters, w) for (losses, _), w in self._graphs(weights)
            )
            gradient = sum(parts, torch.zeros_like(self.theta))
        # One row that overflows spoils a backward pass even at weight 0, but not the others' own.
        if self.problem.is_refittable and not math.isfinite(gradient.sum()):
            return weights @ self.row_gradients
        return gradient

    def hessian(self, weights: Tensor, outer: Tensor | None = None) -> Tensor:
        """It takes a pass for each parameter, except those of a likelihood's linear predictor."""
        others = self.problem.others
        total, gradient = self.theta.new_zeros(2 * self.theta.shape), torch.zeros_like(self.theta)
        for (losses, _), part in self._graphs(weights):
            own = backward(losses, self.parameters, part, again=True)
            rows = on_basis(partial(backward, own, self.parameters), self.theta, len(part), others)
            total[... if others is None else others] += rows
            gradient += own.detach()
        if others is not None:
            rows, total = total[others], self._gauss_newton(weights)
            total[others], total[:, others] = rows, rows.T
        self._summed = weights, gradient
        if self.problem.is_refittable and not math.isfinite(total.sum()):
            total = self._stand_in(weights)
        return (total + total.T) / 2 + (0 if outer is None else self._outer(outer))

    def product(self, weights: Tensor, outer: Tensor | None = None) -> Product:
        # A small Hessian costs no more than a few products, and survives a row that overflows.
        if outer is not None or self.problem.is_refittable:
            return self.hessian(weights, outer).mv

        def parts() -> Iterator[Product]:
            for (losses, _), part in self._graphs(weights):
                gradient = backward(losses, self.parameters, part, again=True)
                yield partial(backward, gradient, self.parameters)

        if len(self.problem.splits) == 1:
            return next(parts())
        return lambda vector: sum((part(vector) for part in parts()), torch.zeros_like(vector))

    def diagonal(self, weights: Tensor) -> Tensor:
        """Gauss and Newton's, or the mean squared score, from a few sums with random signs."""
        rows, sums = self.rows, self.theta.new_zeros(_DIAGONAL_PROBES, len(self.theta))
        if self.problem.is_refittable:
            return self._stand_in(weights).diagonal().abs()
        signs = (
            signed_probe(sums.new_empty(rows.total, len(sums)))
            .narrow(0, rows.offset, rows.count)
            .sign()
        )
        for (losses, _), factors in self._graphs(weights.sqrt()[:, None] * signs):
            sums += torch.stack([backward(losses, self.parameters, f) for f in factors.T])
        total = rows.sum(sums).square().sum(dim=0) / rows.ranks.size
        pooled = rows.pool(self.losses.where(weights > 0, torch.nan))
        spread = (pooled - pooled.nanmedian()).abs().nanmedian()
        return (total / (_SPREADS * _DIAGONAL_PROBES * spread)).nan_to_num(0, 0, 0)

    @cached_property
    def row_gradients(self) -> Tensor:  # type: ignore[override]
        if (others := self.problem.others) is None:
            return self._per_row()
        rows = self.local.gradients * self.jacobian[:, 0]
        for (losses, _), own in self._graphs(rows):
            push = pushforward(losses, self.parameters)
            own[:, others] = on_basis(push, self.theta, len(own), others).T
        return rows.nan_to_num_(0, 0, 0)

    def row_products(self, vector: Tensor) -> Tensor:
        return self._per_row(vector=vector)

    def convexified(self) -> Point:
        """Gauss and Newton's curvature, for a loss of the outputs alone."""
        if not self.problem.outputs_suffice or self.problem.is_custom:
            return self
        point = object.__new__(GaussNewtonPoint)
        vars(point).update(vars(self))
        if not self.problem.is_network and self.rows.any(self.local.diagonals <= 0):
            family = self.family
            if family.kind is Kind.UNKNOWN:
                return self
            point.local = self.local.convexified(family.deviance(self.losses))
        return point

    def _stand_in(self, weights: Tensor) -> Tensor:
        """A Hessian from first derivatives: Gauss and Newton's, or the outer product of scores."""
        if self.problem.outputs_suffice:
            return self._gauss_newton(weights)
        return self._outer(weights)

    def _gauss_newton(self, weights: Tensor, outer: Tensor | None = None) -> Tensor:
        local = self.local.weighted(weights, outer)
        if self.problem.width == 1:
            return self.design.grams(local.column(0))[0]
        return self.jacobian.flatten(0, 1).T @ (local.curvatures @ self.jacobian).flatten(0, 1)

    def _outer(self, weights: Tensor) -> Tensor:
        return self.row_gradients.T @ (weights[:, None] * self.row_gradients)

    def _graphs(self, values: Tensor) -> Iterator[tuple[tuple[Tensor, Tensor], Tensor]]:
        """Each chunk's losses and outputs, with its rows of `values`."""
        return zip(self.problem.graphs(self.theta), values.split(self.counts))

    def _per_row(self, of_outputs: bool = False, vector: Tensor | None = None) -> Tensor:
        like = self.outputs if of_outputs else self.losses
        parts = [
            row_derivatives(graph[of_outputs], split, of_outputs, vector)
            for graph, split in zip(self.problem.graphs(self.theta), self.problem.splits)
        ]
        empty = like.new_empty(0, *like.shape[1:], len(self.theta))
        found = parts[0] if len(parts) == 1 else torch.cat([empty, *parts])
        if math.isfinite(found.sum()):
            return found
        # A row may overflow, or meet 0 · ∞ as in a power of a zero dose. All at once are a fault.
        is_finite = found.isfinite()
        return found.masked_fill(~is_finite & is_finite.any(dim=0), 0)


class GaussNewtonPoint(NonlinearPoint):
    """Its curvature is that of a model whose outputs are linear in θ, and is never negative."""

    is_linearized = True

    @cached_property
    def has_jacobian(self) -> bool:  # type: ignore[override]
        problem = self.problem
        rows, size = problem.rows.total * problem.width, problem.size
        # Exact steps would make a network too sure of its labels, whose losses have no minimum.
        has_labels = problem.is_network and self.family.kind is Kind.LABELS
        if has_labels or rows * size > MAX_JACOBIAN_CELLS:
            return False
        is_cheap = min(rows, size) * rows * size <= _MAX_PASSES_WORK
        splits = [] if is_cheap else problem.splits
        return not problem.rows.ranks.any(not all(map(runs_by_row, splits)))

    def gradient(self, weights: Tensor) -> Tensor:
        if not (self.problem.is_refittable or "jacobian" in vars(self)):
            return super().gradient(weights)
        return (weights[:, None] * self.local.gradients).flatten() @ self.jacobian.flatten(0, 1)

    def root(self, weights: Tensor) -> Tensor:
        values, axes = torch.linalg.eigh(self.local.weighted(weights).curvatures)
        return ((axes * values.clamp_min(0).sqrt()[:, None]).mT @ self.jacobian).flatten(0, 1)

    hessian = NonlinearPoint._gauss_newton

    def product(self, weights: Tensor, outer: Tensor | None = None) -> Product:
        local, parameters = self.local.weighted(weights, outer), self.parameters
        if self.problem.is_refittable:
            flat = self.jacobian.flatten(0, 1)
            return lambda vector: local.times(self.moves(vector)).flatten() @ flat
        if len(self.problem.splits) == 1:
            ((_, outputs),) = self.problem.graphs(self.theta)
            push = pushforward(outputs, parameters)
            return lambda vector: backward(outputs, parameters, local.times(push(vector)))

        def product(vector: Tensor) -> Tensor:
            moves = (pushforward(z, parameters)(vector) for _, z in self.problem.graphs(self.theta))
            graphs = self._graphs(local.times(torch.cat([self.outputs[:0], *moves])))
            sums = (backward(outputs, parameters, curved) for (_, outputs), curved in graphs)
            return sum(sums, torch.zeros_like(vector))

        return product
