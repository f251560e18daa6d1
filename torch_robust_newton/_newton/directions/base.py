"""What the ways of finding a direction share."""

from collections.abc import Callable

from torch import Tensor

from ..._tools.precision import widen
from ..objectives.base import Objective

# What damping adds to the diagonal of the curvature, or 0.
Ridge = Tensor | float
# Gives a direction of descent in the model's coordinates, and whether the loss is convex here.
Direction = Callable[[Objective, Ridge], tuple[Tensor, bool]]


def steepest_descent(objective: Objective, ridge: Ridge) -> tuple[Tensor, bool]:
    return -objective.gradient, True


def positive_scales(diagonal: Tensor) -> Tensor:
    """The curvature by which each coordinate is measured, so that its units do not matter."""
    return diagonal.abs().where(diagonal != 0, 1)


def equilibrated(hessian: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """`hessian` with each coordinate in the unit that its scale gives, and those units."""
    units = widen(scales).rsqrt()
    return widen(hessian) * units * units[:, None], units


class NonFiniteError(ValueError):
    """A loss, a derivative or a step has overflowed."""


def non_finite_error(what: str) -> ValueError:
    return NonFiniteError(
        f"The robust {what} is not finite at the current parameters. Start from smaller ones, "
        "lower lr or rescale the data. If some rows hold NaN or huge cells, pass data=(X, y) to a "
        "closure that takes them, and those rows are set aside."
    )
