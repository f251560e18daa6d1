"""The rows of a likelihood: fit it, hold all but the coefficients, detect, and repeat."""

from dataclasses import replace

import torch
from torch import Tensor

from .._newton.line_search import Move
from .._newton.objective import Penalty
from .._newton.stepper import Stepper
from .._newton.weighted import WeightedObjective
from .._problem.base import Point
from .._problem.family import Kind
from .._tools.numerics import typical
from .._tools.statistics import each_tensor, quantile
from .detect import detect_outliers
from .detector import RowWeights
from .standards import MAJORITY_SHARE, MAX_ROUNDS, ROUGH_ROUNDS, SUGGESTIVE_Z

# In nats per row: what the usual rows lose if a dispersion is about 1.4 times too large. At twice
# this, absurd survival times go unreported (tests/closure/test_families.py).
_MAX_SWAY_NATS = 0.08
# The loss of an outcome that has a probability of 90%.
_CERTAIN_NATS = 0.1
# After a Newton step that promised each row so little, about the square of that is left.
_NEAR_NATS = 0.02
_SWAYED = (
    "A few rows that were kept change this likelihood's fit much, as absurd values or a tail that "
    "is too heavy for it would. Look at the most suspect rows, and mark any bad one as NaN."
)


def detect_in_likelihood(
    point: Point, penalty: Penalty | None, trusted: Tensor | None
) -> RowWeights | None:
    """None if the loss is of no known family, with all but the coefficients held."""
    part, rows, found = point.problem.likelihood, point.rows, None
    assert part
    # Losses that look certain from the start have been divided, as by the number of rows.
    size = float(typical(rows.pool(point.losses)))
    nat = size if size < _CERTAIN_NATS else 1.0
    bounded = _fitted(point, penalty, None, nat)
    fit = bounded.point
    weights = torch.ones_like(point.losses)
    on_columns = each_tensor(lambda each: each[part.columns], penalty)
    for _ in range(MAX_ROUNDS):
        if (held := part.held_at(fit.theta)).family.kind is Kind.UNKNOWN:
            break
        detector = detect_outliers(held, on_columns).detector
        detector = replace(detector, theta=torch.cat([detector.theta, fit.theta]))
        found = detector.weigh(point, trusted)
        if not rows.any((found.weights < 0.5) != (weights < 0.5)):
            break
        weights, fit = found.weights, _fitted(fit, penalty, found.weights, nat).point
    if found is None:
        return None
    # The rows that were kept may still draw the fit far from that to the usual rows.
    assert isinstance(bounded.objective, WeightedObjective)
    usual = WeightedObjective(fit, None, weights * bounded.objective.weights)
    final = _fitted(fit, penalty, weights, nat).point
    sway = usual.value(final) - usual.value(bounded.point)
    if not detector.warning and sway > _MAX_SWAY_NATS + 4 * len(fit.theta) / rows.total:
        found = replace(detector, warning=_SWAYED).weigh(point, trusted)
    return replace(found, warm_start=final)


def _fitted(start: Point, penalty: Penalty | None, weights: Tensor | None, nat: float) -> Move:
    """All parameters, under these `weights` or bounded influence, and no sample weights."""

    def objective_at(point: Point) -> WeightedObjective:
        found = _bounded_influence_weights(point, nat) if weights is None else weights
        return WeightedObjective(point, penalty, found * (point.rows.weighted(found) > 0))

    stepper = Stepper.for_size(start.problem.size)
    return stepper.descend(objective_at, start, lambda move: move.predicted < _NEAR_NATS * nat)


def _bounded_influence_weights(point: Point, nat: float) -> Tensor:
    """Weights under which no row's gradient is far above the usual: Hampel and Krasker's.

    Without them, bad rows would inflate a dispersion until they look good. `nat` is the loss of an
    outcome with a probability of 1 / e.
    """
    rows, squares = point.rows, point.row_gradients.square().nan_to_num(0)
    # Grades that are all but certain have no gradient, and would make every other one look large.
    is_open = rows.pool(point.losses).abs() > _CERTAIN_NATS * nat
    weights = torch.ones_like(point.losses)
    for _ in range(ROUGH_ROUNDS):  # bad rows would also inflate the unit of their gradient
        sizes = squares @ (1 / rows.sum(weights.square() @ squares)).nan_to_num(0, 0)
        bound = SUGGESTIVE_Z**2 * quantile(rows.pool(sizes), is_open, MAJORITY_SHARE)
        weights = (bound / sizes).clamp_max(1).nan_to_num(1)
    return weights
