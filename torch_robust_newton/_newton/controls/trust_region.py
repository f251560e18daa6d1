"""Steps for a curve: the best one within a radius, measured so that units do not matter.

Moré, "The Levenberg-Marquardt algorithm: implementation and theory", 1978. The correction that
lets a step follow a bent valley is after Transtrum and Sethna, "Improvements to the
Levenberg-Marquardt algorithm for nonlinear least-squares minimization", 2012.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..._problem.base import Point
from ..directions.base import no_curvature_error
from ..objectives.base import Objective
from .base import Move, starting_value
from .line_search import Backtracking
from .quadratic import Quadratic

# Shares of the promised decrease, below which the radius shrinks and above which it grows. They are
# those of Nocedal and Wright, "Numerical Optimization", Algorithm 4.1.
_POOR_RATIO = 0.25
_GOOD_RATIO = 0.75
# A gain this many times the promised one is no descent, but a loss that has lost its digits.
_MAX_GAIN_RATIO = 100.0
# The factor by which the radius grows, as in the same algorithm.
_GROWTH = 2.0
# A correction beyond this share of its step shows that the step is too long to be saved.
_MAX_CORRECTION = 0.5
# The true Hessian is tried if a step promises under 1% of the value, and is 3% off in that.
_NEAR = 0.01
_SLOW = 0.03
# Doubling a parameter counts as a step that promises this share of all there is to gain.
_RELATIVE_COST = 0.03
# By then a radius that halves has shrunk by a factor of 1e30.
_MAX_TRIALS = 100


@dataclass(frozen=True)
class TrustRegion:
    """The damping is the inverse of the radius, and 0 tries the full Newton step first."""

    line_search: Backtracking

    def step(
        self, objective: Objective, damping: float = 0.0, lr: float = 1.0, is_first: bool = False
    ) -> Move:
        readings = torch.stack([starting_value(objective), objective.rounding])
        value, rounding = objective.problem.rows.ranks.first(readings).tolist()
        safe = Quadratic.of(objective.convexified() or objective)
        if not safe.is_convex and not safe.hessian.any():
            raise no_curvature_error()
        stay = Move(objective.point, objective.gradient, 0.0, value, 0.0, 0.0, rounding, True)
        move = self._search(safe, stay, damping, lr)
        # Gauss and Newton's model leads surely from afar, but its last digits can come slowly.
        is_slow = abs(move.achieved - move.predicted) > _SLOW * move.predicted + rounding
        # It also fails where a parameter's effect vanishes, as that of a square does at zero.
        if is_slow and (move.predicted < _NEAR * abs(value) or not move.length) and lr == 1:
            exact = Quadratic.of(objective)
            if exact.is_convex:
                other = self._search(exact, stay, damping, lr)
                return other if other.achieved > move.achieved or not move.length else move
        return move

    def _search(self, full: Quadratic, stay: Move, damping: float, lr: float) -> Move:
        """The first trial that lowers the value enough, or else a move that stays."""
        move = replace(stay, predicted=full.promised, is_convex=full.is_convex)
        start, rounding = stay.point, stay.rounding
        for quadratic, radius in self._trials(full, damping, rounding):
            curvatures = quadratic.curvatures(radius)
            step = -quadratic.slopes / curvatures
            expected = quadratic.gain(min(lr, 1) * step)
            point, achieved = _advance(move, quadratic, lr * step, curvatures, expected)
            # A full step is unguarded, so it has more to prove.
            least = _POOR_RATIO * expected if radius == math.inf and lr <= 1 else -math.inf
            is_as_modelled = least - rounding <= achieved <= _MAX_GAIN_RATIO * expected + rounding
            if is_as_modelled and self.line_search._accepts(-achieved, -expected, rounding):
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
            for _ in range(_MAX_TRIALS):
                if quadratic.gain(-quadratic.slopes / quadratic.curvatures(radius)) <= rounding:
                    break
                yield quadratic, radius
                radius *= shrink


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
        point = objective.problem.at(move.point.theta + quadratic.lifted(step))
        gain = move.value - float(objective.value(point))
        return point, gain if math.isfinite(gain) else -math.inf

    straight = point, gain = reach(step)
    if gain == -math.inf or gain + move.rounding >= _GOOD_RATIO * expected:
        return straight
    if (nonlinear_gradient := objective.nonlinear_gradient(point)) is None:
        return straight
    correction = -quadratic.along_axes(nonlinear_gradient) / curvatures
    if not math.hypot(*correction) <= _MAX_CORRECTION * math.hypot(*step):
        return straight
    return max(straight, reach(step + correction), key=lambda found: found[1])


def _next_radius(radius: float, share_achieved: float) -> float:
    if share_achieved < _POOR_RATIO:
        return radius / 2
    return radius * _GROWTH if share_achieved > _GOOD_RATIO else radius
