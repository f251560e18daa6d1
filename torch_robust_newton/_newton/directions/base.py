"""What the ways of finding a direction share."""

from typing import Protocol

import torch
from torch import Tensor

from ..._tools.precision import widen
from ..objectives.base import Objective


class Direction(Protocol):
    def __call__(self, objective: Objective, damping: float) -> tuple[Tensor, bool]:
        """A direction of descent in the model's coordinates, and whether the loss is convex here.

        `damping` shortens a Newton step.
        """


def steepest_descent(objective: Objective, damping: float) -> tuple[Tensor, bool]:
    return -objective.gradient, True


def positive_scales(diagonal: Tensor, damping: float) -> Tensor:
    """The curvature by which each coordinate is measured, so that its units do not matter."""
    diagonal = diagonal.abs()
    if damping:  # in a network, a unit that is idle now has little curvature, but must not leap
        diagonal = diagonal + diagonal.mean()
    return torch.where(diagonal > 0, diagonal, 1)


def equilibrated(hessian: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """`hessian` with each coordinate in the unit that its scale gives, and those units."""
    units = widen(scales).rsqrt()
    return widen(hessian) * units * units[:, None], units


class NoCurvatureError(ValueError):
    """There is a slope, and no Newton step."""


def no_curvature_error() -> ValueError:
    return NoCurvatureError(
        "The loss has no curvature, as with an L1 or hinge loss, so there is no Newton step. Use a "
        "smooth loss (mse_loss is enough: the optimizer supplies the robustness), or "
        "RobustGradientDescent."
    )


class NonFiniteError(ValueError):
    """A loss, a derivative or a step has overflowed."""


def non_finite_error(what: str) -> ValueError:
    return NonFiniteError(
        f"The robust {what} is not finite at the current parameters. Start from smaller ones, "
        "lower lr or rescale the data. If some rows hold NaN or huge cells, pass data=(X, y) to a "
        "closure that takes them, and those rows are set aside."
    )
