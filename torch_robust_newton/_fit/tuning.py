"""Chooses a classifier's penalty by the loss on held-out rows, after they have been judged."""

import math
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .._labels.table import has_few_rows
from .._online.grid import INVERSE_TEMPERATURES
from .._problem.linear import LinearProblem
from .._problem.penalty import Penalty
from .._rows.held_out import held_out_for
from .._rows.prior import dimensionality
from .._rows.refitter import Refitter
from .._rows.sample import Fit
from .._rows.standards import SUGGESTIVE_NATS
from .._rows.targets import Targets
from .ruling import Ruling
from .weighing import Weighing

# A penalty's strength is its factor on the sum of the losses. The search takes steps of this ratio,
# and takes the weakest for none.
_RATIO = 3.0
_WEAKEST = 0.03
# A penalty is worth its bias if it removes this share of the held-out loss, beyond chance.
_MIN_GAIN_SHARE = 0.02
# That of Zhang and Sabuncu's generalized cross-entropy (2018), with few rows per parameter.
_EXPONENT = 0.7


@dataclass(frozen=True)
class Tuning:
    """The best `strength`, and whether it `is_needed`. If so, the rest belongs to a fit under it.

    Attributes:
        weighing: The judge's, in which labels count less if held-out fits find them unlikely.
        inverse_temperature: The factor on the logits that calibrates that fit's probabilities.
    """

    strength: float
    is_needed: bool
    weighing: Weighing
    inverse_temperature: float = 1.0


def may_need_ridge(problem: LinearProblem, ruling: Ruling) -> bool:
    """Even if all features were noise, each parameter would cost only half a nat."""
    return problem.size / 2 >= _margin(ruling)


def _margin(ruling: Ruling) -> float:
    loss = float(ruling.found.weights @ ruling.found.fit.deviance.nan_to_num(0, 0))
    return _MIN_GAIN_SHARE * loss + SUGGESTIVE_NATS


def tuned(targets: Targets, ruling: Ruling, weighing: Weighing, unit: Penalty) -> Tuning:
    """`unit` is the penalty at a strength of 1."""
    problem = targets.problem
    assert isinstance(problem, LinearProblem)
    path = _Path(
        ruling, unit, ruling.pool.gather(problem.rows.weighted(torch.ones_like(weighing.weights)))
    )
    best, is_needed = path.search(start=_RATIO * problem.design.features, margin=_margin(ruling))
    # Without its wrong labels, a table is nearer to separable than the held-out fits show.
    strength, is_needed = path.interpolated(best), is_needed or weighing.noise is not None
    copies = 1 + (0 if ruling.copies is None else int(ruling.copies.sum()) / len(path.sample))
    # A likelihood that is minimized discounts labels by itself, and is calibrated.
    if not is_needed or (weighing.noise and not has_few_rows(problem)):
        return Tuning(copies * strength, is_needed, weighing)

    def findings_by(unseen: Fit) -> Weighing:
        fit = targets.seen_at(problem.at(unseen.theta), with_gradients=False)
        findings = weighing.findings._replace(misfit=fit.deviance, expected=fit.outputs.argmax(1))
        return replace(weighing, findings=findings.with_labels_of(unseen, ruling.pool))

    exponent = _EXPONENT * math.sqrt(dimensionality(problem))
    losses = findings_by(path.fits[best]).findings.misfit
    gradient_weights = _within_classes(
        weighing.gradient_weights, (-exponent * losses).exp(), targets.values
    )
    unseen = path.held_out(
        strength, ruling.pool.gather(problem.rows.weighted(gradient_weights)).to(losses.dtype)
    )
    warm_start = problem.at(unseen.theta)
    softened = replace(
        findings_by(unseen),
        gradient_weights=gradient_weights,
        warm_start=warm_start,
        weight_derivatives=None,
    )
    return Tuning(copies * strength, True, softened, path.inverse_temperature(unseen))


def _within_classes(weights: Tensor, factors: Tensor, labels: Tensor) -> Tensor:
    """`weights` times `factors`, with each class keeping its total, so that none is lost."""
    scaled = weights * factors.to(weights.dtype)
    sums = weights.new_zeros(2, int(labels.max()) + 1)
    before, after = sums.index_add_(1, labels, torch.stack([weights, scaled]))
    return scaled * (before / after).nan_to_num(0, 0)[labels]


class _Path:
    """Held-out `fits` to the judge's sample under several strengths, each warm-started."""

    def __init__(self, ruling: Ruling, unit: Penalty, given: Tensor) -> None:
        self.sample, self.weights, self.unit = (
            ruling.found.sample,
            ruling.found.weights * given,
            unit,
        )
        self.fits: dict[float, Fit] = {}
        self._start, self._held_out = ruling.found.fit, held_out_for(self.sample, unit.l1 is None)

    def search(self, start: float, margin: float) -> tuple[float, bool]:
        """The best strength, and whether it beats the weakest by the `margin`."""
        strength = start
        while self._loss(strength) <= self._loss(self._best) + margin and strength > _WEAKEST:
            strength /= _RATIO
        while self._best == max(self.fits) < len(self.sample):
            self._loss(self._best * _RATIO)
        return self._best, self._loss(strength) > self._loss(self._best) + margin

    def interpolated(self, best: float) -> float:
        """The minimum of a parabola in log strength, through the `best` and its neighbours."""
        strengths = sorted(self.fits)
        if best in (strengths[0], strengths[-1]):
            return best
        place = strengths.index(best)
        weaker, middle, stronger = map(self._loss, strengths[place - 1 : place + 2])
        return best * _RATIO ** ((weaker - stronger) / (2 * (weaker + stronger - 2 * middle) or 1))

    def held_out(self, strength: float, weights: Tensor) -> Fit:
        model = self.sample.model
        assert isinstance(model, Refitter)
        model.penalty = self.unit.times(strength / self._held_out.fitted_rows)
        return self._held_out(weights, self._start)

    def inverse_temperature(self, softened: Fit) -> float:
        """The factor that makes a fit with `softened` weights as sure as the best one may be.

        Those weights have seen every label, so on the labels themselves it would seem too good.
        """
        logits = self.fits[self._best].outputs
        calibrated = self._best_factor(logits, self.sample.targets) * logits
        return self._best_factor(softened.outputs, calibrated.softmax(dim=1))

    def _best_factor(self, logits: Tensor, targets: Tensor) -> float:
        def loss(factor: float) -> float:
            return float(self.weights @ F.cross_entropy(factor * logits, targets, reduction="none"))

        return min(INVERSE_TEMPERATURES, key=loss)

    @property
    def _best(self) -> float:
        return min(self.fits, key=self._loss)

    def _loss(self, strength: float) -> float:
        if strength not in self.fits:
            self.fits[strength] = self.held_out(strength, self.weights)
        return float(self.weights @ self.fits[strength].deviance.nan_to_num(0, 0))
