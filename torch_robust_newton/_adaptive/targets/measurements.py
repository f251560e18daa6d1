"""Targets whose noise has an unknown size, as under a squared error."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..._derivatives.base import Point
from ..._derivatives.profile import Profile
from ..._precision import epsilon, probe
from ..._ranks import SAMPLE_SIZE, Rows
from .. import noise
from ..fitter import Fitter
from ..screen import Screen
from ..start import KEPT, Contest, has_rival, l1_weights, tight_minority, tightest_fit
from ..tuning import STEADY, Tuning
from .base import Target
from .ties import commonest

# With fewer rows per parameter, a fit can make its own residuals look heavy-tailed.
_ROWS_FOR_TRIMMING = 10
_LEAST_FREEDOM = 2
# The share of the residuals that a predictor of their size may explain.
_ECHO = 0.25


class Measurements(Target):
    disagreement = noise.THREE_SIGMA
    tolerance = 0.5
    wary_cutoff = noise.FIVE_SIGMA
    _least: Tensor | None = None

    @classmethod
    def describes(cls, profile: Profile, rows: Rows) -> bool:
        return True

    @property
    def fill(self) -> float:
        return self._commonest[1]

    @cached_property
    def ties(self) -> Tensor:
        """Rows at a floor, a ceiling or a rounded value. They are good, yet no exact fit."""
        return self.values == self._commonest[0]

    def start(self, fitter: Fitter, core: Tensor, distances: Tensor) -> tuple[Point, Tensor]:
        contest = self._contest(fitter, core, core | (distances > 1) & (self.values != self.fill))
        middle = self.rows.pool(self.values.where(core, torch.nan)).nanmedian()
        best = tightest_fit(contest, self.origin, (self.values - middle).abs())
        if fitter.stepper and self._explains_little(best.point):
            best = tight_minority(contest, best) or best
        relative = best.excess / best.typical
        kept = core & (self.good_ties(relative) | (relative <= KEPT))
        return self.refit(fitter, best.point, kept) if self._tied else best.point, kept

    def gentle_start(self, fitter: Fitter, core: Tensor) -> tuple[Point, Tensor]:
        """The L1 fit, and the rows to grow from."""
        contest = self._contest(fitter, core, core)
        found = contest.tighten(contest.enter(self.origin, core, 1e-3), 8, l1_weights)
        return found.point, core & (found.excess <= KEPT * found.typical)

    def tune(
        self, point: Point, kept: Tensor, eligible: Tensor, screen: Screen, last: Tuning | None
    ) -> Tuning:
        excess = point.model.profile(point).excess(point.losses).clamp_min(0)
        least = self.least_scale(point)
        if self.may_be_textbook() and self.is_textbook(last or Tuning(self.name, 1, 1)):
            tuning, surprise = self._textbook(excess.where(eligible, torch.nan), kept, least, last)
            is_tested = last and not tuning.is_exact
            if not (is_tested and self._shows_misfit(point, surprise, screen, tuning.cutoff)):
                return tuning
            kept = surprise < noise.THREE_SIGMA
        return self._varying(point, excess, kept, eligible, float(least))

    def held_out(self, surprise: Tensor, leverage: Tensor, kept: Tensor, tuning: Tuning) -> Tensor:
        """As a studentized residual is."""
        return surprise / (1 + leverage.where(~kept, -leverage.clamp_max(0.9)))

    def finish(
        self,
        fitter: Fitter,
        point: Point,
        tuning: Tuning,
        trusted: Tensor,
        total: int,
        previous: Tuning | None,
    ) -> tuple[Point, Tuning]:
        tuning = replace(tuning, level=self._level(point, trusted))
        if not fitter.stepper or tuning.is_exact or self._tied > 0.1:
            return point, tuning
        contest, surprise = self._contest(fitter, trusted, trusted), self.surprise(point, tuning)
        return point, replace(tuning, has_rival=has_rival(contest, point, surprise, tuning.cutoff))

    def follow(self, point: Point, tuning: Tuning, trusted: Tensor) -> Tuning:
        level = self._level(point, trusted)
        if not level > 0 or 1 / STEADY < level / tuning.level < STEADY:
            return tuning
        return replace(tuning, scale=tuning.scale * (level / tuning.level), level=level)

    def scales(self, point: Point, tuning: Tuning) -> Tensor | float:
        if not tuning.shape:
            return tuning.scale
        predictors = self._predictors(point)
        relative = noise.relative_scales(predictors, predictors.new_tensor(tuning.shape))
        return (tuning.scale * relative).clamp_min(tuning.least)

    def is_textbook(self, tuning: Tuning) -> bool:
        return not tuning.shape

    def is_misled(self, point: Point, surprise: Tensor) -> Tensor:
        errors, blind = self._errors(point)
        return (surprise > self.disagreement) & (errors >= blind)

    def doubt(self, tuning: Tuning) -> str | None:
        slopes = self.rows.pool(self.profile.start.steepness)
        least, most = torch.stack(slopes.aminmax()).tolist()
        if least < most < torch.finfo(slopes.dtype).tiny ** 0.4:
            return (
                f"The losses are too small for {slopes.dtype} to tell bad rows from good ones. "
                "Rescale the targets, or use float64."
            )
        if tuning.fill == 0 and not self.rows.any(self.values < 0):
            return (
                "The targets of exactly 0 lie apart from the rest, and were set aside as missing. "
                "If they are real, use estimator=Mean(), or a Poisson or Tweedie loss."
            )
        return None

    def good_ties(self, relative: Tensor) -> Tensor:
        """The ties that are kept at first, given their excess `relative` to a typical one."""
        return self.ties

    def may_be_textbook(self) -> bool:
        return not self._tied

    def factors(self, point: Point) -> Tensor:
        """What the closure has multiplied each loss by, such as a survey weight."""
        return point.model.profile(point).curvature

    @cached_property
    def _commonest(self) -> tuple[float, float]:
        return commonest(self.rows.pool(self.values), self.freedom)

    @cached_property
    def _tied(self) -> float:
        flags = torch.stack([self.ties, self.profile.floor.isfinite()])
        tied, judged = self.rows.sum(flags.sum(dim=1)).tolist()
        return tied / max(judged, 1)

    def _contest(self, fitter: Fitter, core: Tensor, voters: Tensor) -> Contest:
        # Among many ties, a few bad rows can be most of the others.
        share = 0.5 * (1 - self._tied)
        return Contest(fitter, core, voters & ~self.ties, share, self._fitted)

    @property
    def _pooled_share(self) -> float:
        return min(1.0, SAMPLE_SIZE / self.rows.total)

    @property
    def _fitted(self) -> float:
        """The degrees of freedom that the fit takes from the pooled rows."""
        return self.freedom * self._pooled_share

    def _caution(self, cutoff: float, count: float) -> float:
        return noise.student(cutoff, count / self._pooled_share - self.freedom)

    def _textbook(
        self, excess: Tensor, kept: Tensor, least: Tensor, last: Tuning | None
    ) -> tuple[Tuning, Tensor]:
        """One scale for the rows whose `excess` is not NaN, and their surprise."""
        pooled, fitted = self.rows.pool(excess), self._fitted
        scale = noise.one_scale(pooled, self.rows.pool(kept), fitted, least)
        if last is None:  # a fit to half the rows is tighter than the noise
            scale = scale * (1 + 2 * fitted / max(len(pooled) - fitted, fitted, 1))
        if self.rows.total <= self.freedom + _LEAST_FREEDOM:  # too few to accuse any
            scale = scale.fmax(pooled.nan_to_num(0).max())
        has_room = len(pooled) > _ROWS_FOR_TRIMMING * fitted
        cutoff = noise.best_cutoff(pooled / scale, noise.CUTOFFS) if has_room else noise.FOUR_SIGMA
        inliers = (pooled < noise.THREE_SIGMA * scale).sum()
        size, rounding, count = torch.stack([scale, least, inliers]).tolist()
        widened = size * self._caution(cutoff, count)
        return Tuning(self.name, widened, cutoff, is_exact=size <= 10 * rounding), excess / scale

    def _varying(
        self, point: Point, excess: Tensor, kept: Tensor, eligible: Tensor, least: float
    ) -> Tuning:
        columns = [excess, kept, eligible, self.ties, point.slopes.sum(dim=1)]
        pooled = self.rows.pool(torch.cat([torch.stack(columns, 1), self._predictors(point)], 1))
        excess, (kept, eligible, ties), predictors = pooled[:, 0], pooled.T[1:4] > 0, pooled[:, 5:]
        predictors = self._without_echoes(predictors, pooled[:, 4].sign(), kept)
        scale, shape = noise.varying_scale(excess, predictors, kept, self._fitted)
        relative = noise.relative_scales(predictors, shape)
        if self._tied:  # ties can be fitted ever better, so the other rows set a limit
            least = max(
                least, noise.scale_beside_ties(excess.where(kept & ~ties, torch.nan), relative)
            )
        scale = max(scale, least)
        scales = (scale * relative).clamp_min(least)
        surprise = (excess / scales).where(eligible, torch.nan)
        widest = noise.tail_cutoff(surprise, pooled[:, 4].sign(), kept, self.wary_cutoff)
        cutoff = noise.valley(
            surprise.masked_fill(ties & kept, torch.nan), self.disagreement, widest
        )
        scale *= self._caution(cutoff, int(kept.sum()))
        return Tuning(self.name, scale, cutoff, shape.tolist(), least)

    def _shows_misfit(self, point: Point, surprise: Tensor, screen: Screen, cutoff: float) -> bool:
        residuals = self._signs(point) * (2 * surprise).sqrt()
        pooled = screen.pool(torch.cat([residuals[:, None], self._predictors(point)], dim=1))
        residuals, present = pooled[:, 0], ~pooled[:, 0].isnan()
        predictors = self._without_echoes(pooled[:, 1:], residuals.sign(), present)
        found = noise.scores(predictors, noise.frames(predictors, present))
        return noise.shows_misfit(residuals, found, screen.standard, cutoff)

    def _predictors(self, point: Point) -> Tensor:
        """What the size of a row's noise may depend on: its prediction, and its weights."""
        outputs = self.predictions(point)
        fitted = outputs @ probe(outputs.new_empty(outputs.shape[1]))
        given = self.rows.weighted(torch.ones_like(fitted))
        return torch.stack([fitted, self.factors(point).log(), given.log()], 1).nan_to_num(0, 0, 0)

    def _without_echoes(self, predictors: Tensor, signs: Tensor, rows: Tensor) -> Tensor:
        """Drop a predictor that follows the residual, since it would excuse any outlier.

        A Gamma loss's factor does, and the output of a model such as `distance - radius`.
        """
        echoes = noise.squared_correlations(
            signs, noise.scores(predictors, noise.frames(predictors, rows)), rows
        )
        return predictors * (echoes < _ECHO)

    def _signs(self, point: Point) -> Tensor:
        return point.slopes.sum(dim=1).sign()

    def _errors(self, point: Point) -> tuple[Tensor, Tensor]:
        """How far each row's best outputs lie from its own, and from those of a typical row."""
        best = point.model.profile(point).best - self.offsets
        errors, blind = (
            (best - z).norm(dim=1) for z in (self.predictions(point), self.typical(point))
        )
        return errors.nan_to_num(torch.inf), blind

    def _explains_little(self, point: Point) -> bool:
        errors, blind = self.rows.pool(torch.stack(self._errors(point), dim=1)).T
        return not self._tied and bool(errors.median() > 0.5 * blind.median())

    def least_scale(self, point: Point) -> Tensor:
        """The least scale that rounding allows. It hardly differs between fits, so it is kept."""
        if self._least is None:
            depth = self.profile.depth
            columns = torch.stack([point.rounding, depth], 1).where(depth[:, None] > 0, torch.nan)
            rounding, depth = (c.nanmedian().nan_to_num(0) for c in self.rows.pool(columns).T)
            least = 30 * rounding + (30 * epsilon(depth)) ** 2 * depth
            self._least = least.clamp_min(torch.finfo(least.dtype).tiny ** 0.8)
        return self._least

    def _level(self, point: Point, trusted: Tensor) -> float:
        excess = point.model.profile(point).excess(point.losses).where(trusted, torch.nan)
        return float(self.rows.pool(excess).nanmedian().fmax(self.least_scale(point)))
