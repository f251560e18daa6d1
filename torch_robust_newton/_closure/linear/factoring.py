"""Builds the factored model from a batch whose chunks, on all ranks, are linear in one way."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial

import torch
from torch import Tensor

from ..._problem.base import Needs
from ..._problem.design.dense import Design
from ..._problem.design.layout import Layout
from ..._problem.linear import LinearProblem, typical_gradient
from ..._problem.losses import LossFn, restricted
from ..._tools.calculus import vjp
from ..._tools.parameters import Parameters
from ..._tools.precision import ENORMOUS
from ..._tools.ranks import Ranks, Rows
from ..._tools.validity import row_sizes, screen, valid_rows
from ..batch import Batch
from ..losses.recognition import linear_family
from ..losses.saturation import masked_rows
from ..recording.cut import Cut, held_at, joint_loss_fn
from .affine import Affine, find_affine, read_affine
from .penalty import adds_common_term, common_penalty

Cuts = Callable[[], list[Cut | None]]


def as_linear_problem(
    batch: Batch, find_cuts: Cuts, parameters: Parameters, ranks: Ranks, needs: Needs
) -> LinearProblem | None:
    """The linear model on the rows without bad cells, if there is one.

    It overwrites θ, which the caller must restore, and may narrow the `batch`.
    """
    theta = parameters.read()
    trace = batch.chunks[0].trace if batch.chunks else None
    parsed = read_affine(trace, parameters) if trace else None
    found = [] if parsed else find_cuts()
    candidates = [_linear_form(cut, parameters, theta, keep=len(found) == 1) for cut in found]
    candidates = [parsed] if parsed else candidates
    layout = _common_layout(candidates, ranks)
    if layout is None:
        return None
    cuts, forms = [cut for cut in found if cut], [form for form in candidates if form]
    loss_fn = trace.loss_fn if trace and parsed else joint_loss_fn(cuts)
    if has_penalty := not all(cut.outputs_suffice for cut in cuts):
        loss_fn = held_at(loss_fn, theta, parameters)

    design = layout.design([form.fetch for form in forms], [len(f.sizes) for f in forms], theta)
    offset = _joined([form.offset for form in forms], parameters, layout.outputs)
    sizes = _joined([form.sizes for form in forms], parameters)
    origin, loss_sizes, usable = offset, _gradient_and_distance(loss_fn, offset), None
    if ranks.any(not _are_ordinary(sizes, loss_sizes, batch.weights)):
        origin, loss_sizes = _origin(
            loss_fn, offset, loss_sizes, design, theta[layout.index(theta.device)]
        )
        usable = _valid(design, sizes, loss_sizes, ranks)
        masked = torch.zeros_like(usable) if batch.weights is None else batch.weights == 0
        if needs.unmasked:
            masked |= masked_rows(loss_fn, origin, usable & (loss_sizes[:, 0] == 0))
        usable, batch.masked = usable & ~masked, batch.masked + int(masked.sum())
    penalty = common_penalty(cuts, parameters, origin) if has_penalty else None

    if usable is not None and not usable.all():
        kept, design = usable.nonzero()[:, 0], design.on_rows(usable)
        loss_fn = restricted(loss_fn, origin, kept)
        offset, origin, loss_sizes = offset[kept], origin[kept], loss_sizes[kept]
        batch.narrow(usable)
    batch.check_some_left(ranks)
    rows = batch.rows(ranks)
    design.measure_columns(rows, needs.centred)
    typical = typical_gradient(rows.pool(loss_sizes[:, 0]))
    family = partial(linear_family, loss_fn, origin, offset, rows, has_factors=True)
    return LinearProblem(rows, design, layout, offset, loss_fn, origin, family, typical, penalty)


def _are_ordinary(sizes: Tensor, loss_sizes: Tensor, weights: Tensor | None) -> bool:
    """Whether every row has a gradient and a weight, and none a sign of a bad cell."""
    is_ordinary = (sizes.maximum(loss_sizes.amax(dim=1)) < ENORMOUS) & (loss_sizes[:, 0] > 0)
    return bool((is_ordinary if weights is None else is_ordinary & (weights > 0)).all())


def _joined(parts: list[Tensor], parameters: Parameters, *row_shape: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat([parameters.zeros(0, *row_shape), *parts])


def _linear_form(
    cut: Cut | None, parameters: Parameters, theta: Tensor, keep: bool
) -> Affine | None:
    """The chunk as a linear model, if θ enters its loss function by a common penalty at most."""
    form = find_affine(cut, parameters, keep) if cut else None
    if cut is None or form is None:
        return None
    if not cut.outputs_suffice and not adds_common_term(cut, parameters, theta, form.offset):
        return None
    cut.skip_entries()
    return form


def _common_layout(forms: list[Affine | None], ranks: Ranks) -> Layout | None:
    refusal = [0] * len(fields(Layout))
    # A chunk of bad rows alone fits any layout, so it has a say only if no other has.
    is_alone = len(forms) == ranks.size == 1
    valid = [form for form in forms if is_alone or not form or (form.sizes < ENORMOUS).any()]
    heard = valid if ranks.any(bool(valid)) else forms
    claims = [list(vars(form.layout).values()) if form else refusal for form in heard]
    agreed = ranks.agree(claims, len(refusal))
    if agreed is None or agreed == refusal:
        return None
    return Layout(*agreed)


def _valid(design: Design, sizes: Tensor, loss_sizes: Tensor, ranks: Ranks) -> Tensor:
    """The rows with no bad cell among their features, and none behind their loss."""
    rows = Rows(len(sizes), ranks)
    has_valid_features = screen(sizes, None if design.is_sparse else design.take, rows)
    return has_valid_features & valid_rows(loss_sizes, rows)


def _origin(
    loss_fn: LossFn, offset: Tensor, loss_sizes: Tensor, design: Design, coefficients: Tensor
) -> tuple[Tensor, Tensor]:
    """Outputs from which to study the loss, and its sizes there, given those at `offset`.

    They are those at θ = 0, except in rows whose loss is not defined there, as with a logarithm.
    """
    is_defined = (loss_sizes < ENORMOUS).all(dim=1)
    if is_defined.all():
        return offset, loss_sizes
    origin = offset.where(is_defined[:, None], offset + design.forward(coefficients))
    return origin, _gradient_and_distance(loss_fn, origin)


def _gradient_and_distance(loss_fn: LossFn, outputs: Tensor) -> Tensor:
    """Each loss's gradient norm, and the distance that it implies. A bad target shows in either."""
    leaf = outputs.detach().requires_grad_()
    losses = loss_fn(leaf)
    output_gradients = vjp(losses, [leaf], torch.ones_like(losses), again=False)[0]
    gradient_norm = row_sizes(output_gradients).nan_to_num(0, torch.inf)  # NaN at a kink
    return torch.stack([gradient_norm, losses.detach().abs() / gradient_norm.clamp_min(1)], dim=1)
