"""Steps for a curve: the best one within a radius, measured so that units do not matter.

Moré, "The Levenberg-Marquardt algorithm: implementation and theory", 1978. The correction that
lets a step follow a bent valley is after Transtrum and Sethna, "Improvements to the
Levenberg-Marquardt algorithm for nonlinear least-squares minimization", 2012.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from .._aggregate.base import Objective
from .._derivatives.base import Point
from .._directions.base import no_curvature_error
from .._line_search import Backtracking
from .base import Move, starting_value
from .quadratic import Quadratic

# Shares of the promised decrease, below which the radius shrinks and above which it grows.
_POOR, _GOOD = 0.25, 0.75
_GROWTH = 2.0
# A correction beyond this share of its step shows that the step is too long to be saved.
_MOST_DETOUR = 0.5
# Once a step promises less than this share of the value, the true Hessian finishes sooner.
_NEAR = 0.01
# Doubling a parameter counts as a step that promises this share of all there is to gain.
_RELATIVE_COST = 0.03
_MOST_TRIALS = 100


@dataclass(frozen=True)
class TrustRegion:
    """The damping is the inverse of the radius, and 0 tries the full Newton step first."""

    line_search: Backtracking

    def step(
        self, objective: Objective, damping: float = 0.0, lr: float = 1.0, is_first: bool = False
    ) -> Move:
        start, first = objective.point, objective.model.rows.ranks.first
        readings = torch.stack([starting_value(objective), objective.rounding])
        value, rounding = first(readings).tolist()
        full = _best_quadratic(objective, value, rounding, damping)
        move = Move(start, start.theta, 0.0, value, full.promised, 0.0, rounding, full.is_sound)
        for quadratic, radius in self._trials(full, damping, rounding):
            curvatures = quadratic.curvatures(radius)
            step = -quadratic.slopes / curvatures
            expected = quadratic.gain(min(lr, 1) * step)
            point, achieved = _advance(move, quadratic, lr * step, curvatures, expected)
            if self.line_search._accepts(-achieved, -expected, rounding):
                share = min(1.0, radius / quadratic.reach) if quadratic.reach else 1.0
                move.point, move.achieved, move.length = point, achieved, lr * share
                move.direction = (point.theta - start.theta) / (move.length or 1)
                if share < 1 and expected > rounding:
                    move.damping = 1 / _next_radius(radius, achieved / expected)
                return move
        # A radius from an earlier step may have been too short to show a gain.
        move.direction, move.is_final = full.lifted(-full.slopes / full.values), not damping
        return move

    def _trials(
        self, full: Quadratic, damping: float, rounding: float
    ) -> Iterator[tuple[Quadratic, float]]:
        """Ever shorter steps, for as long as their gain could be told from rounding."""
        if not damping or full.promised <= rounding:
            yield full, math.inf
        shrink = self.line_search.shrink
        for quadratic in (_guarded(full), full):
            radius = min(1 / damping, quadratic.reach) if damping else shrink * quadratic.reach
            for _ in range(_MOST_TRIALS):
                if quadratic.gain(-quadratic.slopes / quadratic.curvatures(radius)) <= rounding:
                    break
                yield quadratic, radius
                radius *= shrink


def _best_quadratic(
    objective: Objective, value: float, rounding: float, damping: float
) -> Quadratic:
    """Gauss and Newton's model leads surely from afar, but its last digits can come slowly."""
    safe = Quadratic.of(objective.convexified() or objective)
    if not safe.is_sound and not safe.hessian.any():
        raise no_curvature_error()
    if damping or not rounding < safe.promised < _NEAR * abs(value):
        return safe
    exact = Quadratic.of(objective)
    return exact if exact.is_sound else safe


def _guarded(full: Quadratic) -> Quadratic:
    """The same model, in units that also count each parameter's relative change.

    A parameter with little effect, as the rate of a decay that is over by the first row, would
    otherwise be free to leap to where it has none.
    """
    relative = _RELATIVE_COST * full.promised / full.objective.point.theta.square()
    scales = full.hessian.diagonal().abs() + relative.nan_to_num(0, 0)
    return Quadratic(full.objective, full.hessian, scales)


def _advance(
    move: Move, quadratic: Quadratic, step: np.ndarray, curvatures: np.ndarray, expected: float
) -> tuple[Point, float]:
    """Where `step` leads, and its gain. If that disappoints, the step is bent along the curve."""
    objective = quadratic.objective

    def reach(step: np.ndarray) -> tuple[Point, float]:
        point = objective.model.at(move.point.theta + quadratic.lifted(step))
        gain = move.value - float(objective.value(point))
        return point, gain if math.isfinite(gain) else -math.inf

    straight = point, gain = reach(step)
    if gain == -math.inf or gain + move.rounding >= _GOOD * expected:
        return straight
    if (detour := objective.detour(point.theta)) is None:
        return straight
    correction = -quadratic.along_axes(detour) / curvatures
    if not math.hypot(*correction) <= _MOST_DETOUR * math.hypot(*step):
        return straight
    return max(straight, reach(step + correction), key=lambda found: found[1])


def _next_radius(radius: float, share_achieved: float) -> float:
    if share_achieved < _POOR:
        return radius / 2
    return radius * _GROWTH if share_achieved > _GOOD else radius
