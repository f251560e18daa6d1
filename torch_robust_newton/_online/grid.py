"""The likelihood of noisy labels on a grid, which adds up over batches and never asks the host.

A *rate* here is the share of labels that are drawn at random, of which one in K is right by chance.
Logits have shape (n, *tags, classes) and labels (n, *tags). Each tag has a noise of its own.
"""

from torch import Tensor

from .._outliers.labels.estimate import CLEAR_GAIN, shares_of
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
# Far below any rate. Without a floor, one impossible label would decide the evidence.
_MIN_PROBABILITY = 4e-18


def chances(logits: Tensor, labels: Tensor, draws: Tensor | None) -> tuple[Tensor, Tensor]:
    """Of each label: if it comes from the model, and if it is drawn at random.

    The logits may have further dimensions in front.
    """
    shares = logits.softmax(dim=-1)
    own = shares.gather(-1, labels.expand(shares.shape[:-1]).unsqueeze(-1)).squeeze(-1)
    if draws is None:
        return own, own.new_full((), 1 / logits.shape[-1])
    return own, (shares * draws.index_select(0, labels)).sum(dim=-1)


def draws_of(mistakes: Tensor) -> Tensor:
    """For each label, how likely it is to be drawn for each true class."""
    uniform = 1 / len(mistakes)
    return (shares_of(mistakes) * (1 - uniform)).fill_diagonal_(uniform).T.contiguous()


def grid_evidence(
    logits: Tensor, labels: Tensor, row_weights: Tensor, draws: Tensor | None
) -> Tensor:
    """The log-likelihood of each of the `RATES` with each of the `INVERSE_TEMPERATURES`.

    It is a sum over the rows, weighted by `row_weights`, and so adds up over batches.
    Its shape is (rates, inverse temperatures, *tags).
    """
    column = (-1, *[1] * logits.ndim)
    rates, factors = (constant(grid, logits).view(column) for grid in (RATES, INVERSE_TEMPERATURES))
    own, drawn = chances(factors * logits, labels, draws)
    return own.clamp_min(_MIN_PROBABILITY).lerp(drawn, rates).log_().mul_(row_weights).sum(dim=2)


def likeliest(evidence: Tensor, needs_proof: bool) -> tuple[Tensor, Tensor]:
    """The rate, and the factor on the logits. Noise that `needs_proof` must gain clearly."""
    scores, rates = evidence.amax(dim=1).movedim(0, -1), constant(RATES, evidence)
    if needs_proof:
        scores = (scores - CLEAR_GAIN).where(rates >= MIN_RATE, scores[..., :1])
    factors = constant(INVERSE_TEMPERATURES, evidence)
    return rates.take(scores.argmax(dim=-1)), factors.take(evidence.amax(dim=0).argmax(dim=0))
