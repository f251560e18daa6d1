"""Whether a table's labels are noisy, at which rates, and the fit that allows for that."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch.nn.functional as F
from torch import Tensor

from .._newton.controls.move import Move
from .._newton.loop import descend
from .._newton.objectives.weighted import WeightedObjective
from .._problem.base import Point, Problem
from .._problem.family import SAME_WITHIN
from .._problem.penalty import at_least
from .._rows.budgets import MAX_ROUNDS, MAX_STEPS, TESTED_ROWS, TOLERANCE
from .._rows.standards import SUGGESTIVE_NATS
from .._rows.targets import logits_of
from .._tools.precision import widen
from .._tools.statistics import moved
from .doubt import CLEAR_GAIN, gain_of, is_beyond_doubt
from .estimate import Estimate, Evidence
from .model import Noise
from .objective import NoisyObjective, likelihood
from .rates import NoiseRate, check_noise_rate

# For each parameter, so many rows' worth of each class's labels is taken at its word. Like Firth's
# penalty, that keeps the fit from giving up a few more labels to make the rest separable. Without
# it, a class whose labels are all set aside runs away (tests/labels/test_probes.py).
_TRUSTED_ROWS = 0.05
# With fewer rows per parameter, a fit follows over a twentieth of a row's own label, and the
# likelihood's minimum learns wrong ones by heart. Then the rates stay as held-out rows show them,
# and only the weights of the start are used.
_ROWS_PER_PARAMETER = 20


@dataclass(frozen=True)
class Labelling:
    """The `noise` to allow for, and where to `start`.

    `posterior` is the probability that each label is right, by a fit that has not seen it.
    """

    noise: Noise
    start: Tensor
    posterior: Tensor


def examined(
    plain: WeightedObjective,
    held_out_under: Callable[[Tensor | None], Tensor],
    given: NoiseRate,
    prior: Callable[[], Tensor | None],
    trusted: Tensor | None,
) -> Labelling | float | None:
    """Without noise to allow for, it gives a rate that would have fitted better, if there is one.

    `plain` is at the judge's fit under its `prior`. `held_out_under` takes weights for the rows, or
    none, and gives logits that did not see their row.
    """
    problem, labels = plain.problem, plain.problem.family(plain.point).targets
    held_out = held_out_under(None)
    classes, is_auto = held_out.shape[1], given == "auto"
    check_noise_rate(given, classes)
    if not (noise := Noise.of(given, classes, held_out)).rates.any():
        return None
    # Each row has one vote, whatever its weight, so that heavy wrong labels are found too.
    weights = (plain.weights > 0) if trusted is None else (plain.weights > 0) & ~trusted
    some = problem.rows.sample(TESTED_ROWS)
    evidence = Evidence.of(labels[some], widen(weights[some]), classes, problem.rows)
    found = evidence.with_confusions(evidence.likeliest(held_out[some], noise))
    if is_auto and (gain := gain_of(evidence, found, held_out[some])) < CLEAR_GAIN:
        return float(found.noise.rates.mean()) if gain >= SUGGESTIVE_NATS else None
    if problem.rows.total > TESTED_ROWS:
        evidence = Evidence.of(labels, widen(weights), classes, problem.rows)
        found = evidence.likeliest(held_out, found.noise)
    is_wide = has_few_rows(problem)
    if is_auto and is_wide and not is_beyond_doubt(evidence, found):
        return float(found.noise.rates.mean())
    if is_wide and found.noise.confusions is not None:  # the plain fit has half learned those
        logits = held_out_under(_posterior(found, labels))
        found = evidence.with_confusions(evidence.likeliest(logits, found.noise))
    posterior = _posterior(found, labels).to(plain.weights)
    class_weights = _class_weights(plain, classes)
    noise = replace(
        found.noise,
        class_weights=class_weights,
        trust=(_TRUSTED_ROWS * problem.size / (classes - 1) / evidence.counts).clamp_max(1),
        is_frozen=is_wide or class_weights is not None,
    )
    # The likelihood is not convex, so it matters that wrong labels have no say in the start.
    trust = noise.trust_in(labels, trusted).to(posterior)
    weights = plain.weights * (posterior + trust * (1 - posterior))
    weights = noise.without_class_weights(weights, labels)
    penalty = at_least(plain.penalty, prior())
    start = fitted(WeightedObjective(plain.point, penalty, weights), steps=2)
    if is_wide:
        return Labelling(noise, start.theta * _sharpening(start, found, evidence), posterior)
    if len(noise.fitted):
        found, start = _refined(evidence, likelihood(plain.at(start), noise, trusted))
        if is_auto and not is_beyond_doubt(evidence, found):
            return float(found.noise.rates.mean())
    return Labelling(found.noise if len(noise.fitted) else noise, start.theta, posterior)


def _posterior(found: Estimate, labels: Tensor) -> Tensor:
    losses = F.cross_entropy(found.logits, labels, reduction="none")
    return found.noise.posterior(found.logits, labels, losses)


def has_few_rows(problem: Problem) -> bool:
    return problem.rows.total < _ROWS_PER_PARAMETER * problem.size


def _sharpening(start: Point, found: Estimate, evidence: Evidence) -> float:
    """The factor that makes a linear model as sure as the calibrated held-out logits."""
    problem = start.problem
    if not problem.is_linear:
        return 1.0
    centred = (
        logits - logits.mean(dim=1, keepdim=True) for logits in (found.logits, logits_of(start))
    )
    wanted, present = (
        problem.rows.sum(evidence.weights @ each.square().sum(dim=1)) for each in centred
    )
    return float((wanted / present).sqrt().nan_to_num(1, 1))


def fitted(objective: WeightedObjective, steps: int = MAX_STEPS) -> Point:
    problem = objective.problem
    nat = problem.rows.pool(problem.family(objective.point).scales).nanmedian()
    least = float(TOLERANCE * problem.size * nat / objective.total)

    def is_near(move: Move) -> bool:
        return move.predicted <= least + move.rounding

    return descend(objective.at, objective.point, is_near, steps)


def _refined(evidence: Evidence, objective: NoisyObjective) -> tuple[Estimate, Point]:
    """The joint maximum, by fitting the coefficients and the rates in turn."""
    for _ in range(MAX_ROUNDS):
        point, last = fitted(objective), moved(objective.noise, evidence.weights)
        found = evidence.with_confusions(evidence.likeliest(logits_of(point), last))
        if (found.noise.rates - last.rates).abs().max() < TOLERANCE:
            break
        objective = objective.at(point).under(found.noise)
    return found, point


def _class_weights(plain: WeightedObjective, classes: int) -> Tensor | None:
    """The factors on the losses, if they follow the labels alone and are not all alike."""
    if plain.problem.class_weights is not None:
        return widen(plain.problem.class_weights)
    family, rows = plain.problem.family(plain.point), plain.problem.rows
    scales, judged = widen(family.scales), family.judged
    totals = (
        scales.new_zeros(classes).index_add_(0, family.targets, part * judged)
        for part in (scales, scales**0)
    )
    sums, counts = map(rows.sum, totals)
    means = (sums / counts).where(counts > 0, sums.sum() / counts.sum())
    differs = judged & ((scales / means[family.targets] - 1).abs() > SAME_WITHIN - 1)
    return None if rows.any(differs) or means.max() <= SAME_WITHIN * means.min() else means
