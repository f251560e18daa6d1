"""What a fitted noise rate adds to the variance of the coefficients."""

import torch
from torch import Tensor

from ..._newton.direct import equilibrated, positive_scales
from ..._tools.precision import epsilon, widen
from .objective import NoisyObjective


def variance_from_rates(objective: NoisyObjective) -> Tensor:
    """For each coordinate of θ. A rate trades off with their size, the more so with a weak signal.

    The derivatives by the rates are differences. The chance of a label is linear in them.
    """
    point, rows, weights = objective.plain.point, objective.problem.rows, objective.plain.weights
    noise, eps = objective.noise, epsilon(point.losses)
    step = eps ** (1 / 3) / 10
    others = [
        objective.under(noise.moved(change))
        for change in step * noise.fitted.new_ones(len(noise.fitted)).diag()
    ]
    pulls = widen(torch.stack([other.gradient - objective.gradient for other in others])) / step
    scores = torch.stack([other.losses(point) - objective.losses(point) for other in others]) / step
    scores, scales = widen(scores.where(weights > 0, 0)), point.family.scales
    hessian = objective.hessian
    matrix, units = equilibrated(hessian, positive_scales(hessian.diagonal()))
    moves = pulls * units @ torch.linalg.pinv(matrix, rtol=eps**0.5, hermitian=True) * units
    # The curvature in the rates, and what is left of that once the coefficients follow them.
    curvature = rows.sum(scores * (weights / scales) @ scores.T) / objective.total
    values, axes = torch.linalg.eigh(curvature - moves @ pulls.T)
    spread = rows.sum((scores * weights).square().sum()) / objective.total**2 / curvature.trace()
    effects = widen(objective.problem.lift((axes.T @ moves).to(point.theta.dtype)))
    return spread / values.clamp_min(eps * curvature.trace()) @ effects.square()
