"""Losses that go where those of `torch.nn` do, and set wrong targets aside."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ._online import LabelHistory, ResidualHistory
from ._training import targets
from ._training.criterion import RobustLoss
from ._training.targets import Terms

__all__ = ["RobustBCEWithLogitsLoss", "RobustCrossEntropyLoss", "RobustMSELoss"]

_SOFT_TARGETS = (
    "Targets that are class probabilities, as under mixup, cannot be judged, and are trained on "
    "plainly. To have wrong labels set aside, pass class indices."
)


class RobustCrossEntropyLoss(RobustLoss, torch.nn.CrossEntropyLoss):
    """`torch.nn.CrossEntropyLoss` for labels of which some may be wrong.

    It equals torch's loss until the model's predictions show that some labels are random. Each
    label is then weighted by the probability that it is right, and each class keeps its total
    weight. In `eval()` mode and under `no_grad()` it is always torch's loss, and learns nothing.

    Call it as `criterion(input, target, *, index=None)`. `index` holds each row's position in the
    data set, and is needed only for `suspects()`. Class probabilities as targets are not judged.

    Args:
        weight: How much each class counts.
        ignore_index: A label that is left out, such as that of padding.
        reduction: "mean", "sum" or "none".
        label_smoothing: The share of each label that is spread over all classes.

    Attributes:
        weights: For each label of the latest call, a value in [0, 1], below 0.5 if set aside.
        noise_rate: The estimated share of wrong labels.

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

    def _losses(self, input: Tensor, target: Tensor) -> Tensor:
        return F.cross_entropy(
            input,
            target,
            self.weight,
            ignore_index=self.ignore_index,
            reduction="none",
            label_smoothing=self.label_smoothing,
        )

    def _terms(self, losses: Tensor, input: Tensor, target: Tensor) -> Terms | None:
        if target.is_floating_point():
            self._notes.alarms.warn_once(_SOFT_TARGETS)
            return None
        is_used, options = target != self.ignore_index, (self.weight, self.label_smoothing)
        return targets.of_cross_entropy(losses, is_used, input, target, *options)

    def _count(self, losses: Tensor, target: Tensor) -> Tensor | int:
        if target.is_floating_point():
            return losses.numel()
        is_used = target != self.ignore_index
        if self.weight is None:
            return is_used.sum()
        return (self.weight[target.long() * is_used] * is_used).sum()


class RobustBCEWithLogitsLoss(RobustLoss, torch.nn.BCEWithLogitsLoss):
    """`torch.nn.BCEWithLogitsLoss` for labels of which some may be wrong.

    It equals torch's loss until some labels are evidently random, and always in `eval()` mode. Each
    label is then weighted by the probability that it is right. With several tags per row, each is
    judged apart, and its positives and its negatives keep their total weight.

    Call it as `criterion(input, target, *, index=None)`. `index` holds each row's position in the
    data set, and is needed only for `suspects()`. Labels between 0 and 1 are not judged.

    Args:
        weight: What each term of the loss is multiplied by.
        reduction: "mean", "sum" or "none".
        pos_weight: How much the positives of each tag count.

    Attributes:
        weights: For each label of the latest call, a value in [0, 1], below 0.5 if set aside.
        noise_rate: The estimated share of wrong labels.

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

    def _losses(self, input: Tensor, target: Tensor) -> Tensor:
        return F.binary_cross_entropy_with_logits(
            input, target, self.weight, reduction="none", pos_weight=self.pos_weight
        )

    def _terms(self, losses: Tensor, input: Tensor, target: Tensor) -> Terms:
        is_used = losses.isfinite() if self.weight is None else self.weight > 0
        options = self.pos_weight, self._is_pooled
        return targets.of_binary_cross_entropy(is_used, input, target, *options)


class RobustMSELoss(RobustLoss, torch.nn.MSELoss):
    """`torch.nn.MSELoss` for targets of which some may be wrong.

    A target is set aside if its residual lies beyond a gap in those of the latest rows. All others
    keep their full weight, so a skewed target keeps its mean. Each output is judged apart. In
    `eval()` mode it is always torch's loss.

    Call it as `criterion(input, target, *, index=None)`. `index` holds each row's position in the
    data set, and is needed only for `suspects()`.

    Args:
        reduction: "mean", "sum" or "none".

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

    def _losses(self, input: Tensor, target: Tensor) -> Tensor:
        return F.mse_loss(input, target, reduction="none")

    def _terms(self, losses: Tensor, input: Tensor, target: Tensor) -> Terms:
        return targets.of_measurements(~losses.isnan(), input, target, self._is_pooled)
