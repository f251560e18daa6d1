"""The one place where a loss's family is told, from the shape of the losses themselves."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._problem.family import SAME_WITHIN, Family, Kind
from ..._problem.losses import LossFn
from ..._tools.precision import epsilon, probe, signed_probe, widen
from ..._tools.ranks import Rows
from .profile import Profile, study
from .saturation import Iterate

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


def linear_family(
    loss_fn: LossFn, origin: Tensor, offset: Tensor, rows: Rows, has_factors: bool = False
) -> Family:
    """For a linear model, whose losses may each have a factor of their own.

    Counts have none in the linear part of a likelihood, which leaves `has_factors` false.
    """
    if (profile := study(loss_fn, origin, rows)) is None:
        return unknown_family(loss_fn(origin), rows)
    family = _family(loss_fn, profile, profile.family.best - offset, rows)
    if family.is_quadratic:
        return replace(family, scales=family.curvature.where(family.judged, 1))
    if family.kind is Kind.COUNTS and has_factors:
        return replace(family, scales=_count_scales(profile, rows))
    return family


def nonlinear_family(loss_fn: LossFn, profile: Profile, outputs: Tensor, rows: Rows) -> Family:
    minima = profile.family.best
    best, present = (rows.pool(z.abs().sum(dim=1)).median() for z in (minima, outputs))
    are_residuals = bool(best < epsilon(best) ** 0.5 * present)
    family = _family(loss_fn, profile, outputs if are_residuals else minima, rows)
    # Several such outputs may be anything, such as the terms of a mixture.
    all_one_sided = outputs.shape[1] > 1 and not rows.any(family.judged & ~family.one_sided)
    kind = Kind.UNKNOWN if family.kind is Kind.COUNTS and all_one_sided else family.kind
    return replace(family, kind=kind, are_residuals=are_residuals)


def unknown_family(losses: Tensor, rows: Rows) -> Family:
    """For losses without known minima. The lowest stands in for those."""
    losses, zeros = losses.detach(), torch.zeros_like(losses)
    saturated_loss, best = zeros + rows.pool(losses).min(), zeros.new_zeros(len(zeros), 0)
    return Family(
        Kind.UNKNOWN, losses, saturated_loss, best, zeros, zeros > 0, zeros, zeros, zeros, zeros + 1
    )


def _family(loss_fn: LossFn, profile: Profile, predictions: Tensor, rows: Rows) -> Family:
    kind = _kind_of(profile, rows)
    if kind is Kind.LABELS and _are_logits(loss_fn, profile, rows):
        labels, scales = _labels(profile.downhill), _label_scales(profile, rows)
        return replace(profile.family, kind=kind, targets=labels, scales=scales)
    if kind is Kind.LABELS or _is_asymmetric(loss_fn, profile, rows):
        kind = Kind.UNKNOWN
    targets = _rounded(profile, predictions)
    is_quadratic = kind is Kind.MEASUREMENTS and _is_quadratic(profile.family, rows)
    return replace(profile.family, kind=kind, targets=targets, is_quadratic=is_quadratic)


def _are_logits(loss_fn: LossFn, profile: Profile, rows: Rows) -> bool:
    """Whether each row pulls up its label's output and no other, also away from zero outputs."""
    if profile.origin.shape[1] == 1:
        return True
    elsewhere = Iterate.measure(loss_fn, profile.origin + signed_probe(profile.origin) / 4)
    differs = ((elsewhere.downhill > 0) & (profile.downhill <= 0)).any(dim=1)
    return bool(rows.tally(differs) <= _MAX_CONTRADICTED * rows.total)


def _is_asymmetric(loss_fn: LossFn, profile: Profile, rows: Rows) -> bool:
    """Whether one side of the minimum costs far more, as for a quantile or an expectile.

    The rows on that side then look bad, and are the very ones that the loss is about.
    """
    family = profile.family
    step = _NEAR_MINIMUM * (family.best - profile.origin)
    up, down = (loss_fn(family.best + s).detach() - family.saturated_loss for s in (step, -step))
    least, most = up.minimum(down), up.maximum(down)
    is_clear = ~family.one_sided & (most > 64 * epsilon(most) * family.saturated_loss.abs())
    return bool(rows.tally(is_clear & (most > _ASYMMETRY_FACTOR * least)) > rows.total / 2)


def _kind_of(profile: Profile, rows: Rows) -> Kind:
    """By how the losses reach their minima.

    A label's loss keeps falling as its logit grows, and the classes differ in which logit that is.
    A zero count's keeps falling too, but all zeros go the same way. Smoothed labels have a minimum,
    and are known by all being equally far above it at zero outputs.
    """
    family, judged, downhill = profile.family, profile.family.judged, profile.downhill
    is_open = family.one_sided & judged
    several = judged & ((downhill > 0).sum(dim=1) != 1) & (downhill.shape[1] > 1)
    opened, total, unlike = rows.sum(torch.stack([is_open, judged, several]).sum(dim=1)).tolist()
    other = Kind.COUNTS if opened else Kind.MEASUREMENTS
    if unlike or not downhill.shape[1]:
        return other
    if opened == total:
        return Kind.LABELS if opened else other
    if opened < total / 2:
        null_deviances = rows.pool(family.null_deviance.where(judged, torch.nan))
        least, most = null_deviances.nan_to_num(torch.inf).min(), null_deviances.nan_to_num(0).max()
        if not least * SAME_WITHIN > most:
            return other
        is_open, opened = judged, total
    dissent = opened - float(rows.sum(is_open.to(downhill.dtype) @ downhill).norm())
    needed = max(_MIN_DISSENT_SHARE * opened, _DISSENT_PER_BOUNDED_ROW * (total - opened))
    return Kind.LABELS if dissent > needed else other


def _is_quadratic(family: Family, rows: Rows) -> bool:
    if family.best.shape[1] != 1:
        return False
    change = (family.null_curvature - family.curvature).abs()
    is_alike = change <= _CONSTANT_CURVATURE * family.curvature
    return not rows.any(family.judged & ~(is_alike & (family.curvature > 0)))


def _labels(downhill: Tensor) -> Tensor:
    """The output that each row pulls up. With one output, whether it does."""
    return (downhill[:, 0] > 0).long() if downhill.shape[1] == 1 else downhill.argmax(dim=1)


def _label_scales(profile: Profile, rows: Rows) -> Tensor:
    """Each row's loss per unit of -log(probability)."""
    family = profile.family
    scales = family.null_deviance / profile.surprise
    known = family.one_sided if rows.any(family.one_sided) else family.judged
    return scales.where(known, rows.pool(scales.where(known, torch.nan)).nanmedian())


def _count_scales(profile: Profile, rows: Rows) -> Tensor:
    """Factors such as an exposure, if the zeros show any: their losses differ by nothing else."""
    family, curvatures = profile.family, profile.family.null_curvature
    zeros = rows.pool(curvatures.where(family.one_sided, torch.nan))
    is_even = zeros.nan_to_num(0).max() <= SAME_WITHIN * zeros.nan_to_num(torch.inf).min()
    ways = rows.pool(profile.downhill[:, 0].where(family.one_sided, 0))
    are_grades = ways.max() > 0 > ways.min()
    if is_even or are_grades or rows.any(family.judged & ~(curvatures > 0)):
        return torch.ones_like(curvatures)
    return curvatures.where(curvatures > 0, 1)


def _rounded(profile: Profile, best: Tensor) -> Tensor:
    """One number for each row's `best` outputs, rounded so that equal targets are equal."""
    if best.shape[1] != 1:
        return widen(best @ probe(best.new_empty(best.shape[1])))
    fraction, exponent = torch.frexp(best[:, 0])
    steps = 2.0 ** round(-0.85 * math.log2(epsilon(best)))
    values = torch.ldexp((fraction * steps).round() / steps, exponent)
    return widen(values.where(~profile.family.one_sided, profile.downhill[:, 0] * torch.inf))
