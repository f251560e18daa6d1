"""Class labels. A label's surprise is -log of its probability, so there is no scale to estimate."""

import math
from dataclasses import replace
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._derivatives.base import Point
from ..._derivatives.profile import Profile
from ..._precision import epsilon, widen
from ..._ranks import Rows
from ..fitter import Fitter
from ..groups import LEAST_GAP
from ..noise import FIVE_SIGMA, valley
from ..screen import Screen
from ..tuning import Tuning
from ..weigh import BoundedLoss
from .base import Target

# The shares of random labels that are tried. The first is too small to act on, and shows the way.
NOISE_LEVELS = (0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.27, 0.35, 0.45)
# In twice the log-likelihood: what noise must gain over none, and more noise over less.
_LEAST_GAIN, _FURTHER_GAIN = 6.0, 3.0
# The path ends once the likelihood falls by this much.
_DIP = 1.0
# The penalty per parameter on the information that a fit gives up.
_PRICE_OF_INFORMATION = 0.5
# The cutoff is at least this many times the surprise of the typical unit of loss.
_TAIL = 6.0
# Classes whose weights differ by less than this, in the logarithm, count as even.
_EVEN = 0.3


class Labels(Target):
    disagreement = 3.0  # a probability of 5%
    tolerance = LEAST_GAP
    needs_penalty = True

    def __init__(self, point: Point, freedom: float) -> None:
        super().__init__(point, freedom)
        self.unit, self.classes = _units(self.profile, self.rows)

    @classmethod
    def describes(cls, profile: Profile, rows: Rows) -> bool:
        """Labels pull the outputs in several directions without end, or if smoothed, equally far.

        Zero counts pull without end too, but all the same way.
        """
        judged = profile.floor.isfinite()
        is_open, downhill = profile.one_sided & judged, profile.start.downhill
        opened, total = rows.sum(torch.stack([is_open, judged]).sum(dim=1)).tolist()
        if opened == total or not downhill.shape[1]:
            return opened > 0
        if opened < total / 2:
            depths = rows.pool(profile.depth.where(judged, torch.nan))
            if not depths.nan_to_num(torch.inf).min() > 0.99 * depths.nan_to_num(0).max():
                return False
            is_open, opened = judged, total
        dissent = opened - float(rows.sum(is_open.to(downhill.dtype) @ downhill).norm())
        return dissent > max(opened / 1000, 8 * (total - opened))

    @cached_property
    def _label(self) -> Tensor:
        """Which output each row pulls up most, from 1; 0 if it pulls none up."""
        return F.pad(self.profile.start.downhill, (1, 0)).argmax(dim=1)

    @cached_property
    def _members(self) -> Tensor:
        """For each class, which of the pooled rows are in it."""
        classes = torch.arange(self.profile.best.shape[1] + 1, device=self.unit.device)
        return self.rows.pool(self._label) == classes[:, None]

    @cached_property
    def _tilts(self) -> Tensor | None:
        """By how much class weights lower the log-odds of each row's label, if there are any."""
        factors = self.rows.pool(self.rows.weighted(self.unit))
        means = factors.where(self._members & (factors > 0), torch.nan).nanmean(dim=1)
        others = (means.nansum() - means) / (means.isfinite().sum() - 1)
        tilts = (others / means).log().nan_to_num(0, 0, 0)
        return tilts[self._label] if tilts.abs().max() > _EVEN else None

    def surprise(self, point: Point, tuning: Tuning) -> Tensor:
        loss = self.loss(point, tuning, torch.ones_like(self.profile.one_sided))
        return loss.surprise(point.losses).clamp_min(0)

    def loss(self, point: Point, tuning: Tuning, trusted: Tensor) -> BoundedLoss:
        """A class that counts for little is fitted badly on purpose, and is none the worse."""
        allowance = None if self._tilts is None else self._tilts.clamp_min(0) / tuning.scale
        # A cross-entropy is rounded as its unit is, however small it gets.
        rounding = epsilon(self.unit) * point.model.typical_slope
        return replace(super().loss(point, tuning, trusted), allowance=allowance, rounding=rounding)

    def spare(self, core: Tensor, distances: Tensor) -> Tensor:
        """A class that lies apart is measured against its own rows."""
        in_core, pooled = self.rows.pool(torch.stack([core, distances], 1)).T
        members = self._members
        is_apart = 10 * (members * in_core).sum(dim=1) < members.sum(dim=1)
        middles = pooled.where(members, torch.nan).nanquantile(0.5, 1, interpolation="lower")
        return core | (distances <= (2 * middles).where(is_apart, -1)[self._label])

    def start(self, fitter: Fitter, core: Tensor, distances: Tensor) -> tuple[Point, Tensor]:
        """Trimming a classifier's worst losses would make the other rows separable."""
        if fitter.model.needs_start:  # nothing was screened, but the user's start may know better
            plausible = core & (self._untilted(self.origin) < _clean_cutoff(self.rows.total))
            core = plausible if 2 * self.rows.tally(plausible) > self.rows.tally(core) else core
        return self._fit(fitter, self.origin, core), core

    def tune(
        self, point: Point, kept: Tensor, eligible: Tensor, screen: Screen, last: Tuning | None
    ) -> Tuning:
        surprise = self.surprise(point, Tuning(self.name, 1.0, 1.0))
        surprise, kept, eligible = self.rows.pool(torch.stack([surprise, kept, eligible], 1)).T
        fitted = surprise.where(kept > 0, 0)
        tail = float((fitted.square().sum() / fitted.sum()).nan_to_num(0, 0))
        widest = max(_clean_cutoff(self.rows.total), _TAIL * tail)
        cutoff = valley(surprise.where(eligible > 0, torch.nan), self.disagreement, widest)
        if cutoff == widest:
            return Tuning(self.name, 1.0, cutoff)
        # A sharp edge, since the rows before a valley are no mixture.
        return Tuning(self.name, cutoff / FIVE_SIGMA, FIVE_SIGMA)

    def is_misled(self, point: Point, surprise: Tensor) -> Tensor:
        return self._untilted(point) > self.disagreement

    def held_out(self, surprise: Tensor, leverage: Tensor, kept: Tensor, tuning: Tuning) -> Tensor:
        """A fit to nearly separable rows is too sure of itself to condemn one that is near."""
        is_screened = not self.origin.model.needs_start
        return torch.zeros_like(surprise) if is_screened and tuning.scale == 1 else surprise

    def refit(self, fitter: Fitter, point: Point, weights: Tensor) -> Point:
        # From so sure a fit, Newton's method would be slow to find its way back.
        change = (self.origin.losses - point.losses).where(weights > 0.5, 0).sum()
        return self._fit(fitter, self.origin if self.rows.sum(change) < 0 else point, weights)

    def finish(
        self,
        fitter: Fitter,
        point: Point,
        tuning: Tuning,
        trusted: Tensor,
        total: int,
        previous: Tuning | None,
    ) -> tuple[Point, Tuning]:
        """Follow rising shares of random labels, for as long as they explain the rows better."""
        best = (
            point,
            replace(tuning, cutoff=max(tuning.cutoff, _clean_cutoff(total) * (tuning.scale == 1))),
        )
        if not self.rows.any(self.profile.one_sided):
            return best  # smoothed labels are no likelihood
        trusted = trusted & (self.surprise(point, tuning) < tuning.cutoff)
        clean = replace(tuning, scale=1.0, cutoff=_clean_cutoff(total))
        peak = self._score(fitter, point, self.loss(point, clean, trusted))
        # A small batch seldom proves the noise anew, so the burden of proof is on a change.
        needed = peak + (-_LEAST_GAIN if previous and self._is_noisy(previous) else _LEAST_GAIN)
        for level in NOISE_LEVELS:
            trial = replace(clean, cutoff=self._cutoff_for(level))
            loss = self.loss(point, trial, trusted)
            point = self._fit(fitter, point, loss, 1e-4)
            score = self._score(fitter, point, loss)
            if score > needed:
                best, needed = (
                    (point, trial) if self._is_noisy(trial) else best,
                    score + _FURTHER_GAIN,
                )
            if not score > peak - _DIP:
                break
            peak = max(peak, score)
        return best

    def follow(self, point: Point, tuning: Tuning, trusted: Tensor) -> Tuning:
        return tuning  # overconfidence from the last batch would pass for noise

    def scales(self, point: Point, tuning: Tuning) -> Tensor:
        return self.unit if tuning.scale == 1 else self.unit * tuning.scale

    def is_determined(self, point: Point, weights: Tensor) -> bool:
        mistakes = -torch.expm1(-self.profile.excess(point.losses) / self.unit)
        return bool(self.rows.sum(weights @ mistakes) >= len(point.theta))

    def patience(self, tuning: Tuning) -> float:
        """A classifier that got too sure on one batch would never hear of its mistakes."""
        return float(tuning.scale == 1 and not self._is_noisy(tuning))

    def doubt(self, tuning: Tuning) -> str | None:
        if tuning.cutoff > self._cutoff_for(NOISE_LEVELS[-1]):
            return None
        return "About half the labels, or more, look random: check how they were recorded."

    def _untilted(self, point: Point) -> Tensor:
        """The surprise under the odds that the fit would give without class weights."""
        surprise = (point.model.profile(point).excess(point.losses) / self.unit).clamp(0, 60)
        return surprise if self._tilts is None else (surprise.expm1() / self._tilts.exp()).log1p()

    def _fit(
        self, fitter: Fitter, point: Point, weights: BoundedLoss | Tensor, tolerance: float = 1e-3
    ) -> Point:
        # The loss of separable classes falls for ever, by the same share at each step.
        return fitter.fit(point, weights, tolerance, least=fitter.model.typical_slope / 100)

    def _cutoff_for(self, level: float) -> float:
        """The surprise at which a label is as likely to be random as to come from the model."""
        return math.log(self.classes * (1 - level) / level)

    def _is_noisy(self, tuning: Tuning) -> bool:
        return tuning.cutoff <= self._cutoff_for(NOISE_LEVELS[1])

    def _score(self, fitter: Fitter, point: Point, loss: BoundedLoss) -> float:
        """Twice the mixture's log-likelihood, with a penalty like Firth's.

        A mixture can always call the rows near the boundary noise, or a whole rare class, and
        separate the rest. Such a fit has little curvature left.
        """
        surprise, background = self._untilted(point), math.exp(-loss.cutoff)
        counts = (
            self.rows.weighted(self.unit) if self._tilts is None else torch.ones_like(self.unit)
        )
        logs = ((-surprise).exp() + background).log() - math.log1p(self.classes * background)
        # Rows count by their weights, and in all by their effective number.
        units = widen(counts.where(loss.trusted, 0))
        sums = [widen(logs) @ units, units.sum(), units @ units]
        if fitter.stepper:
            weights, bend = map(self.rows.weighted, loss.weights(point.losses))
            steepness = point.slopes.square().sum(dim=1).nan_to_num(posinf=0)
            sums.append(weights @ point.curvatures.diagonal(0, 1, 2).sum(dim=1) + bend @ steepness)
        total, size, squares, *information = self.rows.sum(torch.stack(sums)).tolist()
        if not squares or not all(left > 0 for left in information):
            return -math.inf
        fitted = self.freedom * point.outputs.shape[1]
        price = _PRICE_OF_INFORMATION * fitted * sum(map(math.log, information))
        return 2 * total * size / squares + price


def _units(profile: Profile, rows: Rows) -> tuple[Tensor, int]:
    """Each row's loss per unit of surprise, and the number of classes.

    For a cross-entropy, slope² / curvature is unit * (exp(surprise) - 1). Its ratio to the excess
    has no unit, and gives the surprise, whatever class weights or offsets the loss carries.
    """
    ratio = profile.start.steepness * profile.start.newton_length / profile.depth
    ratio = ratio.nan_to_num(1, 1).clamp(1.01, 1e9)
    # Without offsets it is the same in every row.
    is_even = len(ratio) and ratio.max() - ratio.min() <= 8 * epsilon(ratio) * ratio.min()
    ratio = ratio[:1] if is_even else ratio
    surprise = 2 * ratio.log()
    for _ in range(4):  # Newton's method on surprise = log(1 + ratio * surprise), from above
        grown = 1 + ratio * surprise
        surprise = surprise - (surprise - grown.log()) / (1 - ratio / grown)
    unit = profile.depth / surprise
    known = profile.one_sided if rows.any(profile.one_sided) else profile.floor.isfinite()
    pooled = rows.pool(
        torch.stack([unit, surprise.expand_as(unit)], dim=1).where(known[:, None], torch.nan)
    )
    typical_unit, typical_surprise = (column.nanmedian() for column in pooled.T)
    return unit.where(known, typical_unit), max(2, round(math.exp(typical_surprise.nan_to_num(0))))


def _clean_cutoff(rows: int) -> float:
    """Among this many good rows, one more surprising turns up in one data set in twenty."""
    return math.log(rows) + 3
