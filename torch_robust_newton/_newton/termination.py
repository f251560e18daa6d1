"""Whether a fit has ended, and whether to believe it."""

import math
from enum import Enum

import torch
from torch import Tensor

from .._problem.family import Kind
from .._problem.linear import LinearProblem
from .._tools.numerics import epsilon, probe
from .line_search import SLIVER, Move
from .objective import Objective, least_subgradient
from .weighted import WeightedObjective

# A fit has ended when the next step would gain this share of the rounding of the loss.
_EXHAUSTED_SHARE = 1e-3
# The sizes at which a parameter that has run far out is tried again.
_WAY_BACK = tuple(2.0**power for power in range(-2, 8))
# As a share of the typical gradient: a gain that is none.
_NO_GAIN = 1e-7
# Likewise, the gradient of a row that is at its minimum.
_FITTED_GRADIENT = 1e-4
# In units of output: a step toward a minimum at infinity moves a row by about 1, and none back.
_RUNAWAY_MOVE = 0.3
_MAX_RISE = 0.003
# A column takes part in that if it has this share of the largest effect.
_MIN_EFFECT = 0.01
# A message names no more columns than this.
MAX_NAMED = 10


class Termination(Enum):
    MOVING = "Not converged yet: further steps would lower the robust loss."
    RISING = (
        "Not converged: the steps raise the robust loss. Lower lr, scale the features, or use a "
        "line search without slack."
    )
    CONVERGED = "Converged: what is left to gain is below rounding error."
    LEVEL = "Converged: no step lowers the robust loss, and the gradient is within its noise."
    SETTLED = (
        "Converged: the network's last steps gained next to nothing, and further ones would mostly "
        "fit noise."
    )
    STALLED = (
        "Stalled: no step along the direction lowers the robust loss. The loss may have kinks, or "
        "the estimator's loss and gradient may disagree; Backtracking(slack=...) forgives that."
    )
    IDLE = (
        "Stuck: some parameters have no effect on the loss here, as a rate has none once its decay "
        "is over, or while its amplitude is zero. Start from other values, or remove them."
    )
    SATURATED = (
        "Stuck: the losses that the estimator keeps are saturated, and have no curvature here. "
        "Start from smaller parameters, or use the default estimator."
    )
    SEPARABLE = (
        "The classes, or the rows of some category, are separable: the loss falls for ever as "
        "some parameters grow. Set weight_decay for a finite fit."
    )

    @property
    def has_ended(self) -> bool:
        return self not in (Termination.MOVING, Termination.RISING)

    @property
    def converged(self) -> bool:
        return self in (Termination.CONVERGED, Termination.LEVEL, Termination.SETTLED)


def termination_after(move: Move, last_predicted: float, is_newton: bool) -> Termination:
    objective = move.objective
    if _is_saturated(objective, move):
        return Termination.SATURATED
    if not move.may_end_fit:
        return Termination.MOVING
    if _runs_away(objective, move):
        return Termination.SEPARABLE
    if _is_exhausted(move, last_predicted):
        if not is_newton:
            return Termination.CONVERGED if _is_flat(objective) else Termination.MOVING
        return Termination.IDLE if _is_on_plateau(objective) else Termination.CONVERGED
    # Under a slack, some sliver of every step is accepted.
    if move.length <= SLIVER and move.achieved <= move.rounding:
        is_level = move.is_convex and move.predicted <= objective.tolerance()
        return Termination.LEVEL if is_level else Termination.STALLED
    return Termination.RISING if move.achieved < -move.rounding else Termination.MOVING


def _is_saturated(objective: Objective, move: Move) -> bool:
    """Whether a robust mean sees only labels that are fitted perfectly."""
    problem, point = objective.problem, objective.point
    if not (move.is_convex or move.predicted):
        if not problem.is_linear:  # a linear model's loss is known to be curved elsewhere
            raise no_curvature_error()
        return True
    if not problem.is_linear or isinstance(objective, WeightedObjective):
        return False
    is_flat = max(move.predicted, abs(move.value)) < epsilon(point.theta) * problem.typical_gradient
    return is_flat and problem.rows.any(point.family.one_sided)


def _is_exhausted(move: Move, last_predicted: float) -> bool:
    """Whether the next step would be lost to rounding, in the loss or in θ."""
    rate = move.predicted / last_predicted if 0 < last_predicted < math.inf else None
    is_spent = move.predicted * (rate or 1) <= _EXHAUSTED_SHARE * move.rounding
    # Below rounding the value says nothing, but the derivatives are good for a few digits more.
    if move.predicted <= move.rounding:
        return is_spent or (rate or 0) >= 1 or not move.length
    if move.objective.problem.is_refittable:  # then the rounding of θ is part of that of the loss
        is_exact = abs(move.achieved - move.predicted) <= move.rounding
        return is_spent and is_exact and last_predicted < abs(move.value)
    theta = move.objective.point.theta
    return bool(move.direction.norm() <= 8 * epsilon(theta) * theta.norm())


def _is_flat(objective: Objective) -> bool:
    """Whether the gradient is negligible for its curvature. Its size alone depends on units."""
    point, rows = objective.point, objective.rows
    diagonal = objective.diagonal()
    if diagonal is None:
        diagonal = rows.sum(point.diagonal(torch.ones_like(point.losses))) / rows.total
    gradient, l1 = objective.gradient, objective.l1
    gradient = gradient if l1 is None else least_subgradient(gradient, point.theta, l1)
    gain = (gradient.square() / diagonal).nansum() / 2
    return bool(gain <= objective.rounding)


def _is_on_plateau(objective: Objective) -> bool:
    """Whether a curve has a parameter that could double, or change by 1, to no effect."""
    problem = objective.problem
    if problem.is_linear or not (
        problem.is_refittable and isinstance(objective, WeightedObjective)
    ):
        return False
    curvatures = (objective.convexified() or objective).hessian.diagonal().abs()
    effects = curvatures * objective.point.theta.square().clamp_min(1)
    is_idle = effects <= objective.rounding
    if not problem.rows.any(is_idle):
        return False
    is_idle &= (curvatures > 0) | has_effect_elsewhere(objective)
    places = problem.rows.sum(is_idle.long()).nonzero()[:, 0]
    return not all(_is_at_bound(objective, place) for place in places)


def _is_at_bound(objective: Objective, place: Tensor) -> bool:
    """Whether the loss only rises as this parameter comes back, as through an exp() from zero."""
    theta, value = objective.point.theta, objective.value(objective.point)
    trials = (theta.index_fill(0, place, size * theta[place].sign()) for size in _WAY_BACK)
    changes = torch.stack([objective.value(objective.problem.at(t)) - value for t in trials])
    return bool((changes >= -objective.rounding).all() & (changes > objective.rounding).any())


def has_effect_elsewhere(objective: WeightedObjective) -> Tensor:
    """False for the coordinates that are idle on purpose, as an embedding's padding row is."""
    problem, theta = objective.problem, objective.point.theta
    found = torch.zeros_like(theta, dtype=torch.bool)
    near_zero, near_theta = probe(theta) / 1000, theta + probe(theta) / 4
    for other in (near_zero, near_theta):
        point = problem.at(other)
        if problem.rows.tally(~point.losses.isfinite()) == 0:
            found |= problem.rows.sum(point.gradient(objective.weights)) != 0
    return found


def no_curvature_error() -> ValueError:
    return ValueError(
        "The loss has no curvature, as with an L1 or hinge loss, so there is no Newton step. Use a "
        "smooth loss (mse_loss is enough: the optimizer supplies the robustness), or "
        "RobustGradientDescent."
    )


def _runs_away(objective: Objective, move: Move) -> bool:
    """Whether one-sided losses are being driven to their minimum at infinity."""
    problem = objective.problem
    if not problem.is_refittable or not isinstance(objective, WeightedObjective):
        return False
    is_gaining = move.predicted > max(_NO_GAIN * problem.typical_gradient, move.rounding)
    return not is_gaining and running_rows(objective, move.direction) is not None


def running_rows(objective: WeightedObjective, direction: Tensor) -> Tensor | None:
    """The rows that this Newton step takes toward a minimum at infinity, if there are any."""
    point, problem, penalty = objective.point, objective.problem, objective.penalty
    if objective.family and objective.family.kind is Kind.MEASUREMENTS:
        return None
    # A penalty holds its coordinates, so only the others can run.
    moves = point.moves(direction * (1 if penalty is None else penalty.strengths == 0))
    kept, gradient_norm = objective.kept, point.local.gradients.norm(dim=1)
    rises = ((moves * point.local.gradients).sum(dim=1) / gradient_norm).where(kept, 0)
    is_fitted = gradient_norm <= _FITTED_GRADIENT * problem.typical_gradient
    tests = torch.stack([rises < -_RUNAWAY_MOVE, rises > _MAX_RISE, kept & ~is_fitted])
    falling, rising, unfitted = problem.rows.sum(tests.sum(dim=1)).tolist()
    if not unfitted and penalty is None:  # every row is at its minimum
        suspects = kept
    elif falling and not rising:  # the step moves some rows far for no gain, and none back
        suspects = tests[0]
    else:
        return None
    one_sided = point.family.one_sided
    return one_sided & (suspects | is_fitted) if problem.rows.any(one_sided & suspects) else None


def separating_columns(move: Move) -> list[int]:
    """The features of a linear model whose coefficients grow along this move."""
    problem = move.objective.problem
    if not isinstance(problem, LinearProblem):
        return []
    squares = problem.rows.sum(problem.design.squares(torch.ones_like(move.point.losses)))
    steps = problem.unflatten(problem.without_common_shift(move.direction)).abs().amax(dim=0)
    effects = steps * squares.sqrt()
    is_growing = effects[: problem.layout.features] > _MIN_EFFECT * effects.max()
    return is_growing.nonzero()[:, 0].tolist()


def naming(columns: list[int], names: list[str] | None = None) -> str:
    """A sentence about these columns, unless they are too many to be a category."""
    if not 0 < len(columns) <= MAX_NAMED:
        return ""
    listed = ", ".join(
        f"column {place}" if names is None else str(names[place]) for place in columns
    )
    return f"The coefficients that grow are those of {listed}."
