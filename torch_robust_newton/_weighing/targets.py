"""A model's rows in the judge's terms. No loss is known by name: its profile tells its kind."""

import math
from copy import copy
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from .._judge.sample import Fit, Kind
from .._model.base import Point
from .._model.linear import LinearModel
from .._model.loss.profile import Profile
from .._tools.precision import epsilon, probe, widen
from .._tools.ranks import Rows

# Numbers that the descent to the floors has found are equal if within this factor.
ALIKE = 1.01
# A curvature that changes by less than this share on the way to the floor is constant.
_CONSTANT = 1e-4
# Labels pull in different ways: by this share of the rows, and this much per row with a floor.
_RAREST, _PER_CLOSED = 1e-3, 8
# Bounds that keep a saturated label's arithmetic finite.
_LARGEST_LOGIT, _LEAST_RATIO, _LARGEST_RATIO = 1e4, 1.01, 1e9


class Targets:
    """The targets of one model's rows on this rank.

    Attributes:
        judged: The rows whose loss has a floor, and that count at all.
        units: What the closure has multiplied each loss by, as far as that shows.
        values: The judge's `Sample.targets`.
        is_quadratic: Whether each loss is a squared error of one output.
    """

    def __init__(self, point: Point, is_likelihood: bool = False) -> None:
        self.model, self.profile = model, profile = point.model, point.model.profile(point)
        self.judged, rows = profile.floor.isfinite(), model.rows
        self.kind = _kind_of(profile, rows)
        self.is_quadratic = self.kind is Kind.MEASUREMENTS and _is_quadratic(profile, rows)
        self.units, self._hides_predictions = torch.ones_like(profile.floor), False
        if self.kind is Kind.LABELS:
            self.units, self.values = _label_units(profile, rows), _labels(profile)
        elif model.is_linear:
            self.values = _rounded(profile, profile.best - model.offsets(point))
        else:
            self._hides_predictions = _are_residuals(point, profile)
            self.values = _rounded(
                profile, point.outputs.detach() if self._hides_predictions else profile.best
            )
        if self.is_quadratic and model.is_linear:
            self.units = profile.curvature.where(self.judged, 1)
        if self.kind is Kind.COUNTS and model.is_linear and not is_likelihood:
            self.units = _count_units(profile, rows)
        # With this mean, the weights that undo the units average 1.
        self.typical_unit = 1 / rows.pool((1 / self.units).where(self.judged, torch.nan)).nanmean()

    @cached_property
    def underflows(self) -> bool:
        """Whether the targets are so small that their losses are lost."""
        slopes = self.model.rows.pool(self.profile.start.steepness)
        least, most = torch.stack(slopes.aminmax()).tolist()
        return least < most < torch.finfo(slopes.dtype).tiny ** 0.4

    def select(self, part: LinearModel, index: Tensor) -> "Targets":
        """The targets of a `part` of the model, which has the rows at `index`."""
        chosen = copy(self)
        chosen.model, chosen.profile = part, part.profile()
        chosen.judged = self.judged[index]
        chosen.units = self.units[index]
        chosen.values = self.values[index]
        return chosen

    @property
    def weights(self) -> Tensor:
        """What each row's loss is multiplied by in all."""
        return self.model.rows.weighted(self.units)

    def seen_at(self, point: Point, with_slopes: bool = True) -> Fit:
        profile = self.model.profile(point)
        units = self.units if self.model.is_linear else self.units * self._dispersion(profile)
        excess = widen(profile.excess(point.losses).clamp_min(0) / units)
        outputs = widen(point.outputs.detach()).nan_to_num(0)
        if self.kind is not Kind.LABELS:
            outputs = (outputs - self.model.offsets(point)) * (not self._hides_predictions)
        elif outputs.shape[1] == 1:
            outputs = _two_logits(excess, self.values)
        if not with_slopes:
            return Fit(point.theta, outputs, excess, outputs[:, :0], torch.zeros_like(excess))
        slopes, curvatures = point.slopes / units[:, None], point.mean_curvatures / units
        curvatures = curvatures.clamp_max(self._most_curvature)
        return Fit(point.theta, outputs, excess, widen(slopes), widen(curvatures))

    @cached_property
    def _most_curvature(self) -> float:
        """That at the floor, if it is the same for all rows, and so the expected one.

        A Gamma loss grows more curved with a row's error, whose leverage would then excuse it.
        """
        if self.kind is Kind.LABELS or not self.model.is_linear:
            return math.inf
        is_known = self.judged & ~self.profile.one_sided
        curvatures = (self.profile.curvature / self.units).where(is_known, torch.nan)
        found = self.model.rows.pool(curvatures)
        ends = [found.nan_to_num(torch.inf).min(), found.nan_to_num(0).max()]
        least, most = torch.stack(ends).tolist()
        return most if 0 < most <= ALIKE * least else math.inf

    def _dispersion(self, profile: Profile) -> Tensor | float:
        """A fitted dispersion rescales the excess and the curvature alike."""
        if self.kind is Kind.LABELS:
            return 1.0
        curvatures = profile.curvature.where(self.judged & ~profile.one_sided, torch.nan)
        middle = self.model.rows.pool(curvatures).nanmedian()
        return middle.where(middle > 0, 1)


def _kind_of(profile: Profile, rows: Rows) -> Kind:
    """By how the losses reach their floors.

    A label's loss keeps falling as its logit grows, and the classes differ in which logit that is.
    A zero count's keeps falling too, but all zeros go the same way. Smoothed labels have a floor,
    and are known by all being equally far above it at zero outputs.
    """
    judged, downhill = profile.floor.isfinite(), profile.start.downhill
    is_open = profile.one_sided & judged
    several = judged & ((downhill > 0).sum(dim=1) != 1) & (downhill.shape[1] > 1)
    opened, total, unlike = rows.sum(torch.stack([is_open, judged, several]).sum(dim=1)).tolist()
    other = Kind.COUNTS if opened else Kind.MEASUREMENTS
    if unlike or not downhill.shape[1]:
        return other
    if opened == total:
        return Kind.LABELS if opened else other
    if opened < total / 2:
        depths = rows.pool(profile.depth.where(judged, torch.nan))
        if not depths.nan_to_num(torch.inf).min() * ALIKE > depths.nan_to_num(0).max():
            return other
        is_open, opened = judged, total
    dissent = opened - float(rows.sum(is_open.to(downhill.dtype) @ downhill).norm())
    return Kind.LABELS if dissent > max(_RAREST * opened, _PER_CLOSED * (total - opened)) else other


def _is_quadratic(profile: Profile, rows: Rows) -> bool:
    if profile.best.shape[1] != 1:
        return False
    is_alike = (profile.start.curvature - profile.curvature).abs() <= _CONSTANT * profile.curvature
    return not rows.any(profile.floor.isfinite() & ~(is_alike & (profile.curvature > 0)))


def _are_residuals(point: Point, profile: Profile) -> bool:
    """Whether the target is inside the outputs, as with `distance - radius`, so that 0 is best."""
    best, outputs = (
        point.model.rows.pool(z.abs().sum(dim=1)).median() for z in (profile.best, point.outputs)
    )
    return bool(best < epsilon(best) ** 0.5 * outputs)


def _labels(profile: Profile) -> Tensor:
    """The output that each row pulls up. With one output, whether it does."""
    downhill = profile.start.downhill
    return (downhill[:, 0] > 0).long() if downhill.shape[1] == 1 else downhill.argmax(dim=1)


def _two_logits(excess: Tensor, labels: Tensor) -> Tensor:
    """From the loss and not from the output, which may lack an offset or have another link."""
    excess = excess.clamp(epsilon(excess), _LARGEST_LOGIT)
    own = -excess - (-torch.expm1(-excess)).log()
    return F.pad(own.where(labels > 0, -own)[:, None], (1, 0))


def _label_units(profile: Profile, rows: Rows) -> Tensor:
    """Each row's loss per unit of -log(probability).

    For a cross-entropy of that `surprise`, slope² / curvature is unit * (exp(surprise) - 1). Its
    ratio to the excess gives the surprise, whatever class weights or offsets the loss carries.
    """
    ratio = profile.start.steepness * profile.start.newton_length / profile.depth
    ratio = ratio.nan_to_num(1, 1).clamp(_LEAST_RATIO, _LARGEST_RATIO)
    surprise = 2 * ratio.log()
    for _ in range(4):  # Newton's method on surprise = log(1 + ratio * surprise), from above
        grown = 1 + ratio * surprise
        surprise = surprise - (surprise - grown.log()) / (1 - ratio / grown)
    units = profile.depth / surprise
    known = profile.one_sided if rows.any(profile.one_sided) else profile.floor.isfinite()
    return units.where(known, rows.pool(units.where(known, torch.nan)).nanmedian())


def _count_units(profile: Profile, rows: Rows) -> Tensor:
    """Factors such as an exposure, if the zeros show any: their losses differ by nothing else."""
    curvatures = profile.start.curvature
    zeros = rows.pool(curvatures.where(profile.one_sided, torch.nan))
    is_even = zeros.nan_to_num(0).max() <= ALIKE * zeros.nan_to_num(torch.inf).min()
    ways = rows.pool(profile.start.downhill[:, 0].where(profile.one_sided, 0))
    are_grades = ways.max() > 0 > ways.min()
    if is_even or are_grades or rows.any(profile.floor.isfinite() & ~(curvatures > 0)):
        return torch.ones_like(curvatures)
    return curvatures.where(curvatures > 0, 1)


def _rounded(profile: Profile, best: Tensor) -> Tensor:
    """One number for each row's `best` outputs, rounded so that equal targets are equal."""
    if best.shape[1] != 1:
        return widen(best @ probe(best.new_empty(best.shape[1])))
    fraction, exponent = torch.frexp(best[:, 0])
    steps = 2.0 ** round(-0.85 * math.log2(epsilon(best)))
    values = torch.ldexp((fraction * steps).round() / steps, exponent)
    return widen(values.where(~profile.one_sided, profile.start.downhill[:, 0] * torch.inf))
