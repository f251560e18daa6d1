"""Poses a batch as a linear problem, if the outputs of its chunks on all ranks are that."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._problem.base import ClosurePenalty, differentiated
from .._problem.dense import Piece
from .._problem.descent import masked_rows
from .._problem.family import LossFn, Product, restricted
from .._problem.linear import Layout, LinearPoint, LinearProblem
from .._problem.probe import origin_of
from .._tape.tape import upstream
from .._tools.matrices import is_sparse, is_sparse_matrix, row_sizes, screen, valid_rows
from .._tools.numerics import ENORMOUS, agree, signed_probe, typical
from .._tools.parameters import Parameters, backward, pushforward
from .._tools.ranks import Ranks, Rows
from .batch import Batch
from .nonlinear import NonlinearProblem
from .per_row import MAX_JACOBIAN_CELLS, row_derivatives
from .split import Split, joint_loss_fn

# Features that no operation shows are the Jacobian, which takes a pass for each parameter.
_MAX_MEASURED = 1000
# The same for a model out of sight, which is more often a network.
_MAX_OPAQUE = 256
# So far out, a clamp or an abs() of the parameters would show.
_FAR = 2.0**20
# With fewer features in all, a pass for each parameter is quicker than a closed form for most.
_FEW_CELLS = 2**12


@dataclass
class Affine:
    """Outputs `offset + fetch() · coefficients`. `sizes` are the norms of the features' rows."""

    layout: Layout
    fetch: Piece
    offset: Tensor
    sizes: Tensor


def as_linear_problem(
    batch: Batch,
    splits: list[Split],
    parameters: Parameters,
    ranks: Ranks,
    is_centred: bool,
    drops_masked: bool,
) -> LinearProblem | None:
    """The linear model on the rows without bad cells, to which it narrows the `batch`.

    It `drops_masked` rows if asked to, since a constant loss would pass for a perfect fit.
    """
    theta = parameters.read()
    if ranks.any(not all(split.outputs_suffice for split in splits)):
        return None
    found = [find_affine(split, keep=len(splits) == 1) for split in splits]
    forms = [form for form in found if form]
    if ranks.any(len(forms) < len(splits)) or (layout := _common_layout(forms, ranks)) is None:
        return None
    design = layout.design([form.fetch for form in forms], [len(f.sizes) for f in forms], theta)
    offset = torch.cat([theta.new_zeros(0, layout.outputs), *(form.offset for form in forms)])
    sizes = torch.cat([theta[:0], *(form.sizes for form in forms)])
    loss_fn = joint_loss_fn(splits, theta, layout.outputs, ranks)
    origin, loss_sizes = offset, _gradient_and_distance(loss_fn, offset)
    is_ordinary = (sizes.maximum(loss_sizes.amax(dim=1)) < ENORMOUS) & (loss_sizes[:, 0] > 0)
    masked = torch.zeros_like(is_ordinary) if batch.weights is None else batch.weights == 0
    if (everyone := Rows(len(sizes), ranks)).any(~is_ordinary | masked):
        # A loss such as a logarithm is not defined at θ = 0, and is studied from the present θ.
        own = offset + design.forward(theta[layout.positions(theta.device)])
        origin = offset.where((loss_sizes < ENORMOUS).all(dim=1, keepdim=True), own)
        loss_sizes = _gradient_and_distance(loss_fn, origin)
        usable = screen(sizes, None if design.is_sparse else design.take, everyone)
        usable &= valid_rows(loss_sizes, everyone)
        if drops_masked:
            masked |= masked_rows(loss_fn, origin, usable & (loss_sizes[:, 0] == 0))
        usable, batch.masked = usable & ~masked, batch.masked + int(masked.sum())
        if not usable.all():
            kept, design = usable.nonzero()[:, 0], design.on_rows(usable)
            loss_fn = restricted(loss_fn, origin, kept)
            offset, origin = offset[kept], origin[kept]
            batch.narrow(usable)
        batch.check_some_left(ranks)
    rows = batch.rows(ranks)
    design.measure_columns(rows, is_centred)
    penalty = _penalty(splits, parameters)
    return LinearProblem(rows, design, layout, offset, loss_fn, origin, penalty)


class LinearPart:
    """A likelihood's linear predictor, whose coefficients are the `columns` of θ.

    It tells the `problem` what that can take in closed form.
    """

    def __init__(self, problem: NonlinearProblem, forms: list[Affine]) -> None:
        empty, self.problem = problem.parameters.zeros, problem
        features = torch.cat([empty(0, problem.size), *(form.fetch() for form in forms)])
        offset = torch.cat([empty(0, 1), *(form.offset for form in forms)])
        is_column = problem.rows.sum(features.abs().sum(dim=0)) != 0
        self.columns, problem.jacobian = is_column.nonzero()[:, 0], features[:, None]
        if problem.rows.total * problem.size > _FEW_CELLS:
            pulls = sum(map(_pull_past_outputs, problem.splits), empty(problem.size))
            is_other = problem.rows.sum(pulls).isnan() | ~is_column
            problem.others = is_other.nonzero()[:, 0] if is_other.any() else None
        layout = Layout(1, len(self.columns), 0, 0, -1)
        self._linear = LinearProblem.of(
            features[:, self.columns], layout, torch.ravel, problem.rows, offset
        )
        self._latest: tuple[Tensor, LinearPoint] | None = None

    def held_at(self, theta: Tensor) -> LinearPoint:
        """The latest is kept, since its family is costly to find."""
        if not (self._latest and self._latest[0].equal(theta)):
            loss_fn, linear, own = self.problem.loss_fn(theta), self._linear, theta[self.columns]
            origin = origin_of(loss_fn, linear.offset, linear.at(own).outputs)
            held = replace(linear, loss_fn=loss_fn, origin=origin, is_held=True)
            self._latest = theta, held.at(own)
        return self._latest[1]


def _pull_past_outputs(split: Split) -> Tensor:
    """NaN for each parameter that reaches the losses while the outputs are held, and else 0."""
    outputs = map(Tensor.detach, split.chunk.evaluation(split.nodes)({})[1:])
    (losses,) = split.chunk.by_closure({}, dict(zip(split.nodes, outputs)))
    return backward(losses, split.parameters, torch.full_like(losses, torch.nan))


def linear_part(problem: NonlinearProblem) -> LinearPart | None:
    forms: list[Any] = [find_affine(split, True, by_jacobian=True) for split in problem.splits]
    return None if problem.rows.ranks.any(not all(forms)) else LinearPart(problem, forms)


def _common_layout(forms: list[Affine], ranks: Ranks) -> Layout | None:
    # A chunk of bad rows alone fits any layout, so it has a say only if no other has.
    valid = [form for form in forms if (form.sizes < ENORMOUS).any()]
    claims = [form.layout for form in (valid if ranks.any(bool(valid)) else forms)]
    agreed = ranks.agree(claims, len(Layout._fields))
    return Layout(*agreed) if agreed else None


def _penalty(splits: list[Split], parameters: Parameters) -> ClosurePenalty | None:
    """What the closure adds to every loss."""
    if not (splits and splits[0].penalties):
        return None
    evaluation = splits[0].chunk.evaluation(splits[0].penalties)

    def terms(theta: Tensor) -> tuple[Tensor, Tensor, Product]:
        parameters.write(theta)
        value = splits[0].joined(evaluation({})[1:], 1).sum()
        gradient = backward(value, parameters, torch.ones_like(value), again=True)
        return value.detach(), gradient.detach(), partial(backward, gradient, parameters)

    return terms


def _gradient_and_distance(loss_fn: LossFn, outputs: Tensor) -> Tensor:
    """Each loss's gradient norm, and the distance that it implies. A bad target shows in either."""
    losses, gradients, _ = differentiated(loss_fn, outputs)
    gradient_norm = row_sizes(gradients)
    return torch.stack([gradient_norm, losses.abs() / gradient_norm.clamp_min(1)], dim=1)


def find_affine(split: Split, keep: bool, by_jacobian: bool = False) -> Affine | None:
    """The features are held in memory if `keep`, and otherwise fetched whenever they are used."""
    if len(split.nodes) != 1 or split.is_network:
        return None
    start = split.chunk.start
    offset = split.outputs_at(0 * start)
    shown = () if by_jacobian else _shown(split, len(start))
    for place, (layout, fetch) in enumerate(itertools.chain(shown, _measured(split))):
        features = fetch()
        layout = layout._replace(sparse=is_sparse_matrix(features))
        if is_sparse(features) != layout.sparse or features.dtype != start.dtype:
            continue
        form = Affine(layout, features.detach, offset, row_sizes(features))
        if split.chunk.verified((split.name, place), partial(_predicts, form, split)):
            return form if keep else replace(form, fetch=fetch)
    return None


def _predicts(form: Affine, split: Split) -> bool:
    """Whether every row's outputs follow the features at a random θ, and so does autograd.

    Values alone do not show a coordinate that is frozen by `padding_idx`, `detach()` or a hook.
    """
    theta = signed_probe(split.chunk.start)
    coefficients = theta[form.layout.positions(theta.device)]
    moves = form.layout.design([form.fetch], [len(form.sizes)], theta).forward(coefficients)
    size = (form.sizes[:, None] + typical(form.sizes) + 1) * coefficients.norm()
    far = split.outputs_at(-_FAR * theta)
    with split.parameters.moved_to(theta):
        near = split.evaluate()[1]
        gaps = (pushforward(near, split.parameters)(theta) - moves).abs()
    gaps += (near.detach() - form.offset - moves).abs() + ((form.offset - far) / _FAR - moves).abs()
    expected = moves + form.offset
    return agree(expected + gaps, expected, size + form.offset.abs() + typical(form.offset))


def _shown(split: Split, size: int) -> Iterator[tuple[Layout, Piece]]:
    """Each constant with a row per output row, as one weight matrix would take it."""
    k, model = split.width, upstream([split.chunk.tape().nodes[split.nodes[0].index]])
    for node in (constant for step in model for constant in step.constants):
        d = node.shape.numel() // split.height if node.shape[:1] == (split.height,) else 0
        places = {k * d: [(0, -1)], k * d + k: [(0, k * d), (k, 0)]}.get(size, []) if d else []
        for (weight, bias), transposed in itertools.product(places, range(min(k, 2))):
            yield Layout(k, d, weight, transposed, bias), partial(_constant, split, node.index)


def _measured(split: Split) -> Iterator[tuple[Layout, Piece]]:
    def jacobian() -> Tensor:
        return row_derivatives(split.evaluate()[1], split, of_outputs=True)[:, 0]

    most = _MAX_OPAQUE if split.is_opaque else _MAX_MEASURED * split.is_affine
    size = split.parameters.size
    if split.width == 1 and size <= min(most, MAX_JACOBIAN_CELLS / split.height):
        yield Layout(1, size, 0, False, -1), jacobian


def _constant(split: Split, index: int) -> Tensor:
    features = split.chunk.tape().nodes[index].value.detach()
    return split.align(features if features.ndim == 2 else features.reshape(split.height, -1))
