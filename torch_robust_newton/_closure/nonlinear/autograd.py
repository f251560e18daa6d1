"""A point of any model, differentiated by plain autograd on the closure."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import torch
from torch import Tensor

from ..._problem.base import Point, Problem, Product
from ..._problem.local import Local, nudge
from ..._tools.calculus import backward, on_basis, vjp
from ..._tools.parameters import Parameters
from ..._tools.precision import epsilon
from ..chunk import Chunk
from ..recording.cut import Cut
from ..recording.modes import Tap
from . import per_row

Part = Callable[[], Tensor]
# So many random sums of gradients give each entry of a diagonal to within a half.
_DIAGONAL_PROBES = 8
# A squared gradient is about the curvature times this many typical deviations of the loss.
_SPREADS = 8


def tapped(cut: Cut) -> tuple[Tensor, Tensor, Tensor]:
    """Differentiable losses and outputs, and a leaf that stands for a change in the outputs."""
    like = cut.chunk.losses
    placed = shift = like.new_full((len(like), cut.width), nudge(like), requires_grad=True)
    if cut.order is not None:
        placed = shift.new_zeros(cut.height, cut.width).index_copy(0, cut.order, shift)
    parts = placed.split(cut.widths, dim=1) if len(cut.sites) > 1 else [placed]
    pairs = zip(cut.copies, parts)
    tap = Tap({site.key: part.reshape(site.shape) for same, part in pairs for site in same})
    losses = cut.chunk(tap)
    outputs = [tap.values[site.key].reshape(cut.height, -1) for site in cut.sites]
    return losses, cut.align(outputs[0] if len(outputs) == 1 else torch.cat(outputs, 1)), shift


class ClosureProblem(Problem):
    """The losses that `parts` return, one after another, once θ is written to the parameters.

    Attributes:
        cuts: One for each part, or none at all.
        width: How many outputs the cuts have, those for a modelled dispersion included.
        outputs_suffice: Whether the parameters reach the losses through those outputs alone.
    """

    parameters: Parameters
    parts: Sequence[Part]
    cuts: list[Cut]
    width: int
    outputs_suffice: bool

    @abstractmethod
    def location(self, outputs: Callable[[], Tensor]) -> Tensor | slice:
        """Those of the `outputs` that predict the target. Any others model its dispersion."""

    @abstractmethod
    def is_bounded_below(self, point: "GeneralPoint") -> bool:
        """Whether most losses have a least value over all outputs. A mixture's has none."""


class GeneralPoint(Point):
    problem: ClosureProblem

    def __init__(self, problem: ClosureProblem, theta: Tensor, is_start: bool = False) -> None:
        """At the start, the first call has given the losses already."""
        self.problem, self.theta, self.parameters = problem, theta, problem.parameters
        self.parameters.write(theta)
        losses = [_losses_of(part, is_start) for part in problem.parts]
        # The only part's losses with their graph, and the versions of the parameters in it.
        self._spare: tuple[Tensor, list[int]] | None = None
        self.counts = [len(part) for part in losses]
        self.losses = torch.cat([theta[:0], *losses])

    @property
    def all_outputs(self) -> Tensor:
        """The outputs, with any that model a dispersion."""
        return self._first_order[0]

    @property
    def outputs(self) -> Tensor:
        return self.all_outputs[:, self.location]

    @property
    def output_gradients(self) -> Tensor:
        return self._first_order[1][:, self.location]

    @property
    def curvatures(self) -> Tensor:
        return self._local.curvatures[:, self.location][:, :, self.location]

    @cached_property
    def rounding(self) -> Tensor:
        outputs, output_gradients = self._first_order
        inherited = (outputs * output_gradients).abs().sum(dim=1).nan_to_num(0, 0, 0)
        return epsilon(self.losses) * (self.losses.abs() + inherited).nan_to_num(0, 0, 0)

    @cached_property
    def location(self) -> Tensor | slice:
        self.parameters.write(self.theta)
        return self.problem.location(lambda: self.all_outputs)

    @cached_property
    def _first_order(self) -> tuple[Tensor, Tensor]:
        """All outputs and their gradients, without the curvatures that many outputs make costly."""
        outputs, output_gradients = [self._blank(1)], [self._blank(1)]
        for losses, values, shift in self._tapped():
            outputs.append(values.detach())
            output_gradients += vjp(losses, [shift], torch.ones_like(losses), again=False)
            if len(self.counts) == 1 and not self.problem.is_random:
                self._spare = losses, self.parameters.versions()
        return torch.cat(outputs), torch.cat(output_gradients).nan_to_num_(0, 0, 0)

    @cached_property
    def _local(self) -> Local:
        parts = [Local.measure(losses, shift).curvatures for losses, _, shift in self._tapped()]
        return Local(self._first_order[1], torch.cat([self._blank(2), *parts]))

    def _blank(self, dimensions: int) -> Tensor:
        """What the cuts' parts are joined to: no rows, or all if there are no outputs."""
        width = self.problem.width
        return self.theta.new_zeros(0 if width else len(self.losses), *[width] * dimensions)

    def _tapped(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        self.parameters.write(self.theta)
        return map(tapped, self.problem.cuts)

    def gradient(self, weights: Tensor) -> Tensor:
        spare, self._spare = self._spare, None
        if spare and spare[1] == self.parameters.versions():
            return backward(spare[0], self.parameters, weights)
        graphs = self._graphs(weights)
        gradients = (backward(losses, self.parameters, part) for losses, part in graphs)
        return sum(gradients, torch.zeros_like(self.theta))

    def hessian(self, weights: Tensor) -> Tensor:
        total = self.theta.new_zeros(2 * self.theta.shape)
        for losses, part in self._graphs(weights):
            total += on_basis(self._curvature(losses, part), self.theta, len(part))
        return (total + total.T) / 2

    def product(self, weights: Tensor) -> Product:
        return self._summed(lambda: (self._curvature(*graph) for graph in self._graphs(weights)))

    def gauss_newton(self, weights: Tensor) -> Product:
        if not (self.problem.width and self.problem.outputs_suffice):
            return self.product(weights)
        parts = weights.split(self.counts or [0])
        return self._summed(lambda: map(self._output_curvature, self._tapped(), parts))

    def diagonal(self, weights: Tensor) -> Tensor:
        """Σ wᵢ gᵢ², from a few sums with random signs, in the units of a curvature."""
        rows, sums = self.problem.rows, self.theta.new_zeros(_DIAGONAL_PROBES, len(self.theta))
        for losses, factors in self._graphs(weights.sqrt()[:, None] * rows.signs(len(sums))):
            sums += torch.stack([backward(losses, self.parameters, f) for f in factors.T])
        total = rows.sum(sums).square().sum(dim=0) / rows.ranks.size
        pooled = rows.pool(self.losses.where(weights > 0, torch.nan))
        spread = (pooled - pooled.nanmedian()).abs().nanmedian()
        return (total / (_SPREADS * _DIAGONAL_PROBES * spread)).nan_to_num(0, 0, 0)

    def row_gradients(self) -> Tensor:
        return self._per_row(None)

    def row_products(self, vector: Tensor) -> Tensor:
        return self._per_row(vector)

    def _per_row(self, vector: Tensor | None) -> Tensor:
        self.parameters.write(self.theta)
        parts = [per_row.derivatives(part, self.parameters, vector) for part in self.problem.parts]
        return torch.cat([self.theta.new_empty(0, len(self.theta)), *parts])

    def _graphs(self, weights: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each part's differentiable losses, with its weights."""
        self.parameters.write(self.theta)
        for part, factors in zip(self.problem.parts, weights.split(self.counts or [0])):
            yield part(), factors

    def _summed(self, products: Callable[[], Iterator[Product]]) -> Product:
        if len(self.counts) == 1:
            return next(products())
        # Rebuilt for every product, since holding all chunks' graphs would defeat chunking.
        return lambda vector: sum((part(vector) for part in products()), torch.zeros_like(vector))

    def _output_curvature(self, tap: tuple[Tensor, Tensor, Tensor], weights: Tensor) -> Product:
        losses, outputs, shift = tap
        (output_gradients,) = vjp(losses, [shift], weights, again=True)
        # Jᵀu is linear in u, so its own backward pass gives Jv.
        factors = torch.zeros_like(outputs, requires_grad=True)
        pulled = backward(outputs, self.parameters, factors, again=True)

        def product(vector: Tensor) -> Tensor:
            with _second_derivatives():
                (moves,) = vjp(pulled, [factors], vector, again=False)
                (bent,) = vjp(output_gradients, [shift], moves, again=False)
            return backward(outputs, self.parameters, bent.nan_to_num(0, 0, 0))

        return product

    def _curvature(self, losses: Tensor, weights: Tensor) -> Product:
        gradient = backward(losses, self.parameters, weights, again=True)

        def product(vector: Tensor) -> Tensor:
            with _second_derivatives():
                return backward(gradient, self.parameters, vector)

        return product


def _losses_of(part: Part, is_start: bool) -> Tensor:
    if not isinstance(part, Chunk):
        return part().detach()
    return part.losses if is_start else part.trial().detach()


@contextmanager
def _second_derivatives() -> Iterator[None]:
    try:
        yield
    except NotImplementedError as error:
        raise RuntimeError(
            f"An operation in the closure has no second derivative: {error} Replace it (an "
            "Embedding needs sparse=False), or use RobustNewtonCG(finite_difference=...)."
        ) from error
