"""The public optimizers. Each only wires parts together."""

import math
from typing import Any

from torch.optim.optimizer import ParamsT

from .._aggregate.estimated import Estimate
from .._judge.estimator import AdaptiveWeights
from .._solver.method import Method
from .._steps.directions.base import steepest_descent
from .._steps.directions.conjugate_gradient import ConjugateGradient
from .._steps.directions.direct import newton_direction
from .._steps.line_search import Backtracking
from .._tools.checks import check_range
from .base import RobustOptimizer


class RobustNewton(RobustOptimizer):
    """Newton's method on robust aggregates of per-sample derivatives (Algorithm 3).

    Args:
        params: Tensors, or parameter groups that may each set `lr`, `weight_decay` and `l1`.
        lr: Scales the step.
        estimator: Aggregates losses and gradients: `AdaptiveWeights()` if None, one of
            `estimators`, or a function from a tensor `(n, ...)` to its robust mean `(...)`.
        hessian_estimator: Aggregates Hessians, if `estimator` should not.
        line_search: `Backtracking()` if None.
        weight_decay: Adds `weight_decay / 2 * ||θ||²` to the mean loss.
        l1: Adds `l1 * ||θ||₁` to the mean loss, which puts some parameters at exactly zero.
        chunk_size: With `data=`, the most rows that the closure gets at once.
        process_group: Makes each rank's rows one shard of a single data set.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        estimator: Estimate | None = None,
        hessian_estimator: Estimate | None = None,
        line_search: Backtracking | None = None,
        weight_decay: float = 0.0,
        l1: float = 0.0,
        chunk_size: int | None = None,
        process_group: Any = None,
    ) -> None:
        search = Backtracking() if line_search is None else line_search
        method = Method(_or_default(estimator), hessian_estimator, newton_direction, search)
        defaults = {"lr": lr, "weight_decay": weight_decay, "l1": l1}
        super().__init__(params, defaults, method, chunk_size, process_group)


class RobustNewtonCG(RobustOptimizer):
    """Robust Newton steps by conjugate gradients, with no p × p matrix (Algorithm 6).

    It takes the arguments of `RobustNewton`, and:

    Args:
        finite_difference: The relative step δ of the paper's difference of robust gradients, or
            None for exact Hessian-vector products.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        estimator: Estimate | None = None,
        hessian_estimator: Estimate | None = None,
        line_search: Backtracking | None = None,
        weight_decay: float = 0.0,
        l1: float = 0.0,
        chunk_size: int | None = None,
        process_group: Any = None,
        finite_difference: float | None = None,
    ) -> None:
        if finite_difference is not None:
            check_range("finite_difference", finite_difference, 0, math.inf, "()")
            if hessian_estimator is not None:
                raise ValueError(
                    "finite_difference takes differences of the robust gradient, so "
                    "hessian_estimator would go unused. Pass only one of them."
                )
        search = Backtracking() if line_search is None else line_search
        direction = ConjugateGradient(finite_difference)
        method = Method(_or_default(estimator), hessian_estimator, direction, search)
        defaults = {"lr": lr, "weight_decay": weight_decay, "l1": l1}
        super().__init__(params, defaults, method, chunk_size, process_group)


class RobustGradientDescent(RobustOptimizer):
    """Steps of `lr` times the robust gradient: the baseline of Prasad et al.

    Its arguments are those of `RobustNewton`, but `line_search=None` means no line search.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        estimator: Estimate | None = None,
        line_search: Backtracking | None = None,
        weight_decay: float = 0.0,
        l1: float = 0.0,
        chunk_size: int | None = None,
        process_group: Any = None,
    ) -> None:
        method = Method(_or_default(estimator), None, steepest_descent, line_search)
        defaults = {"lr": lr, "weight_decay": weight_decay, "l1": l1}
        super().__init__(params, defaults, method, chunk_size, process_group)


def _or_default(estimator: Estimate | None) -> Estimate:
    return AdaptiveWeights() if estimator is None else estimator
