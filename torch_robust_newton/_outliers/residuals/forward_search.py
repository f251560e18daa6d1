"""Cautious trimming, for real data: a tail is absorbed bit by bit, and an error is not.

This is Atkinson and Riani's forward search, in leaps, on a scale that varies with the prediction.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._tools.numerics import epsilon
from ..._tools.statistics import mean, quantile
from ..held_out import Linearization
from ..inliers import Cutoff, Inliers, scale_basis
from ..sample import Fit, Sample, projected
from ..standards import GROSS, MAJORITY_SHARE, MAX_BAD_SHARE, MIN_ROWS, SUGGESTIVE_Z
from ..start import START_DEVIANCE_FACTOR
from .gap import NEAREST_SHARE
from .gaussian import WIDE_CUTOFF

# Each round admits rows or moves the cutoff, which this many take beyond any residual.
_MAX_LEAPS = 40
# A tail crowds against any cutoff. The nearer bad rows lie beyond this factor of it, by which it
# also moves into a tail. At 1.5, bad targets put into 30 public tables raise the 90th percentile of
# the test loss from 1.3 to 1.9.
_GAP = 1.4
# Each of the next two is needed for amounts that are mostly zero, or that have a floor, in
# tests/fit/test_real_data.py.
# Beyond the cutoff, the rows that come in together lie within this factor of the nearest.
_ADMITTED_FACTOR = 2.0
# Beyond the share that random errors have, a fit may explain this share of the squared errors.
_MAX_EXPLAINED_SHARE = 0.075
# Beside ties, no row's scale is taken for less than this share of that of the other rows. Without
# this, clean amounts that are mostly zero are harmed (the same file).
_MIN_SCALE_SHARE = 0.5
# The scale stays as it is beyond this share of the predictions, at either end. Without that, bad
# prices among the diamonds raise the test loss by a fifth.
_PREDICTION_MARGIN = 0.002
# Its shape starts flat, and each step changes it by a factor of e at most. With 4 steps or with 8,
# the public tables do a little worse.
_SCORING_STEPS = 6
# A law is seldom exact, and few rows show its noise poorly. So a curve's cutoff is wider by this
# number over that of its rows, up to this share. Without that, a row of NIST's own is set aside.
_CURVE_DOUBT_ROWS, _MAX_CURVE_DOUBT = 20, 0.6
# Targets with both a floor and a ceiling are grades, unless they have more values than this.
_MAX_GRADES = 20


def forward_search(
    sample: Sample, rows: Tensor, fit: Fit, kept: Tensor
) -> tuple[Inliers, Tensor, bool]:
    """Refit the kept `rows` and admit those that they now predict, until the rest are errors.

    It also gives the studentized residuals, and whether all rows were kept although some lay apart.
    """
    doubt = min(_CURVE_DOUBT_ROWS / len(sample), _MAX_CURVE_DOUBT) * sample.model.is_curve
    cutoff, crossed_gap = WIDE_CUTOFF * (1 + doubt), False
    for _ in range(_MAX_LEAPS):
        fit = sample.refit(kept, fit)
        tangent, aside = Linearization(sample, fit), rows & ~kept
        deviance = tangent.studentized(fit.deviance, kept)
        found = _varying_scale(sample, deviance, fit.outputs, kept)
        scores = (2 * deviance / found.scale(fit.outputs)).sqrt()
        nearest = quantile(scores, aside, NEAREST_SHARE)
        due = aside & (scores <= cutoff)
        has_aside, has_due, start = torch.stack([aside.any(), due.any(), nearest]).tolist()
        if not has_aside:
            break
        if not has_due:
            is_apart = start > _GAP * cutoff
            if _are_errors(sample, tangent, kept, aside, scores / nearest, is_apart):
                cutoff = max(cutoff, float(scores[kept].max()) * (1 + epsilon(scores) ** 0.25))
                return Inliers(fit, kept, replace(found, limit=cutoff)), scores, False
            crossed_gap |= is_apart
            # Across a gap the cutoff stays: a fit that has the nearest rows may predict the others.
            cutoff *= 1 if is_apart else _GAP
            leap = nearest.minimum(_ADMITTED_FACTOR * quantile(scores, aside, 0))
            due = aside & (scores <= (leap if is_apart else cutoff))
        kept = kept | _nearest_first(
            due, (2 * fit.deviance / found.scale(fit.outputs)).sqrt(), cutoff
        )
    else:
        fit = sample.refit(rows, fit)
        scores = (2 * fit.deviance / found.scale(fit.outputs)).sqrt()
    # No row was bad, so only one far beyond all of them would be.
    cutoff = max(cutoff, 2 * float(scores.where(rows, 0).max()))
    return Inliers(fit, rows, replace(found, limit=cutoff)), scores, crossed_gap


def _nearest_first(due: Tensor, residuals: Tensor, cutoff: float) -> Tensor:
    """The rows to admit now. Leverage excuses any residual, until like rows have come in."""
    least = residuals.where(due, torch.inf).min()
    return due & ~(residuals > (_ADMITTED_FACTOR * least).clamp_min(cutoff))


def _are_errors(
    sample: Sample,
    tangent: Linearization,
    kept: Tensor,
    aside: Tensor,
    sizes: Tensor,
    is_apart: bool,
) -> bool:
    """Whether the rows set `aside` are errors, and not a tail or a misfit.

    The nearer ones among them have residuals with `sizes` of up to 1.
    """
    if sample.model.is_curve:
        # A curve can bend to any few rows. What it misses of its own ends is the nearer ones.
        suspects = aside & (sizes <= 1)
        are_few = bool(suspects.sum() <= 2)
        return is_apart and (are_few or _are_unpredictable(tangent, kept, suspects, sizes, 0))
    if aside.sum() >= MAX_BAD_SHARE * (kept | aside).sum():
        return False
    if not (is_apart or _is_balanced(tangent, aside, sizes)):
        return False
    # Copies predict each other, and gross errors would hide a subpopulation that lies far nearer.
    suspects = aside & ~((sizes > GROSS) | sample.duplicates)
    # Beyond a gap they get the benefit of the doubt: two standard errors of the explained share.
    allowance = is_apart * SUGGESTIVE_Z * math.sqrt(2 * sample.degrees_of_freedom) / len(sample)
    return _are_unpredictable(tangent, kept, suspects, sizes, allowance)


def _are_unpredictable(
    tangent: Linearization, kept: Tensor, suspects: Tensor, sizes: Tensor, allowance: float
) -> bool:
    """Whether the model cannot predict the errors of the `suspects`.

    Errors that strike a share ε of the rows at random let a fit to all rows explain no more than
    that share of them. So even if these rows are good, the fit loses little by leaving them out.
    """
    share = suspects.sum() / (kept | suspects).sum()
    # All count alike, or the largest errors would decide.
    explained = tangent.explained(kept | suspects, 1 / sizes.clamp_min(1))
    return bool(explained < share + _MAX_EXPLAINED_SHARE * (1 - share) + allowance)


def _varying_scale(sample: Sample, deviance: Tensor, outputs: Tensor, kept: Tensor) -> Cutoff:
    """A Gamma regression of the `kept` rows' deviance on their predictions."""
    predictions, size = projected(outputs), mean(deviance, kept).clamp_min(sample.resolution)
    low, middle, high = quantile(
        predictions, kept, predictions.new_tensor([_PREDICTION_MARGIN, 0.5, 1 - _PREDICTION_MARGIN])
    )
    spread = mean((predictions - mean(predictions, kept)).square(), kept).sqrt()
    frame = torch.stack([low, middle, high, spread])
    basis, relative = scale_basis(outputs, frame) * kept[:, None], (deviance / size).where(kept, 0)
    # Each step is damped as if by a few more rows.
    damping = basis.new_tensor([0, MIN_ROWS, MIN_ROWS]).diag()
    inverse, shape = torch.linalg.inv_ex(basis.T @ basis + damping).inverse, basis.new_zeros(3)
    for _ in range(_SCORING_STEPS):
        change = inverse @ ((relative * (-basis @ shape).exp() - 1) @ basis)
        shape = shape + change / change.abs().max().clamp_min(1)
    # Ties can be fitted ever better, so the other rows set a limit.
    untied_size = mean(deviance, kept & ~sample.ties)
    least = _MIN_SCALE_SHARE * untied_size * sample.ties.any()
    # A grade's loss is in nats, and an unlikely grade costs a few, however sure the others are.
    are_grades = sample.is_bounded and len(sample.targets.unique()) <= _MAX_GRADES
    least = least.clamp_min(0.5 if are_grades else sample.resolution)
    return Cutoff(2 * size, frame=frame, shape=shape.nan_to_num(0), least=2 * least)


def first_rows(sample: Sample, fit: Fit, rows: Tensor) -> Tensor:
    """The rows to grow from. Tied targets are good, yet no exact fit."""
    typical, most = quantile(
        fit.deviance, rows, fit.deviance.new_tensor([MAJORITY_SHARE, 1 - MAX_BAD_SHARE])
    )
    untied = rows & ~sample.ties
    # Among many ties, a few bad rows can be most of the others.
    beside_ties = quantile(fit.deviance, untied, untied.sum() / rows.sum() / 2)
    typical = typical.maximum(beside_ties.nan_to_num(0, 0) / 2)
    limit = (START_DEVIANCE_FACTOR * typical).maximum(most)
    return rows & (fit.deviance <= limit)


def _is_balanced(tangent: Linearization, aside: Tensor, sizes: Tensor) -> bool:
    """Whether these rows' errors cancel within chance, so that cutting them biases nothing."""
    # All count alike, or a few gross errors would hide a lopsided tail.
    errors = (tangent.errors.sum(dim=(1, 2)) / sizes.clamp_min(1)).where(aside, 0)
    return bool(errors.sum().square() < SUGGESTIVE_Z**2 * errors.square().sum())
