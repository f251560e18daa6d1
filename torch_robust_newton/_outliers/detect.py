"""Fits the detector to a problem: screen its cells, draw a sample, and run the stages on that."""

from dataclasses import replace

import torch
from torch import Tensor

from .._newton.objective import Penalty
from .._problem.base import Point
from .._problem.family import Kind
from .._tools.numerics import typical
from .._tools.ranks import SAMPLE_SIZE
from .._tools.statistics import mean, quantile, ranks
from .detector import RowWeights
from .distances import is_patterned
from .gaps import Gaps, are_indicators, find_gaps, gaps_in, may_have_gap
from .labels.noise import NoiseRate, no_labels_error
from .labels.stage import with_noise
from .refits import LeastSquares
from .residuals.stage import ZEROS
from .sample import Fit, Sample
from .sampling import Sampler, curve_sample
from .stages import Detection, detect_in
from .standards import BLOCK_CELLS, END_RANK, MAX_HELD_CELLS, SIGNIFICANT_NATS, TESTED_ROWS

_UNDERFLOW = (
    "The losses are too small for this dtype to tell bad rows from good ones. Rescale the targets, "
    "or use float64."
)
# Outlying cells are real if they predict their targets: they must remove this share of the loss
# that is left without them, and significantly much. At 0.2, real cells of the RAND table are set
# aside (tests/fit/test_real_data.py).
_MIN_GAIN_SHARE = 0.1
# The largest firm is seldom this many times as large as the next. Beyond a narrower gap, cells are
# also real unless they add as much loss. Without this, clean public tables are harmed (the same
# file).
_MAX_TAIL_GAP = 10.0
# Beyond a narrow gap, they are real if their rows do not look random. Typos can follow a pattern
# too, so the gap must be under this factor times the root of the column's skew. At 2.3, blood
# pressures with an extra zero stay in Kaggle's Cardiovascular Disease table.
_GROUP_GAP = 1.8


def detect(
    point: Point, penalty: Penalty | None, trusted: Tensor | None, noise_rate: NoiseRate
) -> tuple[Detection, RowWeights]:
    """Under noise, the weights are those of a start, until they are `settled`."""
    if point.family.kind is not Kind.LABELS and noise_rate != "auto":
        raise no_labels_error(noise_rate)
    found = detect_outliers(point, penalty)
    weights = found.detector.weigh(point, trusted)
    if not found.detector.has_labels:
        return found, weights
    noisy = with_noise(found, weights, penalty, trusted, noise_rate)
    if noisy.detector.noise:
        return noisy, noisy.detector.weigh(point, trusted)
    # The detector's own fit flatters the labels that it has seen.
    account = weights.account._replace(unused_rate=noisy.detector.unused_rate)
    findings = weights.findings | held_out_findings(found.sample, found.held_out, weights.findings)
    return found, replace(weights, state=noisy.detector, account=account, findings=findings)


def held_out_findings(sample: Sample, unseen: Fit, others: dict[str, Tensor]) -> dict[str, Tensor]:
    """With the labels of the `sample` as the `unseen` fit sees them."""
    parts = {"misfit": unseen.deviance, "expected": unseen.outputs.argmax(dim=1)}
    return {name: sample.pool.scatter(part, others[name]) for name, part in parts.items()}


def detect_outliers(point: Point, penalty: Penalty | None) -> Detection:
    """Fits the detector without the rows that have suspect cells, unless those prove real.

    A linear model's fits start from zero, unless it is part of a likelihood, or undefined there.
    """
    if not point.problem.is_linear:
        return detect_in(curve_sample(point, penalty))
    sampler = Sampler(point, penalty)
    suspects, code, rows = feature_gaps(sampler), target_code(sampler), sampler.rows
    # If most rows lie beyond some gap, that is the nature of the features.
    if suspects and rows.tally(_with_bad_cells(sampler, suspects)) > rows.total / 2:
        suspects = None
    gaps = suspects and suspects.only(~patterned_gaps(sampler, suspects))
    is_bad, has_target = _with_bad_cells(sampler, gaps), _with_target(sampler, code)
    found, is_changed = _without(sampler, gaps, code), False
    if gaps:
        is_real = predictive_gaps(sampler, gaps, is_bad & has_target, found)
        gaps, is_changed = gaps.only(~is_real), bool(is_real.any())
    if code == 0 and are_real_zeros(sampler, found.detector.theta, sampler.family.judged & ~is_bad):
        code, is_changed = None, True
    if is_changed:
        found = _without(sampler, gaps, code)
    return replace(found, suspect_cells=suspects.limits() if suspects else None)


def _with_bad_cells(sampler: Sampler, gaps: Gaps | None) -> Tensor:
    if gaps is None:
        return torch.zeros_like(sampler.family.judged)
    return sampler.problem.design.rows_outside(*vars(gaps.limits()).values())


def _with_target(sampler: Sampler, code: float | None) -> Tensor:
    return sampler.family.judged & (code is None or sampler.family.targets != code)


def _without(sampler: Sampler, gaps: Gaps | None, code: float | None) -> Detection:
    eligible = _with_target(sampler, code) & ~_with_bad_cells(sampler, gaps)
    cells = gaps.limits() if gaps and gaps.end.isfinite().any() else None
    found = detect_in(sampler.draw(eligible, cells), gaps.is_marked if gaps else None)
    detector, cutoff, problem = found.detector, found.inliers.cutoff, sampler.problem
    theta, warning = detector.theta.to(sampler.point.theta), detector.warning
    if isinstance(found.sample.model, LeastSquares):
        theta = problem.flatten(problem.design.lift(theta[None]))
    if code is not None:
        cutoff, warning = replace(cutoff, missing_code=code), warning or ZEROS * (code == 0)
    size = typical(sampler.rows.pool(sampler.family.targets))
    if 0 < size < torch.finfo(theta.dtype).tiny ** 0.4:
        warning = _UNDERFLOW
    # The sample's plain fit has not seen the harm of codes.
    shift = 1.0 if cells or code is not None else detector.shift
    detector = replace(
        detector, theta=theta, cutoff=cutoff, cells=cells, shift=shift, warning=warning
    )
    return replace(found, detector=detector)


def feature_gaps(sampler: Sampler) -> Gaps | None:
    """None unless some row has a cell beyond a gap. Sides without such a cell have no limit."""
    survey, rows = sampler.survey, sampler.rows
    if survey is None:
        return None
    is_indicator = rows.sum((~are_indicators(torch.cat([survey, sampler.extremes]))).long()) == 0
    is_wanted = (rows.sum(may_have_gap(survey, sampler.extremes).long()) > 0) & ~is_indicator
    table, gaps = survey, None
    # Few rows show gaps by chance. So as the columns in question get fewer, they get more rows.
    while wanted := int(is_wanted.sum()):
        size = min(BLOCK_CELLS // max(wanted, len(is_wanted) // 4), TESTED_ROWS, rows.total)
        if gaps and size < 2 * len(table):
            return gaps
        table = (
            sampler.problem.design.gather(sampler.any_rows(size)) if size > len(table) else table
        )
        gaps = find_gaps(table, is_wanted)
        is_reached = rows.sum(gaps.limits().sides(sampler.extremes).sum(dim=1)) > 0
        gaps, is_wanted = gaps.only(is_reached), (is_reached | gaps.is_marked).any(dim=0)
    return None


def target_code(sampler: Sampler) -> float | None:
    """A value that stands for a missing measurement, and lies beyond a gap."""
    family = sampler.family
    if not family.is_quadratic:
        return None
    values = sampler.any_rows(TESTED_ROWS, family.judged).gather(family.targets)
    if not (gaps := gaps_in(values)):
        return None
    codes = values[gaps.only(gaps.is_code).limits().bad_cells(values)]
    return float(codes.sort().values[len(codes) // 2]) if len(codes) else None


def predictive_gaps(sampler: Sampler, gaps: Gaps, rows: Tensor, found: Detection) -> Tensor:
    """Which gaps have cells beyond them that say something of their targets, as a large firm's do.

    These `rows` have such cells, and what was `found` is without them. The shape is (2, columns).
    """
    whole, is_labels, index = sampler.problem, found.detector.has_labels, rows.nonzero()[:, 0]
    problem, features = whole.on_sample(index), whole.design.take(index)
    sides, family = gaps.limits().sides(features), problem.family()
    coefficients = problem.unflatten(found.detector.theta.to(features))
    # The deviance that makes a row e times less likely.
    nat = 2 * mean(found.inliers.fit.deviance, found.inliers.kept) + found.sample.resolution

    def loss_with(cells: Tensor) -> Tensor:
        outputs = problem.design.outputs_of(cells.where(sides.any(dim=0), features), coefficients)
        nats = family.deviance(problem.loss_fn(outputs + problem.offset).detach()) / family.scales
        # As under Student's t, so that a few bad targets among these rows do not decide.
        nats = nats if is_labels else (nats / nat).clamp_min(0).log1p()
        return whole.rows.sum(nats[:, None].where(sides, 0).sum(dim=1))

    edges = features.clamp(gaps.centre - gaps.start[0], gaps.centre + gaps.start[1])
    without, as_given, as_edge = map(loss_with, (gaps.centre, features, edges))
    # A slip of units says something of its target too, and a label agrees with any large logit.
    is_narrow, is_zero = gaps.end < _MAX_TAIL_GAP * gaps.start, gaps.end == gaps.centre.abs()
    may_be_tail = is_narrow & (is_zero | ~gaps.is_code) & (not is_labels)
    gain = without - as_given.minimum(as_edge.where(may_be_tail, torch.inf))
    margin = (_MIN_GAIN_SHARE * without).clamp_min(SIGNIFICANT_NATS)
    return (gain > margin) | (is_narrow & (as_given - without < margin) & (without > 0))


def patterned_gaps(sampler: Sampler, gaps: Gaps) -> Tensor:
    """Which gaps have a real group of rows beyond them. The shape is (2, columns)."""
    assert sampler.survey is not None
    sizes = (sampler.survey - gaps.centre).abs().T
    is_inside = (sizes > 0) & (sizes <= gaps.start.amax(dim=0)[:, None])
    skew = quantile(sizes, is_inside, 0.99) / quantile(sizes, is_inside, 0.5)
    found = gaps.is_found & (gaps.end < _GROUP_GAP * skew.sqrt() * gaps.start)
    if found.any():
        table = sampler.problem.design.gather(
            sampler.any_rows(min(SAMPLE_SIZE, MAX_HELD_CELLS // found.shape[1]))
        )
        groups = gaps.limits().sides(table).transpose(1, 2)[found]
        found[found.clone()] = found.new_tensor([is_patterned(g, table) for g in groups])
    return found


def are_real_zeros(sampler: Sampler, theta: Tensor, usable: Tensor) -> bool:
    """A floor is where the predictions end, and a missing target is anywhere."""
    pool, outputs = sampler.any_rows(SAMPLE_SIZE, usable), sampler.problem.at(theta).outputs
    values = pool.gather(sampler.family.targets)
    predictions = pool.gather(outputs - sampler.problem.offset)[:, 0]
    place = mean(ranks(predictions, values != 0), values == 0)
    return bool(place.where(values.mean() > 0, 1 - place) < END_RANK)
