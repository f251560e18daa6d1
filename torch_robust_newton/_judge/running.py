"""Judges each batch by a model's present predictions, together with the batches before it.

This serves a network, which is never fitted to the end, and batches too small to be fitted at all.
Nothing here makes a GPU wait for the host.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from . import mislabelling, tails
from .labels import LEAST_RATE
from .mislabelling import RATES, Noise
from .statistics import constant, moved

# About so many of the latest rows are remembered.
WINDOW = 2000
# They are added in about so many instalments, since each costs more than a small model's step.
_INSTALMENTS = 4
# The log-likelihood that each noise rate must gain to be believed.
_PRICES = tuple(0.0 if not rate else 5.0 if rate >= LEAST_RATE else float("inf") for rate in RATES)
# A label's pull is scaled by its probability to a power: this, times the noise rate, times the
# square of the share of labels that the model agrees with. So a young model hears them all.
_CAUTION = 3.0
# Steps on all the rows lack the noise of small batches, and learn single labels far sooner.
_FULL_BATCH_CAUTION = 9.0
# The evidence of a batch comes from this many logits at most.
_MOST_CELLS = 2**18
# In median excesses: beyond 2.3 standard deviations, a row pulls as under Huber's loss.
_KNEE = 12.0
# How far into a gap the limit lies, in the logarithm. Its start would cut off the good rows' tail.
_ONWARD = 0.6
# All rows share one scale here, so their tail is heavier, and a gap must be wider.
_GAP = 1.6


@dataclass(frozen=True)
class Weighed:
    """`weights` say which rows are good, and `pulls` how much each one counts in the next step."""

    weights: Tensor
    pulls: Tensor


@dataclass(frozen=True)
class RecentLabels:
    """Fading sums over the latest rows.

    Attributes:
        evidence: The log-likelihood of each kind of noise.
        mistakes: Which classes were taken for which, if there are few enough.
        agreement: The number of labels that the model agreed with, and of all.
        waiting: The logits, label and count of the rows that have yet to be added to the sums.
    """

    classes: int
    evidence: Tensor
    mistakes: Tensor | None
    agreement: Tensor
    noise: Noise
    waiting: Tensor
    caution: float = _CAUTION

    @classmethod
    def blank(cls, logits: Tensor) -> "RecentLabels":
        classes, zeros = logits.shape[1], logits.new_zeros
        evidence = zeros(len(RATES), len(mislabelling.SHARPNESSES))
        mistakes = zeros(classes, classes) if mislabelling.counts_mistakes(classes) else None
        noise = Noise(sharpness=logits.new_ones(()), rate=zeros(()), confusions=None)
        return cls(classes, evidence, mistakes, zeros(2), noise, zeros(0))

    def weigh(self, logits: Tensor, labels: Tensor) -> Weighed:
        """The probability that each label is right, and its pull.

        A wrong label that is half learned vouches for itself, so unsure labels pull less, as under
        Zhang and Sabuncu's generalized cross-entropy. It then fades again.
        """
        weights = self.noise.posterior(logits, labels)
        agreed, rows = self.agreement
        power = self.caution * self.noise.rate * (agreed / (rows + 1)).square()
        surprise = F.cross_entropy(logits, labels, reduction="none")
        return Weighed(weights, weights * (-power * surprise).exp())

    def after(self, logits: Tensor, labels: Tensor, counts: Tensor, window: int) -> "RecentLabels":
        """With a batch whose rows each count as 0 or 1. Small ones are added several at a time."""
        step = -(-logits.numel() // _MOST_CELLS)
        batch = torch.cat([part[::step] for part in (logits, labels[:, None], counts[:, None])], 1)
        rows = torch.cat([self.waiting.view(-1, batch.shape[1]), batch])
        if len(rows) < window / _INSTALMENTS and rows.numel() < _MOST_CELLS / 2:
            return replace(self, waiting=rows.flatten())
        return self._with(rows[:, :-2], rows[:, -2].long(), rows[:, -1], window)

    def _with(self, logits: Tensor, labels: Tensor, counts: Tensor, window: int) -> "RecentLabels":
        kept = (1 - counts.sum() / window).clamp_min(0).nan_to_num(0)
        # By earlier mistakes alone: these rows' own would always explain them.
        found = mislabelling.evidence(logits, labels, counts, self.noise.confusions)
        evidence, mistakes = kept * self.evidence + found, self.mistakes
        if mistakes is not None:
            mistakes = kept * mistakes + mislabelling.mistakes(logits, labels, counts)
        agreed = counts * (logits.argmax(dim=1) == labels)
        agreement = kept * self.agreement + torch.stack([agreed.sum(), counts.sum()])
        scores = evidence - constant(_PRICES, evidence)[:, None]
        noise = mislabelling.likeliest(scores, mislabelling.confusions_of(mistakes))
        # Training on the weights sharpens the model by itself. To help it along would run away.
        noise = replace(noise, sharpness=noise.sharpness.clamp_max(1))
        caution = _CAUTION if window else _FULL_BATCH_CAUTION
        return RecentLabels(
            self.classes, evidence, mistakes, agreement, noise, self.waiting[:0], caution
        )


@dataclass(frozen=True)
class RecentLosses:
    """The `excess` of the latest rows, the newest first, and NaN for one that did not count."""

    excess: Tensor

    def after(self, excess: Tensor) -> "RecentLosses":
        return RecentLosses(torch.cat([excess, self.excess[: max(WINDOW - len(excess), 0)]]))

    def weigh(self, excess: Tensor) -> Weighed:
        rows, tiny = self.excess.isfinite(), torch.finfo(excess.dtype).tiny
        typical = self.excess.nanmedian().nan_to_num(torch.inf).clamp_min(tiny)
        first, last = tails.limits_of(self.excess, rows, tiny, _GAP)
        limit = first * (last / first) ** _ONWARD
        # Rows can look bad because the model has yet to learn them. With no pull, it never would.
        fading = (limit / excess).clamp(0, 1).square()
        pulls = ((_KNEE * typical).minimum(limit) / excess).clamp(0, 1).sqrt() * fading
        weights = (excess <= limit).to(excess.dtype)
        return Weighed(weights, pulls.masked_fill(excess <= 0, 1).nan_to_num(0))


Recent = RecentLabels | RecentLosses
# Takes a value for each row here to those of the rows from which to learn, such as all ranks'.
Pool = Callable[[Tensor], Tensor]


def _alone(values: Tensor) -> Tensor:
    return values


def judge_labels(
    last: object,
    logits: Tensor,
    labels: Tensor,
    counted: Tensor,
    pool: Pool = _alone,
    is_full_batch: bool = False,
) -> tuple[Weighed, RecentLabels]:
    """A batch's weights, and the judgement that follows on the `last` one, if that suits it.

    With `is_full_batch`, what the rows said of an earlier fit is forgotten.
    """
    if not isinstance(last, RecentLabels) or last.classes != logits.shape[1]:
        last = RecentLabels.blank(logits)
    elif (last.evidence.dtype, last.evidence.device) != (logits.dtype, logits.device):
        last = moved(last, logits)
    batch = pool(logits), pool(labels), pool(counted.to(logits.dtype))
    recent = last.after(*batch, window=0 if is_full_batch else WINDOW)
    return _of_counted(recent.weigh(logits, labels), counted), recent


def judge_losses(
    last: object, excess: Tensor, counted: Tensor, pool: Pool = _alone
) -> tuple[Weighed, RecentLosses]:
    """The same for measurements, of which only the `excess` is known."""
    recent = moved(last, excess) if isinstance(last, RecentLosses) else RecentLosses(excess[:0])
    recent = recent.after(pool(excess.where(counted, torch.nan)))
    return _of_counted(recent.weigh(excess), counted), recent


def _of_counted(found: Weighed, counted: Tensor) -> Weighed:
    return Weighed(found.weights.where(counted, 0), found.pulls.where(counted, 0))
