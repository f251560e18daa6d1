"""All that the detector's stages know of a problem: some rows as tensors, and a way to fit them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._newton.stepper import MAX_STEPS
from .._problem.base import Point
from .._problem.family import Kind
from .._tools.numerics import epsilon, probe, widen

# If this share of the rows are tied, no noise is Gaussian. At 0.1, a fit between two groups goes
# unreported. Without it, low counts get that warning (both in tests/fit/test_accuracy.py).
MAX_TIED_SHARE = 0.2
# The commonest target is a tie if this share of the rows have it. Without this, a spoiled public
# table (USFAHR) loses the warning about its wrong fit.
_TIED_SHARE = 0.05
# It keeps a saturated label's arithmetic finite.
_LARGEST_LOGIT = 1e4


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
        gradients = self.output_gradients * factors.sqrt()[:, None]
        return Fit(
            self.theta, self.outputs, self.deviance * factors, gradients, self.curvatures * factors
        )


def projected(outputs: Tensor) -> Tensor:
    """A fixed mix of each row's outputs."""
    if outputs.shape[1] == 1:
        return outputs[:, 0]
    return outputs @ probe(outputs.new_empty(outputs.shape[1]))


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


@dataclass(frozen=True)
class Sample:
    """Rows whose losses carry no sample weights, no class weights and no penalty.

    Attributes:
        targets: A class index for each label. Otherwise numbers in the order of the targets, which
            are infinite where a loss falls without end.
        features: What the model multiplies its coefficients by, (n, d), if that is known.
        weights: What the user's weights and the closure multiply each loss by, if anything.
        precisions: Whether the losses carry those after all, since noise falls as they rise.
        resolution: A deviance below this is rounding error.
        is_squared: Whether each loss is a squared error.
        share: The share of all rows that the sample holds.
        copies: How many equal rows each stands for, on average.
        order: The rows in a random order that does not depend on their own.
        groups: The same number for rows with equal features, if that is no accident.
        duplicates: The rows with many near duplicates, once they are known.
        odd: The rows whose targets lie beyond a gap in all targets, once they are known.
        pool: Where these rows lie among the problem's.
    """

    kind: Kind
    targets: Tensor
    model: Model
    features: Tensor | None
    weights: Tensor | None = None
    precisions: bool = False
    resolution: float = 0.0
    is_squared: bool = False
    share: float = 1.0
    copies: float = 1.0
    order: Tensor | None = None
    groups: Tensor | None = None
    duplicates: Any = False
    odd: Any = False
    pool: Any = None

    def __len__(self) -> int:
        return len(self.targets)

    @cached_property
    def everyone(self) -> Tensor:
        return torch.ones_like(self.targets, dtype=torch.bool)

    @property
    def shuffled(self) -> Tensor:
        return self.everyone.nonzero()[:, 0] if self.order is None else self.order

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
        start = start or self.model.origin
        if self.precisions and self.weights is not None:
            return self.model.refit(weights * self.weights, start, steps).times(self.weights)
        return self.model.refit(weights, start, steps)


def ties_of(targets: Tensor) -> tuple[Tensor, Tensor]:
    """Which of the `targets` (columns, rows) are tied, and each column's commonest one.

    Ties can be fitted exactly, by no merit.
    """
    ordered = targets.nan_to_num(torch.inf, torch.inf).sort().values
    places = torch.arange(ordered.shape[1], device=ordered.device)
    repeats = (torch.searchsorted(ordered, ordered, right=True) - places) * ordered.isfinite()
    count, first = repeats.max(dim=1, keepdim=True)
    value = ordered.gather(1, first)
    is_common = count >= (_TIED_SHARE * targets.isfinite().sum(dim=1, keepdim=True)).clamp_min(3)
    return (targets == value) & is_common, value[:, 0]


def fit_at(point: Point, with_gradients: bool) -> Fit:
    """This rank's rows."""
    family, scales = point.family, point.family.scales
    if family.kind is Kind.LABELS:
        outputs = logits_of(point)
    else:
        outputs = widen(point.outputs - point.problem.offset).nan_to_num(0) * (
            not family.are_residuals
        )
        if not point.problem.is_linear:  # a fitted dispersion rescales deviance and curvature alike
            dispersion = curvatures_at_minima(point).nanmedian()
            scales = scales * dispersion.where(dispersion > 0, 1)
    deviance = widen(family.deviance(point.losses).clamp_min(0) / scales)
    if not with_gradients:
        return Fit(point.theta, outputs, deviance, outputs[:, :0], torch.zeros_like(deviance))
    gradients, curvatures = point.local.gradients / scales[:, None], point.mean_curvatures / scales
    return Fit(point.theta, outputs, deviance, widen(gradients), widen(curvatures))


def curvatures_at_minima(point: Point) -> Tensor:
    """Those of a sample of all ranks' rows, and NaN for a loss that has no minimum."""
    family = point.family
    curvatures = family.curvature / family.scales
    return point.rows.pool(curvatures.where(family.judged & ~family.one_sided, torch.nan))


def typical_scale(point: Point) -> Tensor:
    """With this mean, the weights that undo the losses' units average 1."""
    inverses = (1 / point.family.scales).where(point.family.judged, torch.nan)
    return 1 / point.rows.pool(inverses).nanmean()


def logits_of(point: Point) -> Tensor:
    """One for each class. Two come from the loss, since an output may have another link."""
    family = point.family
    if point.outputs.shape[1] > 1:
        return widen(point.outputs).nan_to_num(0)
    losses = widen(family.deviance(point.losses) / family.scales)
    losses = losses.clamp(epsilon(losses), _LARGEST_LOGIT)
    own = -losses - (-torch.expm1(-losses)).log()
    return F.pad(own.where(family.targets > 0, -own)[:, None], (1, 0))
