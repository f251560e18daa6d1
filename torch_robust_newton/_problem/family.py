"""What kind of targets a loss has, and the table of the families that are known in closed form."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.linalg import vecdot

from .._tools.numerics import agree, probe
from .._tools.ranks import Rows

# A loss that can fall for ever, as a label's can, counts as at least this share of its null value.
MIN_NULL_SHARE = 0.01
# A family that is found by probing is exact to within this factor.
SAME_WITHIN = 1.01
LossFn = Callable[[Tensor], Tensor]
Product = Callable[[Tensor], Tensor]


class Kind(Enum):
    MEASUREMENTS = "measurements"
    # Some rows can be fitted ever better, as a count of zero can.
    COUNTS = "counts"
    LABELS = "labels"
    UNKNOWN = "unknown"

    @property
    def needs_prior(self) -> bool:
        """Whether a fit could grow without end."""
        return self in (Kind.COUNTS, Kind.LABELS)


@dataclass(frozen=True)
class Family:
    """Facts about each row's loss as a function of its outputs, with any dispersion held fixed.

    Attributes:
        targets: A class index for each label. Otherwise numbers in the order of the targets, which
            are infinite where a loss falls without end.
        saturated_loss: The least loss that any output could give. The loss above it is the
            *deviance*, here without its usual factor of 2. It is -inf for a row that cannot be
            judged: a masked one, or one without a minimum.
        best: The outputs at the minimum: (n, k).
        curvature: The loss's curvature there: (n,). With several outputs, it is along the way down.
        one_sided: Whether the minimum is only approached at infinity, as for a label or a 0 count.
        null_deviance: The deviance where the outputs are zero.
        scales: What each loss has been multiplied by, as by a class weight.
        is_quadratic: Whether each loss is a squared error of one output.
        is_curved: Whether the loss has a second derivative anywhere.
        are_residuals: Whether the target is inside the outputs, as with `distance - radius`.
    """

    kind: Kind
    targets: Tensor
    saturated_loss: Tensor
    best: Tensor
    curvature: Tensor
    one_sided: Tensor
    null_deviance: Tensor
    scales: Tensor
    is_quadratic: bool = False
    is_curved: bool = True
    are_residuals: bool = False

    @property
    def judged(self) -> Tensor:
        """The rows whose loss has a minimum, and that count at all."""
        return self.saturated_loss.isfinite()

    def deviance(self, losses: Tensor) -> Tensor:
        return (losses - self.saturated_loss).nan_to_num(torch.inf, torch.inf, torch.inf)

    def unscaled(self) -> "Family":
        """With the losses taken as they are, whatever factors they seem to have."""
        return replace(self, scales=torch.ones_like(self.scales))


def are_even(values: Tensor) -> bool:
    """Whether these positive values are all but equal. NaN does not count."""
    return bool(values.nan_to_num(0).max() < SAME_WITHIN * values.nan_to_num(torch.inf).min())


def restricted(loss_fn: LossFn, others: Tensor, rows: Tensor) -> LossFn:
    """The loss function of some `rows` alone. The remaining ones keep the outputs in `others`."""
    part = loss_fn.select(rows, others) if hasattr(loss_fn, "select") else None
    return part or (lambda outputs: loss_fn(others.index_copy(0, rows, outputs))[rows])


@dataclass(frozen=True)
class KnownLoss(ABC):
    """A loss of so many `outputs` on targets `y`, times a factor for each row, in closed form."""

    y: Tensor
    outputs: int
    factors: Tensor

    @classmethod
    def of(cls, y: Tensor, outputs: int) -> "KnownLoss | None":
        """None unless the targets `y` (n, columns) are ones that the family knows."""
        loss = cls(y.squeeze(1), outputs, torch.ones_like(y[:, 0]))
        return loss if loss._has_valid_targets() else None

    def scaled_to(self, loss_fn: LossFn) -> "KnownLoss | None":
        """With the factors that make it this `loss_fn`, if there are any."""
        # No family's loss is near zero here.
        outputs = -(1 + 2 * self.y.abs()).view(len(self.y), -1).expand(-1, self.outputs)
        factors = (loss_fn(outputs).detach() / self._losses(outputs)).clamp_min(0)
        scaled = replace(self, factors=factors)
        found, expected = (f(outputs * probe(outputs)).detach() for f in (scaled, loss_fn))
        return scaled if agree(found, expected, expected + factors) else None

    def __call__(self, outputs: Tensor) -> Tensor:
        return self.factors * self._losses(outputs)

    def select(self, rows: Tensor, others: Tensor) -> "KnownLoss":
        return replace(self, y=self.y[rows], factors=self.factors[rows])

    def derivatives(self, outputs: Tensor) -> tuple[Tensor, Product]:
        """The gradients, and the product of each row's Hessian with its row of moves."""
        (gradients, times), factors = self._derivatives(outputs), self.factors[:, None]
        return factors * gradients, lambda moves: factors * times(moves)

    def family(self, origin: Tensor, offset: Tensor | float, rows: Rows) -> Family:
        kind, best, curvature, least = self._minima()
        factors, one_sided = self.factors, curvature == 0
        return Family(
            Kind.MEASUREMENTS if kind is Kind.COUNTS and not rows.any(one_sided) else kind,
            targets=self.y.long() if kind is Kind.LABELS else (best - offset).sum(dim=1),
            saturated_loss=(factors * least).where(factors > 0, -torch.inf),
            best=best,
            curvature=factors * curvature,
            one_sided=one_sided,
            null_deviance=self(origin) - factors * least,
            scales=factors.where(factors > 0, 1),
            is_quadratic=kind is Kind.MEASUREMENTS and self.outputs == 1,
        )

    @abstractmethod
    def _has_valid_targets(self) -> bool: ...

    @abstractmethod
    def _losses(self, outputs: Tensor) -> Tensor: ...

    @abstractmethod
    def _derivatives(self, outputs: Tensor) -> tuple[Tensor, Product]: ...

    @abstractmethod
    def _minima(self) -> tuple[Kind, Tensor, Tensor, Tensor | float]:
        """The kind, the best outputs, and the curvature and loss there."""


class SquaredError(KnownLoss):
    """Half the sum of squares. `y` has a column for each output, or is a vector."""

    def _has_valid_targets(self) -> bool:
        return self.y.numel() == len(self.y) * self.outputs

    def _losses(self, outputs: Tensor) -> Tensor:
        return (outputs - self.y.view(outputs.shape)).square().sum(dim=1) / 2

    def _derivatives(self, outputs: Tensor) -> tuple[Tensor, Product]:
        return outputs - self.y.view(outputs.shape), lambda moves: moves

    def _minima(self) -> tuple[Kind, Tensor, Tensor, float]:
        best = self.y.view(len(self.y), self.outputs)
        return Kind.MEASUREMENTS, best, torch.ones_like(self.factors), 0.0


class Poisson(KnownLoss):
    def _has_valid_targets(self) -> bool:
        return self.outputs == 1 and bool((self.y >= 0).all())

    def _losses(self, outputs: Tensor) -> Tensor:
        return F.poisson_nll_loss(outputs[:, 0], self.y, reduction="none")

    def _derivatives(self, outputs: Tensor) -> tuple[Tensor, Product]:
        means = outputs.exp()
        return means - self.y[:, None], means.mul

    def _minima(self) -> tuple[Kind, Tensor, Tensor, Tensor]:
        y = self.y
        return Kind.COUNTS, y.log()[:, None], y, y - torch.xlogy(y, y)


class CrossEntropy(KnownLoss):
    """One output holds the log-odds of two classes. More hold a logit for each."""

    def _has_valid_targets(self) -> bool:
        labels = self.y.round().clamp(0, max(self.outputs - 1, 1))
        return self.y.ndim == 1 and labels.equal(self.y)

    def _losses(self, outputs: Tensor) -> Tensor:
        if self.outputs == 1:
            return F.binary_cross_entropy_with_logits(outputs[:, 0], self.y, reduction="none")
        return F.cross_entropy(outputs, self.y.long(), reduction="none")

    def _derivatives(self, outputs: Tensor) -> tuple[Tensor, Product]:
        if self.outputs == 1:
            chances = outputs.sigmoid()
            return chances - self.y[:, None], (chances * (1 - chances)).mul
        chances = outputs.softmax(dim=1)
        gradients = chances.scatter_add(1, self.y.long()[:, None], -torch.ones_like(chances[:, :1]))
        return gradients, lambda moves: chances * (moves - vecdot(chances, moves)[:, None])

    def _minima(self) -> tuple[Kind, Tensor, Tensor, float]:
        best = self.y.new_zeros(len(self.y), self.outputs)
        return Kind.LABELS, best, best[:, 0], 0.0


# By the name of torch's function.
FAMILIES: dict[str, type[KnownLoss]] = {
    "mse_loss": SquaredError,
    "poisson_nll_loss": Poisson,
    "binary_cross_entropy_with_logits": CrossEntropy,
    "cross_entropy": CrossEntropy,
    "nll_loss": CrossEntropy,
}
