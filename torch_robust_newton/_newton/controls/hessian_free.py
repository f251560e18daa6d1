"""Steps for a network under the default weights: Gauss-Newton, from cautious to bold."""

from dataclasses import dataclass, replace

import torch

from ..._tools.precision import epsilon, widen
from ..directions.gauss_newton import gauss_newton_direction
from ..objectives.base import Objective
from ..objectives.weighted import WeightedObjective, weighted
from .base import Move, starting_value
from .line_search import Backtracking
from .line_search_step import LineSearchStep, Smooth

# Marquardt's rule: the damping changes by this factor, if a step gains more or less than these
# shares of what the quadratic model promised.
_FACTOR = 3.0
_GOOD = 0.5
_POOR = 0.25
# Multiples of Polyak's curvature: the damping of the first step, and of one on new rows.
_UNTRAINED = 16.0
_NEW_ROWS = 0.25


@dataclass(frozen=True)
class HessianFree:
    """As the damping falls, a network learns ever finer detail, and the weights keep up with it."""

    line_search: Backtracking | None

    def step(
        self, objective: Objective, damping: float = 0.0, lr: float = 1.0, is_first: bool = False
    ) -> Move:
        """Without a `damping` from a step on the same rows, it starts from a cautious one."""
        starting_value(objective)
        natural = _polyak_curvature(objective)
        damping = damping or natural * (_UNTRAINED if is_first else _NEW_ROWS)
        damping = max(damping, natural * epsilon(objective.gradient))
        stepper = LineSearchStep(Smooth(gauss_newton_direction), self.line_search)
        move = stepper.descend(objective, damping, lr)
        return _adapted(move, damping, lr, objective)


def _adapted(move: Move, damping: float, lr: float, objective: Objective) -> Move:
    """`move` with the next damping. It is not final if only the damping kept it short."""
    size = float(objective.problem.rows.ranks.first(move.direction.square().sum()))
    slope, restraint = 2 * move.predicted, damping * size
    promised = lr * slope - lr**2 * (slope - restraint) / 2
    if move.predicted <= move.rounding:
        return replace(move, damping=damping / _FACTOR)
    if move.length < lr or move.achieved < _POOR * promised:
        return replace(move, damping=damping * _FACTOR)
    if move.achieved > _GOOD * promised:
        return replace(move, damping=damping / _FACTOR, is_final=restraint < _POOR * slope)
    return replace(move, damping=damping)


def left_to_gain(objective: Objective) -> float:
    """The mean loss above the rows' minima, with the penalty."""
    assert isinstance(objective, WeightedObjective)
    point, problem = objective.point, objective.problem
    deviance = weighted(
        problem.family(point).deviance(point.losses).clamp_min(0), objective.weights
    )
    mean = problem.rows.sum(deviance.sum()) / objective.total
    return float(mean + objective.penalty(point.theta) if objective.penalty else mean)


def _polyak_curvature(objective: Objective) -> float:
    """The curvature of a parabola that reaches the minimum: Polyak's step, which has no units."""
    least = torch.finfo(objective.gradient.dtype).tiny ** 0.5
    slope = objective.problem.rows.ranks.first(widen(objective.gradient).square().sum())
    return max(float(slope) / (2 * max(left_to_gain(objective), least)), least)
