"""Fits the detector to a problem: screen its cells, draw a sample, and run the stages on that."""

from dataclasses import replace

import torch
from torch import Tensor

from .._newton.objective import Penalty
from .._problem.base import Point
from .._problem.family import Kind
from .cells import are_real_zeros, feature_gaps, patterned_gaps, predictive_gaps, target_code
from .detector import RowWeights
from .gaps import Gaps
from .labels.noise import NoiseRate, no_labels_error
from .labels.stage import with_noise
from .refits import LeastSquares
from .residuals.stage import ZEROS
from .sample import Fit, Sample
from .sampling import Sampler, curve_sample
from .stages import Detection, detect_in

_UNDERFLOW = (
    "The losses are too small for this dtype to tell bad rows from good ones. Rescale the targets, "
    "or use float64."
)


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
    """Without the rows that have suspect cells, unless those prove real.

    For a linear model it does not depend on `point`.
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
    found, is_changed = _without(sampler, gaps, code, has_target & ~is_bad), False
    if gaps:
        is_real = predictive_gaps(sampler, gaps, is_bad & has_target, found)
        gaps, is_changed = gaps.only(~is_real), bool(is_real.any())
    if code == 0 and are_real_zeros(sampler, found.detector.theta, sampler.family.judged & ~is_bad):
        code, is_changed = None, True
    if is_changed:
        found = _without(
            sampler, gaps, code, _with_target(sampler, code) & ~_with_bad_cells(sampler, gaps)
        )
    return replace(found, suspect_cells=suspects.limits() if suspects else None)


def _with_bad_cells(sampler: Sampler, gaps: Gaps | None) -> Tensor:
    if gaps is None:
        return torch.zeros_like(sampler.family.judged)
    return sampler.problem.design.rows_outside(*vars(gaps.limits()).values())


def _with_target(sampler: Sampler, code: float | None) -> Tensor:
    return sampler.family.judged & (code is None or sampler.family.targets != code)


def _without(
    sampler: Sampler, gaps: Gaps | None, code: float | None, eligible: Tensor
) -> Detection:
    cells = gaps.limits() if gaps and gaps.end.isfinite().any() else None
    found = detect_in(sampler.draw(eligible, cells), gaps.is_marked if gaps else None)
    detector, cutoff, problem = found.detector, found.inliers.cutoff, sampler.problem
    theta, warning = detector.theta.to(sampler.point.theta), detector.warning
    if isinstance(found.sample.model, LeastSquares):
        theta = problem.flatten(problem.design.lift(theta[None]))
    if code is not None:
        cutoff, warning = replace(cutoff, missing_code=code), warning or ZEROS * (code == 0)
    if 0 < problem.typical_gradient < torch.finfo(theta.dtype).tiny ** 0.4:
        warning = _UNDERFLOW
    # The sample's plain fit has not seen the harm of codes.
    shift = 1.0 if cells or code is not None else detector.shift
    detector = replace(
        detector, theta=theta, cutoff=cutoff, cells=cells, shift=shift, warning=warning
    )
    return replace(found, detector=detector)
