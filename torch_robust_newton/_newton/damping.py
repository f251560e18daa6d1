"""Steps for a nonlinear model: Levenberg and Marquardt's, on Gauss and Newton's curvature.

Moré, "The Levenberg-Marquardt algorithm: implementation and theory", 1978. The correction that
lets a step follow a bent valley is after Transtrum and Sethna, "Improvements to the
Levenberg-Marquardt algorithm for nonlinear least-squares minimization", 2012.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, partial

import torch
from torch import Tensor

from .._tools.numerics import widen
from .conjugate_gradient import cg_direction
from .direct import NonFiniteError, Ridge, newton_direction, positive_scales
from .line_search import Backtracking, Move
from .objective import Objective
from .weighted import WeightedObjective

# Shares of the promised decrease, below which the damping rises and above which it falls, and the
# factor by which it does.
_POOR_RATIO = 0.25
_GOOD_RATIO = 0.75
_FACTOR = 3.0
# A gain this many times the promised one is no descent, but a loss that has lost its digits.
_MAX_RATIO = 100.0
# A share that no longer matters: of a step's slope for its damping, and of the value for its gain.
_NEGLIGIBLE = 0.01
# Doubling a parameter counts as a step that promises this share of all there is to gain.
_RELATIVE_COST = 0.03
# By then a step that halves has shrunk by a factor of 1e30.
_MAX_TRIALS = 100
# So often a step is bent anew. With 1, NIST's MGH17 runs out of steps.
_CORRECTIONS = 3


@dataclass(frozen=True)
class Damping:
    """Adds a ridge to the curvature, for as long as the quadratic model proves wrong without."""

    propose: Callable[[Objective, Ridge], Move]
    line_search: Backtracking
    is_direct: bool

    def step(self, exact: Objective, model: Objective, damping: float) -> Move:
        move = self._search(model, damping)
        # Gauss and Newton's model leads surely from afar, but its last digits can come slowly. It
        # also fails where a parameter's effect vanishes, as that of a square does at zero.
        is_slow = (
            abs(move.achieved - move.predicted) > 3 * _NEGLIGIBLE * move.predicted + move.rounding
        )
        is_near = move.predicted < _NEGLIGIBLE * abs(move.value) or not move.length
        if is_slow and is_near and not (model is exact or exact.problem.is_network):
            other = self._search(exact, damping)
            if other.is_convex and (other.achieved > move.achieved or not move.length):
                return other
        return move

    def _search(self, objective: Objective, damping: float) -> Move:
        """The first trial that lowers the value enough, or else a move that stays."""
        first, units = None, cache(partial(_units, objective, self.is_direct))
        for _ in range(_MAX_TRIALS):
            ridge = damping and damping * units()
            move = self.propose(objective, ridge)
            slope, restraint = 2 * move.predicted, damping and damping * _size(move, units())
            move.may_end_fit = restraint <= _NEGLIGIBLE * slope
            promised = abs(slope + restraint) / 2
            if first and (promised <= move.rounding or first.is_sliver(promised)):
                break
            first, trial = first or move, self._taken(move, promised, ridge, units)
            # An undamped step is unguarded, so it has more to prove.
            least = self.line_search.sufficient_decrease if damping else _POOR_RATIO
            margin = move.rounding + self.line_search.slack
            if least * promised - margin <= trial.achieved <= _MAX_RATIO * promised + margin:
                return _adapted(trial, damping, promised)
            if not slope:
                break
            # The curvature along the step about halves it. A negative one must be outweighed too.
            along = abs(slope) / _size(move, units())
            damping += max(along if move.is_convex else 3 * along, damping)
        assert first
        return first

    def _taken(
        self, move: Move, promised: float, ridge: Ridge, units: Callable[[], Tensor]
    ) -> Move:
        """If its gain disappoints, the step is bent along the curve."""
        trial, objective, point = move.taken(), move.objective, move.objective.point
        may_bend = point.is_linearized and point.problem.is_refittable and objective.l1 is None
        for _ in range(_CORRECTIONS * (may_bend and isinstance(objective, WeightedObjective))):
            if not -math.inf < trial.achieved + move.rounding < _GOOD_RATIO * promised:
                break
            # What the outputs' bending adds to the gradient.
            error = (
                trial.point.outputs - point.outputs - point.moves(trial.point.theta - point.theta)
            )
            bending = copy(objective)
            local = replace(point.local, gradients=point.local.times(error))
            bending.gradient = objective._gradient(point.with_local(local))
            try:
                correction = self.propose(bending, ridge)
            except NonFiniteError:  # the trial was far out, and a shorter one follows
                break
            # A correction of over half its step shows that the step is too long to be saved.
            if not _size(correction, units()) <= _size(move, units()) / 4:
                break
            bent = replace(move, direction=move.direction + correction.direction)
            trial = max(trial, bent.taken(), key=lambda found: found.achieved)
        return trial


def _adapted(move: Move, damping: float, promised: float) -> Move:
    """`move` with the damping for the next one."""
    is_lost = promised <= move.rounding
    if is_lost or move.achieved > _GOOD_RATIO * promised:
        is_needless = (is_lost or move.may_end_fit) and not move.objective.problem.is_network
        damping = 0.0 if is_needless else damping / _FACTOR
    elif move.achieved < _POOR_RATIO * promised:
        damping *= _FACTOR
    return replace(move, damping=damping)


def _size(move: Move, units: Tensor) -> float:
    ranks = move.objective.rows.ranks
    return float(ranks.first(widen(units) @ widen(move.direction).square()))


def _units(objective: Objective, is_direct: bool) -> Tensor:
    """What a change in each parameter costs. A network's are all alike, so that no idle one leaps.

    Elsewhere it is the parameter's curvature, so that units do not matter, and its relative change.
    Without the latter, the rate of a decay that is over could leap to where it has no effect.
    """
    theta, problem = objective.point.theta, objective.problem
    if is_direct and problem.is_refittable:
        diagonal = objective.hessian.diagonal().abs()
    elif problem.is_network or (diagonal := objective.diagonal()) is None:  # type: ignore[assignment]
        return torch.ones_like(theta)
    gain = objective.value(objective.point).abs()
    return positive_scales(diagonal + (_RELATIVE_COST * gain / theta.square()).nan_to_num(0, 0))


def cautious_damping(objective: Objective) -> float:
    """The curvature of a parabola that reaches the minimum: Polyak's step, which has no units."""
    readings = widen(objective.gradient).square().sum(), objective.value(objective.point).abs()
    slope, value = objective.rows.ranks.first(torch.stack(readings)).tolist()
    return slope / (2 * value) if value else 0.0


def gauss_newton_direction(objective: Objective, ridge: Ridge) -> tuple[Tensor, bool]:
    point, ranks = objective.point, objective.rows.ranks
    if not isinstance(objective, WeightedObjective) or objective.hessian_estimator:
        return newton_direction(objective, ridge)
    # A network's exact Hessian would take a pass for each parameter, and is seldom positive.
    is_deep = objective.problem.is_network and point.outputs.shape[1] > 0
    if (point.is_linearized or is_deep) and not point.has_jacobian:
        return cg_direction(objective, ridge)
    is_wide = point.outputs.numel() < len(point.theta) and ranks.size == 1
    if not (is_wide and point.has_jacobian and isinstance(ridge, Tensor)):
        return newton_direction(objective, ridge)
    # By Woodbury's identity, with the ridge scaled to 1.
    units = (ridge if objective.decay is None else ridge + objective.decay).rsqrt()
    root = widen(point.root(objective.weights / objective.total) * units)
    gram, gradient = root @ root.T, widen(units * objective.gradient)
    gram.diagonal().add_(1)
    solved = torch.cholesky_solve((root @ gradient)[:, None], torch.linalg.cholesky_ex(gram).L)
    return units * (solved[:, 0] @ root - gradient).to(units), True
