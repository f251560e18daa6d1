"""The likelihood of noisy labels on a grid, which adds up over batches and never asks the host.

A *rate* here is the share of labels that are drawn at random, of which one in K is right by chance.
Logits have shape (n, *tags, classes) and labels (n, *tags). Each tag has a noise of its own.
"""

import torch
from torch import Tensor

from .._outliers.labels.doubt import CLEAR_GAIN
from .._outliers.labels.estimate import shares_of
from .._tools.statistics import constant

# Steps of a quarter, so that the best factor on the logits is missed by 12% at most.
INVERSE_TEMPERATURES = tuple(1.25**power for power in range(-8, 11))
# From 2% on, one of these is within a third of any rate.
RATES = (
    0, 0.005, 0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.13, 0.16, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6,
)  # fmt: skip
# A lower rate is in the nature of real labels. Without this, a CNN finds noise in Fashion-MNIST's
# own, and no longer trains as under torch's loss.
MIN_RATE = 0.03
# With a quarter of these, judging 100 classes takes 15% longer.
_MAX_TEMPORARY_CELLS = 2**19
# Far below any rate, and far above the denormal numbers, which are slow.
_MIN_LOG_PROBABILITY = -40.0


def grid_evidence(
    logits: Tensor, labels: Tensor, row_weights: Tensor, draws: Tensor | None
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
        shares = (factors * relative).clamp_min_(_MIN_LOG_PROBABILITY).exp_()
        shares /= shares.sum(dim=1, keepdim=True)
        right = shares.gather(1, labels.expand(len(shares), 1, *labels.shape))[:, 0]
        drawn = (
            rates.new_full((), 1 / len(relative))
            if draws is None
            else shares.mul_(draws[:, labels]).sum(dim=1)
        )
        parts.append(torch.lerp(right, drawn, rates).log_().mul_(row_weights).sum(dim=-1))
    return torch.cat(parts, dim=1)


def likeliest_rate(evidence: Tensor, needs_proof: bool) -> Tensor:
    """If noise `needs_proof`, this is 0 unless a rate that matters is clearly likelier."""
    scores, rates = evidence.amax(dim=1).movedim(0, -1), constant(RATES, evidence)
    if needs_proof:
        scores = (scores - CLEAR_GAIN).where(rates >= MIN_RATE, scores[..., :1])
    return rates.take(scores.argmax(dim=-1))


def likeliest_factor(evidence: Tensor) -> Tensor:
    """That on the logits."""
    return constant(INVERSE_TEMPERATURES, evidence).take(evidence.amax(dim=0).argmax(dim=0))


def draws_of(mistakes: Tensor | None) -> Tensor | None:
    """For each true class, how likely each label is if it is drawn at random."""
    if mistakes is None:
        return None
    classes = len(mistakes)
    return (shares_of(mistakes) * (1 - 1 / classes)).fill_diagonal_(1 / classes)
