"""Which measurements or counts are bad: boldly where the Gaussian model holds, else cautiously."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._problem.family import Kind
from ..._tools.statistics import mean, quantile, ranks
from .. import start
from ..distances import Screen
from ..gaps import CODE_RATIO, gaps_in
from ..held_out import left_out
from ..inliers import Inliers
from ..leverage import LeverageGroup, candidate_rows, leverage_group
from ..sample import MAX_TIED_SHARE, Fit, Sample
from ..standards import END_RANK, GAUSSIAN, MAJORITY_SHARE, MIN_ROWS, MIN_ROWS_FOR_TESTS
from . import curves, forward_search, gaussian, wide
from .gaussian import Trimmed

# With more good rows than this, passing the tests of Gaussian errors means something. At 50,
# the share of clean public tables that are harmed nearly doubles.
_MIN_GAUSSIAN_ROWS = 200
# More rows than this count and this share show that an exact fit to the others is a coincidence.
# Siegel's example has three of nine.
_FEW_OFF_EXACT = 3
_SHARE_OFF_EXACT = 0.1
# The standard error of the logarithm of a median deviance, times the root of its number of rows.
_MEDIAN_ERROR = 1 / (2 * GAUSSIAN.inv_cdf(0.75) * GAUSSIAN.pdf(GAUSSIAN.inv_cdf(0.75)))

ZEROS = (
    "The targets of exactly 0 lie apart from the rest, and were set aside as missing. If they are "
    "real, pass them as trusted=, or use a Poisson or Tweedie loss."
)
_EXACT = (
    "{:.0%} of the rows fit exactly, so the others were set aside. If they are good rows, pass "
    "them as trusted=."
)


def inliers_by_residuals(sample: Sample, screen: Screen | None) -> Inliers:
    if not sample.model.has_tangent:
        return wide.examine(sample)
    core = sample.everyone
    if screen and not sample.model.is_curve:
        sample = replace(sample, duplicates=screen.duplicates, odd=_odd_targets(sample))
        core = screen.core & ~sample.odd
    fit = start.l1_fit(sample, core, sample.refit(core))
    group = leverage_group(sample, fit, screen) if screen else None
    if sample.weights is not None and _has_precisions(
        sample.weights, fit, core & sample.targets.isfinite()
    ):
        fit, sample = fit.times(sample.weights), replace(sample, precisions=True)
    found = None
    if sample.model.is_curve:
        found = curves.examine(sample, fit, group)
    elif sample.kind is Kind.MEASUREMENTS:
        found = _without_missing_code(sample, fit, core, group)
        found = found or _by_gaussian_errors(sample, fit, core, group)
    found = found or _by_forward_search(sample, fit, group)
    return replace(found, cutoff=replace(found.cutoff, precisions=sample.precisions))


def _odd_targets(sample: Sample) -> Tensor:
    """The rows with a target beyond a gap in all targets, unless the rows like them have too.

    A rare category or a long tail would learn such a target, and then shut its good rows out.
    """
    if not (gaps := gaps_in(sample.targets)):
        return ~sample.everyone
    is_beyond = gaps.limits().bad_cells(sample.targets) & ~sample.ties
    return is_beyond & (left_out(sample.model.tangent(sample.model.origin)[:, 0], is_beyond) < 0.5)


def _has_precisions(weights: Tensor, fit: Fit, rows: Tensor) -> bool:
    """Whether noise falls as the weights rise, as under exposures and not under survey weights."""
    low, high = quantile(weights, rows, weights.new_tensor([1 / 3, 2 / 3]))
    parts = rows & (weights <= low), rows & (weights >= high) & (weights > low)
    light, heavy = (quantile(weights, part, 0.5) for part in parts)
    noisy, quiet = (quantile(fit.deviance, part, 0.5) for part in parts)
    chance = 2 * _MEDIAN_ERROR * (1 / parts[0].sum() + 1 / parts[1].sum()).sqrt()
    return bool((noisy / quiet).log() > ((heavy / light).log() / 2).maximum(chance))


def _by_forward_search(sample: Sample, fit: Fit, group: LeverageGroup | None) -> Inliers:
    near = candidate_rows(sample, group)
    first = forward_search.first_rows(sample, fit, near)
    return replace(forward_search.forward_search(sample, near, fit, first)[0], group=group)


def _by_gaussian_errors(
    sample: Sample, fit: Fit, core: Tensor, group: LeverageGroup | None
) -> Inliers | None:
    """None unless the kept rows bear the model out, and the others can be believed to be errors."""
    near = ~group.rows if group else sample.everyone
    found = _tightest(sample, fit, core, near)
    if group and (wider := _with_leverage_points(sample, found, group)):
        found, near, group = wider, sample.everyone, None
    # A group that looks real is as much in question as the rows that were trimmed.
    rows = candidate_rows(sample, group)
    flags = [rows & ~found.kept, found.kept, found.kept & sample.ties]
    bad, good, tied = torch.stack(flags).sum(dim=1).tolist()
    is_exact = bool(found.scale <= 10 * sample.resolution)
    if bad > MIN_ROWS and (good <= _MIN_GAUSSIAN_ROWS or is_exact):
        return None
    is_drastic = is_exact and bad > _SHARE_OFF_EXACT * (good + bad)
    if is_drastic and bad > _FEW_OFF_EXACT:
        return None
    if bad and good < 2 * sample.degrees_of_freedom:  # a fit could pass through almost any such few
        return None
    is_tested = good >= MIN_ROWS_FOR_TESTS and not is_exact
    is_tied = tied > MAX_TIED_SHARE * good
    if is_tested and (is_tied or not gaussian.has_gaussian_errors(sample, found, near)):
        return None
    return found.inliers(group, _EXACT.format(good / (good + bad)) * is_drastic)


def _without_missing_code(
    sample: Sample, fit: Fit, core: Tensor, group: LeverageGroup | None
) -> Inliers | None:
    """Sets aside a value that stands for a missing target, if the other rows have Gaussian errors.

    The rows whose prediction is near that value agree by luck, and would flatten the fit.
    """
    ties = sample.ties
    if len(sample) - ties.sum() <= _MIN_GAUSSIAN_ROWS or not ties.any():
        return None
    counts = sample.targets.unique(return_counts=True)[1]
    if 2 * counts.max() > len(sample):
        return None
    if counts.max() < CODE_RATIO * counts.topk(2).values[1]:
        return None
    near = ~ties & ~group.rows if group else ~ties
    # A floor or a ceiling is where the predictions end, and a missing target is anywhere.
    if (mean(ranks(fit.predictions, near), ties) - 0.5).abs() > 0.5 - END_RANK:
        return None
    fit = start.l1_fit(sample, core & ~ties, fit, rounds=2)
    found = _tightest(sample, fit, core & ~ties, near)
    is_lucky = gaussian.agree_by_luck(found, ties)
    if not (is_lucky and gaussian.has_gaussian_errors(sample, found, near)):
        return None
    code = float(sample.targets[ties][0])
    return found.inliers(group, ZEROS * (code == float(sample.targets.min()) == 0), code)


def _tightest(sample: Sample, fit: Fit, core: Tensor, rows: Tensor) -> Trimmed:
    """The trimmed fit. With few rows the L1 `fit` can miss it, so a consensus competes."""
    if len(sample) > start.RANSAC_ROWS:
        return gaussian.trimmed(sample, rows, start.concentrated(sample, core, fit, MAJORITY_SHARE))
    gentle = gaussian.trimmed(sample, rows, fit)
    if (consensus := start.ransac_fit(sample, rows, fit, 0.5)) is fit:
        return gentle
    fit = start.concentrated(sample, rows, consensus, 0.5)
    return gaussian.likeliest([gentle, gaussian.trimmed(sample, rows, fit, 0.5)], rows)


def _with_leverage_points(sample: Sample, found: Trimmed, group: LeverageGroup) -> Trimmed | None:
    """The fit that judges the leverage points one by one, unless those that agree do so by luck."""
    # A fit to few rows may predict the good leverage points well only once it has them.
    if len(sample) <= start.RANSAC_ROWS:
        found = gaussian.trimmed(sample, sample.everyone, found.fit, rounds=2)
    if gaussian.agree_by_luck(found, group.rows):
        return None
    return gaussian.trimmed(sample, sample.everyone, found.fit)
