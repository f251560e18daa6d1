"""Tells the family of a loss that is not in the table, by how its rows reach their minima."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._tools.numerics import epsilon, probe, signed_probe, widen
from .._tools.ranks import Rows
from .base import nudge
from .descent import Descent, Iterate, descend_rows, masked_rows
from .family import SAME_WITHIN, Family, Kind, KnownLoss, LossFn, are_even

# A curvature that changes by less than this share on the way to the minimum is constant.
_CONSTANT_CURVATURE = 1e-4
# Labels pull in different ways: by this share of the rows, and this much per row with a minimum.
_MIN_DISSENT_SHARE = 1e-3
_DISSENT_PER_BOUNDED_ROW = 8
# The share of the rows whose losses may be unlike the others' in a family.
_MAX_CONTRADICTED = 0.1
# A loss is asymmetric if its sides differ by this factor, this share of the way from its minimum.
_ASYMMETRY_FACTOR = 3.0
_NEAR_MINIMUM = 0.03


def family_of(
    loss_fn: LossFn, origin: Tensor, offset: Tensor | float, rows: Rows, is_certain: bool = True
) -> Family:
    """The losses are studied from the outputs `origin`, and the targets counted from the `offset`.

    If it `is_certain` that these are the model's outputs, a loss that falls for ever is an error.
    """
    if isinstance(loss_fn, KnownLoss):
        family = loss_fn.family(origin, offset, rows)
    else:
        family = _probed(loss_fn, origin, offset, rows, is_certain)
    if rows.weights is None or family.kind is Kind.UNKNOWN:
        return family
    return replace(family, saturated_loss=family.saturated_loss.where(rows.weights > 0, -torch.inf))


def origin_of(loss_fn: LossFn, zeros: Tensor, present: Tensor) -> Tensor:
    """Where to study the losses from. One such as a logarithm is not defined around zero."""
    is_defined = loss_fn(zeros).isfinite() & ~loss_fn(zeros - nudge(zeros)).isnan()
    return zeros.where(is_defined[:, None], present)


def unknown_family(losses: Tensor, rows: Rows) -> Family:
    """For losses without known minima. The lowest stands in for those."""
    losses, zeros = losses.detach(), torch.zeros_like(losses)
    saturated_loss, best = zeros + rows.pool(losses).min(), zeros.new_zeros(len(zeros), 0)
    return Family(Kind.UNKNOWN, losses, saturated_loss, best, zeros, zeros > 0, zeros, zeros + 1)


def _probed(
    loss_fn: LossFn, origin: Tensor, offset: Tensor | float, rows: Rows, is_certain: bool
) -> Family:
    descent = descend_rows(loss_fn, origin)
    start, end = descent.start, descent.end
    masked = masked_rows(loss_fn, origin, (start.slope == 0) & ~descent.met_curvature)
    flags = torch.stack([descent.unfinished, descent.met_curvature, ~masked, descent.unbounded])
    unfinished, curved, total, unbounded = rows.sum(flags.sum(dim=1)).tolist()
    if unbounded > total / 3 and is_certain:
        raise ValueError(
            f"The loss of {unbounded} of the {total} rows has no minimum: it falls without end. "
            "Check its sign (minimize -log_prob), and that labels are 0 and 1, not ±1 or 1 and 2."
        )
    if unfinished > total / 2 or unbounded > total / 3:
        return unknown_family(start.losses, rows)
    # Zero is zero, whatever the nudge off it says.
    best = end.outputs.hardshrink(2 * nudge(origin))
    family = Family(
        Kind.UNKNOWN,
        targets=_rounded(best - offset, descent),
        saturated_loss=end.losses.masked_fill(descent.unbounded | masked, -torch.inf),
        best=best,
        curvature=end.curvature,
        one_sided=descent.one_sided,
        null_deviance=(start.losses - end.losses) * (best != origin).any(dim=1),
        scales=torch.ones_like(start.slope),
        is_curved=curved > 0,
    )
    return _recognized(family, loss_fn, start, rows)


def _recognized(family: Family, loss_fn: LossFn, start: Iterate, rows: Rows) -> Family:
    kind, downhill = _kind_of(family, start.downhill, rows), start.downhill
    if kind is Kind.LABELS and _are_logits(loss_fn, start, rows):
        labels = (downhill[:, 0] > 0).long() if downhill.shape[1] == 1 else downhill.argmax(dim=1)
        return replace(family, kind=kind, targets=labels, scales=_label_scales(family, start, rows))
    if kind is Kind.LABELS or _is_asymmetric(family, loss_fn, start.outputs, rows):
        return family
    if kind is Kind.COUNTS:
        return replace(family, kind=kind, scales=_count_scales(family, start.curvature, rows))
    change = (start.curvature - family.curvature).abs()
    is_alike = change < _CONSTANT_CURVATURE * family.curvature
    if downhill.shape[1] > 1 or rows.any(family.judged & ~is_alike):
        return replace(family, kind=kind)
    scales = family.curvature.where(family.judged, 1)
    return replace(family, kind=kind, scales=scales, is_quadratic=True)


def _kind_of(family: Family, downhill: Tensor, rows: Rows) -> Kind:
    """A label's loss keeps falling as its logit grows, and the classes differ in which that is.

    A zero count's keeps falling too, but all zeros go the same way. Smoothed labels have a minimum,
    and are known by all being equally far above it at zero outputs.
    """
    judged = family.judged
    is_open = family.one_sided & judged
    several = judged & ((downhill > 0).sum(dim=1) != 1) & (downhill.shape[1] > 1)
    opened, total, unlike = rows.sum(torch.stack([is_open, judged, several]).sum(dim=1)).tolist()
    other = Kind.COUNTS if opened else Kind.MEASUREMENTS
    if unlike or opened == total:
        return Kind.LABELS if opened and not unlike else other
    if opened < total / 2:
        if not are_even(rows.pool(family.null_deviance.where(judged, torch.nan))):
            return other
        is_open, opened = judged, total
    dissent = opened - float(rows.sum(is_open.to(downhill.dtype) @ downhill).norm())
    needed = max(_MIN_DISSENT_SHARE * opened, _DISSENT_PER_BOUNDED_ROW * (total - opened))
    return Kind.LABELS if dissent > needed else other


def _are_logits(loss_fn: LossFn, start: Iterate, rows: Rows) -> bool:
    """Whether each row pulls up its label's output and no other, also away from zero outputs."""
    if start.outputs.shape[1] == 1:
        return True
    elsewhere = Iterate.measure(loss_fn, start.outputs + signed_probe(start.outputs) / 4)
    differs = ((elsewhere.downhill > 0) & (start.downhill <= 0)).any(dim=1)
    return bool(rows.tally(differs) <= _MAX_CONTRADICTED * rows.total)


def _is_asymmetric(family: Family, loss_fn: LossFn, origin: Tensor, rows: Rows) -> bool:
    """Whether one side of the minimum costs far more, as for a quantile or an expectile.

    The rows on that side then look bad, and are the very ones that the loss is about.
    """
    step = _NEAR_MINIMUM * (family.best - origin)
    up, down = (loss_fn(family.best + s).detach() - family.saturated_loss for s in (step, -step))
    least, most = up.minimum(down), up.maximum(down)
    is_clear = ~family.one_sided & (most > 64 * epsilon(most) * family.saturated_loss.abs())
    return bool(rows.tally(is_clear & (most > _ASYMMETRY_FACTOR * least)) > rows.total / 2)


def _label_scales(family: Family, start: Iterate, rows: Rows) -> Tensor:
    """Each row's loss per unit of its surprise, which is -log(probability).

    For a cross-entropy, gradient² / curvature is a factor times exp(surprise) - 1. Its ratio to
    the deviance gives the surprise, whatever class weights or offsets the loss has.
    """
    ratio = start.slope.square() / start.curvature.clamp_min(0)
    # The bounds keep a saturated label's arithmetic finite.
    ratio = (ratio / family.null_deviance).nan_to_num(1, 1).clamp(SAME_WITHIN, 1e9)
    surprise = 2 * ratio.log()
    for _ in range(4):  # Newton's method on surprise = log(1 + ratio * surprise), from above
        grown = 1 + ratio * surprise
        surprise = surprise - (surprise - grown.log()) / (1 - ratio / grown)
    scales = family.null_deviance / surprise
    known = family.one_sided if rows.any(family.one_sided) else family.judged
    return scales.where(known, rows.pool(scales.where(known, torch.nan)).nanmedian())


def _count_scales(family: Family, curvatures: Tensor, rows: Rows) -> Tensor:
    """Factors such as an exposure, if the zeros show any: their losses differ by nothing else."""
    is_even = are_even(rows.pool(curvatures.where(family.one_sided, torch.nan)))
    are_grades = rows.any(family.targets.isposinf())
    if is_even or are_grades or rows.any(family.judged & ~(curvatures > 0)):
        return family.scales
    return curvatures.where(curvatures > 0, 1)


def _rounded(best: Tensor, descent: Descent) -> Tensor:
    """One number for each row's `best` outputs, rounded so that equal targets are equal."""
    if best.shape[1] != 1:
        return widen(best @ probe(best.new_empty(best.shape[1])))
    fraction, exponent = torch.frexp(best[:, 0])
    steps = 2.0 ** round(-0.85 * math.log2(epsilon(best)))
    values = torch.ldexp((fraction * steps).round() / steps, exponent)
    return widen(values.where(~descent.one_sided, descent.start.downhill[:, 0] * torch.inf))
