"""The paper's aggregate: a robust mean each of losses, gradients and Hessians (Algorithms 4, 5)."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._problem.base import Point, Product
from ..._problem.linear import LinearProblem
from ..._problem.penalty import Penalty
from ..._tools.precision import epsilon
from ..._tools.ranks import Rows
from ...estimators import Mean, MedianOfMeans, MinskerMean, geometric_median
from ...estimators._base import Estimator
from ...estimators._statistics import median
from .base import Objective

Estimate = Callable[[Tensor], Tensor]

# Estimators that are functions of a few weighted sums, and so need no per-sample derivatives.
BY_BLOCKS = (Mean, MedianOfMeans)
# An estimator may need twice as much again.
_MAX_CELLS = {"gradients": 2 * 10**8, "Hessians": 5 * 10**7}
# In standard errors: how far the estimates of loss and gradient may disagree.
_SAMPLING_ERRORS = 2


@dataclass
class LatestHessian:
    """A linear model's Hessians change only with its curvatures, and a squared error's never do."""

    curvatures: Tensor | None = None
    hessian: Tensor | None = None


class EstimatedObjective(Objective):
    def __init__(
        self,
        point: Point,
        penalty: Penalty | None,
        estimator: Estimate,
        hessian_estimator: Estimate,
        latest: LatestHessian,
    ) -> None:
        super().__init__(point, penalty)
        self.estimator, self.hessian_estimator, self.latest = estimator, hessian_estimator, latest
        self.ones = torch.ones_like(point.losses)

    @property
    def disagreement(self) -> Tensor:
        share = min(1.0, _SAMPLING_ERRORS**2 * len(self.point.theta) / self.problem.rows.total)
        return share * self.rounding / (4 * epsilon(self.ones))

    def tolerance(self) -> float:
        return float(self.disagreement)

    def _value(self, point: Point) -> Tensor:
        if point.estimated_loss is None:
            point.estimated_loss = self._scalar(point.losses + point.shift)
        return point.estimated_loss

    def _rounding(self) -> Tensor:
        return self._scalar(self.point.rounding).abs()

    def _scalar(self, values: Tensor) -> Tensor:
        # An estimator would drop an overflowed loss, and so reward the step that caused it.
        huge = torch.finfo(values.dtype).max ** 0.75
        values = values.nan_to_num(huge, huge, huge).clamp(-huge, huge)
        if isinstance(self.estimator, MedianOfMeans):
            blocks = _blocks(self.estimator, self.problem.rows, self.ones)
            return median(self.problem.rows.sum(torch.stack([block @ values for block in blocks])))
        if isinstance(self.estimator, Estimator):  # a GPU need not wait for a check of these values
            return self.estimator._estimate(values[:, None])[0]
        return _checked(self.estimator, values)

    def _gradient(self, point: Point) -> Tensor:
        """Algorithm 4: the robust mean of the rows' gradients."""
        if isinstance(self.estimator, BY_BLOCKS):
            blocks = _blocks(self.estimator, self.problem.rows, self.ones)
            return _combine([point.gradient(block) for block in blocks], self.problem.rows)
        return _checked(self.estimator, point.row_gradients())

    def _hessian(self) -> Tensor:
        point, latest = self.point, self.latest
        if not isinstance(self.problem, LinearProblem) or self.problem.penalty:
            return robust_hessian(self.hessian_estimator, point, self.ones)
        is_stale = latest.curvatures is None or not latest.curvatures.equal(point.curvatures)
        if self.problem.rows.ranks.any(is_stale) or latest.hessian is None:
            latest.hessian = robust_hessian(self.hessian_estimator, point, self.ones)
            latest.curvatures = point.curvatures
        return latest.hessian

    def _product(self) -> Product:
        return robust_product(self.hessian_estimator, self.point, self.ones)


def robust_hessian(estimator: Estimate, point: Point, weights: Tensor) -> Tensor:
    """Algorithm 5: the robust mean of the rows' Hessians, taken as vectors."""
    rows = point.problem.rows
    columns = map(point.row_products, torch.ones_like(point.theta).diag())
    if isinstance(estimator, BY_BLOCKS):
        hessian = _combine([point.hessian(b) for b in _blocks(estimator, rows, weights)], rows)
    elif isinstance(estimator, Estimator) and not isinstance(estimator, MinskerMean):
        hessian = _by_triangle(estimator, columns, weights, len(point.theta))
    else:
        hessians = torch.stack(list(columns), dim=1).mul_(weights[:, None, None])
        hessian = _checked(estimator, (hessians + hessians.mT) / 2)
    return (hessian + hessian.T) / 2


def robust_product(estimator: Estimate, point: Point, weights: Tensor) -> Product:
    """A robust mean of the rows' products. It is close to linear in the vector, but not exactly."""
    rows = point.problem.rows
    if not isinstance(estimator, BY_BLOCKS):
        return lambda vector: _checked(estimator, weights[:, None] * point.row_products(vector))
    blocks = _blocks(estimator, rows, weights)
    return lambda vector: _combine([point.product(block)(vector) for block in blocks], rows)


def check_size(estimator: Estimate | None, what: str, rows: int, parameters: int) -> None:
    """Refuse per-sample "gradients" or "Hessians" that would not fit, before they are formed."""
    if estimator is None or isinstance(estimator, Mean):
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


def _blocks(estimator: Mean | MedianOfMeans, rows: Rows, weights: Tensor) -> list[Tensor]:
    """For each block, the weights that turn a sum over all ranks' rows into the block's mean."""
    if isinstance(estimator, Mean):
        return [weights / rows.total]
    partition = estimator._blocks(rows.total, weights.device)
    mine = partition.labels[rows.offset : rows.offset + rows.count]
    return [weights * (mine == block) / size for block, size in enumerate(partition.sizes)]


def _combine(local_sums: Sequence[Tensor], rows: Rows) -> Tensor:
    means = rows.sum(torch.stack(list(local_sums)))
    return means[0] if len(means) == 1 else geometric_median(means)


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
