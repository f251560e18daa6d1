"""Which kind of Newton step suits a model and its penalty."""

from ..._problem.base import Problem
from ..._problem.penalty import Penalty
from ..directions.base import Direction
from ..directions.conjugate_gradient import ConjugateGradient
from ..directions.curvature import ByProducts, Whole
from ..directions.direct import newton_direction
from .base import Stepper
from .damped import Damped
from .line_search import Backtracking
from .line_search_step import LineSearchStep, Smooth
from .proximal import ProximalNewton
from .saturated import Desaturating
from .trust_region import TrustRegion

# Up to this many parameters, a Hessian is quicker than conjugate gradients.
MAX_FOR_HESSIAN = 150


def newton_stepper(
    problem: Problem,
    penalty: Penalty | None,
    direction: Direction,
    line_search: Backtracking | None,
    has_true_hessian: bool,
) -> Stepper:
    if penalty and penalty.l1 is not None:
        if not problem.has_features:
            raise ValueError(
                "A Newton step with l1 needs a linear model or a curve with few parameters, and "
                "this model is a network. Use RobustGradientDescent, or weight_decay instead."
            )
        curvature = Whole if direction is newton_direction else ByProducts
        stepper = LineSearchStep(ProximalNewton(curvature), line_search)
    elif not problem.is_linear and problem.has_features and has_true_hessian and line_search:
        return TrustRegion(line_search)
    else:
        stepper = LineSearchStep(Smooth(direction), line_search)
    return Desaturating(stepper) if problem.is_linear else Damped(stepper)


def stepper_for(problem: Problem, penalty: Penalty | None) -> Stepper:
    """The judge's own Newton steps, whichever optimizer is in use."""
    is_small = problem.size <= MAX_FOR_HESSIAN
    direction = newton_direction if is_small else ConjugateGradient()
    return newton_stepper(problem, penalty, direction, Backtracking(), has_true_hessian=True)
