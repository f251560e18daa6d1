"""All that the judge knows of a problem: some rows as plain tensors, and a way to fit them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._problem.family import Kind
from .._tools.precision import lasting_probe
from .budgets import MAX_STEPS
from .ties import ties_of

# If this share of the rows are tied, no noise is Gaussian. At 0.1, a fit between two groups goes
# unreported. Without it, low counts get that warning (both in tests/fit/test_accuracy.py).
MAX_TIED_SHARE = 0.2


@dataclass(frozen=True)
class Fit:
    """The rows at one value of the parameters.

    Attributes:
        theta: The parameters.
        outputs: The predictions, (n, k). For labels they are logits, one per class.
        deviance: Each loss above its saturated loss, without the usual factor of 2.
        output_gradients: Each loss's gradient with respect to the model's outputs.
        curvatures: Its mean second derivative, (n,). Refits of labels may leave these two blank.
    """

    theta: Tensor
    outputs: Tensor
    deviance: Tensor
    output_gradients: Tensor
    curvatures: Tensor

    @property
    def predictions(self) -> Tensor:
        return projected(self.outputs)

    @property
    def signs(self) -> Tensor:
        """Whether each target lies above its prediction or below."""
        return -self.output_gradients.sum(dim=1).sign()

    def times(self, factors: Tensor) -> "Fit":
        """The same rows, with their losses multiplied by `factors`."""
        return replace(
            self,
            deviance=self.deviance * factors,
            output_gradients=self.output_gradients * factors.sqrt()[:, None],
            curvatures=self.curvatures * factors,
        )


def projected(outputs: Tensor) -> Tensor:
    """A fixed mix of each row's outputs."""
    if outputs.shape[1] == 1:
        return outputs[:, 0]
    return outputs @ lasting_probe(outputs.shape[1], outputs.dtype, outputs.device)


class Model(ABC):
    """What fits the rows of a sample.

    Attributes:
        origin: Where fits set out from.
        has_tangent: False if there are too few rows for so many parameters.
        is_curve: Whether it is a nonlinear law, whose fit depends on where it starts.
    """

    origin: Fit
    has_tangent = True
    is_curve = False

    @abstractmethod
    def refit(self, weights: Tensor, start: Fit, steps: int) -> Fit:
        """Minimize the weighted sum of the losses, in at most that many Newton `steps`."""

    @abstractmethod
    def tangent(self, fit: Fit) -> Tensor:
        """The outputs' derivatives: (n, k, p), or (n, 1, d) if each has its own coefficients."""


class _Rescaled(Model):
    def __init__(self, model: Model, factors: Tensor) -> None:
        self.model, self.factors = model, factors
        self.origin, self.is_curve = model.origin.times(factors), model.is_curve

    def refit(self, weights: Tensor, start: Fit, steps: int) -> Fit:
        return self.model.refit(weights * self.factors, start, steps).times(self.factors)

    def tangent(self, fit: Fit) -> Tensor:
        return self.model.tangent(fit)


@dataclass(frozen=True)
class Sample:
    """Rows whose losses carry no sample weights, no class weights and no penalty.

    Attributes:
        targets: A class index for each label. Otherwise numbers in the order of the targets, which
            are infinite where a loss falls without end.
        features: What the model multiplies its coefficients by, (n, d), if that is known.
        weights: What the user's weights and the closure multiply each loss by, if anything.
        resolution: A deviance below this is rounding error.
        share: The share of all rows that the sample holds.
        is_squared: Whether each loss is a squared error.
        places: The row of `features` for each row, if they are in another order.
        duplicates: The rows with many near duplicates, once they are known.
    """

    kind: Kind
    targets: Tensor
    model: Model
    features: Tensor | None
    weights: Tensor | None = None
    resolution: float = 0.0
    share: float = 1.0
    is_squared: bool = False
    places: Tensor | None = None
    duplicates: Tensor | None = None

    def __len__(self) -> int:
        return len(self.targets)

    @property
    def everyone(self) -> Tensor:
        return torch.ones_like(self.targets, dtype=torch.bool)

    @property
    def degrees_of_freedom(self) -> float:
        """How many rows a fit could pass through."""
        origin = self.model.origin
        return len(origin.theta) / origin.output_gradients.shape[1]

    @property
    def is_bounded(self) -> bool:
        """Whether some rows are fitted ever better at either end, as labels and grades are."""
        ends = self.targets.isposinf().any() & self.targets.isneginf().any()
        return self.kind is Kind.LABELS or bool(ends)

    @cached_property
    def ties(self) -> Tensor:
        """The rows at a floor, a ceiling or a rounded value, and the counts of zero."""
        return ties_of(self.targets[None])[0][0] | self.targets.isinf()

    def refit(self, weights: Tensor, start: Fit | None = None, steps: int = MAX_STEPS) -> Fit:
        return self.model.refit(weights, start or self.model.origin, steps)

    def times(self, factors: Tensor) -> "Sample":
        """The same rows, with their losses multiplied by `factors`."""
        return replace(self, model=_Rescaled(self.model, factors), weights=None)
