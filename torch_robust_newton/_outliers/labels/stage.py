"""Whether a table's labels are noisy, at which rates, and the fit that allows for that."""

from dataclasses import replace

from torch import Tensor

from ..._newton.objective import Penalty
from ..._problem.base import Point
from ..._problem.family import SAME_WITHIN, are_even
from ..._tools.numerics import widen
from ..detector import RowWeights
from ..held_out import Folds
from ..sample import logits_of
from ..stages import Detection
from ..standards import MAX_ROUNDS, SUGGESTIVE_NATS, TOLERANCE
from .estimate import CLEAR_GAIN, Evidence, NoiseFit, gain_of, is_beyond_doubt
from .noise import Noise, NoiseRate, check_noise_rate
from .reweighting import has_few_rows, settled

# For each parameter, so many rows' worth of each class's labels is taken at its word. Like Firth's
# penalty, that keeps the fit from giving up a few more labels to make the rest separable. Without
# it, a class whose labels are all set aside runs away (tests/labels/test_probes.py).
_TRUSTED_ROWS = 0.05


def with_noise(
    found: Detection,
    plain: RowWeights,
    penalty: Penalty | None,
    trusted: Tensor | None,
    given: NoiseRate,
) -> Detection:
    """With a detector that allows for noise, if there is any. `plain` are its weights so far."""
    sample, point, logits = found.sample, plain.warm_start, found.held_out.outputs
    assert point
    classes, is_auto, is_wide = logits.shape[1], given == "auto", has_few_rows(point.problem)
    check_noise_rate(given, classes)
    if not (noise := Noise.of(given, classes, logits)).rates.any():
        return found
    # Each row has one vote, whatever its weight, so that heavy wrong labels are found too.
    votes = widen(plain.weights > 0) if trusted is None else widen((plain.weights > 0) & ~trusted)
    evidence = Evidence.of(sample.targets, sample.pool.gather(votes), classes)
    estimate = evidence.with_confusions(evidence.likeliest(logits, noise))
    if is_auto and (gain := gain_of(evidence, estimate, logits)) < CLEAR_GAIN:
        return _unused(found, estimate) if gain >= SUGGESTIVE_NATS else found
    if is_auto and is_wide and not is_beyond_doubt(evidence, estimate):
        return _unused(found, estimate)
    noisy = _started(found, point, evidence, estimate)
    if is_wide or not len(noise.fitted):
        return noisy
    everyone = Evidence.of(point.family.targets, votes, classes, point.rows.sum)
    detector = noisy.detector
    # The joint maximum on all rows, by fitting the coefficients and the rates in turn.
    for _ in range(MAX_ROUNDS):
        end = settled(detector.weigh(point, trusted), penalty, trusted, rounds=1).warm_start
        assert end and (last := detector.noise)
        estimate = everyone.with_confusions(everyone.likeliest(logits_of(end), last))
        detector = replace(detector, theta=end.theta, noise=estimate.noise)
        if (estimate.noise.rates - last.rates).abs().max() < TOLERANCE:
            break
    on_sample = evidence.at(sample.pool.gather(estimate.logits), estimate.noise)
    if is_auto and not is_beyond_doubt(evidence, on_sample):
        return _unused(found, estimate)
    return replace(noisy, detector=detector)


def _started(found: Detection, point: Point, evidence: Evidence, estimate: NoiseFit) -> Detection:
    """The likelihood is not convex, so it matters that wrong labels have no say in the start."""
    sample, problem, kept, fit = found.sample, point.problem, found.inliers.kept, found.inliers.fit
    classes, is_wide = len(evidence.counts), has_few_rows(problem)
    if is_wide and estimate.noise.confusions is not None:  # the plain fit has half learned those
        logits = Folds(sample)(kept * evidence.posterior(estimate), fit).outputs
        estimate = evidence.with_confusions(evidence.likeliest(logits, estimate.noise))
    trust = _TRUSTED_ROWS * problem.size * sample.share / (classes - 1) / evidence.counts
    class_weights = _class_weights(point, classes)
    is_frozen = is_wide or class_weights is not None
    noise = replace(
        estimate.noise, class_weights=class_weights, trust=trust.clamp_max(1), is_frozen=is_frozen
    )
    posterior = evidence.posterior(estimate)
    weights = noise.with_trust(posterior, sample.targets).where(evidence.weights > 0, 1)
    start = sample.refit(kept * weights, fit, steps=3)
    theta = start.theta
    if is_wide and problem.is_linear:  # as sure as the calibrated held-out logits
        wanted, present = (
            evidence.weights @ z.var(dim=1) for z in (estimate.logits, start.outputs)
        )
        theta = theta * float((wanted / present).sqrt().nan_to_num(1, 1))
    detector = replace(found.detector, theta=theta, cutoff=None, noise=noise, shift=1.0)
    return replace(found, detector=detector, posterior=kept * posterior)


def _unused(found: Detection, estimate: NoiseFit) -> Detection:
    rate = float(estimate.noise.rates.mean())
    return replace(found, detector=replace(found.detector, unused_rate=rate))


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
    are_mixed = rows.any((scales / means[labels] - 1).abs() > SAME_WITHIN - 1)
    return None if are_mixed or are_even(means) else means
