"""From the arguments of torch's losses to a batch for an online judge."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .._fit.history import History, Targets
from .._labels.rates import NoiseRate
from .._labels.stream import Labels
from .._measurements.stream import Residuals
from .._rows.batches import Weights

# Label smoothing hides probabilities below this share of what it gives each class.
_HIDDEN_BY_SMOOTHING = 0.05
# With more outputs per row, as in a flattened image, measurements are judged as one column.
_MAX_COLUMNS = 2**14


@dataclass(frozen=True)
class Terms:
    """The terms of one unreduced loss.

    Attributes:
        batch: The same, as the judge takes them.
        is_present: In the loss's shape, False where the loss leaves a target out or is not finite.
        channel: The dimension of the loss that holds the batch's tags or columns, if any does.
        sizes: Those of the loss's dimensions, with -1 for any that has changed from call to call.
        factors: Gives what each cross-entropy is multiplied by, as by a class weight.
    """

    batch: Targets
    is_present: Tensor
    channel: int | None = None
    sizes: tuple[int, ...] = ()
    factors: Callable[[], Tensor | float] = lambda: 1.0

    def judge(self, last: History | None) -> tuple[Weights, History]:
        """The weights in the loss's shape, and the history that follows on the `last` one."""
        return self.weigh(self.batch.learn(last))

    def weigh(self, last: History | None) -> tuple[Weights, History]:
        """By what is known already."""
        weights, history = self.batch.weigh(last)
        robustness, gradient = map(self.in_loss_shape, weights)
        return Weights(robustness * self.is_present, gradient), history

    def masked(self, is_used: Tensor) -> "Terms":
        counted = self.batch.counted
        by_row = _by_channel(is_used, self.channel).view_as(counted)
        batch = replace(self.batch, counted=counted & by_row)
        return replace(self, batch=batch, is_present=self.is_present & is_used)

    def in_loss_shape(self, values: Tensor) -> Tensor:
        if self.channel is None:
            return values.view(self.is_present.shape)
        channels_last = self.is_present.movedim(self.channel, -1).shape
        return values.view(channels_last).movedim(-1, self.channel)

    def has_soft_labels(self) -> Tensor:
        return (self.is_present & ~self.in_loss_shape(self.batch.counted)).any()


def of_cross_entropy(
    losses: Tensor | None,
    is_used: Tensor,
    logits: Tensor,
    labels: Tensor,
    weight: Tensor | None = None,
    label_smoothing: float = 0.0,
    noise_rate: NoiseRate = "auto",
) -> Terms:
    """For class indices. Those that are not `is_used` may be any number, as `ignore_index` is.

    The unreduced `losses`, if they are given, save a pass over the logits.
    """
    logits = logits.detach()
    if logits.ndim != 2:
        logits = logits.movedim(1, -1).flatten(0, -2) if logits.ndim > 1 else logits[None]
    labels = labels.where(is_used, 0).long().flatten()
    if losses is None or weight is not None or label_smoothing:
        logits = _unbiased(_detached(logits), weight, label_smoothing)
        losses = F.cross_entropy(logits, labels, reduction="none")
    losses = _detached(losses).flatten()
    counted = is_used.flatten() & (losses < torch.inf)
    batch, shape = Labels(logits, labels, losses, counted, noise_rate), is_used.shape
    terms = Terms(batch, counted.view(shape))
    return terms if weight is None else replace(terms, factors=lambda: weight[labels].view(shape))


def of_binary_cross_entropy(
    is_used: Tensor,
    log_odds: Tensor,
    labels: Tensor,
    pos_weight: Tensor | None,
    sizes: tuple[int, ...] = (),
    noise_rate: NoiseRate = "auto",
) -> Terms:
    """Each tag is judged apart. Labels between 0 and 1 are not judged."""
    log_odds, labels = _detached(log_odds), labels.detach()
    is_present = is_used & log_odds.isfinite() & labels.isfinite()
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


def of_measurements(
    is_used: Tensor, outputs: Tensor, targets: Tensor, sizes: tuple[int, ...] = ()
) -> Terms:
    """Each output is judged apart."""
    outputs, targets = _detached(outputs), _detached(targets)
    residuals = targets - outputs
    is_present, (channel, sizes) = is_used & residuals.isfinite(), _channel(residuals.shape, sizes)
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


def _detached(values: Tensor) -> Tensor:
    """In float32 at least, since sums over many rows would overflow in half precision."""
    values = values.detach()
    return values if values.is_floating_point() and values.itemsize >= 4 else values.float()
