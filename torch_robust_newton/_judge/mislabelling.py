"""Wrong labels, from nothing but the labels and a model's logits. It serves every kind of model.

A row's true class follows the logits times a *sharpness*, since a model that has heard wrong labels
is too unsure. With some probability, the *noise rate*, its label is drawn at random instead. Where
classes merely overlap, mistakes die out as the model gets surer. Under noise they level off.
"""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .statistics import constant

SHARPNESSES = tuple(1.25**power for power in range(-8, 11))
RATES = (
    0, 0.005, 0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.13, 0.16, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6,
)  # fmt: skip
# With more classes, the confusions are too many to count, and are taken as equally likely.
_MOST_CLASSES = 128
_MOST_CELLS = 2**19
# Far below any rate, and far above the denormal numbers, which are slow.
_LEAST_LOG = -40.0


@dataclass(frozen=True)
class Noise:
    """How labels go wrong.

    Attributes:
        confusions: For each true class, how likely each label is if it is drawn at random. If it
            is None, all are equally likely.
    """

    sharpness: Tensor
    rate: Tensor
    confusions: Tensor | None

    def chances(self, logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The probability of each label through the model, and through the noise."""
        shares = (self.sharpness * logits).softmax(dim=1)
        right = shares.gather(1, labels[:, None])[:, 0]
        if self.confusions is None:
            return (1 - self.rate) * right, self.rate / logits.shape[1]
        return (1 - self.rate) * right, self.rate * (shares * self.confusions.T[labels]).sum(dim=1)

    def posterior(self, logits: Tensor, labels: Tensor) -> Tensor:
        """The probability that each label came from the model."""
        right, drawn = self.chances(logits, labels)
        return (right / (right + drawn)).nan_to_num(1)


def evidence(logits: Tensor, labels: Tensor, counts: Tensor, confusions: Tensor | None) -> Tensor:
    """The log-likelihood of each of the `RATES` with each of the `SHARPNESSES`.

    It is a sum over the rows, each of which `counts` so much, and so adds up over batches.
    """
    rates = constant(RATES, logits)[:, None, None]
    size = max(1, _MOST_CELLS // (len(logits) * max(logits.shape[1], len(RATES))))
    parts = []
    for sharpnesses in constant(SHARPNESSES, logits).split(size):
        right, drawn = _chances(logits, labels, sharpnesses, confusions)
        parts.append(torch.lerp(right, drawn, rates).log_() @ counts)
    return torch.cat(parts, dim=1)


def likeliest(scores: Tensor, confusions: Tensor | None) -> Noise:
    """The noise with the highest of these `scores`, which are laid out as `evidence` is."""
    best = scores.argmax()
    sharpness = constant(SHARPNESSES, scores).take(best % len(SHARPNESSES))
    rate = constant(RATES, scores).take(best.div(len(SHARPNESSES), rounding_mode="floor"))
    return Noise(sharpness, rate, confusions)


def counts_mistakes(classes: int) -> bool:
    return 2 < classes <= _MOST_CLASSES


def mistakes(logits: Tensor, labels: Tensor, counts: Tensor) -> Tensor:
    """How often each predicted class came with each other label, the surer rows counting more."""
    classes = logits.shape[1]
    confidence, predicted = logits.softmax(dim=1).max(dim=1)
    rows, columns = (F.one_hot(index, classes).to(logits.dtype) for index in (predicted, labels))
    return ((rows.T * (counts * confidence.square())) @ columns).fill_diagonal_(0)


def confusions_of(mistakes: Tensor | None) -> Tensor | None:
    """`Noise.confusions`, by Laplace's rule. One random label in K is right, as by chance."""
    if mistakes is None:
        return None
    classes, wrong = len(mistakes), (mistakes + 1).fill_diagonal_(0)
    wrong *= (classes - 1) / classes / wrong.sum(dim=1, keepdim=True)
    return wrong.fill_diagonal_(1 / classes)


def _chances(
    logits: Tensor, labels: Tensor, sharpnesses: Tensor, confusions: Tensor | None
) -> tuple[Tensor, Tensor]:
    """For each sharpness, the probability of each label under the model, and if it is drawn."""
    relative = (logits - logits.amax(dim=1, keepdim=True)).T.contiguous()
    shares = (sharpnesses[:, None, None] * relative).clamp_min_(_LEAST_LOG).exp_()
    total = shares.sum(dim=1)
    right = shares.gather(1, labels.expand(len(shares), 1, -1))[:, 0] / total
    if confusions is None:
        return right, torch.full_like(right, 1 / len(relative))
    return right, shares.mul_(confusions[:, labels]).sum(dim=1) / total
