"""Separation: some parameters grow for ever, as the losses of some rows fall toward zero."""

import torch
from torch import Tensor

from .._problem.linear import LinearProblem
from .controls.move import Move
from .objectives.base import Objective
from .objectives.weighted import WeightedObjective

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


def runs_away(objective: Objective, move: Move) -> bool:
    """Whether one-sided losses are being driven to their minimum at infinity."""
    problem = objective.problem
    if not problem.has_features or not isinstance(objective, WeightedObjective):
        return False
    is_gaining = move.predicted > max(_NO_GAIN * problem.typical_gradient, move.rounding)
    return not is_gaining and running_rows(objective, move.direction) is not None


def running_rows(objective: WeightedObjective, direction: Tensor) -> Tensor | None:
    """The rows that this Newton step takes toward a minimum at infinity, if there are any."""
    point, problem, penalty = objective.point, objective.problem, objective.penalty
    if problem.attains_its_minima():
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
    one_sided = problem.family(point).one_sided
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
