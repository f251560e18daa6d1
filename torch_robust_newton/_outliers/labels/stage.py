"""Whether a table's labels are noisy, at which rates, and the fit that allows for that."""

from dataclasses import replace

from torch import Tensor

from ..._newton.objective import Penalty
from ..._newton.stepper import Stepper
from ..._newton.weighted import WeightedObjective
from ..._problem.base import Point, Problem
from ..._problem.family import SAME_WITHIN, are_even
from ..._tools.precision import widen
from ..._tools.statistics import moved
from ..detector import RowWeights
from ..held_out import Folds
from ..sample import logits_of
from ..stages import Detection
from ..standards import MAX_ROUNDS, SUGGESTIVE_NATS, TOLERANCE
from .estimate import CLEAR_GAIN, Evidence, NoiseFit, gain_of, is_beyond_doubt
from .noise import Noise, NoiseRate, check_noise_rate
from .objective import NoisyObjective

# For each parameter, so many rows' worth of each class's labels is taken at its word. Like Firth's
# penalty, that keeps the fit from giving up a few more labels to make the rest separable. Without
# it, a class whose labels are all set aside runs away (tests/labels/test_probes.py).
_TRUSTED_ROWS = 0.05
# With fewer rows per parameter, a fit follows over a twentieth of a row's own label, and the
# likelihood's minimum learns wrong ones by heart. Then the rates stay as held-out rows show them,
# and only the weights of the start are used.
_ROWS_PER_PARAMETER = 20


def with_noise(
    found: Detection,
    plain: RowWeights,
    penalty: Penalty | None,
    trusted: Tensor | None,
    given: NoiseRate,
) -> Detection:
    """With a detector that allows for noise, if there is any. `plain` are its weights so far."""
    sample, inliers, point, logits = (
        found.sample,
        found.inliers,
        plain.warm_start,
        found.held_out.outputs,
    )
    assert point
    problem, classes, is_auto = point.problem, logits.shape[1], given == "auto"
    check_noise_rate(given, classes)
    if not (noise := Noise.of(given, classes, logits)).rates.any():
        return found
    # Each row has one vote, whatever its weight, so that heavy wrong labels are found too.
    votes = widen(plain.weights > 0) if trusted is None else widen((plain.weights > 0) & ~trusted)
    evidence = Evidence.of(sample.targets, sample.pool.gather(votes), classes)
    estimate, is_wide = (
        evidence.with_confusions(evidence.likeliest(logits, noise)),
        has_few_rows(problem),
    )
    if is_auto and (gain := gain_of(evidence, estimate, logits)) < CLEAR_GAIN:
        return _unused(found, estimate) if gain >= SUGGESTIVE_NATS else found
    if is_auto and is_wide and not is_beyond_doubt(evidence, estimate):
        return _unused(found, estimate)
    if is_wide and estimate.noise.confusions is not None:  # the plain fit has half learned those
        logits = Folds(sample)(inliers.kept * evidence.posterior(estimate), inliers.fit).outputs
        estimate = evidence.with_confusions(evidence.likeliest(logits, estimate.noise))
    trust = (
        _TRUSTED_ROWS * problem.size * sample.share / (classes - 1) / evidence.counts
    ).clamp_max(1)
    class_weights = _class_weights(point, classes)
    is_frozen = is_wide or class_weights is not None
    noise = replace(estimate.noise, class_weights=class_weights, trust=trust, is_frozen=is_frozen)
    # The likelihood is not convex, so it matters that wrong labels have no say in the start.
    posterior = inliers.kept * evidence.posterior(estimate)
    weights = posterior.lerp(
        widen(inliers.kept), noise.trust_in(sample.targets, evidence.weights == 0)
    )
    start = sample.refit(weights, inliers.fit, steps=3)
    theta = start.theta
    if is_wide and problem.is_linear:  # as sure as the calibrated held-out logits
        wanted, present = (
            evidence.weights @ z.var(dim=1) for z in (estimate.logits, start.outputs)
        )
        theta = theta * float((wanted / present).sqrt().nan_to_num(1, 1))
    elif not is_wide and len(noise.fitted):
        everyone = Evidence.of(point.family.targets, votes, classes, problem.rows.sum)
        noisy = replace(plain, noise=noise, counted=plain.weights, trusted=trusted)
        estimate, theta = _refined(everyone, noisy.likelihood(problem.at(theta), penalty))
        noise, logits = estimate.noise, sample.pool.gather(estimate.logits)
        if is_auto and not is_beyond_doubt(evidence, evidence.at(logits, noise)):
            return _unused(found, estimate)
    detector = replace(found.detector, theta=theta, cutoff=None, noise=noise, shift=1.0)
    return replace(found, detector=detector, posterior=posterior)


def has_few_rows(problem: Problem) -> bool:
    return problem.rows.total < _ROWS_PER_PARAMETER * problem.size


def fitted(objective: WeightedObjective) -> Point:
    problem = objective.problem
    nat = problem.rows.pool(objective.point.family.scales).nanmedian()
    least = float(TOLERANCE * problem.size * nat / objective.total)
    stepper = Stepper.for_size(problem.size)
    return stepper.descend(
        objective.at, objective.point, lambda m: m.predicted <= least + m.rounding
    ).point


def _unused(found: Detection, estimate: NoiseFit) -> Detection:
    rate = float(estimate.noise.rates.mean())
    return replace(found, detector=replace(found.detector, unused_rate=rate))


def _refined(evidence: Evidence, objective: NoisyObjective) -> tuple[NoiseFit, Tensor]:
    """The joint maximum on all rows, by fitting the coefficients and the rates in turn."""
    for _ in range(MAX_ROUNDS):
        point, last = fitted(objective), moved(objective.noise, evidence.weights)
        found = evidence.with_confusions(evidence.likeliest(logits_of(point), last))
        if (found.noise.rates - last.rates).abs().max() < TOLERANCE:
            break
        objective = objective.at(point).under(found.noise)
    return found, point.theta


def _class_weights(point: Point, classes: int) -> Tensor | None:
    """The factors on the losses, if they follow the labels alone and are not all alike."""
    family, rows = point.family, point.rows
    if point.problem.class_weights is not None:
        return widen(point.problem.class_weights)
    scales, labels = widen(family.scales[family.judged]), family.targets[family.judged]
    sums, counts = (
        rows.sum(scales.new_zeros(classes).index_add_(0, labels, s)) for s in (scales, scales**0)
    )
    means = (sums / counts).nan_to_num(float(sums.sum() / counts.sum()))
    return (
        None
        if rows.any((scales / means[labels] - 1).abs() > SAME_WITHIN - 1) or are_even(means)
        else means
    )
