"""The public optimizers. Each only wires parts together."""

import math
from typing import Any

from torch.optim.optimizer import ParamsT

from .._fit.method import Method
from .._newton.direct import CONJUGATE, DIRECT, STEEPEST
from .._newton.estimated import Estimate
from .._newton.line_search import Backtracking
from .._outliers.estimator import AdaptiveWeights
from .._tools.checks import check_range
from .base import RobustOptimizer


class RobustNewton(RobustOptimizer):
    """Newton's method for data with bad rows. Use it for linear models, likelihoods and curves.

    By default it finds the bad rows, sets them aside, and minimizes the mean loss of the others.
    With one of `estimators`, it is Algorithm 3 of Ioannou, Pydi and Loh, "Robust empirical risk
    minimization via Newton's method". It holds the Hessian, so it suits a few thousand parameters.

    `step` and `minimize` take a closure that returns one loss per row, in shape (n,) or (n, 1).
    They call it several times, so it must not call `backward` or choose its own batch.

    Args:
        params: Tensors, or parameter groups that may each set `lr`, `weight_decay` and `l1`.
        lr: Scales the step. Changing batches need no schedule: earlier ones are remembered.
        estimator: Aggregates losses and gradients: `AdaptiveWeights()` if None, one of
            `estimators`, or a function from a tensor `(n, ...)` to its robust mean `(...)`.
        hessian_estimator: Aggregates Hessians, if `estimator` should not.
        line_search: `Backtracking()` if None.
        weight_decay: Adds `weight_decay / 2 * ||θ||²` to the mean loss.
        l1: Adds `l1 * ||θ||₁` to the mean loss, which puts some parameters at exactly zero.
        chunk_size: With `data=`, the most rows that the closure gets at once.
        process_group: Makes each rank's rows one shard of a single data set.
        horizon: For data that drift: changing batches fade by a factor of e in so many rows.

    Attributes:
        report: The `Report` of the latest call, with each row's weight and the suspects.

    Example:
        >>> X = torch.randn(500, 2)
        >>> y = X.sum(dim=1) + 0.1 * torch.randn(500)
        >>> y[:3] = -999
        >>> model = torch.nn.Linear(2, 1)
        >>> optimizer = RobustNewton(model.parameters())
        >>> report = optimizer.minimize(lambda: (model(X)[:, 0] - y) ** 2)
        >>> report.weights[:5]
        tensor([0., 0., 0., 1., 1.])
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
        horizon: int | None = None,
    ) -> None:
        search = Backtracking() if line_search is None else line_search
        method = Method(DIRECT, search, _or_default(estimator), hessian_estimator, horizon)
        defaults = {"lr": lr, "weight_decay": weight_decay, "l1": l1}
        super().__init__(params, defaults, method, chunk_size, process_group)


class RobustNewtonCG(RobustOptimizer):
    """`RobustNewton` by conjugate gradients, for more parameters than a Hessian can hold.

    It finds and sets aside the same rows, and also fits a small network on its full batch. With one
    of `estimators`, it is Algorithm 6 of Ioannou, Pydi and Loh, "Robust empirical risk minimization
    via Newton's method".

    `step` and `minimize` take a closure that returns one loss per row, in shape (n,) or (n, 1).
    They call it several times, so it must not call `backward` or choose its own batch.

    Args:
        params: Tensors, or parameter groups that may each set `lr`, `weight_decay` and `l1`.
        lr: Scales the step. Changing batches need no schedule: earlier ones are remembered.
        estimator: Aggregates losses and gradients: `AdaptiveWeights()` if None, one of
            `estimators`, or a function from a tensor `(n, ...)` to its robust mean `(...)`.
        hessian_estimator: Aggregates Hessians, if `estimator` should not.
        line_search: `Backtracking()` if None.
        weight_decay: Adds `weight_decay / 2 * ||θ||²` to the mean loss.
        l1: Adds `l1 * ||θ||₁` to the mean loss, which puts some parameters at exactly zero.
        chunk_size: With `data=`, the most rows that the closure gets at once.
        process_group: Makes each rank's rows one shard of a single data set.
        horizon: For data that drift: changing batches fade by a factor of e in so many rows.
        finite_difference: The relative step δ of the paper's difference of robust gradients, or
            None for exact Hessian-vector products.

    Attributes:
        report: The `Report` of the latest call, with each row's weight and the suspects.

    Example:
        >>> X = torch.randn(500, 2)
        >>> y = X.sum(dim=1) + 0.1 * torch.randn(500)
        >>> y[:3] = -999
        >>> model = torch.nn.Linear(2, 1)
        >>> optimizer = RobustNewtonCG(model.parameters())
        >>> report = optimizer.minimize(lambda: (model(X)[:, 0] - y) ** 2)
        >>> report.weights[:5]
        tensor([0., 0., 0., 1., 1.])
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
        horizon: int | None = None,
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
        parts = search, _or_default(estimator), hessian_estimator, horizon
        method = Method(CONJUGATE, *parts, finite_difference=finite_difference)
        defaults = {"lr": lr, "weight_decay": weight_decay, "l1": l1}
        super().__init__(params, defaults, method, chunk_size, process_group)


class RobustGradientDescent(RobustOptimizer):
    """Gradient descent for data with bad rows. Use it for a loss without curvature.

    By default it sets aside the rows that `RobustNewton` does. With one of `estimators`, it is the
    method of Prasad, Suggala, Balakrishnan and Ravikumar, "Robust estimation via robust gradient
    estimation". It needs scaled features and a tuned `lr`.

    `step` and `minimize` take a closure that returns one loss per row, in shape (n,) or (n, 1).
    They call it several times, so it must not call `backward` or choose its own batch.

    Args:
        params: Tensors, or parameter groups that may each set `lr`, `weight_decay` and `l1`.
        lr: The step is this times the robust gradient.
        estimator: Aggregates losses and gradients: `AdaptiveWeights()` if None, one of
            `estimators`, or a function from a tensor `(n, ...)` to its robust mean `(...)`.
        line_search: A `Backtracking`, or None for no line search.
        weight_decay: Adds `weight_decay / 2 * ||θ||²` to the mean loss.
        l1: Adds `l1 * ||θ||₁` to the mean loss, which puts some parameters at exactly zero.
        chunk_size: With `data=`, the most rows that the closure gets at once.
        process_group: Makes each rank's rows one shard of a single data set.
        horizon: For data that drift: changing batches fade by a factor of e in so many rows.

    Attributes:
        report: The `Report` of the latest call, with each row's weight and the suspects.

    Example:
        >>> X = torch.randn(500, 2)
        >>> y = X.sum(dim=1) + 0.1 * torch.randn(500)
        >>> y[:3] = -999
        >>> model = torch.nn.Linear(2, 1)
        >>> optimizer = RobustGradientDescent(model.parameters(), lr=0.3)
        >>> report = optimizer.minimize(lambda: (model(X)[:, 0] - y) ** 2)
        >>> report.weights[:5]
        tensor([0., 0., 0., 1., 1.])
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
        horizon: int | None = None,
    ) -> None:
        method = Method(STEEPEST, line_search, _or_default(estimator), None, horizon)
        defaults = {"lr": lr, "weight_decay": weight_decay, "l1": l1}
        super().__init__(params, defaults, method, chunk_size, process_group)


def _or_default(estimator: Estimate | None) -> Estimate:
    return AdaptiveWeights() if estimator is None else estimator
