"""Checks that autograd's second derivatives exist, since a missing one can pass for zero."""

import torch
import torch.nn.functional as F

from .._problem.base import Point
from .._tools.precision import epsilon, signed_probe

# So many rows are compared, and may be off by this share.
_ROWS = 5
_TOLERANCE = 0.05


def check_second_derivatives(point: Point) -> None:
    """Compare autograd's with a difference of gradients.

    Single rows are compared, so that the odd kink of a ReLU is outvoted.
    """
    theta, count = point.theta, len(point.losses)
    direction = F.normalize(signed_probe(theta), dim=0) * theta.norm().clamp_min(1)
    direction *= epsilon(theta) ** 0.5
    ahead, wrong = point.problem.at(theta + direction), 0
    for row in range(min(_ROWS, count)):
        weights = (torch.arange(count, device=theta.device) == row).to(theta.dtype)
        expected = ahead.gradient(weights) - (gradient := point.gradient(weights))
        gap = (point.product(weights)(direction) - expected).norm()
        wrong += bool(gap > _TOLERANCE * expected.norm() + 16 * epsilon(theta) * gradient.norm())
    if 2 * wrong > min(_ROWS, count):
        raise RuntimeError(
            "A custom autograd.Function in the closure has no correct second derivative. Write its "
            "backward in torch operations on tensors from save_for_backward, or use "
            "RobustNewtonCG(finite_difference=...), which needs first derivatives only."
        )
