"""Loss functions, from each row's outputs to that row's loss, and the estimators' own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .family import Family, Kind

LossFn = Callable[[Tensor], Tensor]


class SelectableLoss(ABC):
    """A loss function that can do without some of its rows."""

    @abstractmethod
    def __call__(self, outputs: Tensor) -> Tensor: ...

    @abstractmethod
    def select(self, rows: Tensor) -> "SelectableLoss": ...


def restricted(loss_fn: LossFn, others: Tensor, rows: Tensor) -> LossFn:
    """The loss function of some `rows` alone. The remaining ones keep the outputs in `others`."""
    if isinstance(loss_fn, SelectableLoss):
        return loss_fn.select(rows)
    return lambda outputs: loss_fn(others.index_copy(0, rows, outputs)).index_select(0, rows)


@dataclass(frozen=True)
class KnownLoss(SelectableLoss):
    """A loss on targets `y`, whose family has a closed form."""

    y: Tensor
    outputs: int = 1

    def select(self, rows: Tensor) -> "KnownLoss":
        return replace(self, y=self.y[rows])

    @abstractmethod
    def family(self) -> Family: ...


@dataclass(frozen=True)
class Scaled(SelectableLoss):
    """A known `loss` times a factor for each row."""

    loss: KnownLoss
    factors: Tensor

    def __call__(self, outputs: Tensor) -> Tensor:
        return self.factors * self.loss(outputs)

    def select(self, rows: Tensor) -> "Scaled":
        return Scaled(self.loss.select(rows), self.factors[rows])


class SquaredError(KnownLoss):
    """`y` has a column for each output, or is a vector."""

    def __call__(self, outputs: Tensor) -> Tensor:
        return F.mse_loss(outputs, self.y.view(outputs.shape), reduction="none").sum(dim=1) / 2

    def family(self) -> Family:
        best = self.y.view(len(self.y), self.outputs)
        ones, squares = torch.ones_like(best[:, 0]), best.square().sum(dim=1)
        return Family(
            Kind.MEASUREMENTS,
            targets=best.sum(dim=1),
            saturated_loss=0 * ones,
            best=best,
            curvature=ones,
            one_sided=ones == 0,
            null_deviance=squares / 2,
            null_gradient=best.abs().amax(dim=1),
            null_curvature=ones,
            scales=ones,
            is_quadratic=self.outputs == 1,
        )


class Poisson(KnownLoss):
    def __call__(self, outputs: Tensor) -> Tensor:
        return F.poisson_nll_loss(outputs[:, 0], self.y, reduction="none")

    def family(self) -> Family:
        y, ones = self.y, torch.ones_like(self.y)
        saturated_loss = y - torch.xlogy(y, y)
        return Family(
            Kind.MEASUREMENTS if y.all() else Kind.COUNTS,
            targets=y.log(),
            saturated_loss=saturated_loss,
            best=y.log()[:, None],
            curvature=y,
            one_sided=y == 0,
            null_deviance=1 - saturated_loss,
            null_gradient=(1 - y).abs(),
            null_curvature=ones,
            scales=ones,
        )


class CrossEntropy(KnownLoss):
    """One output holds the log-odds of two classes. More hold a logit for each."""

    def __call__(self, outputs: Tensor) -> Tensor:
        if self.outputs == 1:
            return F.binary_cross_entropy_with_logits(outputs[:, 0], self.y, reduction="none")
        return F.cross_entropy(outputs, self.y.long(), reduction="none")

    def family(self) -> Family:
        classes, ones = max(self.outputs, 2), torch.ones_like(self.y)
        is_binary = self.outputs == 1
        return Family(
            Kind.LABELS,
            targets=self.y.long(),
            saturated_loss=0 * ones,
            best=ones.new_zeros(len(ones), self.outputs),
            curvature=0 * ones,
            one_sided=ones > 0,
            null_deviance=math.log(classes) * ones,
            null_gradient=(0.5 if is_binary else math.sqrt(1 - 1 / classes)) * ones,
            null_curvature=(0.25 if is_binary else 1 / classes) * ones,
            scales=ones,
        )
