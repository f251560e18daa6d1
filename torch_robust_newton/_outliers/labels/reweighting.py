"""The fit that allows for noisy labels: weigh them, refit, and repeat until that changes nothing.

Where confusions are even, its fixed point is the maximum of the labels' likelihood.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..._newton.direct import equilibrated, positive_scales
from ..._newton.line_search import Move
from ..._newton.objective import Penalty
from ..._newton.stepper import MAX_STEPS, Stepper
from ..._problem.base import Problem
from ..._tools.numerics import epsilon, widen
from ..._tools.statistics import moved
from ..detector import RowWeights
from ..sample import logits_of, typical_scale
from ..standards import TOLERANCE
from .estimate import Evidence

# The steps shrink by a steady factor, which is taken to be at most this.
_MAX_RATIO = 0.95
# With fewer rows per parameter, a fit follows over a twentieth of a row's own label, and the
# fixed point learns wrong ones by heart. Then the rates stay as held-out rows show them, and only
# the weights of the start are used.
_ROWS_PER_PARAMETER = 20


def has_few_rows(problem: Problem) -> bool:
    return problem.rows.total < _ROWS_PER_PARAMETER * problem.size


def settled(
    found: RowWeights, penalty: Penalty | None, trusted: Tensor | None, rounds: int = MAX_STEPS
) -> RowWeights:
    """Each round takes two steps, and then Aitken's leap to where such steps would end."""
    detector, point = found.state, found.warm_start
    assert point
    if not detector.noise or has_few_rows(point.problem):
        return found
    # The likelihood is that of the labels as they are, whatever the classes' weights.
    class_weights, factors = detector.noise.class_weights, torch.ones_like(point.losses)
    if class_weights is not None:
        factors = (class_weights.mean() / class_weights).to(factors)[point.family.targets]
    least = TOLERANCE * point.problem.size * typical_scale(point) / point.rows.total

    def weighed_at(theta: Tensor) -> RowWeights:
        return replace(detector, theta=theta).weigh(point, trusted)

    def step(found: RowWeights) -> Move:
        assert found.warm_start
        evened = replace(found, gradient_weights=factors * found.gradient_weights)
        objective = evened.objective(found.warm_start, penalty)
        return Stepper.for_size(point.problem.size).step(objective)

    for _ in range(rounds):
        if (first := step(found)).predicted <= least * (1 - _MAX_RATIO) + first.rounding:
            break
        second = step(weighed_at(first.point.theta))
        ratio = min(abs(second.predicted / first.predicted) ** 0.5, _MAX_RATIO)
        found = weighed_at(first.point.theta.lerp(second.point.theta, 1 / (1 - ratio)))
    return found


def variance_from_rates(found: RowWeights) -> Tensor:
    """What fitted rates add to that of each coordinate, with whose size they trade off.

    It follows from regressing each row's scores for the rates on those for θ.
    """
    point, noise = found.warm_start, found.state.noise
    assert point
    rows, logits, weights = (
        point.rows,
        logits_of(point),
        found.gradient_weights / point.family.scales,
    )
    evidence = Evidence.of(point.family.targets, widen(weights > 0), logits.shape[1], rows.sum)
    scores = evidence.scores(evidence.at(logits, moved(noise, logits)))[2:] * evidence.weights
    pulls = widen(
        rows.sum(torch.stack([point.gradient(weights * own.to(weights)) for own in scores]))
    )
    information = rows.sum(point.hessian(0 * weights, weights.square()))
    matrix, units = equilibrated(information, positive_scales(information.diagonal()))
    moves = (
        pulls
        * units
        @ torch.linalg.pinv(matrix, rtol=epsilon(weights) ** 0.5, hermitian=True)
        * units
    )
    values, axes = torch.linalg.eigh(rows.sum(scores @ scores.T) - moves @ pulls.T)
    effects = widen(point.problem.lift((axes.T @ moves).to(weights)))
    return 1 / values.clamp_min(epsilon(weights)) @ effects.square()
