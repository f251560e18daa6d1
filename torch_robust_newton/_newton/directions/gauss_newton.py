"""A nonlinear model's direction, from its Jacobian if that fits, and solved on its smaller side."""

import torch
from torch import Tensor

from ..._tools.precision import widen
from ..objectives.base import Objective
from ..objectives.weighted import WeightedObjective
from .base import Ridge
from .conjugate_gradient import ConjugateGradient
from .direct import newton_direction


def gauss_newton_direction(objective: Objective, ridge: Ridge) -> tuple[Tensor, bool]:
    point, ranks = objective.point, objective.problem.rows.ranks
    if not isinstance(objective, WeightedObjective) or objective.hessian_estimator:
        return newton_direction(objective, ridge)
    # A network's exact Hessian would take a pass for each parameter, and is seldom positive.
    is_deep = objective.problem.is_network and point.outputs.shape[1] > 0
    if (point.is_linearized or is_deep) and not point.has_jacobian:
        return ConjugateGradient()(objective, ridge)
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
