"""The paper's aggregate: a robust mean each of losses, gradients and Hessians (Algorithms 4, 5)."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial

import torch
from torch import Tensor

from .._problem.base import Point
from .._problem.family import Product
from .._problem.linear import LinearProblem
from .._tools.numerics import epsilon
from .._tools.statistics import median
from ..estimators._base import Estimator
from ..estimators._geometric_median import geometric_median
from ..estimators._mean import Mean
from ..estimators._median_of_means import MedianOfMeans
from ..estimators._minsker import MinskerMean
from .objective import Objective, Penalty

Estimate = Callable[[Tensor], Tensor]

# Estimators that are functions of a few weighted sums, and so need no per-sample derivatives.
BY_BLOCKS = (Mean, MedianOfMeans)
# An estimator may need twice as much again.
_MAX_CELLS = {"gradients": 2 * 10**8, "Hessians": 5 * 10**7}
# In standard errors: how far the estimates of loss and gradient may disagree.
_SAMPLING_ERRORS = 2


class EstimatedObjective(Objective):
    def __init__(
        self,
        point: Point,
        penalty: Penalty | None,
        estimator: Estimate,
        hessian_estimator: Estimate,
    ) -> None:
        super().__init__(point, penalty)
        self.estimator, self.hessian_estimator = estimator, hessian_estimator
        self.ones = torch.ones_like(point.losses)

    @cached_property
    def total(self) -> Tensor:
        """Its weight among batches. A robust gradient's error grows with the losses."""
        level = self._scalar(self.point.losses.abs())
        return self.rows.total / level.where(level > 0, 1)

    def at(self, point: Point) -> "EstimatedObjective":
        return EstimatedObjective(point, self.penalty, self.estimator, self.hessian_estimator)

    def tolerance(self) -> float:
        share = min(1.0, _SAMPLING_ERRORS**2 * len(self.point.theta) / self.rows.total)
        return share * float(self.rounding) / (4 * epsilon(self.ones))

    def _value(self, point: Point) -> Tensor:
        return self._scalar(point.losses)

    def _rounding(self) -> Tensor:
        return self._scalar(self.point.rounding).abs()

    def _scalar(self, values: Tensor) -> Tensor:
        # An estimator would drop an overflowed loss, and so reward the step that caused it.
        huge = torch.finfo(values.dtype).max ** 0.75
        values = values.nan_to_num(huge, huge, huge).clamp(-huge, huge)
        if isinstance(self.estimator, MedianOfMeans):
            return _by_blocks(self.estimator, values.dot, self.point, self.ones)
        if isinstance(self.estimator, Estimator):  # a GPU need not wait for a check of these values
            return self.estimator._estimate(values[:, None])[0]
        return _checked(self.estimator, values)

    def _gradient(self, point: Point) -> Tensor:
        """Algorithm 4: the robust mean of the rows' gradients."""
        if isinstance(self.estimator, BY_BLOCKS):
            return _by_blocks(self.estimator, point.gradient, point, self.ones)
        return _checked(self.estimator, point.row_gradients)

    @cached_property
    def _hessian(self) -> Tensor:
        problem = self.problem
        form = partial(robust_hessian, self.hessian_estimator, self.point, self.ones)
        if not isinstance(problem, LinearProblem) or problem.rows.ranks.size > 1:
            return form()
        return problem.robust_hessian(self.point.local.curvatures, form)

    def _product(self) -> Product:
        return partial(robust_product, self.hessian_estimator, self.point, self.ones)


def robust_hessian(estimator: Estimate, point: Point, weights: Tensor) -> Tensor:
    """Algorithm 5: the robust mean of the rows' Hessians, taken as vectors."""
    columns = map(point.row_products, torch.ones_like(point.theta).diag())
    if isinstance(estimator, BY_BLOCKS):
        hessian = _by_blocks(estimator, point.hessian, point, weights)
    elif isinstance(estimator, Estimator) and not isinstance(estimator, MinskerMean):
        hessian = _by_triangle(estimator, columns, weights, len(point.theta))
    else:
        hessians = torch.stack(list(columns), dim=1).mul_(weights[:, None, None])
        hessian = _checked(estimator, (hessians + hessians.mT) / 2)
    return (hessian + hessian.T) / 2


def robust_product(estimator: Estimate, point: Point, weights: Tensor, vector: Tensor) -> Tensor:
    """A robust mean of the rows' products. It is close to linear in the vector, but not exactly."""
    if isinstance(estimator, BY_BLOCKS):
        return _by_blocks(estimator, lambda block: point.product(block)(vector), point, weights)
    return _checked(estimator, weights[:, None] * point.row_products(vector))


def check_estimator_size(estimator: Estimate, what: str, rows: int, parameters: int) -> None:
    """Refuse per-sample "gradients" or "Hessians" that would not fit, before they are formed."""
    if isinstance(estimator, Mean):
        return
    if isinstance(estimator, MedianOfMeans):
        rows = estimator._block_count(rows)
    cells = rows * parameters ** (2 if what == "Hessians" else 1)
    if cells > _MAX_CELLS[what]:
        other = "RobustNewtonCG" if what == "Hessians" else "smaller batches"
        raise ValueError(
            f"{estimator!r} needs {rows:,} {what} of {parameters:,} parameters at once: {cells:,} "
            f"numbers, over the limit of {_MAX_CELLS[what]:,}. Use {other}, or the default "
            "estimator."
        )


def _by_blocks(
    estimator: Mean | MedianOfMeans, weighted_sum: Estimate, point: Point, weights: Tensor
) -> Tensor:
    """The estimate from a sum over each block's rows, on all ranks."""
    rows = point.rows
    if isinstance(estimator, Mean):
        return rows.sum(weighted_sum(weights / rows.total))
    partition = estimator._blocks(rows.total, weights.device)
    mine = partition.labels[rows.offset : rows.offset + rows.count]
    blocks = (weights * (mine == block) / size for block, size in enumerate(partition.sizes))
    means = rows.sum(torch.stack(list(map(weighted_sum, blocks))))
    # The median of numbers needs no check, for which a GPU would have to wait.
    return median(means) if means.ndim == 1 else geometric_median(means)


def _by_triangle(estimator: Estimate, columns: Iterable[Tensor], weights: Tensor, p: int) -> Tensor:
    """Estimate the upper triangle alone, scaled so that distances between matrices are kept."""
    scales, mean = weights.new_full((p, p), 2**0.5).fill_diagonal_(1), weights.new_empty(p, p)
    parts = (weights.outer(scales[i, i:]).mul_(part[:, i:]) for i, part in enumerate(columns))
    first, second = torch.triu_indices(p, p, device=weights.device)
    mean[first, second] = mean[second, first] = estimator(torch.cat(list(parts), dim=1))
    return mean / scales


def _checked(estimator: Estimate, samples: Tensor) -> Tensor:
    mean = estimator(samples)
    if not isinstance(mean, Tensor) or mean.shape != samples.shape[1:]:
        found = tuple(mean.shape) if isinstance(mean, Tensor) else type(mean).__name__
        raise ValueError(
            f"The estimator must reduce a tensor of shape {tuple(samples.shape)} over its first "
            f"dimension, to shape {tuple(samples.shape[1:])}, but it returned {found}."
        )
    return mean.detach().to(samples.dtype)
