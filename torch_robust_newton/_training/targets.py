"""From the arguments of torch's losses to a batch for the online detector."""

from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._online import History
from .._online.batches import Weights
from .._online.labels import Labels
from .._online.residuals import Residuals
from .._outliers.labels.noise import NoiseRate
from .._tools.numerics import at_least_float32

# Label smoothing hides probabilities below this share of what it gives each class.
_HIDDEN_BY_SMOOTHING = 0.05
# With more outputs per row, as in a flattened image, measurements are judged as one column.
_MAX_COLUMNS = 2**14


@dataclass(frozen=True)
class Terms:
    """The terms of one unreduced loss.

    Attributes:
        batch: The same, as `Labels` or `Residuals`.
        is_present: In the loss's shape, False where the loss leaves a target out or is not finite.
        channel: The dimension of the loss that holds the batch's tags or columns, if any does.
        sizes: Those of the loss's dimensions, with -1 for any that has changed from call to call.
    """

    batch: Any
    is_present: Tensor
    channel: int | None = None
    sizes: tuple[int, ...] = ()

    def learn(self, last: History | None) -> History:
        return self.batch.resumed(last).after(self.batch)

    def weigh(self, history: History | None) -> Weights:
        """In the loss's shape."""
        robustness, gradient = map(
            self.in_loss_shape, self.batch.resumed(history).weigh(self.batch)
        )
        return Weights(robustness * self.is_present, gradient)

    def masked(self, is_used: Tensor) -> "Terms":
        counted = self.batch.counted
        is_used = is_used & self.is_present
        by_row = _by_channel(is_used, self.channel).view_as(counted)
        batch = replace(self.batch, counted=counted & by_row)
        return replace(self, batch=batch, is_present=is_used)

    def in_loss_shape(self, values: Tensor) -> Tensor:
        if self.channel is None:
            return values.reshape(self.is_present.shape)
        channels_last = self.is_present.movedim(self.channel, -1).shape
        return values.view(channels_last).movedim(-1, self.channel)


def of_cross_entropy(
    losses: Tensor | None,
    logits: Tensor,
    labels: Tensor,
    ignore_index: int,
    weight: Tensor | None,
    label_smoothing: float,
    noise_rate: NoiseRate = "auto",
) -> Terms:
    """For class indices. The unreduced `losses`, if they are given, save a pass over the logits."""
    logits, is_used = logits.detach(), labels.long() != ignore_index
    if logits.ndim != 2:
        logits = logits.movedim(1, -1).flatten(0, -2) if logits.ndim > 1 else logits[None]
    labels = labels.where(is_used, 0).long().flatten()
    if losses is None or weight is not None or label_smoothing:
        logits = _unbiased(at_least_float32(logits), weight, label_smoothing)
        losses = F.cross_entropy(logits, labels, reduction="none")
    losses = at_least_float32(losses.detach()).flatten()
    counted = is_used.flatten() & (losses < torch.inf)
    return Terms(Labels(logits, labels, losses, counted, noise_rate), counted.view(is_used.shape))


def of_binary_cross_entropy(
    log_odds: Tensor,
    labels: Tensor,
    pos_weight: Tensor | None,
    sizes: tuple[int, ...] = (),
    noise_rate: NoiseRate = "auto",
) -> Terms:
    """Each tag is judged apart. Labels between 0 and 1 are not judged."""
    log_odds, labels = at_least_float32(log_odds.detach()), labels.detach()
    is_present = log_odds.isfinite() & labels.isfinite()
    if pos_weight is not None:  # the model has learned odds that are this many times too high
        log_odds = log_odds - pos_weight.log()
    is_positive, (channel, sizes) = labels == 1, _channel(labels.shape, sizes)
    losses = F.softplus(torch.where(is_positive, -log_odds, log_odds))
    counted = is_present & (is_positive | (labels == 0)) & losses.isfinite()
    log_odds, is_positive, losses, counted = (
        _by_channel(values, channel) for values in (log_odds, is_positive, losses, counted)
    )
    batch = Labels(
        F.pad(log_odds[..., None], (1, 0)), is_positive.long(), losses, counted, noise_rate
    )
    return Terms(batch, is_present, channel, sizes)


def of_measurements(outputs: Tensor, targets: Tensor, sizes: tuple[int, ...] = ()) -> Terms:
    """Each output is judged apart."""
    outputs, targets = at_least_float32(outputs.detach()), at_least_float32(targets.detach())
    residuals = targets - outputs
    is_present, (channel, sizes) = residuals.isfinite(), _channel(residuals.shape, sizes)
    if channel is not None and residuals.shape[channel] > _MAX_COLUMNS:
        channel = None
    parts = residuals, targets.to(residuals.dtype).expand_as(residuals), is_present
    batch = Residuals(*(_by_channel(part, channel) for part in parts))
    return Terms(batch, is_present, channel, sizes)


def _channel(shape: torch.Size, known: tuple[int, ...]) -> tuple[int | None, tuple[int, ...]]:
    """The dimension of tags or outputs, and the `known` sizes brought up to date.

    It keeps its size, unlike a length. In (n, length, tags) it is the smaller, and else the second.
    """
    is_squeezed = len(known) == len(shape) + 1 and all(
        k in (-1, s) for k, s in zip(known[1:], shape)
    )
    is_squeezed &= any(size > 1 for size in known[1:])
    whole = (1, *shape) if is_squeezed else tuple(shape)
    known = known if len(known) == len(whole) else whole
    sizes = tuple(size if size == old else -1 for size, old in zip(whole, known))
    places = range(1, len(sizes) if len(sizes) <= 3 else 2)  # an image's others are its pixels
    steady = [place for place in places if sizes[place] > 1]
    if not steady:
        return None, sizes
    return (
        min(steady, key=sizes.__getitem__) if len(sizes) == 3 else steady[0]
    ) - is_squeezed, sizes


def _by_channel(values: Tensor, channel: int | None) -> Tensor:
    if channel is None:
        return values.reshape(-1, 1)
    return values.movedim(channel, -1).reshape(-1, values.shape[channel])


def _unbiased(logits: Tensor, weight: Tensor | None, label_smoothing: float) -> Tensor:
    """The logits that the model would have learned without class weights and label smoothing."""
    if weight is not None:
        logits = (logits - weight.log()).masked_fill(weight == 0, -torch.inf)
    if not label_smoothing:
        return logits
    share = label_smoothing / logits.shape[1]
    return logits.softmax(dim=1).sub_(share).clamp_min_(_HIDDEN_BY_SMOOTHING * share).log_()
