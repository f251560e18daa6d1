"""Wrong labels, from nothing but the labels and a model's logits. It serves every kind of model.

A row's true class follows the logits times an inverse temperature, since a model that has heard
wrong labels is too unsure. With some probability, the *noise rate*, its label is drawn at random
instead. Where classes merely overlap, mistakes die out as the model gets surer. Under noise they
level off.

Logits have shape (n, *tags, classes) and labels (n, *tags). Each tag has a noise of its own.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .statistics import constant

INVERSE_TEMPERATURES = tuple(1.25**power for power in range(-8, 11))
RATES = (
    0, 0.005, 0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.13, 0.16, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6,
)  # fmt: skip
# A lower rate is in the nature of real labels.
MIN_RATE = 0.03
# With more classes, the confusions are too many to count, and are taken as equally likely.
_MAX_COUNTED_CLASSES = 128
_MAX_TEMPORARY_CELLS = 2**19
# Far below any rate, and far above the denormal numbers, which are slow.
_MIN_LOG_PROBABILITY = -40.0


@dataclass(frozen=True)
class Noise:
    """How labels go wrong.

    Attributes:
        confusions: For each true class, how likely each label is if it is drawn at random. If it
            is None, all are equally likely.
    """

    inverse_temperature: Tensor
    rate: Tensor
    confusions: Tensor | None

    def chances(self, logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The probability of each label through the model, and through the noise."""
        shares = (self.inverse_temperature * logits).softmax(dim=1)
        right = shares.gather(1, labels[:, None])[:, 0]
        if self.confusions is None:
            return (1 - self.rate) * right, self.rate / logits.shape[1]
        return (1 - self.rate) * right, self.rate * (shares * self.confusions.T[labels]).sum(dim=1)

    def posterior(self, logits: Tensor, labels: Tensor) -> Tensor:
        """The probability that each label came from the model."""
        right, drawn = self.chances(logits, labels)
        return (right / (right + drawn)).nan_to_num(1)


def evidence(
    logits: Tensor, labels: Tensor, row_weights: Tensor, confusions: Tensor | None
) -> Tensor:
    """The log-likelihood of each of the `RATES` with each of the `INVERSE_TEMPERATURES`.

    It is a sum over the rows, weighted by `row_weights`, and so adds up over batches.
    Its shape is (rates, inverse temperatures, *tags).
    """
    # With the rows last, every operation runs along contiguous memory.
    relative = (logits - logits.amax(dim=-1, keepdim=True)).transpose(0, -1).contiguous()
    labels, row_weights = labels.movedim(0, -1), row_weights.movedim(0, -1)
    column = (-1, *[1] * relative.ndim)
    rates = constant(RATES, logits).view(column)
    block = max(1, _MAX_TEMPORARY_CELLS // (labels.numel() * max(len(relative), len(RATES))))
    parts = []
    for factors in constant(INVERSE_TEMPERATURES, logits).view(column).split(block):
        right, drawn = _chances(factors * relative, labels, confusions)
        parts.append(torch.lerp(right, drawn, rates).log_().mul_(row_weights).sum(dim=-1))
    return torch.cat(parts, dim=1)


def likeliest(scores: Tensor, confusions: Tensor | None) -> Noise:
    """The noise with the highest of these `scores`, which are laid out as `evidence` is."""
    best, columns = scores.flatten(0, 1).argmax(dim=0), len(INVERSE_TEMPERATURES)
    inverse_temperature = constant(INVERSE_TEMPERATURES, scores).take(best % columns)
    rate = constant(RATES, scores).take(best.div(columns, rounding_mode="floor"))
    return Noise(inverse_temperature, rate, confusions)


def counts_mistakes(classes: int) -> bool:
    return 2 < classes <= _MAX_COUNTED_CLASSES


def mistakes(logits: Tensor, labels: Tensor, row_weights: Tensor) -> Tensor:
    """How often each predicted class came with each other label, the surer rows counting more."""
    classes = logits.shape[1]
    confidence, predicted = logits.softmax(dim=1).max(dim=1)
    table = logits.new_zeros(classes**2)
    table.index_add_(0, predicted * classes + labels, row_weights * confidence.square())
    return table.view(classes, classes).fill_diagonal_(0)


def confusions_of(mistakes: Tensor | None) -> Tensor | None:
    """`Noise.confusions`, by Laplace's rule. One random label in K is right, as by chance."""
    if mistakes is None:
        return None
    classes, wrong = len(mistakes), (mistakes + 1).fill_diagonal_(0)
    wrong *= (classes - 1) / classes / wrong.sum(dim=1, keepdim=True)
    return wrong.fill_diagonal_(1 / classes)


def _chances(logits: Tensor, labels: Tensor, confusions: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each label's probability under the model, and if it is drawn at random.

    `logits` have shape (inverse temperatures, classes, *tags, n), and are at most 0.
    They are overwritten.
    """
    shares = logits.clamp_min_(_MIN_LOG_PROBABILITY).exp_()
    total = shares.sum(dim=1)
    right = shares.gather(1, labels.expand(len(shares), 1, *labels.shape))[:, 0] / total
    if confusions is None:
        return right, torch.full_like(right, 1 / shares.shape[1])
    return right, shares.mul_(confusions[:, labels]).sum(dim=1) / total
