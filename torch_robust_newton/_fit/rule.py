"""What the judge leaves behind: a few numbers that give any row its weight."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._cells.gaps import CellLimits
from .._labels.model import Noise
from .._leverage.distances import Metric
from .._problem.family import Kind
from .._rows.finding import Cutoff, Scale
from .._rows.sample import Fit

# The share of a cutoff within which a row could have fallen on either side of it.
_KERNEL_WIDTH = 0.1


@dataclass(frozen=True)
class Radius:
    """The rows beyond `limit` in the `metric` are bad."""

    metric: Metric
    limit: float


@dataclass(frozen=True)
class Rule:
    """Weighs rows by their features, and by their targets as a fit at `theta` sees them.

    Attributes:
        shift: The plain fit's loss on the good rows of the sample, over that of this fit.
        diagnostics: Signs that the rule may be wrong, in words.
        rows: How many it was made from.
        unused_rate: A noise rate that would fit better, and is not allowed for.
    """

    kind: Kind
    theta: Tensor
    target: Cutoff | Noise
    radius: Radius | None = None
    shift: float = 1.0
    diagnostics: tuple[str, ...] = ()
    cells: CellLimits | None = None
    rows: int = 0
    unused_rate: float | None = None

    def for_features_alone(self) -> "Rule":
        return replace(self, target=Cutoff(Scale(self.theta.new_tensor(torch.inf)), 1.0))

    def by_target(self, fit: Fit, targets: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each row's weight if its features pass, and how badly its target fits."""
        if isinstance(self.target, Noise):
            return self.target.posterior(fit.outputs, targets, fit.deviance), fit.deviance
        scores = self.target.scores(fit, weights) / self.target.limit
        is_good = scores <= 1
        if self.target.missing_code is not None:
            is_good &= targets != self.target.missing_code
        return is_good.to(scores.dtype), fit.deviance if self.kind is Kind.LABELS else scores

    def weight_derivatives(self, fit: Fit, weights: Tensor | None) -> Tensor:
        """The derivative of the weights from a `Cutoff` by each row's deviance.

        A sharp cutoff is blurred, as a kernel estimates the density of the rows that cross it.
        """
        assert isinstance(self.target, Cutoff)
        scores = self.target.scores(fit, weights) / self.target.limit
        is_close = (scores - 1).abs() < _KERNEL_WIDTH
        return (-scores / (4 * _KERNEL_WIDTH * fit.deviance)).where(is_close, 0)
