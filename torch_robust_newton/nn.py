"""Losses that go where those of `torch.nn` do, and set wrong targets aside."""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ._online.labels import LabelHistory
from ._online.residuals import ResidualHistory
from ._outliers.labels.noise import NoiseRate
from ._tools.numerics import ENORMOUS, at_least_float32
from ._training import targets
from ._training.criterion import RobustLoss
from ._training.targets import Terms

__all__ = ["RobustBCEWithLogitsLoss", "RobustCrossEntropyLoss", "RobustMSELoss"]

# Some hundreds of its squares can be added up.
_MAX_IN_FLOAT32 = 1e18
_SOFT_TARGETS = (
    "Targets that are class probabilities, as under mixup, cannot be judged, and are trained on "
    "plainly. To have wrong labels set aside, pass class indices."
)


class RobustCrossEntropyLoss(RobustLoss, torch.nn.CrossEntropyLoss):
    """`torch.nn.CrossEntropyLoss` for labels of which some may be wrong.

    It equals torch's loss until the model's predictions show that some labels are random. Each
    label is then weighted by the probability that it is right, and each class keeps its total
    weight. In `eval()` mode and under `no_grad()` it learns nothing.

    Call it as `criterion(input, target, *, index=None)`. `index` holds each row's position in the
    data set, and is needed only for `suspects()`. Class probabilities as targets are not judged.

    Args:
        weight: How much each class counts.
        ignore_index: A label that is left out, such as that of padding.
        reduction: "mean", "sum" or "none".
        label_smoothing: The share of each label that is spread over all classes.
        noise_rate: The share of wrong labels, as for `AdaptiveWeights`: "auto", "estimate", a
            number, or a tuple of the last two for each class.
        robust_eval: Whether the loss in `eval()` mode and under `no_grad()` allows for wrong
            targets too, so that it can choose an epoch. Otherwise it is torch's there.

    Attributes:
        weights: For each label of the latest call, a value in [0, 1], below 0.5 if set aside.
        noise_rate: The share of wrong labels that is in use.

    Example:
        >>> X = torch.randn(1000, 2)
        >>> y = (X[:, 0] > 0) + 2 * (X[:, 1] > 0)
        >>> y[:200] = (y[:200] + torch.randint(1, 4, (200,))) % 4  # a fifth are wrong
        >>> model, criterion = torch.nn.Linear(2, 4), RobustCrossEntropyLoss()
        >>> optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
        >>> for _ in range(10):
        ...     for rows in torch.randperm(1000).split(100):
        ...         optimizer.zero_grad()
        ...         criterion(model(X[rows]), y[rows], index=rows).backward()
        ...         optimizer.step()
        >>> bool((criterion.suspects()["row"][:100] < 200).all())
        True
    """

    _history_class = LabelHistory

    def __init__(
        self,
        weight: Tensor | None = None,
        size_average: bool | None = None,
        ignore_index: int = -100,
        reduce: bool | None = None,
        reduction: str = "mean",
        label_smoothing: float = 0.0,
        *,
        noise_rate: NoiseRate = "auto",
        robust_eval: bool = False,
    ) -> None:
        options = ignore_index, reduce, reduction, label_smoothing
        torch.nn.CrossEntropyLoss.__init__(self, weight, size_average, *options)
        self._start(robust_eval, noise_rate, None)

    def _losses(self, input: Tensor, target: Tensor) -> tuple[Tensor, Tensor | int]:
        losses = F.cross_entropy(
            input,
            target,
            self.weight,
            ignore_index=self.ignore_index,
            reduction="none",
            label_smoothing=self.label_smoothing,
        )
        if target.is_floating_point():
            return losses, losses.numel()
        return losses, self._factors(target).sum()

    def _terms(self, losses: Tensor, input: Tensor, target: Tensor) -> Terms | None:
        if target.is_floating_point():
            self._learner.alarms.warn_once(_SOFT_TARGETS)
            return None
        options = self.ignore_index, self.weight, self.label_smoothing, self._given_rate
        return targets.of_cross_entropy(losses, input, target, *options)

    def _factors(self, target: Tensor) -> Tensor:
        is_used = target.long() != self.ignore_index
        return is_used if self.weight is None else is_used * self.weight[target.long() * is_used]


class RobustBCEWithLogitsLoss(RobustLoss, torch.nn.BCEWithLogitsLoss):
    """`torch.nn.BCEWithLogitsLoss` for labels of which some may be wrong.

    It equals torch's loss until some labels are evidently random. Each
    label is then weighted by the probability that it is right. With several tags per row, each is
    judged apart, and its positives and its negatives keep their total weight.

    Call it as `criterion(input, target, *, index=None)`. `index` holds each row's position in the
    data set, and is needed only for `suspects()`. Labels between 0 and 1 are not judged.

    Args:
        weight: What each term of the loss is multiplied by.
        reduction: "mean", "sum" or "none".
        pos_weight: How much the positives of each tag count.
        noise_rate: The share of wrong labels, as for `AdaptiveWeights`: "auto", "estimate", a
            number, or a tuple of the last two for each class.
        robust_eval: Whether the loss in `eval()` mode and under `no_grad()` allows for wrong
            targets too, so that it can choose an epoch. Otherwise it is torch's there.

    Attributes:
        weights: For each label of the latest call, a value in [0, 1], below 0.5 if set aside.
        noise_rate: The share of wrong labels that is in use.

    Example:
        >>> logits = 10 * torch.randn(1000, 3)
        >>> tags = (logits > 0).float()
        >>> tags[:100, 0] = 1 - tags[:100, 0]
        >>> criterion = RobustBCEWithLogitsLoss()
        >>> loss = criterion(logits, tags)
        >>> (criterion.weights < 0.5).any(dim=0).tolist()
        [True, False, False]
    """

    _history_class = LabelHistory

    def __init__(
        self,
        weight: Tensor | None = None,
        size_average: bool | None = None,
        reduce: bool | None = None,
        reduction: str = "mean",
        pos_weight: Tensor | None = None,
        *,
        noise_rate: NoiseRate = "auto",
        robust_eval: bool = False,
    ) -> None:
        options = reduce, reduction, pos_weight
        torch.nn.BCEWithLogitsLoss.__init__(self, weight, size_average, *options)
        self._start(robust_eval, noise_rate, 2)

    def _losses(self, input: Tensor, target: Tensor) -> tuple[Tensor, Tensor | int]:
        loss = partial(
            F.binary_cross_entropy_with_logits, weight=self.weight, pos_weight=self.pos_weight
        )
        return _where_finite(loss, input, target)

    def _terms(self, losses: Tensor, input: Tensor, target: Tensor) -> Terms:
        terms = targets.of_binary_cross_entropy(
            input, target, self.pos_weight, self._learner.sizes, self._given_rate
        )
        return terms.masked(_is_given(target) & (self.weight is None or self.weight > 0))

    def _factors(self, target: Tensor) -> Tensor | float:
        factors = 1.0 if self.pos_weight is None else 1 + target * (self.pos_weight - 1)
        return factors if self.weight is None else factors * self.weight


class RobustMSELoss(RobustLoss, torch.nn.MSELoss):
    """`torch.nn.MSELoss` for targets of which some may be wrong.

    A target is set aside if its residual lies beyond a gap in those of the latest rows. All others
    keep their full weight, so a skewed target keeps its mean. Each output is judged apart. A
    target that is NaN or infinite is left out.

    Call it as `criterion(input, target, *, index=None)`. `index` holds each row's position in the
    data set, and is needed only for `suspects()`.

    Args:
        reduction: "mean", "sum" or "none".
        robust_eval: Whether the loss in `eval()` mode and under `no_grad()` allows for wrong
            targets too, so that it can choose an epoch. Otherwise it is torch's there.

    Attributes:
        weights: For each target of the latest call, 0 if it was set aside, and otherwise 1.
        noise_rate: The share of the latest targets that were set aside.

    Example:
        >>> outputs = torch.randn(100)
        >>> y = outputs + 0.1 * torch.randn(100)
        >>> y[:3] = -999
        >>> criterion = RobustMSELoss()
        >>> loss = criterion(outputs, y)
        >>> criterion.weights[:5]
        tensor([0., 0., 0., 1., 1.])
    """

    _history_class = ResidualHistory

    def __init__(
        self,
        size_average: bool | None = None,
        reduce: bool | None = None,
        reduction: str = "mean",
        *,
        robust_eval: bool = False,
    ) -> None:
        torch.nn.MSELoss.__init__(self, size_average, reduce, reduction)
        self._start(robust_eval, "auto", None)

    def _losses(self, input: Tensor, target: Tensor) -> tuple[Tensor, Tensor | int]:
        return _where_finite(F.mse_loss, at_least_float32(input), at_least_float32(target))

    def _terms(self, losses: Tensor, input: Tensor, target: Tensor) -> Terms:
        return targets.of_measurements(input, target, self._learner.sizes).masked(_is_given(target))


def _where_finite(
    loss: Callable[..., Tensor], input: Tensor, target: Tensor
) -> tuple[Tensor, Tensor]:
    """The losses, with 0 for a target that is missing, and the number of the others."""
    is_finite = _is_given(target)
    losses = loss(input, target.where(is_finite, 0), reduction="none")
    # With none left, the mean is 0. That of an empty batch stays NaN.
    count = is_finite.expand_as(losses).sum().clamp_min(min(losses.numel(), 1))
    return losses.where(is_finite, 0), count


def _is_given(target: Tensor) -> Tensor:
    """A fill value such as -3.4e38 is as missing as NaN, and so is any whose square overflows."""
    return at_least_float32(target).abs() < (
        ENORMOUS if target.dtype == torch.float64 else _MAX_IN_FLOAT32
    )
